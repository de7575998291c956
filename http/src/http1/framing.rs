//! Finds where a body ends (RFC 9112, sections 6 and 7.1). Nothing here does I/O.

use std::io::{self, ErrorKind};

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::malformed::Malformed;
use crate::tokens;

/// The limit on a chunk's size line, and on each trailer.
const MAX_LINE_SIZE: usize = 8 << 10;
const MAX_TRAILERS: u8 = 100;
/// Further ones are dropped, so that they fit in an HTTP/2 header block.
const MAX_KEPT_TRAILERS: u8 = 15;
/// No body is longer, and a larger number would overflow in many other parsers.
const MAX_LENGTH: u64 = i64::MAX as u64;

/// The state of a body's decoder, named for what comes next on the connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Framing {
    /// The next message.
    Done,
    /// This many more bytes of a body that has a `Content-Length`.
    Length(u64),
    /// Data, until the connection closes.
    UntilClose,
    /// The line that gives a chunk's size.
    ChunkSize,
    /// This many more bytes of a chunk.
    Chunk(u64),
    /// The line ending after a chunk.
    ChunkEnd,
    /// A trailer or the final empty line, after this many trailers.
    Trailers(u8),
}

impl Framing {
    /// How a body with these headers begins, or `None` if they do not say.
    pub(super) fn of(headers: &HeaderMap, is_http_1_1: bool) -> Result<Option<Self>, Malformed> {
        let Some((index, last)) = tokens(headers, TRANSFER_ENCODING).enumerate().last() else {
            return Ok(content_length(headers)?.map(Self::with_length));
        };
        if !is_http_1_1 || !last.eq_ignore_ascii_case(b"chunked") {
            Err(Malformed::NotChunked)
        } else if index > 0 {
            Err(Malformed::UnsupportedCoding)
        } else {
            Ok(Some(Self::ChunkSize))
        }
    }

    fn with_length(length: u64) -> Self {
        if length == 0 { Self::Done } else { Self::Length(length) }
    }

    /// Takes the body's next piece out of `input`. `None` means that the body is done, or that
    /// more input is needed. Any trailers are added to `trailers`.
    pub(super) fn decode(
        &mut self,
        input: &mut BytesMut,
        trailers: &mut Vec<(HeaderName, HeaderValue)>,
    ) -> io::Result<Option<Bytes>> {
        let malformed = || io::Error::new(ErrorKind::InvalidData, "a chunk is malformed");
        while matches!(self, Self::ChunkSize | Self::ChunkEnd | Self::Trailers(_)) {
            let Some(end) = input.iter().take(MAX_LINE_SIZE).position(|&byte| byte == b'\n') else {
                return if input.len() < MAX_LINE_SIZE { Ok(None) } else { Err(malformed()) };
            };
            // Parsers disagree about a bare CR or LF here, which is how requests are smuggled.
            let line = input[..end].strip_suffix(b"\r").filter(|line| !line.contains(&b'\r'));
            *self = line.and_then(|line| self.after_line(line)).ok_or_else(malformed)?;
            if let Self::Trailers(1..=MAX_KEPT_TRAILERS) = self {
                trailers.extend(line.and_then(field));
            }
            input.advance(end + 1);
        }
        let available = input.len() as u64;
        let (count, next) = match *self {
            Self::Length(left) if left <= available => (left, Self::Done),
            Self::Length(left) => (available, Self::Length(left - available)),
            Self::Chunk(left) if left <= available => (left, Self::ChunkEnd),
            Self::Chunk(left) => (available, Self::Chunk(left - available)),
            Self::UntilClose => (available, Self::UntilClose),
            _ => return Ok(None),
        };
        *self = next;
        Ok((count > 0).then(|| input.split_to(count as usize).freeze()))
    }

    /// The state after a line of the chunked coding, or `None` if the line does not belong here.
    fn after_line(self, line: &[u8]) -> Option<Self> {
        match self {
            Self::ChunkEnd => line.is_empty().then_some(Self::ChunkSize),
            Self::Trailers(_) if line.is_empty() => Some(Self::Done),
            Self::Trailers(count) => {
                (count < MAX_TRAILERS && is_field_line(line)).then(|| Self::Trailers(count + 1))
            }
            _ => match chunk_size(line)? {
                0 => Some(Self::Trailers(0)),
                size => Some(Self::Chunk(size)),
            },
        }
    }
}

/// The `Content-Length`, if there is one. It may be repeated, but only with the same number.
pub(super) fn content_length(headers: &HeaderMap) -> Result<Option<u64>, Malformed> {
    let mut lengths = tokens(headers, CONTENT_LENGTH).map(|digits| number(digits, 10));
    let Some(first) = lengths.next() else { return Ok(None) };
    if first.is_some_and(|length| length <= MAX_LENGTH) && lengths.all(|other| other == first) {
        Ok(first)
    } else {
        Err(Malformed::ContentLength)
    }
}

/// Reads a chunk's size line. Spaces, tabs and extensions may follow the digits.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let mut digits = line.split(|&byte| byte == b';').next()?;
    while let [rest @ .., b' ' | b'\t'] = digits {
        digits = rest;
    }
    number(digits, 16)
}

/// Reads digits and nothing else: the standard parser would also take a plus sign.
fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let text = str::from_utf8(digits).ok().filter(|text| !text.starts_with('+'))?;
    u64::from_str_radix(text, radix).ok()
}

fn field(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
    Some((
        HeaderName::from_bytes(name).ok()?,
        HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?,
    ))
}

/// Whether a line has the form `name: value` (RFC 9112, section 5). Without this check, the head
/// of a following request could pass for trailers.
fn is_field_line(line: &[u8]) -> bool {
    let Some(colon) = line.iter().position(|&byte| byte == b':') else { return false };
    let (name, value) = line.split_at(colon);
    let is_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    let is_text = |byte: &u8| *byte == b'\t' || !byte.is_ascii_control();
    !name.is_empty() && name.iter().all(is_token) && value.iter().all(is_text)
}
