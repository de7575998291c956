//! Makes the response to one request from a stored one: whole, not modified, or a part.

use http::header::{self, HeaderName};
use http::{HeaderMap, Method, StatusCode};

use crate::fields::{MOST_SECONDS, date, entity_tag, members};
use crate::stored::Stored;
use crate::{Answer, Now, Request, ranges};

/// What a 304 leaves out, since it describes content (RFC 9110, section 15.4.5).
const OF_CONTENT: [HeaderName; 4] = [
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
];

/// Whether upstream's response to it will be a whole one.
pub(crate) fn is_whole(request: Request<'_>) -> bool {
    let narrowing = [header::RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];
    request.method == Method::GET
        && !narrowing.iter().any(|name| request.headers.contains_key(name))
}

impl Stored {
    pub(crate) fn answer(&self, request: Request<'_>, now: Now) -> Answer {
        let age = self.age(now);
        let lifetime = self.lifetime(request.rules);
        let mut answer = Answer {
            status: self.status,
            headers: self.headers.clone(),
            body: self.body.clone(),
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
        } else if request.method == Method::GET
            && let Some(range) =
                request.headers.get(header::RANGE).and_then(|range| range.to_str().ok())
            && self.is_same_for_ranges(request.headers)
        {
            ranges::apply(range, &mut answer);
        }
        answer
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
