//! Byte ranges of a whole stored response (RFC 9110, section 14).

use std::ops::Range;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderName, StatusCode};

use crate::Answer;

const MOST_RANGES: usize = 16;

/// Narrows `answer` to what `field` asks for. One that is malformed or wasteful gets the whole.
pub(crate) fn apply(field: &str, answer: &mut Answer) {
    let length = answer.body.len();
    let Some(ranges) = parse(field, length).filter(|_| length > 0) else { return };
    let describe =
        |range: &Range<usize>| format!("bytes {}-{}/{length}", range.start, range.end - 1);
    let (status, (name, value), body) = match &ranges[..] {
        [] => (
            StatusCode::RANGE_NOT_SATISFIABLE,
            (CONTENT_RANGE, format!("bytes */{length}")),
            Bytes::new(),
        ),
        [only] => (
            StatusCode::PARTIAL_CONTENT,
            (CONTENT_RANGE, describe(only)),
            answer.body.slice(only.clone()),
        ),
        // A content coding would seem to be that of the multipart body.
        _ if ranges.iter().map(Range::len).sum::<usize>() > length
            || answer.headers.contains_key(CONTENT_ENCODING) =>
        {
            return;
        }
        several => {
            // No content can have its own digest in it.
            let mut hasher = blake3::Hasher::new();
            several.iter().for_each(|range| _ = hasher.update(&answer.body[range.clone()]));
            let boundary = hasher.finalize().to_hex();
            let mut body = Vec::new();
            let media = answer
                .headers
                .get(CONTENT_TYPE)
                .map(|media| [b"Content-Type: ", media.as_bytes(), b"\r\n"].concat());
            for range in several {
                body.extend(
                    format!("\r\n--{boundary}\r\n").bytes().chain(media.iter().flatten().copied()),
                );
                body.extend(format!("Content-Range: {}\r\n\r\n", describe(range)).bytes());
                body.extend_from_slice(&answer.body[range.clone()]);
            }
            body.extend(format!("\r\n--{boundary}--\r\n").bytes());
            (
                StatusCode::PARTIAL_CONTENT,
                (CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")),
                body.into(),
            )
        }
    };
    // These are of the whole content.
    for name in [
        CONTENT_LENGTH,
        HeaderName::from_static("content-digest"),
        HeaderName::from_static("content-md5"),
    ] {
        answer.headers.remove(name);
    }
    answer.headers.extend(value.try_into().ok().map(|value| (name, value)));
    answer.status = status;
    answer.body = body;
}

/// The ranges that can be satisfied.
fn parse(field: &str, length: usize) -> Option<Vec<Range<usize>>> {
    let (_, list) = field.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(usize::MAX))
    };
    let range = |text: &str| match text.split_once('-')? {
        ("", last) => Some(length.saturating_sub(number(last)?)..length),
        (first, "") => Some(number(first)?..length),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    };
    let asked: Vec<_> = list
        .split(',')
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .map(range)
        .collect::<Option<_>>()?;
    (1..=MOST_RANGES)
        .contains(&asked.len())
        .then(|| asked.into_iter().filter(|range| !range.is_empty()).collect())
}
