//! Decides what to do with a response from upstream: use it to validate or complete a stored one,
//! answer with a stale one in its place, or store it.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, StatusCode, header};

use crate::directives::Directives;
use crate::parts::Parts;
use crate::stored::{self, Stored};
use crate::{
    Answer, Cache, Completion, Fetch, Head, Keeps, Now, Received, Request, Storing, dates,
};

impl Fetch {
    /// The stored parts that go around the response with this `head`, if the fetch was
    /// [narrowed](Self::narrow) and has brought just the bytes that those lack.
    pub fn completion(&self, head: Head<'_>, now: Now) -> Option<Completion> {
        self.gap.as_ref()?.completion(head, now)
    }
}

impl Cache {
    /// Says what to do with the head of the response to `fetch`.
    ///
    /// A background fetch is a GET, whatever the request was.
    pub fn received(
        &self,
        fetch: &Fetch,
        request: Request<'_>,
        head: Head<'_>,
        now: Now,
    ) -> Received {
        let is_head = request.method == Method::HEAD && !fetch.is_background;
        if fetch.completion(head, now).is_some() {
            return Received::Pass(self.admit(fetch, request, head, now));
        }
        // These are what the client's own request would have got.
        if fetch.gap.is_some() && !matches!(head.status.as_u16(), 200 | 429 | 500 | 502..=504) {
            self.0.stop_narrowing(&fetch.ticket, now);
            return Received::Again(fetch.as_the_client_asked());
        }
        if head.status == StatusCode::NOT_MODIFIED {
            self.freshen_unasked(fetch, &self.0.matching(request), request, head, now);
        }
        match (&fetch.stored, head.status.as_u16()) {
            (Some(_), 500 | 502..=504) => {
                if let Some(answer) = self.failed(fetch, request, now) {
                    return Received::Stale(answer);
                }
            }
            (Some(old), 304) if fetch.headers.is_some() => {
                if old.is_described_by(head.headers) {
                    return Received::Validated(self.validated(fetch, old, request, head, now));
                }
                self.0.replace(&fetch.ticket, std::slice::from_ref(old), None);
                return Received::Again(fetch.as_the_client_asked());
            }
            (Some(old), 200) if is_head && old.is_same_as_head(head.headers) => {
                return Received::Validated(self.validated(fetch, old, request, head, now));
            }
            _ => {}
        }
        Received::Pass(self.admit(fetch, request, head, now))
    }

    /// Drops what a response shows to be out of date, and decides whether to store the response.
    fn admit(
        &self,
        fetch: &Fetch,
        request: Request<'_>,
        head: Head<'_>,
        now: Now,
    ) -> Option<Storing> {
        let is_head = request.method == Method::HEAD && !fetch.is_background;
        let is_ranged = request.headers.contains_key(header::RANGE) || fetch.gap.is_some();
        let may_be_part = is_ranged && self.1 == Keeps::PartsToo;
        let part = may_be_part.then(|| Stored::of_part(request, head, fetch.sent, now)).flatten();
        let (stored, range) = match part {
            Some((stored, range)) => (stored, Some(range)),
            None => (Stored::new(request, head, fetch.sent, now), None),
        };
        let is_storable = stored.is_storable(request, head) && !is_head;
        let replaces_all = is_storable && range.is_none();

        // Whatever else the origin now says of the resource shows that a whole response, which it
        // was asked about, is out of date. Parts stay for as long as their version does.
        let is_news = head.status.as_u16() < 400 && head.status != StatusCode::NOT_MODIFIED
            || matches!(head.status.as_u16(), 404 | 410);
        let is_outdated = |old: &Arc<Stored>| match old.parts {
            Some(_) => old.has_parts_outdated_by(head, is_head),
            None => fetch.stored.is_some() && !replaces_all,
        };
        let (outdated, mut replaced): (Vec<_>, Vec<_>) =
            self.0.matching(request).into_iter().partition(|old| is_news && is_outdated(old));
        if !outdated.is_empty() {
            self.0.replace(&fetch.ticket, &outdated, None);
        }
        if !is_storable && fetch.is_shareable {
            self.0.pass(&fetch.ticket, now);
        }
        replaced.retain(|_| replaces_all);
        let ticket = fetch.ticket.clone();
        (is_storable && head.may_keep).then(|| Storing {
            ticket,
            stored: Box::new(stored),
            replaced,
            range,
        })
    }

    /// A 304 also speaks for responses that the cache did not ask about (4.3.4): those that share
    /// its strong tag, or the one that a client's own condition confirmed.
    fn freshen_unasked(
        &self,
        fetch: &Fetch,
        matching: &[Arc<Stored>],
        request: Request<'_>,
        head: Head<'_>,
        now: Now,
    ) {
        let asked = fetch.stored.as_ref().filter(|_| fetch.headers.is_some());
        let described = matching.iter().filter(|old| old.is_described_by(head.headers));
        if stored::has_strong_tag(head.headers) {
            for old in described.filter(|old| asked.is_none_or(|asked| !Arc::ptr_eq(asked, old))) {
                self.freshen(fetch, old, request, head, now);
            }
        } else if asked.is_some() {
            // The caller updates that one.
        } else if stored::has_validator(head.headers) {
            if let Some(old) = described.max_by_key(|old| old.date) {
                self.freshen(fetch, old, request, head, now);
            }
        } else if let [old] = matching
            && !stored::has_validator(&old.headers)
        {
            // The client's copy may be newer than this one, which is then not shown to be right.
            let since = dates::date(request.headers, header::IF_MODIFIED_SINCE)
                .filter(|_| !request.headers.contains_key(header::IF_NONE_MATCH));
            if since.is_some_and(|since| since <= old.date) {
                self.freshen(fetch, old, request, head, now);
            } else if head.may_keep {
                self.0.replace(&fetch.ticket, matching, None);
            }
        }
    }

    /// Freshens the stored response that was asked about, and answers from it.
    fn validated(
        &self,
        fetch: &Fetch,
        old: &Arc<Stored>,
        request: Request<'_>,
        head: Head<'_>,
        now: Now,
    ) -> Answer {
        let new = self.freshen(fetch, old, request, head, now);
        let mut answer = new.answer(request, now);
        // Fields that are not stored are still meant for this client.
        let headers = old.updated_headers(head.headers);
        for (name, value) in headers.iter().filter(|(name, _)| !new.headers.contains_key(*name)) {
            answer.headers.append(name, value.clone());
        }
        answer
    }

    /// Updates a stored response with newer headers (3.2).
    fn freshen(
        &self,
        fetch: &Fetch,
        old: &Arc<Stored>,
        request: Request<'_>,
        head: Head<'_>,
        now: Now,
    ) -> Arc<Stored> {
        // The old response's word that it is shared does not cover a cookie that came later.
        let mut shared = old.updated_headers(head.headers);
        if head.headers.contains_key(header::SET_COOKIE)
            && !Directives::of_response(head.headers).is_shared()
        {
            shared.remove(header::SET_COOKIE);
        }
        let head = Head { status: old.status, headers: &shared, ..head };
        let mut new = Stored::new(request, head, fetch.sent, now);
        new.body = old.body.clone();
        new.parts = old.parts.clone();
        let new = Arc::new(new);
        if head.may_keep {
            let kept = new.is_storable(request, head).then(|| new.clone());
            self.0.replace(&fetch.ticket, std::slice::from_ref(old), kept);
        }
        new
    }

    /// The stale response to give when a fetch brought nothing, if that is allowed.
    pub fn failed(&self, fetch: &Fetch, request: Request<'_>, now: Now) -> Option<Answer> {
        let asked = Directives::of_request(request.headers);
        let stored =
            fetch.stored.as_ref().filter(|_| self.0.invalidations().is_current(&fetch.ticket))?;
        stored.may_stand_in(request.rules, &asked, now).then(|| stored.answer(request, now))
    }

    /// Stores a response with its body. A part that is not as long as it said is left out.
    pub fn store(&self, Storing { ticket, mut stored, replaced, range }: Storing, body: &[u8]) {
        let bytes = Bytes::copy_from_slice(body);
        match stored.parts.take().zip(range) {
            Some((_, range)) if range.end - range.start != body.len() as u64 => return,
            Some((none, range)) => {
                stored.parts = Some(Parts::one(none.version, range.start, bytes, stored.sent));
            }
            None => stored.body = bytes,
        }
        self.0.replace(&ticket, &replaced, Some(stored.into()));
    }
}
