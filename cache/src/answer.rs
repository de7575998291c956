//! Makes the response to one request from a stored one: whole, not modified, or a part.

use std::ops::Range;

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, Method, StatusCode};

use crate::dates::date;
use crate::fields::{MOST_SECONDS, entity_tag, members};
use crate::stored::Stored;
use crate::{Answer, Now, Request, ranges};

/// What a 304 leaves out, since it describes content (RFC 9110, section 15.4.5).
const OF_CONTENT: [HeaderName; 4] = [
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
];

/// Whether upstream's response to it may depend on what the client has already.
pub(crate) fn is_conditional(request: Request<'_>) -> bool {
    let conditions = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];
    conditions.iter().any(|name| request.headers.contains_key(name))
}

impl Answer {
    pub(crate) fn set_body(&mut self, pieces: Vec<Bytes>) {
        let mut pieces = pieces.into_iter();
        self.body = pieces.next().unwrap_or_default();
        self.rest = pieces.collect();
    }
}

impl Stored {
    /// For a request that it [covers](Self::covers).
    pub(crate) fn answer(&self, request: Request<'_>, now: Now) -> Answer {
        let age = self.age(now);
        let lifetime = self.lifetime(request.rules);
        let mut answer = Answer {
            status: self.status,
            headers: self.headers.clone(),
            body: self.body.clone(),
            rest: Vec::new(),
            ttl: (lifetime.as_secs_f64() - age.as_secs_f64()).floor() as i64,
            held_for: self.held_for(now),
        };
        answer.headers.insert(header::AGE, age.as_secs().min(MOST_SECONDS).into());
        // Conditions and ranges apply to a 200 only (4.3.2).
        if self.status != StatusCode::OK {
            return answer;
        }
        if self.is_unmodified(request.headers) {
            answer.status = StatusCode::NOT_MODIFIED;
            answer.body.clear();
            OF_CONTENT.iter().for_each(|name| _ = answer.headers.remove(name));
        } else if let Some(ranges) = self.ranges_for(request) {
            ranges::apply(&ranges, self.length(), |range| self.read(range, now), &mut answer);
        } else if self.parts.is_some() {
            answer.set_body(self.read(&(0..self.length()), now));
        }
        answer
    }

    /// The ranges to answer with, or `None` for the whole. A `Range` that is malformed or wasteful
    /// gets the whole.
    pub(crate) fn ranges_for(&self, request: Request<'_>) -> Option<Vec<Range<u64>>> {
        let field = request.headers.get(header::RANGE)?.to_str().ok()?;
        let length = self.length();
        if request.method != Method::GET || length == 0 || !self.is_same_for_ranges(request.headers)
        {
            return None;
        }
        let ranges = ranges::parse(field, length)?;
        // A content coding would seem to be that of the multipart body.
        let suits_multipart = || {
            ranges::total(&ranges) <= length && !self.headers.contains_key(header::CONTENT_ENCODING)
        };
        (ranges.len() < 2 || suits_multipart()).then_some(ranges)
    }

    /// RFC 9110, sections 13.1.2 and 13.1.3.
    fn is_unmodified(&self, asked: &HeaderMap) -> bool {
        if asked.contains_key(header::IF_NONE_MATCH) {
            let own = self.headers.get(header::ETAG).map(|tag| entity_tag(tag.as_bytes()).0);
            return members(asked, &header::IF_NONE_MATCH)
                .any(|tag| tag == "*" || Some(entity_tag(tag.as_bytes()).0) == own);
        }
        date(asked, header::IF_MODIFIED_SINCE).is_some_and(|since| {
            date(&self.headers, header::LAST_MODIFIED).unwrap_or(self.date) <= since
        })
    }

    /// `If-Range` takes a strong validator only (RFC 9110, sections 13.1.5 and 8.8.2.2).
    fn is_same_for_ranges(&self, asked: &HeaderMap) -> bool {
        let Some(wanted) = asked.get(header::IF_RANGE) else { return true };
        match date(asked, header::IF_RANGE) {
            Some(wanted) => {
                date(&self.headers, header::LAST_MODIFIED) == Some(wanted) && wanted < self.date
            }
            None => {
                !entity_tag(wanted.as_bytes()).1 && self.headers.get(header::ETAG) == Some(wanted)
            }
        }
    }
}
