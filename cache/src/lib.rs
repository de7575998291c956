//! A shared HTTP cache, for the requests that no operation claims.
//!
//! It follows RFC 9111, with `stale-while-revalidate` and `stale-if-error` from RFC 5861 and
//! `CDN-Cache-Control` from RFC 9213. Section numbers alone are those of RFC 9111. It does no I/O
//! and reads no clock: [`Cache::look_up`] says what to fetch, and [`Cache::received`] what to do
//! with the response.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//!
//! use cellway_cache::{Cache, Head, Lookup, Now, Received, Request, Rules};
//! use http::{HeaderMap, Method, StatusCode, header};
//!
//! let cache = Cache::new(1 << 20);
//! let rules = Rules {
//!     service: "tiles".into(),
//!     ttl: Duration::from_secs(3600),
//!     stale_if_error: Duration::ZERO,
//!     also_vary: Vec::new(),
//!     ignored: Vec::new(),
//! };
//! let tiles = cache.service(&rules.service);
//! let request = Request {
//!     rules: &rules,
//!     method: &Method::GET,
//!     target: "/3/4/2.png",
//!     headers: &HeaderMap::new(),
//!     credentials: None,
//! };
//! let now = Now { steady: Duration::ZERO, wall: SystemTime::UNIX_EPOCH };
//!
//! // The first request misses. The caller asks the origin, and shows the cache the response.
//! let Lookup::Miss(fetch) = tiles.look_up(request, now) else { panic!("nothing is stored") };
//! let headers = &HeaderMap::from_iter([(header::CACHE_CONTROL, "max-age=60".parse()?)]);
//! let head = Head { status: StatusCode::OK, headers, held_for: Duration::ZERO, may_keep: true };
//! if let Received::Pass(Some(storing)) = cache.received(&fetch, request, head, now) {
//!     cache.store(storing, b"a tile");
//! }
//!
//! // The second is a hit.
//! let Lookup::Hit(answer, None) = tiles.look_up(request, now) else { panic!("not fresh") };
//! assert_eq!((&answer.body[..], answer.ttl), (&b"a tile"[..], 60));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod answer;
mod completion;
mod dates;
mod directives;
mod fields;
mod lookup;
mod partial;
mod parts;
mod ranges;
mod receive;
mod storage;
mod stored;
mod targets;
mod tickets;
mod version;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, Method, StatusCode};

pub use self::completion::Completion;
use self::completion::Gap;
pub use self::directives::forbids_transforming;
pub use self::lookup::ServiceCache;
use self::storage::Storage;
use self::stored::Stored;
use self::tickets::Ticket;

/// Responses of any number of services, within a byte budget.
pub struct Cache(Storage, Keeps);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Keeps {
    WholeResponses,
    PartsToo,
}

/// How one service's responses are cached.
#[derive(Debug)]
pub struct Rules {
    pub service: Arc<str>,
    /// No response is used for longer than this after the origin was asked, whatever it says.
    pub ttl: Duration,
    /// For how long a stale response may stand in for an error, unless it forbids that.
    pub stale_if_error: Duration,
    /// Request headers that every response is taken to vary by.
    pub also_vary: Vec<HeaderName>,
    /// Response headers that are not stored.
    pub ignored: Vec<HeaderName>,
}

/// A GET or HEAD request with no body.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub rules: &'a Rules,
    pub method: &'a Method,
    /// Its path and query.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    /// A digest of its cookies and other credentials. Only a response that is marked as shared
    /// is given to a request with others.
    pub credentials: Option<[u8; 32]>,
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Since any start.
    pub steady: Duration,
    pub wall: SystemTime,
}

/// The head of a response from upstream.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// How long ago the origin was asked, if routers above had held it.
    pub held_for: Duration,
    /// If not, it is used for this request only.
    pub may_keep: bool,
}

#[derive(Debug)]
pub enum Lookup {
    /// With a fetch, the answer is stale and that should be made in the background.
    Hit(Answer, Option<Fetch>),
    Miss(Fetch),
    /// The request wants a stored response only, and there is none: answer 504.
    Unavailable,
}

/// A response made from a stored one.
#[derive(Debug)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// For a HEAD request too, to give its length.
    pub body: Bytes,
    /// What follows `body`, if the answer spans several stored parts.
    pub rest: Vec<Bytes>,
    /// Seconds until it is stale; negative if it is.
    pub ttl: i64,
    /// Since the origin was asked.
    pub held_for: Duration,
}

/// A request that has to go upstream.
#[derive(Debug)]
pub struct Fetch {
    /// The name of its [cause](Self::cause).
    pub reason: &'static str,
    /// Equal requests may well be answered by what it brings, so they can wait for it.
    pub is_shareable: bool,
    /// The headers to send, if they are not the request's own.
    pub headers: Option<HeaderMap>,
    cause: Cause,
    ticket: Ticket,
    sent: Now,
    stored: Option<Arc<Stored>>,
    /// A response that has only some of what is asked for, for [`Self::narrow`].
    incomplete: Option<Arc<Stored>>,
    /// What it asks for, once it is narrowed.
    gap: Option<Gap>,
    /// Tells requests for different ranges apart.
    range_key: u128,
    is_background: bool,
}

/// Why a request has to go upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Nothing is stored for its target.
    UriMiss,
    /// Nothing that is stored for its target matches its headers.
    VaryMiss,
    Stale,
    /// The request itself asks for the origin.
    Request,
    /// Parts of its target are stored, but not all that it asks for.
    Partial,
}

#[derive(Debug)]
pub enum Received {
    /// The stored response is still right.
    Validated(Answer),
    /// The stored response stands in for this error.
    Stale(Answer),
    /// It is a 304 for something that is not stored, or not what a narrowed fetch asked for. Make
    /// this fetch instead.
    Again(Fetch),
    /// Pass the response on, within any [completion](Fetch::completion). If it can be stored, give
    /// its whole body to [`Cache::store`].
    Pass(Option<Storing>),
}

/// A response that waits for its body.
#[derive(Debug)]
pub struct Storing {
    ticket: Ticket,
    stored: Box<Stored>,
    /// What it takes the place of.
    replaced: Vec<Arc<Stored>>,
    /// For a 206, where its body belongs in the whole.
    range: Option<Range<u64>>,
}

impl Cache {
    pub fn new(budget: u64) -> Self {
        Self(Storage::new(budget), Keeps::WholeResponses)
    }

    /// A cache that also stores partial responses. Its caller must send each [`Answer::rest`].
    pub fn with_parts(budget: u64) -> Self {
        Self(Storage::new(budget), Keeps::PartsToo)
    }

    /// A handle for looking up one service's responses.
    pub fn service(&self, name: &Arc<str>) -> ServiceCache {
        ServiceCache::new(self.0.tables().get_or_create(name), self.0.invalidations().clone())
    }

    /// Answers from a stored response, or says what to fetch. It finds the service by name, in a
    /// table that all services share; [`Self::service`] avoids that.
    pub fn look_up(&self, request: Request<'_>, now: Now) -> Lookup {
        let table = self.0.tables().get(&request.rules.service);
        lookup::look_up(table.as_deref(), self.0.invalidations(), request, now)
    }

    /// Takes note of the response to an unsafe request (4.4). `is_origin` is given a scheme
    /// with its colon, or none, and a host.
    pub fn changed(
        &self,
        rules: &Rules,
        target: &str,
        head: Head<'_>,
        is_origin: impl Fn(&str, &str) -> bool,
    ) {
        if (200..400).contains(&head.status.as_u16()) {
            self.0.invalidate(rules, target);
            for name in [header::LOCATION, header::CONTENT_LOCATION] {
                let named = head
                    .headers
                    .get(name)
                    .and_then(|value| fields::resolve(target, value.to_str().ok()?, &is_origin));
                named.into_iter().for_each(|other| self.0.invalidate(rules, &other));
            }
        }
    }

    /// Drops a target's responses, as after an unsafe request whose outcome is unknown.
    pub fn invalidate(&self, rules: &Rules, target: &str) {
        self.0.invalidate(rules, target);
    }

    /// Drops a service's responses, or all, with any that are being fetched.
    pub fn clear(&self, service: Option<&str>) {
        self.0.clear(service);
    }

    /// Changes the budget, and returns the bytes held.
    pub fn set_budget(&self, budget: u64) -> u64 {
        self.0.set_budget(budget)
    }

    /// The [objects](Fetch::object) for which a whole response is stored.
    pub fn objects(&self, most: usize) -> Vec<u64> {
        self.0.objects(most)
    }

    pub fn bytes(&self) -> u64 {
        self.0.bytes()
    }
}

impl Cause {
    /// Its name as `fwd` in `Cache-Status` (RFC 9211).
    pub fn name(self) -> &'static str {
        match self {
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Partial => "partial",
        }
    }
}

impl Fetch {
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// What equal requests have in common. It differs after an invalidation.
    pub fn key(&self) -> u128 {
        self.ticket.key ^ self.range_key ^ u128::from(self.ticket.invalidations)
    }

    /// Names its target, the same way at every router: the first 8 bytes, little-endian, of the
    /// BLAKE3 digest of the service's name, a space, and the target.
    pub fn object(&self) -> u64 {
        tickets::object_of(self.ticket.key)
    }

    /// Whether it is for a stored response that could not be used as it is.
    pub fn is_validation(&self) -> bool {
        self.stored.is_some()
    }

    /// The same fetch with the request's own headers.
    fn as_the_client_asked(&self) -> Self {
        let ticket = self.ticket.clone();
        Self { headers: None, stored: None, incomplete: None, gap: None, ticket, ..*self }
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        if let Some(stored) = self.stored.as_ref().filter(|_| self.is_background) {
            stored.is_revalidating.store(false, Relaxed);
        }
    }
}
