//! Tells whether two responses have bytes of the very same content (3.4).

use std::time::Duration;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::dates::date;
use crate::stored::has_strong_tag;
use crate::{Head, ranges};

/// `Last-Modified` is a strong validator if it is this much older than its response, since the
/// content then cannot change again within that second (RFC 9110, section 8.8.2.2).
const SETTLED_AFTER: Duration = Duration::from_secs(60);

/// Names one sequence of bytes: a strong validator, and the length of the whole.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Version {
    validator: Validator,
    pub(crate) length: u64,
}

#[derive(Clone, Debug, PartialEq)]
enum Validator {
    Tag(HeaderValue),
    Modified(HeaderValue),
}

impl Version {
    /// The version that a 200 or a 206 with one range is of, if it says so.
    pub(crate) fn of(head: Head<'_>) -> Option<Self> {
        let length = match head.status {
            StatusCode::PARTIAL_CONTENT => ranges::content_range(head.headers)?.1,
            StatusCode::OK => {
                head.headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()?
            }
            _ => return None,
        };
        Some(Self { validator: Validator::of(head.headers)?, length })
    }

    /// Whether a response may be of this version. One that leaves out the length, such as a 206
    /// with several ranges, is judged by its validator.
    pub(crate) fn agrees_with(&self, head: Head<'_>) -> bool {
        matches!(head.status, StatusCode::OK | StatusCode::PARTIAL_CONTENT)
            && Validator::of(head.headers).as_ref() == Some(&self.validator)
            && Self::of(head).is_none_or(|other| other.length == self.length)
    }

    /// The request field that has an origin answer 412 for any other version.
    pub(crate) fn precondition(&self) -> (HeaderName, HeaderValue) {
        match &self.validator {
            Validator::Tag(tag) => (header::IF_MATCH, tag.clone()),
            Validator::Modified(date) => (header::IF_UNMODIFIED_SINCE, date.clone()),
        }
    }
}

impl Validator {
    fn of(headers: &HeaderMap) -> Option<Self> {
        // Servers that compress as they send often keep the validator of the plain content.
        if headers.contains_key(header::CONTENT_ENCODING) {
            return None;
        }
        // A copy, so that a connection's read buffer is not kept alive.
        let copy = |name| HeaderValue::from_bytes(headers.get(name)?.as_bytes()).ok();
        if headers.contains_key(header::ETAG) {
            let tag = copy(header::ETAG).filter(|tag| has_strong_tag(headers) && !tag.is_empty());
            return tag.map(Self::Tag);
        }
        let modified = date(headers, header::LAST_MODIFIED)?;
        let unchanged_for = date(headers, header::DATE)?.duration_since(modified).ok()?;
        copy(header::LAST_MODIFIED).filter(|_| unchanged_for >= SETTLED_AFTER).map(Self::Modified)
    }
}
