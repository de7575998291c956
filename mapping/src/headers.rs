//! What is known about HTTP headers: which ones cannot change an answer.

use std::borrow::Cow;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};

/// `Content-Type`, taken apart.
#[derive(Debug, Default)]
pub(crate) struct MediaType {
    /// In lower case, such as `text/xml`.
    pub(crate) essence: String,
    pub(crate) charset: Option<String>,
    /// The other parameters, each after `; `.
    pub(crate) parameters: String,
}

impl MediaType {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        headers.get(CONTENT_TYPE).map(Self::parse).unwrap_or_default()
    }

    pub(crate) fn parse(value: &HeaderValue) -> Self {
        let value = encoding_rs::mem::decode_latin1(value.as_bytes());
        let mut quoted = false;
        let mut parts = value.split(|c| {
            quoted ^= c == '"';
            c == ';' && !quoted
        });
        let essence = parts.next().unwrap_or_default().trim().to_ascii_lowercase();
        let mut media = Self { essence, ..Self::default() };
        for part in parts.map(str::trim).filter(|part| !part.is_empty()) {
            match part.split_once('=') {
                Some((name, charset)) if name.eq_ignore_ascii_case("charset") => {
                    media.charset = Some(charset.trim_matches('"').to_owned());
                }
                _ => media.parameters.extend(["; ", part]),
            }
        }
        media
    }

    /// A parameter other than `charset`, without its quotes.
    pub(crate) fn parameter(&self, wanted: &str) -> Option<&str> {
        let mut quoted = false;
        let parts = self.parameters.split(move |c| {
            quoted ^= c == '"';
            c == ';' && !quoted
        });
        let mut pairs = parts.filter_map(|part| part.trim().split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        Some(value.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(value))
    }
}

/// Headers that describe one message or one hop, in either direction.
fn is_per_message(name: &str) -> bool {
    name.starts_with("x-b3-")
        || name.starts_with("cellway-")
        || matches!(
            name,
            "b3" | "connection"
                | "content-encoding"
                | "content-length"
                | "date"
                | "keep-alive"
                | "request-id"
                | "traceparent"
                | "tracestate"
                | "transfer-encoding"
                | "via"
                | "x-amzn-trace-id"
                | "x-cloud-trace-context"
                | "x-correlation-id"
                | "x-request-id"
        )
}

/// Request headers whose whole value does not separate held data. See also [`separating_part`].
pub(crate) fn is_harmless_in_request(name: &HeaderName) -> bool {
    is_per_message(name.as_str())
        || names_caller(name)
        || matches!(
            name.as_str(),
            "accept-encoding"
                | "cache-control"
                | "expect"
                | "host"
                | "pragma"
                | "te"
                | "user-agent"
        )
}

/// Request headers that say where a caller is, or what page it came from.
pub(crate) fn names_caller(name: &HeaderName) -> bool {
    matches!(name.as_str(), "forwarded" | "referer" | "x-forwarded-for" | "x-real-ip")
}

/// What an origin is likely to go by in a header that [names the caller](names_caller): the site
/// of the referring page, and the host and scheme that a proxy was asked for.
///
/// A caller's address is left out, or nobody would share anything. That there is one still counts,
/// since origins often treat calls that come through no proxy as their own staff's.
pub(crate) fn separating_part<'v>(name: &HeaderName, value: &'v [u8]) -> Cow<'v, [u8]> {
    match name.as_str() {
        "referer" => {
            let host_start = value.windows(3).position(|it| it == b"://").map_or(0, |at| at + 3);
            let host_length = value[host_start..].iter().position(|byte| b"/?#".contains(byte));
            value[..host_length.map_or(value.len(), |length| host_start + length)].into()
        }
        "forwarded" => {
            let is_address = |pair: &[u8]| {
                let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
                name.eq_ignore_ascii_case(b"for") || name.eq_ignore_ascii_case(b"by")
            };
            let pairs = value.split(|byte| b";,".contains(byte)).map(<[u8]>::trim_ascii);
            pairs.filter(|pair| !is_address(pair)).collect::<Vec<_>>().join(&b';').into()
        }
        _ => Cow::default(),
    }
}

/// Request headers that give one message an id, which an origin may require.
pub(crate) fn is_request_id(name: &HeaderName) -> bool {
    matches!(name.as_str(), "request-id" | "x-correlation-id" | "x-request-id")
}

/// Reply headers that would be false on another reply made from the same records.
pub(crate) fn is_dropped_from_reply(name: &HeaderName) -> bool {
    let is_id = |end: &&str| name.as_str().ends_with(end);
    is_per_message(name.as_str())
        || ["request-id", "requestid", "trace-id", "traceid", "correlation-id"].iter().any(is_id)
        || matches!(
            name.as_str(),
            "accept-ranges"
                | "age"
                | "cache-status"
                | "content-digest"
                | "content-md5"
                | "digest"
                | "etag"
                | "expires"
                | "last-modified"
                | "repr-digest"
                | "server-timing"
                | "x-response-time"
                | "x-runtime"
        )
}

/// Reply headers that do not depend on the region asked for.
pub(crate) fn is_constant_in_reply(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("access-control-")
        || matches!(
            name,
            "cache-control"
                | "content-crs"
                | "content-language"
                | "content-security-policy"
                | "content-type"
                | "pragma"
                | "referrer-policy"
                | "server"
                | "strict-transport-security"
                | "vary"
                | "x-aspnet-version"
                | "x-content-type-options"
                | "x-frame-options"
                | "x-powered-by"
                | "x-xss-protection"
        )
}

/// The members of a comma-separated header, in lower case.
pub(crate) fn members(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let lines =
        headers.get_all(name).into_iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
    let split = |line: Cow<'_, str>| {
        line.split(',').map(|member| member.trim().to_ascii_lowercase()).collect::<Vec<_>>()
    };
    lines.flat_map(split).filter(|member| !member.is_empty()).collect()
}
