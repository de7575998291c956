//! Fetches only the bytes that stored parts lack, and joins them to those parts (3.3).
//!
//! The narrowed request carries `If-Match` and not `If-Range`. Content that has changed then costs
//! an empty 412, where `If-Range` would bring all of a file that may have gigabytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};

use crate::directives::Directives;
use crate::fields::members;
use crate::stored::Stored;
use crate::version::Version;
use crate::{Fetch, Head, Now, Request, answer, ranges};

/// How to make the client's response from the 206 that brings what stored parts lack.
#[derive(Debug)]
pub struct Completion {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The stored bytes that go before the fetched ones.
    pub before: Vec<Bytes>,
    /// How long the fetched body must be. With any other length, the response has to be cut off.
    pub fetched: u64,
    /// The stored bytes that go after the fetched ones.
    pub after: Vec<Bytes>,
}

/// A request for one range, or for the whole, of which the start or the end is stored.
#[derive(Debug)]
pub(crate) struct Gap {
    stored: Arc<Stored>,
    /// `None` if the client wants the whole, with status 200.
    range: Option<Range<u64>>,
    missing: Range<u64>,
}

impl Fetch {
    /// Changes [`headers`](Self::headers) to ask only for what stored parts lack, if that helps.
    /// [`Cache::received`](crate::Cache::received) may then give a [`Completion`].
    ///
    /// Call it only if the next hop is the origin, since no cache answers such a request.
    pub fn narrow(&mut self, request: Request<'_>) {
        let Some(gap) = self.incomplete.take().and_then(|stored| Gap::of(stored, request)) else {
            return;
        };
        let Some(parts) = &gap.stored.parts else { return };
        let range = format!("bytes={}-{}", gap.missing.start, gap.missing.end - 1);
        let Ok(range) = range.try_into() else { return };
        let mut headers = request.headers.clone();
        headers.remove(header::IF_RANGE);
        headers.insert(header::RANGE, range);
        headers.extend([parts.version.precondition()]);
        self.headers = Some(headers);
        self.gap = Some(gap);
    }
}

impl Gap {
    fn of(stored: Arc<Stored>, request: Request<'_>) -> Option<Self> {
        let asked = Directives::of_request(request.headers);
        // Credentials may be a signature that covers `Range`.
        let is_signed =
            request.credentials.is_some() || request.headers.contains_key(header::AUTHORIZATION);
        let wants_the_origin = asked.no_cache || asked.no_store;
        if request.method != Method::GET
            || answer::is_conditional(request)
            || is_signed
            || wants_the_origin
        {
            return None;
        }
        // The whole, compressed, may be smaller than what is missing of it.
        let takes_codings = members(request.headers, &header::ACCEPT_ENCODING)
            .any(|coding| !coding.eq_ignore_ascii_case("identity"));
        let range = match stored.ranges_for(request).as_deref() {
            Some([only]) => Some(only.clone()),
            None if !takes_codings && !request.headers.contains_key(header::RANGE) => None,
            _ => return None,
        };
        let wanted = range.clone().unwrap_or(0..stored.length());
        let missing = stored.parts.as_ref()?.missing(&wanted).filter(|it| *it != wanted)?;
        Some(Self { stored, range, missing })
    }

    /// `None` unless `head` is of just the missing bytes, and of the stored version.
    pub(crate) fn completion(&self, head: Head<'_>, now: Now) -> Option<Completion> {
        let parts = self.stored.parts.as_ref()?;
        let (brought, length) = ranges::content_range(head.headers)?;
        if head.status != StatusCode::PARTIAL_CONTENT
            || brought != self.missing
            || Version::of(head)? != parts.version
        {
            return None;
        }
        let wanted = self.range.clone().unwrap_or(0..length);
        let mut headers = head.headers.clone();
        ranges::remove_fields_of_body(&mut headers);
        headers.insert(header::CONTENT_LENGTH, (wanted.end - wanted.start).into());
        if self.range.is_some() {
            headers.insert(header::CONTENT_RANGE, ranges::describe(&wanted, length).parse().ok()?);
        }
        Some(Completion {
            status: if self.range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK },
            headers,
            before: parts.read(&(wanted.start..brought.start), now.steady),
            fetched: brought.end - brought.start,
            after: parts.read(&(brought.end..wanted.end), now.steady),
        })
    }
}
