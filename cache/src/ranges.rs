//! Byte ranges: reading the fields that name them, and answering with them (RFC 9110, section 14).

use std::ops::Range;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};

use crate::Answer;

const MOST_RANGES: usize = 16;

/// Makes `answer` one with these ranges of some content, whose bytes `read` gives.
pub(crate) fn apply(
    ranges: &[Range<u64>],
    length: u64,
    read: impl Fn(&Range<u64>) -> Vec<Bytes>,
    answer: &mut Answer,
) {
    let (status, (name, value), pieces) = match ranges {
        [] => (
            StatusCode::RANGE_NOT_SATISFIABLE,
            (CONTENT_RANGE, format!("bytes */{length}")),
            Vec::new(),
        ),
        [only] => {
            (StatusCode::PARTIAL_CONTENT, (CONTENT_RANGE, describe(only, length)), read(only))
        }
        several => {
            // No content can have its own digest in it.
            let mut hasher = blake3::Hasher::new();
            several.iter().flat_map(&read).for_each(|piece| _ = hasher.update(&piece));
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
                body.extend(format!("Content-Range: {}\r\n\r\n", describe(range, length)).bytes());
                read(range).iter().for_each(|piece| body.extend_from_slice(piece));
            }
            body.extend(format!("\r\n--{boundary}--\r\n").bytes());
            (
                StatusCode::PARTIAL_CONTENT,
                (CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}")),
                vec![body.into()],
            )
        }
    };
    remove_fields_of_body(&mut answer.headers);
    answer.headers.extend(value.try_into().ok().map(|value| (name, value)));
    answer.status = status;
    answer.set_body(pieces);
}

/// Removes the fields that are true of one message's body, and not of another range.
pub(crate) fn remove_fields_of_body(headers: &mut HeaderMap) {
    for name in [CONTENT_LENGTH.as_str(), CONTENT_RANGE.as_str(), "content-digest", "content-md5"] {
        headers.remove(name);
    }
}

/// The value of `Content-Range` for a range that is not empty.
pub(crate) fn describe(range: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", range.start, range.end - 1)
}

/// The range in `Content-Range` and the length of the whole, if both are stated and make sense.
pub(crate) fn content_range(headers: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let mut lines = headers.get_all(CONTENT_RANGE).iter();
    let field = lines.next().filter(|_| lines.next().is_none())?.to_str().ok()?;
    let (_, rest) = field.split_once(' ').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let (first, rest) = rest.split_once('-')?;
    let (last, length) = rest.split_once('/')?;
    let [first, last, length] = [number(first)?, number(last)?, number(length)?];
    (first <= last && last < length && length < u64::MAX).then(|| (first..last + 1, length))
}

/// How many bytes the ranges have together.
pub(crate) fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().fold(0, |total, range| total.saturating_add(range.end - range.start))
}

/// One that is too large to hold counts as the largest.
fn number(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

/// The ranges in a `Range` field that can be satisfied. `None` if it is malformed.
pub(crate) fn parse(field: &str, length: u64) -> Option<Vec<Range<u64>>> {
    let (_, list) = field.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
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
