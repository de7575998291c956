//! Reads and writes the line and headers that a message begins with.

use std::cell::RefCell;
use std::io::Write;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use super::malformed::Malformed;
use crate::{ResponseSpelling, Spelling, tokens};

const MAX_HEAD_SIZE: usize = 64 << 10;
const MAX_HEADERS: usize = 100;
/// Replies may have more headers than requests, because some origins set many cookies.
const MAX_REPLY_HEADERS: usize = 256;

/// A message's first line and headers.
pub(super) struct Head<Line> {
    pub(super) line: Line,
    pub(super) is_http_1_1: bool,
    pub(super) headers: HeaderMap,
    pub(super) spelling: Spelling,
}

pub(super) type RequestHead = Head<RequestLine>;
pub(super) type ResponseHead = Head<StatusLine>;

pub(super) struct RequestLine {
    pub(super) method: Method,
    pub(super) uri: Uri,
}

pub(super) struct StatusLine {
    pub(super) status: StatusCode,
    /// The reason phrase, if it is not the usual one for the status.
    pub(super) reason: Option<Bytes>,
}

/// Takes a request's head out of `input`, or gives `None` until all of it has come.
pub(super) fn take_request(input: &mut BytesMut) -> Result<Option<RequestHead>, Malformed> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut []);
    let parsed = request.parse_with_uninit_headers(input, &mut slots);
    let Some(length) = head_length(parsed, input.len())? else { return Ok(None) };
    // This is a copy, so that headers that are kept do not keep the whole buffer.
    let text = Bytes::copy_from_slice(&input[..length]);
    let method = request.method.unwrap_or_default().parse().map_err(|_| Malformed::NotHttp)?;
    let target = text.slice(span(input, request.path.unwrap_or_default().as_bytes()));
    let uri = Uri::from_maybe_shared(target.clone())
        .or_else(|_| Uri::from_maybe_shared(escaped(&target)));
    let uri = uri.map_err(|_| Malformed::Target)?;
    let line = RequestLine { method, uri };
    let head = Head::new(line, request.version, request.headers, input, &text)?;
    input.advance(length);
    Ok(Some(head))
}

/// Percent-encodes the marks that a URL may not have, but that `curl -g` and older clients send.
fn escaped(target: &[u8]) -> Bytes {
    let mut escaped = Vec::new();
    for &byte in target {
        if b"\"<>`".contains(&byte) {
            _ = write!(escaped, "%{byte:02X}");
        } else {
            escaped.push(byte);
        }
    }
    escaped.into()
}

/// Takes a response's head out of `input`, or gives `None` until all of it has come. It allows
/// for old servers, which fold headers and put spaces before colons.
pub(super) fn take_response(input: &mut BytesMut) -> Result<Option<ResponseHead>, Malformed> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_REPLY_HEADERS];
    let mut response = httparse::Response::new(&mut []);
    let parsed = httparse::ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .parse_response_with_uninit_headers(&mut response, input, &mut slots);
    let Some(length) = head_length(parsed, input.len())? else { return Ok(None) };
    let text = Bytes::copy_from_slice(&input[..length]);
    let status =
        StatusCode::from_u16(response.code.unwrap_or(0)).map_err(|_| Malformed::NotHttp)?;
    let reason = response.reason.filter(|&reason| Some(reason) != status.canonical_reason());
    let reason = reason.map(|reason| Bytes::copy_from_slice(reason.as_bytes()));
    let line = StatusLine { status, reason };
    let head = Head::new(line, response.version, response.headers, input, &text)?;
    input.advance(length);
    Ok(Some(head))
}

/// The length of a head that is complete and within the limits.
fn head_length(
    parsed: httparse::Result<usize>,
    buffered: usize,
) -> Result<Option<usize>, Malformed> {
    match parsed {
        Ok(httparse::Status::Complete(length)) if length <= MAX_HEAD_SIZE => Ok(Some(length)),
        Ok(httparse::Status::Partial) if buffered < MAX_HEAD_SIZE => Ok(None),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => Err(Malformed::HeadTooLarge),
        Err(_) => Err(Malformed::NotHttp),
    }
}

/// Joins the lines of a folded value with one space each (RFC 9112, section 5.2).
fn unfold(value: &[u8]) -> Result<HeaderValue, Malformed> {
    let lines: Vec<_> = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
    HeaderValue::from_bytes(lines.join(&b' ').trim_ascii()).map_err(|_| Malformed::NotHttp)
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
        // The two extra places are for the headers that a proxy adds.
        let mut headers = HeaderMap::with_capacity(parsed.len() + 2);
        let mut unusual = Vec::new();
        for &httparse::Header { name, value } in parsed {
            let key = HeaderName::from_bytes(name.as_bytes()).map_err(|_| Malformed::NotHttp)?;
            // Of what the parser lets through, only a folded value is not valid as it is.
            let shared = HeaderValue::from_maybe_shared(text.slice(span(input, value)));
            headers.append(key, shared.or_else(|_| unfold(value))?);
            if !Spelling::is_usual(name.as_bytes()) {
                unusual.extend(name.bytes().chain([b',']));
            }
        }
        Ok(Self {
            line,
            is_http_1_1: version == Some(1),
            headers,
            spelling: Spelling(unusual.into()),
        })
    }

    /// How long the sender keeps an idle connection open, if it says so in `Keep-Alive`.
    pub(super) fn idle_time(&self) -> Option<Duration> {
        tokens(&self.headers, HeaderName::from_static("keep-alive")).find_map(|parameter| {
            let (name, seconds) = str::from_utf8(parameter).ok()?.split_once('=')?;
            let seconds =
                seconds.trim().parse().ok().filter(|_| name.trim().eq_ignore_ascii_case("timeout"));
            seconds.map(Duration::from_secs)
        })
    }

    /// Whether the connection may carry another message. It may not after one with both kinds of
    /// framing (RFC 9112, section 6.1).
    pub(super) fn keeps_alive(&self) -> bool {
        let says = |word: &[u8]| {
            tokens(&self.headers, CONNECTION).any(|token| token.eq_ignore_ascii_case(word))
        };
        let is_ambiguous = self.headers.contains_key(TRANSFER_ENCODING)
            && self.headers.contains_key(CONTENT_LENGTH);
        !is_ambiguous && !says(b"close") && (self.is_http_1_1 || says(b"keep-alive"))
    }
}

/// Encodes all of a response's head but its framing and the empty line.
pub(crate) fn status_and_headers(
    status: StatusCode,
    headers: &HeaderMap,
    spelling: &ResponseSpelling,
) -> Vec<u8> {
    let mut out = Vec::with_capacity(512);
    let reason = spelling
        .reason
        .as_deref()
        .unwrap_or(status.canonical_reason().unwrap_or_default().as_bytes());
    for part in [b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason, b"\r\n"] {
        out.extend_from_slice(part);
    }
    for (name, value) in
        headers.iter().filter(|(name, _)| ![CONTENT_LENGTH, TRANSFER_ENCODING].contains(name))
    {
        write_header(&mut out, &spelling.names, name.as_str(), value.as_bytes());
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

/// Calls `with` on the present time, as a `Date` header has it. It is formatted once a second.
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
