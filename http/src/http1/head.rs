//! Reads and writes the line and headers that a message begins with.

use std::cell::RefCell;
use std::io::Write;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::time::SystemTime;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use crate::{Spelling, Wording, tokens};

pub(super) const LARGEST_HEAD: usize = 64 << 10;
const MOST_HEADERS: usize = 100;
/// Origins are not clients, and some set many cookies.
const MOST_REPLY_HEADERS: usize = 256;

pub(super) struct Head<Line> {
    pub(super) line: Line,
    pub(super) is_http_1_1: bool,
    pub(super) headers: HeaderMap,
    pub(super) spelling: Spelling,
}

/// Why a message cannot be read, with the status that says so.
#[derive(Clone, Copy, Debug)]
pub(super) struct Malformed(pub(super) StatusCode, pub(super) &'static str);

/// `None` until all of it has come.
type Parsed<Line> = Result<Option<Head<Line>>, Malformed>;

impl Malformed {
    pub(super) const fn bad(why: &'static str) -> Self {
        Self(StatusCode::BAD_REQUEST, why)
    }
}

const TOO_LARGE: Malformed = Malformed(
    StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    "the head is over 64 KiB or has too many headers; send less",
);
const NOT_HTTP: Malformed =
    Malformed::bad("this is not valid HTTP/1.1; check the port and the scheme");

pub(super) fn take_request(input: &mut BytesMut) -> Parsed<(Method, Uri)> {
    let (mut request, mut slots) =
        (httparse::Request::new(&mut []), [const { MaybeUninit::uninit() }; MOST_HEADERS]);
    let parsed = request.parse_with_uninit_headers(input, &mut slots);
    let Some(length) = complete(parsed, input.len())? else { return Ok(None) };
    // A copy, so that headers that are kept do not keep the whole buffer.
    let text = Bytes::copy_from_slice(&input[..length]);
    let method =
        Method::from_bytes(request.method.unwrap_or_default().as_bytes()).map_err(|_| NOT_HTTP)?;
    let target = text.slice(span(input, request.path.unwrap_or_default().as_bytes()));
    let uri = Uri::from_maybe_shared(target)
        .map_err(|_| Malformed::bad("the URL is not valid; percent-encode it"))?;
    let head = Head::new((method, uri), request.version, request.headers, input, &text)?;
    input.advance(length);
    Ok(Some(head))
}

/// Old servers fold headers and put spaces before colons. The reason comes if it is not the usual one.
pub(super) fn take_response(input: &mut BytesMut) -> Parsed<(StatusCode, Option<Bytes>)> {
    let (mut response, mut slots) =
        (httparse::Response::new(&mut []), [const { MaybeUninit::uninit() }; MOST_REPLY_HEADERS]);
    let parsed = httparse::ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .parse_response_with_uninit_headers(&mut response, input, &mut slots);
    let Some(length) = complete(parsed, input.len())? else { return Ok(None) };
    let text = Bytes::copy_from_slice(&input[..length]);
    let status = StatusCode::from_u16(response.code.unwrap_or(0)).map_err(|_| NOT_HTTP)?;
    let reason = response.reason.filter(|&reason| Some(reason) != status.canonical_reason());
    let line = (status, reason.map(|reason| Bytes::copy_from_slice(reason.as_bytes())));
    let head = Head::new(line, response.version, response.headers, input, &text)?;
    input.advance(length);
    Ok(Some(head))
}

fn complete(parsed: httparse::Result<usize>, buffered: usize) -> Result<Option<usize>, Malformed> {
    match parsed {
        Ok(httparse::Status::Complete(length)) if length <= LARGEST_HEAD => Ok(Some(length)),
        Ok(httparse::Status::Partial) if buffered < LARGEST_HEAD => Ok(None),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => Err(TOO_LARGE),
        Err(_) => Err(NOT_HTTP),
    }
}

/// Where `part` lies in `whole`.
fn span(whole: &[u8], part: &[u8]) -> Range<usize> {
    let start = if part.is_empty() { 0 } else { part.as_ptr() as usize - whole.as_ptr() as usize };
    start..start + part.len()
}

impl<Line> Head<Line> {
    /// `parsed` points into `input`, of which `text` is a copy.
    fn new(
        line: Line,
        version: Option<u8>,
        parsed: &[httparse::Header<'_>],
        input: &[u8],
        text: &Bytes,
    ) -> Result<Self, Malformed> {
        let (mut headers, mut odd) = (HeaderMap::with_capacity(parsed.len() + 2), Vec::new());
        for &httparse::Header { name, value } in parsed {
            let unfolded = |_| {
                HeaderValue::try_from(
                    value
                        .iter()
                        .map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte })
                        .collect::<Vec<_>>(),
                )
            };
            let value =
                HeaderValue::from_maybe_shared(text.slice(span(input, value))).or_else(unfolded);
            headers.append(
                HeaderName::from_bytes(name.as_bytes()).map_err(|_| NOT_HTTP)?,
                value.map_err(|_| NOT_HTTP)?,
            );
            if !Spelling::is_usual(name.as_bytes()) {
                odd.extend(name.bytes().chain([b',']));
            }
        }
        Ok(Self { line, is_http_1_1: version == Some(1), headers, spelling: Spelling(odd.into()) })
    }

    /// Whether its sender will use the connection again. One that sent both kinds of framing may not.
    pub(super) fn keeps_alive(&self) -> bool {
        let says = |word: &[u8]| {
            tokens(&self.headers, CONNECTION).any(|token| token.eq_ignore_ascii_case(word))
        };
        let is_ambiguous = self.headers.contains_key(TRANSFER_ENCODING)
            && self.headers.contains_key(CONTENT_LENGTH);
        !is_ambiguous && !says(b"close") && (self.is_http_1_1 || says(b"keep-alive"))
    }
}

/// All of a response's head but its framing and the empty line.
pub(crate) fn status_and_headers(
    status: StatusCode,
    headers: &HeaderMap,
    wording: &Wording,
) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    let reason = wording
        .reason
        .as_deref()
        .unwrap_or(status.canonical_reason().unwrap_or_default().as_bytes());
    for part in [b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason, b"\r\n"] {
        out.extend_from_slice(part);
    }
    for (name, value) in
        headers.iter().filter(|(name, _)| ![CONTENT_LENGTH, TRANSFER_ENCODING].contains(name))
    {
        write_header(&mut out, &wording.spelling, name.as_str(), value.as_bytes());
    }
    out
}

pub(super) fn write_header(out: &mut Vec<u8>, spelling: &Spelling, name: &str, value: &[u8]) {
    spelling.write(name, out);
    for part in [b": ", value, b"\r\n"] {
        out.extend_from_slice(part);
    }
}

pub(super) fn write_length(out: &mut Vec<u8>, spelling: &Spelling, length: u64) {
    spelling.write("content-length", out);
    _ = write!(out, ": {length}\r\n");
}

/// The present time, as a `Date` header has it.
pub(crate) fn http_date<T>(with: impl FnOnce(&str) -> T) -> T {
    thread_local!(static LAST: RefCell<(u64, String)> = const { RefCell::new((0, String::new())) });
    let now = SystemTime::now();
    let second = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        if last.0 != second {
            *last = (second, httpdate::fmt_http_date(now));
        }
        with(&last.1)
    })
}
