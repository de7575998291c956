//! One response: whether it may be stored, how old it is, and when it may be used.

use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::dates::date;
use crate::directives::Directives;
use crate::fields::{self, delta_seconds, entity_tag, members};
use crate::parts::Parts;
use crate::{Head, Now, Request, Rules};

/// A guessed lifetime is this share of the time since the last change (4.2.2), and at most an hour.
const HEURISTIC_SHARE: u32 = 10;
const LONGEST_HEURISTIC: Duration = Duration::from_secs(3600);
/// Fields of one hop (3.1), or that say what happened to one request.
const UNSTORED: [&str; 10] = [
    "cache-status",
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

#[derive(Debug)]
pub(crate) struct Stored {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    /// If it came as 206 responses, these take the place of `body`.
    pub(crate) parts: Option<Parts>,
    pub(crate) date: SystemTime,
    pub(crate) is_revalidating: AtomicBool,
    directives: Directives,
    /// The request fields that it varies by, as its own request had them.
    varies: Vec<(HeaderName, Option<Vec<u8>>)>,
    credentials: Option<[u8; 32]>,
    /// `None` if it states none and none may be guessed.
    lifetime: Option<Duration>,
    /// When its request was sent, and its age and time since the origin was asked as of then.
    pub(crate) sent: Duration,
    age_then: Duration,
    held_then: Duration,
}

/// What a stored response is good for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
    Now,
    WhileRevalidating,
    /// It is fresh, but the request wants it validated.
    Unwanted,
    Stale,
}

impl Stored {
    /// With no body yet.
    pub(crate) fn new(request: Request<'_>, head: Head<'_>, sent: Now, now: Now) -> Self {
        let directives = Directives::of_response(head.headers);
        let listed: Vec<_> = members(head.headers, &header::CONNECTION).collect();
        let is_kept = |name: &HeaderName| {
            !(UNSTORED.contains(&name.as_str())
                || directives.withheld.contains(name)
                || request.rules.ignored.contains(name)
                || listed.iter().any(|listed| name.as_str().eq_ignore_ascii_case(listed)))
        };
        // Copies, so that a connection's read buffer is not kept alive.
        let copy = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        };
        let mut headers: HeaderMap =
            head.headers.iter().filter(|(name, _)| is_kept(name)).filter_map(copy).collect();
        let stated_date = date(head.headers, header::DATE);
        if !headers.contains_key(header::DATE) {
            headers.extend(
                httpdate::fmt_http_date(now.wall).parse().ok().map(|date| (header::DATE, date)),
            );
        }
        let date = stated_date.unwrap_or(now.wall);

        // 4.2.3. Counting from when the request was sent takes the response's delay in.
        let stated_age =
            members(head.headers, &header::AGE).next().and_then(|age| delta_seconds(&age));
        // A date is cut to whole seconds, so up to one second of the difference is no age.
        let apparent =
            Duration::from_secs(sent.wall.duration_since(date).unwrap_or_default().as_secs());
        let named = members(head.headers, &header::VARY).filter_map(|name| name.parse().ok());
        let varies = named.chain(request.rules.also_vary.iter().cloned());
        Self {
            status: head.status,
            headers,
            body: Bytes::new(),
            parts: None,
            date,
            is_revalidating: AtomicBool::new(false),
            varies: varies
                .map(|name: HeaderName| (name.clone(), fields::normalised(request.headers, &name)))
                .collect(),
            credentials: request.credentials,
            lifetime: lifetime(&directives, head, date, request.credentials.is_none()),
            sent: sent.steady,
            age_then: stated_age.unwrap_or_default().max(apparent).max(head.held_for),
            held_then: head.held_for,
            directives,
        }
    }

    /// A copy with other parts.
    pub(crate) fn with_parts(&self, parts: Parts) -> Self {
        Self {
            headers: self.headers.clone(),
            body: Bytes::new(),
            parts: Some(parts),
            is_revalidating: AtomicBool::new(false),
            directives: self.directives.clone(),
            varies: self.varies.clone(),
            ..*self
        }
    }

    /// Section 3, and whether it could ever be of use.
    pub(crate) fn is_storable(&self, request: Request<'_>, head: Head<'_>) -> bool {
        let directives = &self.directives;
        let status = self.status.as_u16();
        // A part is stored as a 200 or not at all, and answers to a request's own conditions never
        // are. RFC 6585 forbids the last four.
        let is_understood =
            status >= 200 && !matches!(status, 206 | 304 | 412 | 416 | 428 | 429 | 431 | 511);
        let is_forbidden = if directives.must_understand {
            self.status.canonical_reason().is_none()
        } else {
            directives.no_store
        };
        let is_allowed = self.lifetime.is_some()
            || (directives.public || is_heuristic(self.status)) && has_validator(&self.headers);
        let is_authorized = request.headers.contains_key(header::AUTHORIZATION);
        let varies_by_the_unknown = members(head.headers, &header::VARY)
            .any(|name| name == "*" || name.parse::<HeaderName>().is_err());
        let is_for_one_client = directives.private || varies_by_the_unknown;
        is_understood
            && is_allowed
            && !(is_forbidden || is_for_one_client)
            && !Directives::of_request(request.headers).no_store
            && (!is_authorized || directives.is_shared() || directives.must_revalidate)
            // The RFC would allow it, but a cookie that is not said to be shared is somebody's
            // session.
            && (!self.headers.contains_key(header::SET_COOKIE) || directives.is_shared())
    }

    pub(crate) fn matches(&self, request: Request<'_>) -> bool {
        (self.directives.is_shared() || self.credentials == request.credentials)
            && self
                .varies
                .iter()
                .all(|(name, value)| fields::normalised(request.headers, name) == *value)
    }

    /// Whether it matches just the requests that `other` does.
    pub(crate) fn is_same_variant(&self, other: &Self) -> bool {
        let audience = |it: &Self| (!it.directives.is_shared()).then_some(it.credentials);
        audience(self) == audience(other) && self.varies == other.varies
    }

    pub(crate) fn age(&self, now: Now) -> Duration {
        self.age_then + now.steady.saturating_sub(self.sent)
    }

    pub(crate) fn held_for(&self, now: Now) -> Duration {
        self.held_then + now.steady.saturating_sub(self.sent)
    }

    /// The age at which it is stale, by its own word or by the service's `ttl`.
    pub(crate) fn lifetime(&self, rules: &Rules) -> Duration {
        self.lifetime.unwrap_or_default().min(self.age_then - self.held_then + rules.ttl)
    }

    pub(crate) fn usability(&self, rules: &Rules, asked: &Directives, now: Now) -> Use {
        let age = self.age(now);
        let lifetime = self.lifetime(rules);
        let is_wanted = !asked.no_cache
            && asked.max_age.is_none_or(|most| age <= most && !most.is_zero())
            && asked.min_fresh.is_none_or(|least| age + least <= lifetime);
        if age < lifetime && !self.directives.no_cache {
            return if is_wanted { Use::Now } else { Use::Unwanted };
        }
        let may_be_stale =
            is_wanted && !self.directives.forbids_stale() && self.held_for(now) < rules.ttl;
        let is_within = |window: Option<Duration>| {
            may_be_stale && window.is_some_and(|window| age - lifetime <= window)
        };
        if asked.max_age.is_none() && is_within(self.directives.stale_while_revalidate) {
            Use::WhileRevalidating
        } else if is_within(asked.max_stale) {
            Use::Now
        } else {
            Use::Stale
        }
    }

    pub(crate) fn may_stand_in(&self, rules: &Rules, asked: &Directives, now: Now) -> bool {
        let stale_for = self.age(now).saturating_sub(self.lifetime(rules));
        let allowed = self.directives.stale_if_error.max(asked.stale_if_error);
        let is_allowed =
            allowed.is_some_and(|window| stale_for <= window) && self.held_for(now) < rules.ttl;
        !self.directives.forbids_stale()
            && !asked.no_cache
            && (is_allowed || stale_for < rules.stale_if_error)
    }

    /// The headers that ask upstream whether this is still right (4.3.1), in place of the client's
    /// own conditions. In the background, the whole of it is wanted, unless it is incomplete.
    pub(crate) fn validation(
        &self,
        request: Request<'_>,
        is_background: bool,
    ) -> Option<HeaderMap> {
        let mut headers =
            (has_validator(&self.headers) || is_background).then(|| request.headers.clone())?;
        for (condition, validator) in [
            (header::IF_NONE_MATCH, header::ETAG),
            (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED),
        ] {
            headers.remove(&condition);
            headers.extend(self.headers.get(validator).map(|value| (condition, value.clone())));
        }
        if is_background {
            headers.remove(header::CACHE_CONTROL);
        }
        if is_background && self.parts.is_none() {
            headers.remove(header::RANGE);
            headers.remove(header::IF_RANGE);
        }
        Some(headers)
    }

    /// Whether a 304 with these headers is about this response (4.3.4). One with no validator
    /// answers the only one that was sent.
    pub(crate) fn is_described_by(&self, headers: &HeaderMap) -> bool {
        let [own, theirs] = [&self.headers, headers]
            .map(|headers| headers.get(header::ETAG).map(|tag| entity_tag(tag.as_bytes())));
        match (own, theirs, headers.get(header::LAST_MODIFIED)) {
            (Some((own, is_own_weak)), Some((theirs, is_weak)), _) => {
                own == theirs && (is_weak || !is_own_weak)
            }
            (None, Some((_, false)), _) => false,
            (_, _, Some(modified)) => self.headers.get(header::LAST_MODIFIED) == Some(modified),
            (_, theirs, None) => theirs.is_none(),
        }
    }

    /// 4.3.5.
    pub(crate) fn is_same_as_head(&self, headers: &HeaderMap) -> bool {
        let agrees =
            |name| headers.get(&name).is_none_or(|value| self.headers.get(&name) == Some(value));
        self.status == StatusCode::OK
            && agrees(header::ETAG)
            && agrees(header::LAST_MODIFIED)
            && headers
                .get(header::CONTENT_LENGTH)
                .is_none_or(|length| length == HeaderValue::from(self.length()))
    }

    /// 3.2. The fields that the stored bytes depend on stay, and the old `Age` and `Date` go.
    pub(crate) fn updated_headers(&self, newer: &HeaderMap) -> HeaderMap {
        let is_taken = |name: &HeaderName| {
            ![header::CONTENT_LENGTH, header::CONTENT_ENCODING, header::CONTENT_RANGE]
                .contains(name)
        };
        let stays = |name: &HeaderName| {
            !([header::AGE, header::DATE].contains(name)
                || is_taken(name) && newer.contains_key(name))
        };
        let old = self.headers.iter().filter(|(name, _)| stays(name));
        old.chain(newer.iter().filter(|(name, _)| is_taken(name)))
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }

    pub(crate) fn weight(&self) -> u64 {
        let fields =
            self.headers.iter().map(|(name, value)| 128 + name.as_str().len() + value.len());
        let varies = self.varies.iter().map(|(_, value)| 64 + value.as_ref().map_or(0, Vec::len));
        let parts = self.parts.as_ref().map_or(0, Parts::weight);
        parts + (512 + self.body.len() + fields.chain(varies).sum::<usize>()) as u64
    }
}

pub(crate) fn has_validator(headers: &HeaderMap) -> bool {
    headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED)
}

pub(crate) fn has_strong_tag(headers: &HeaderMap) -> bool {
    headers.get(header::ETAG).is_some_and(|tag| !entity_tag(tag.as_bytes()).1)
}

/// 4.2.1 and 4.2.2. An `Expires` that cannot be read is in the past (5.3).
fn lifetime(
    directives: &Directives,
    head: Head<'_>,
    made: SystemTime,
    may_guess: bool,
) -> Option<Duration> {
    let expires = || {
        let is_stated = !directives.are_targeted && head.headers.contains_key(header::EXPIRES);
        is_stated.then(|| {
            date(head.headers, header::EXPIRES)
                .and_then(|end| end.duration_since(made).ok())
                .unwrap_or_default()
        })
    };
    let guess = || {
        let modified = date(head.headers, header::LAST_MODIFIED)
            .filter(|_| directives.public || may_guess && is_heuristic(head.status))?;
        Some((made.duration_since(modified).ok()? / HEURISTIC_SHARE).min(LONGEST_HEURISTIC))
    };
    directives.s_maxage.or(directives.max_age).or_else(expires).or_else(guess)
}

/// RFC 9110, section 15.1.
fn is_heuristic(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}
