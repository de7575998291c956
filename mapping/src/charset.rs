//! Turns XML in any declared encoding into UTF-8 that says it is UTF-8.

use std::borrow::Cow;
use std::ops::Range;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use crate::headers::MediaType;

/// Decoded text has this much spare capacity, for a longer declaration and a byte-order mark.
const SPARE_BYTES: usize = 8;

/// Asked for memory before it is allocated.
type Reserve<'r> = &'r dyn Fn(usize) -> bool;

/// Decodes an XML document. A byte-order mark outranks the `charset` parameter, which outranks
/// the XML declaration (RFC 7303, section 3.2). The declaration is corrected to match.
pub(crate) fn decode_xml<'a>(
    bytes: &'a [u8],
    charset: Option<&str>,
) -> Result<Cow<'a, str>, String> {
    decode_xml_within(bytes, charset, &|_| true)
}

/// Like [`decode_xml`], but fails if `reserve` refuses the memory for a copy.
pub(crate) fn decode_xml_within<'a>(
    bytes: &'a [u8],
    charset: Option<&str>,
    reserve: Reserve<'_>,
) -> Result<Cow<'a, str>, String> {
    let mut text = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => decode(encoding, &bytes[mark..], reserve)?,
        (None, [b'<', 0, ..]) => decode(UTF_16LE, bytes, reserve)?,
        (None, [0, b'<', ..]) => decode(UTF_16BE, bytes, reserve)?,
        (None, _) => {
            let declared = declared_encoding(bytes).map(|at| String::from_utf8_lossy(&bytes[at]));
            let text =
                decode_as(charset.or(declared.as_deref()).unwrap_or("utf-8"), bytes, reserve)?;
            // Servers differ on which of the two wins.
            if let (Some(charset), Some(declared)) = (charset, &declared)
                && !charset.eq_ignore_ascii_case(declared)
                && !bytes.is_ascii()
                && decode_as(declared, bytes, reserve).ok().as_ref() != Some(&text)
            {
                return Err(format!(
                    "Content-Type says {charset:?} but the XML declaration says {declared:?}"
                ));
            }
            text
        }
    };
    if let Some(at) = declared_encoding(text.as_bytes())
        && !text[at.clone()].eq_ignore_ascii_case("utf-8")
    {
        if let Cow::Borrowed(original) = text {
            text = Cow::Owned(buffer(original.len(), reserve)? + original);
        }
        text.to_mut().replace_range(at, "UTF-8");
    }
    Ok(text)
}

/// Like [`decode_xml`], for a text that is only looked at. If its two labels disagree, or are
/// false, it is read as UTF-8 if it can be, and otherwise by the first label that fits.
pub(crate) fn decode_leniently<'a>(
    bytes: &'a [u8],
    charset: Option<&str>,
) -> Result<Cow<'a, str>, String> {
    decode_xml(bytes, charset).or_else(|why| {
        let declared = declared_encoding(bytes).and_then(|at| str::from_utf8(&bytes[at]).ok());
        let mut labels = [Some("utf-8"), charset, declared, Some("latin1")].into_iter().flatten();
        labels.find_map(|label| decode_as(label, bytes, &|_| true).ok()).ok_or(why)
    })
}

/// Makes `Content-Type` agree with a body that is now UTF-8.
pub(crate) fn declare_utf8(headers: &mut HeaderMap) {
    let media = MediaType::of(headers);
    if media.charset.as_ref().is_some_and(|charset| !charset.eq_ignore_ascii_case("utf-8"))
        && let Ok(value) =
            HeaderValue::try_from(format!("{}; charset=utf-8{}", media.essence, media.parameters))
    {
        headers.insert(CONTENT_TYPE, value);
    }
}

/// Whether the first character, after any byte-order mark and white space, opens a tag.
pub(crate) fn looks_like_xml(bytes: &[u8]) -> bool {
    let mark = Encoding::for_bom(bytes).map_or(0, |(_, length)| length);
    bytes[mark..].iter().find(|byte| !byte.is_ascii_whitespace() && **byte != 0) == Some(&b'<')
}

fn decode_as<'a>(
    label: &str,
    bytes: &'a [u8],
    reserve: Reserve<'_>,
) -> Result<Cow<'a, str>, String> {
    // encoding_rs follows browsers in reading Latin-1 as Windows-1252; XML parsers do not.
    if ["iso-8859-1", "latin1"].iter().any(|latin| label.eq_ignore_ascii_case(latin)) {
        return decode_latin1(bytes, reserve);
    }
    let encoding = Encoding::for_label(label.as_bytes());
    decode(encoding.ok_or_else(|| format!("the encoding {label:?} is unknown"))?, bytes, reserve)
}

fn decode_latin1<'a>(bytes: &'a [u8], reserve: Reserve<'_>) -> Result<Cow<'a, str>, String> {
    let wide = bytes.iter().filter(|byte| !byte.is_ascii()).count();
    if wide == 0 {
        return decode(UTF_8, bytes, reserve);
    }
    let mut text = buffer(bytes.len() + wide, reserve)?;
    for chunk in bytes.chunks(2048) {
        text.push_str(&encoding_rs::mem::decode_latin1(chunk));
    }
    Ok(text.into())
}

fn decode<'a>(
    encoding: &'static Encoding,
    bytes: &'a [u8],
    reserve: Reserve<'_>,
) -> Result<Cow<'a, str>, String> {
    let invalid = || {
        let remedy =
            if encoding == UTF_8 { "; declare its encoding or save it as UTF-8" } else { "" };
        format!("the text is not valid {}{remedy}", encoding.name())
    };
    if encoding == UTF_8 || encoding.is_ascii_compatible() && bytes.is_ascii() {
        let borrowed = UTF_8.decode_without_bom_handling_and_without_replacement(bytes);
        return borrowed.ok_or_else(invalid);
    }
    // Measuring first spares a buffer for the worst case, which is three times the size.
    let mut size = 0;
    transcode(encoding, bytes, |chunk| size += chunk.len()).ok_or_else(invalid)?;
    let mut text = buffer(size, reserve)?;
    transcode(encoding, bytes, |chunk| text.push_str(chunk)).ok_or_else(invalid)?;
    Ok(text.into())
}

/// Passes the text to `write` in chunks. Gives `None` if it is malformed.
fn transcode(
    encoding: &'static Encoding,
    mut bytes: &[u8],
    mut write: impl FnMut(&str),
) -> Option<()> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut chunk = String::with_capacity(4096);
    loop {
        chunk.clear();
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut chunk, true);
        write(&chunk);
        match result {
            DecoderResult::InputEmpty => return Some(()),
            DecoderResult::OutputFull => bytes = &bytes[read..],
            DecoderResult::Malformed(..) => return None,
        }
    }
}

fn buffer(size: usize, reserve: Reserve<'_>) -> Result<String, String> {
    if !reserve(size + SPARE_BYTES) {
        return Err("there is not enough memory to decode the text".to_owned());
    }
    Ok(String::with_capacity(size + SPARE_BYTES))
}

fn declared_encoding(bytes: &[u8]) -> Option<Range<usize>> {
    let declaration = &bytes[..bytes.iter().take(256).position(|&byte| byte == b'>')?];
    let key =
        declaration.strip_prefix(b"<?xml")?.windows(8).position(|word| word == b"encoding")? + 5;
    let is_quote = |&byte: &u8| byte == b'"' || byte == b'\'';
    let start = key + declaration[key..].iter().position(is_quote)? + 1;
    Some(start..start + declaration[start..].iter().position(is_quote)?)
}
