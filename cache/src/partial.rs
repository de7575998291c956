//! An incomplete response: how a 206 becomes one, what it can answer, and how two combine.
//!
//! It is stored as the 200 that it is a part of, with [`Parts`] for a body (3.3). So it is fresh,
//! stale, validated and invalidated by the same rules as any other response.

use std::ops::Range;

use bytes::Bytes;
use http::{Method, StatusCode, header};

use crate::parts::Parts;
use crate::stored::Stored;
use crate::version::Version;
use crate::{Head, Now, Request, ranges};

/// An answer with several ranges is a copy of them, so a larger one is left to the origin.
const LARGEST_MULTIPART: u64 = 4 << 20;

impl Stored {
    /// What to store for a 206, with no bytes yet, and the range that its body must fill. `None`
    /// if it could not safely be combined with other parts.
    pub(crate) fn of_part(
        request: Request<'_>,
        head: Head<'_>,
        sent: Now,
        now: Now,
    ) -> Option<(Self, Range<u64>)> {
        // An answer to `If-Range` may leave out what describes the content (RFC 9110, 15.3.7).
        let is_abridged = request.headers.contains_key(header::IF_RANGE)
            && !head.headers.contains_key(header::CONTENT_TYPE);
        if head.status != StatusCode::PARTIAL_CONTENT
            || request.method != Method::GET
            || is_abridged
        {
            return None;
        }
        let (range, length) = ranges::content_range(head.headers)?;
        let version = Version::of(head)?;
        let mut stored = Self::new(request, Head { status: StatusCode::OK, ..head }, sent, now);
        ranges::remove_fields_of_body(&mut stored.headers);
        stored.headers.insert(header::CONTENT_LENGTH, length.into());
        stored.parts = Some(Parts::none(version));
        Some((stored, range))
    }

    /// The length of the whole content.
    pub(crate) fn length(&self) -> u64 {
        self.parts.as_ref().map_or(self.body.len() as u64, |parts| parts.version.length)
    }

    /// Whether it has every byte that `request` asks for.
    pub(crate) fn covers(&self, request: Request<'_>) -> bool {
        let Some(parts) = &self.parts else { return true };
        let is_held = |range: &Range<u64>| parts.missing(range).is_none();
        match self.ranges_for(request).as_deref() {
            None | Some([]) => is_held(&(0..self.length())),
            Some([only]) => is_held(only),
            Some(several) => {
                ranges::total(several) <= LARGEST_MULTIPART && several.iter().all(is_held)
            }
        }
    }

    /// The bytes of a range that it has.
    pub(crate) fn read(&self, range: &Range<u64>, now: Now) -> Vec<Bytes> {
        match &self.parts {
            Some(parts) => parts.read(range, now.steady),
            None => vec![self.body.slice(range.start as usize..range.end as usize)],
        }
    }

    /// Whether it is incomplete, and a later response shows that the content is now another.
    pub(crate) fn has_parts_outdated_by(&self, head: Head<'_>, is_head: bool) -> bool {
        self.parts.as_ref().is_some_and(|parts| {
            if is_head && head.status == StatusCode::OK {
                !self.is_same_as_head(head.headers)
            } else {
                !parts.version.agrees_with(head)
            }
        })
    }

    /// Joins two incomplete responses of one variant (3.4), within a weight of `most`. The headers
    /// are those of the one that was asked for later, and so are the parts if they do not combine.
    pub(crate) fn combined(&self, old: Option<&Self>, most: u64) -> Option<Self> {
        let later = old.filter(|old| old.sent > self.sent).unwrap_or(self);
        let all = old.and_then(|old| old.parts.as_ref()?.combined(self.parts.as_ref()?));
        let mut parts = all.or_else(|| later.parts.clone())?;
        parts.trim(most);
        Some(later.with_parts(parts))
    }

    /// The same with about half its parts. `None` unless it has several.
    pub(crate) fn halved(&self) -> Option<Self> {
        let mut parts = self.parts.clone().filter(|parts| parts.count() > 1)?;
        parts.trim(parts.weight() / 2);
        Some(self.with_parts(parts))
    }
}
