//! Reads the header fields that caching depends on.

use std::borrow::Cow;
use std::time::Duration;

use http::header::{ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE};
use http::{HeaderMap, HeaderName};

/// What a number of seconds too large to hold counts as (1.2.2).
pub(crate) const MOST_SECONDS: u64 = 1 << 31;

/// The members of a list, over all its lines. A comma in quotes does not divide.
pub(crate) fn members<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = Cow<'h, str>> + use<'h> {
    let split = |line: &'h http::HeaderValue| {
        let mut is_quoted = false;
        let mut is_escaped = false;
        line.as_bytes().split(move |&byte| {
            is_quoted ^= byte == b'"' && !is_escaped;
            is_escaped = is_quoted && byte == b'\\' && !is_escaped;
            byte == b',' && !is_quoted
        })
    };
    let all = headers.get_all(name).into_iter().flat_map(split).map(<[u8]>::trim_ascii);
    all.filter(|member| !member.is_empty()).map(String::from_utf8_lossy)
}

pub(crate) fn delta_seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(MOST_SECONDS).min(MOST_SECONDS)))
}

/// An entity tag without its mark of weakness, and whether it had one.
pub(crate) fn entity_tag(text: &[u8]) -> (&[u8], bool) {
    text.strip_prefix(b"W/").map_or((text, false), |tag| (tag, true))
}

/// A request field as it is compared for `Vary` (4.1); `None` if it is absent.
pub(crate) fn normalised(headers: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    let lines: Vec<_> =
        headers.get_all(name).iter().map(|line| line.as_bytes().trim_ascii()).collect();
    let mut joined = (!lines.is_empty()).then(|| lines.join(&b", "[..]))?;
    // Only in these is it known that neither white space nor case matters.
    if [ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE].contains(name) {
        joined.retain(|byte| !byte.is_ascii_whitespace());
        joined.make_ascii_lowercase();
    }
    Some(joined)
}

/// The path and query that `reference` names, seen from `base`, unless it is on another origin.
pub(crate) fn resolve(
    base: &str,
    reference: &str,
    is_origin: impl Fn(&str, &str) -> bool,
) -> Option<String> {
    let reference = reference.split('#').next()?;
    if reference.starts_with("//") || reference.split(['/', '?']).next()?.contains(':') {
        let (scheme, rest) = reference.split_once("//").filter(|(scheme, _)| {
            ["", "http:", "https:"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
        })?;
        let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        return is_origin(scheme, host)
            .then(|| format!("/{}", target.strip_prefix('/').unwrap_or(target)));
    }
    let path = base.split('?').next()?;
    let joined = match reference.as_bytes().first()? {
        b'/' => reference.to_owned(),
        b'?' => format!("{path}{reference}"),
        _ => format!("{}{reference}", &path[..=path.rfind('/')?]),
    };
    // RFC 3986, section 5.2.4.
    let (path, query) = joined.split_at(joined.find('?').unwrap_or(joined.len()));
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = kept.pop(),
            _ => kept.push(segment),
        }
    }
    kept.extend((path.ends_with("/.") || path.ends_with("/..")).then_some(""));
    Some(format!("/{}{query}", kept.join("/")))
}
