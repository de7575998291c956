//! Answers a GET or HEAD that no operation claims, as a shared HTTP cache.
//!
//! `cellway-cache` decides; this fetches, merges equal misses, and keeps the tree's promises.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cellway_cache::{Answer, Fetch, Head, Lookup, Now, Received, Rules, Storing};
use cellway_mapping::{BaseUrl, Request, Service};
use cellway_protocol::fresh::Lease;
use cellway_space::{Interval, Region, Value};
use futures_util::StreamExt;
use http::header::FORWARDED;
use http::{HeaderName, Method};

use super::deliver::CACHE_STATUS;
use super::flights::{Leader, Seat};
use super::forward::{Forwarded, Sending};
use super::{Exchange, Outbound, Problem, Sender, Served, Verdict};
use crate::catalog::Entry;
use crate::counts::Outcome;
use crate::net::{self, Buffered, Response};
use crate::node::Node;

/// How long a request waits for an equal one, whose reply may yet prove unfit to share.
const LONGEST_MERGE: Duration = Duration::from_secs(3);
/// A reply known to be this small is read before it is passed on, so that a slow client holds nobody up.
const READ_FIRST: u64 = 1 << 20;
const LARGEST_STORED: usize = 32 << 20;

/// What the HTTP cache did; displayed as `Cache-Status` parameters.
#[derive(Clone, Copy)]
pub(super) enum Cached {
    Hit {
        ttl: i64,
    },
    Collapsed {
        reason: &'static str,
    },
    Fetched {
        reason: &'static str,
        status: u16,
        stored: bool,
    },
    /// The fetch failed, and a stale response answered.
    Stale {
        ttl: i64,
    },
}

impl Cached {
    pub(super) fn outcome(self) -> Outcome {
        match self {
            Self::Hit { ttl: 0.. } => Outcome::Hit,
            Self::Hit { .. } | Self::Stale { .. } => Outcome::Stale,
            Self::Collapsed { .. } => Outcome::Merged,
            Self::Fetched { .. } => Outcome::Miss,
        }
    }
}

impl fmt::Display for Cached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Hit { ttl } => write!(f, "hit; ttl={ttl}; detail=http-cache"),
            Self::Collapsed { reason } => write!(f, "fwd={reason}; collapsed; detail=merged"),
            Self::Fetched { reason, status, stored } => {
                let stored = if stored { "; stored" } else { "" };
                write!(f, "fwd={reason}; fwd-status={status}{stored}; detail=no-operation")
            }
            Self::Stale { ttl } => write!(f, "fwd=stale; ttl={ttl}; detail=stale-if-error"),
        }
    }
}

/// Origins write these headers into their links without saying `Vary`, so one client could
/// otherwise choose the links that others get.
pub(crate) fn cache_rules(service: &Service) -> Rules {
    let forwarding =
        ["x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix", "x-forwarded-proto"];
    let forwarding = forwarding.map(HeaderName::from_static).into_iter().chain([FORWARDED]);
    Rules {
        service: service.name.clone(),
        ttl: service.ttl,
        stale_if_error: service.stale_if_error,
        also_vary: forwarding.chain(service.separating_headers.iter().cloned()).collect(),
        ignored: service.ignored_headers.clone(),
    }
}

impl Node {
    pub(super) async fn plain(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        outbound: &Outbound,
        exchange: &Exchange,
    ) -> Result<Served, Problem> {
        // Only an invalidation of the whole service touches an empty region.
        let nowhere =
            Region::new(vec![Interval { start: Value::Number(0.0), end: Value::Number(0.0) }]);
        let lease = self.lease(exchange, &entry.service, &nowhere);
        if lease == Some(Lease::Behind) {
            return Box::pin(self.relay_to_origin(entry, outbound, "catching-up")).await;
        }
        let served = self.answer_plain(entry, outbound).await?;
        Ok(Served { is_vouched: served.is_vouched && lease == Some(Lease::Granted), ..served })
    }

    async fn answer_plain(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        outbound: &Outbound,
    ) -> Result<Served, Problem> {
        let mut waited_for = None;
        loop {
            let fetch = match self.cache.look_up(asked(entry, &outbound.request), self.times()) {
                Lookup::Unavailable => return Err(Problem::NotCached),
                Lookup::Miss(fetch) => fetch,
                Lookup::Hit(answer, revalidation) => {
                    if let Some(fetch) = revalidation {
                        self.revalidate(entry.clone(), outbound, fetch);
                    }
                    let cached = waited_for.map_or(Cached::Hit { ttl: answer.ttl }, |reason| {
                        Cached::Collapsed { reason }
                    });
                    return Ok(held(answer, cached, true));
                }
            };
            let seat = (fetch.is_shareable && waited_for.is_none())
                .then(|| self.plain_flights.join(fetch.key()));
            let leader = match seat {
                Some(Seat::Follower(follower)) => {
                    _ = tokio::time::timeout(LONGEST_MERGE, follower.wait()).await;
                    waited_for = Some(fetch.reason);
                    continue;
                }
                Some(Seat::Leader(leader)) => Some(leader),
                None => None,
            };
            return Box::pin(self.fetch_plain(entry, outbound, fetch, leader)).await;
        }
    }

    /// A fresh stored response, if there is one.
    pub(super) fn held_object(&self, entry: &Entry, request: &Request) -> Option<Served> {
        let Lookup::Hit(answer, None) = self.cache.look_up(asked(entry, request), self.times())
        else {
            return None;
        };
        let ttl = answer.ttl;
        (ttl >= 0).then(|| held(answer, Cached::Hit { ttl }, true))
    }

    fn revalidate(self: &Arc<Self>, entry: Arc<Entry>, outbound: &Outbound, fetch: Fetch) {
        let request = Request { method: Method::GET, ..outbound.request.clone() };
        let (node, outbound) =
            (self.clone(), Outbound::own(request, outbound.spelling.clone(), Sender::Child));
        self.spawn(async move {
            let served = node.fetch_plain(&entry, &outbound, fetch, None).await.ok()?;
            let (is_stored, mut body) = (
                matches!(served.verdict, Verdict::Plain(Cached::Fetched { stored: true, .. })),
                served.response.into_body(),
            );
            let mut read = 0;
            while is_stored && read <= LARGEST_STORED {
                read += body.next().await?.ok()?.len();
            }
            Some(())
        });
    }

    async fn fetch_plain(
        self: &Arc<Self>,
        entry: &Entry,
        outbound: &Outbound,
        mut fetch: Fetch,
        leader: Option<Leader<u128>>,
    ) -> Result<Served, Problem> {
        let (request, reason) = (asked(entry, &outbound.request), fetch.reason);
        loop {
            let conditional = fetch.headers.clone().map(|headers| Outbound {
                request: Request { headers, ..outbound.request.clone() },
                ..outbound.clone()
            });
            let nearby = match reason {
                "uri-miss" | "vary-miss" => {
                    Box::pin(self.fetch_object_nearby(entry, outbound, fetch.object())).await
                }
                _ => None,
            };
            let is_from_origin = self.is_root() && nearby.is_none();
            let sent = match nearby {
                Some(forwarded) => Ok(forwarded),
                None => {
                    self.forward(entry, conditional.as_ref().unwrap_or(outbound), Sending::READ)
                        .await
                }
            };
            let Forwarded { response, age, is_vouched, .. } = match sent {
                Ok(forwarded) => forwarded,
                Err(error) => {
                    return match (self.cache.failed(&fetch, request, self.times()), error.into()) {
                        (Some(answer), _) => Ok(stand_in(answer)),
                        (None, Problem::Upstream(error)) if fetch.is_validation() => {
                            Err(Problem::Unvalidated(error))
                        }
                        (None, problem) => Err(problem),
                    };
                }
            };
            let (status, held_for) =
                (response.status(), age.filter(|_| !is_from_origin).unwrap_or_default());
            let head = Head { status, headers: response.headers(), held_for, may_keep: is_vouched };
            let fetched = |stored| Cached::Fetched { reason, status: status.as_u16(), stored };
            let (response, stored) = match self.cache.received(&fetch, request, head, self.times())
            {
                Received::Again(again) => {
                    fetch = again;
                    continue;
                }
                Received::Stale(answer) => return Ok(stand_in(answer)),
                Received::Validated(mut answer) => {
                    let above = response.headers().get_all(CACHE_STATUS);
                    answer.headers.remove(CACHE_STATUS);
                    answer.headers.extend(above.iter().map(|line| (CACHE_STATUS, line.clone())));
                    return Ok(held(answer, fetched(false), is_vouched));
                }
                Received::Pass(Some(storing))
                    if self.is_on_the_ring(&response, || fetch.object()) =>
                {
                    self.keep_plain(response, storing, (fetch, leader)).await?
                }
                Received::Pass(_) => (response, false),
            };
            return Ok(Served {
                response,
                verdict: Verdict::Plain(fetched(stored)),
                age: Some(held_for),
                is_vouched,
            });
        }
    }

    /// Stores the body now, or as it passes. Says whether it expects to. Until then `claims`
    /// lives, so that nobody else fetches the same.
    async fn keep_plain(
        self: &Arc<Self>,
        response: Response,
        storing: Storing,
        claims: (Fetch, Option<Leader<u128>>),
    ) -> Result<(Response, bool), Problem> {
        let ((head, body), node) = (response.into_parts(), self.clone());
        let keep = move |bytes: &[u8]| (node.cache.store(storing, bytes), drop(claims)).0;
        let limit = LARGEST_STORED.min(self.config.store_budget() as usize / 8);
        let (body, is_stored) = match body.length() {
            Some(length) if length > limit as u64 => (body, false),
            Some(..=READ_FIRST) => match net::buffer(body, limit, Some(&self.room))
                .await
                .map_err(net::SendError::from)?
            {
                Buffered::Whole(bytes) => {
                    keep(&bytes);
                    (net::full(bytes), true)
                }
                other => (other.into_body(), false),
            },
            _ => (body.tee(limit, &self.room, keep), true),
        };
        Ok((Response::from_parts(head, body), is_stored))
    }

    /// Drops the responses that an unsafe request may have changed.
    pub(super) fn note_unsafe(
        &self,
        entry: &Entry,
        request: &Request,
        response: Option<&Response>,
    ) {
        let service = &entry.service;
        if self.overlay.is_joined() {
            entry
                .changed_at_ms
                .store(self.now().as_millis() as u64 + 1, std::sync::atomic::Ordering::Relaxed);
        }
        // A gateway's error leaves the outcome as open as no reply does.
        let Some(response) = response.filter(|it| !matches!(it.status().as_u16(), 502 | 504))
        else {
            return self.cache.invalidate(&entry.cache_rules, request.target.as_str());
        };
        let head = Head {
            status: response.status(),
            headers: response.headers(),
            held_for: Duration::ZERO,
            may_keep: false,
        };
        self.cache.changed(&entry.cache_rules, request.target.as_str(), head, |scheme, host| {
            let Ok(named) = format!("{}//{host}", if scheme.is_empty() { "http:" } else { scheme })
                .parse::<BaseUrl>()
            else {
                return false;
            };
            let is_it = |origin: &BaseUrl| match scheme {
                "" => origin.host() == named.host(),
                _ => {
                    (origin.is_tls(), origin.port()) == (named.is_tls(), named.port())
                        && origin.name().eq_ignore_ascii_case(named.name())
                }
            };
            service.origins.iter().any(is_it)
                || service.aliases.iter().any(|alias| alias == named.host())
        });
    }

    /// Each of the two stores may use what the other leaves, and the HTTP cache can always have a quarter.
    pub(crate) fn share_budget(&self) {
        let all = self.config.store_budget() / 8 * (8 - self.guests().len() as u64);
        let regions = self.store.set_budget(all - self.cache.bytes().min(all / 4));
        self.cache.set_budget(all.saturating_sub(regions).max(all / 4));
    }

    fn times(&self) -> Now {
        Now { steady: self.now(), wall: SystemTime::now() }
    }
}

fn asked<'a>(
    entry: &'a Entry,
    Request { method, target, headers, .. }: &'a Request,
) -> cellway_cache::Request<'a> {
    let credentials = entry.service.credentials_in(headers);
    cellway_cache::Request {
        rules: &entry.cache_rules,
        method,
        target: target.as_str(),
        headers,
        credentials,
    }
}

fn held(answer: Answer, cached: Cached, is_vouched: bool) -> Served {
    let mut response = Response::new(net::full(answer.body));
    (*response.status_mut(), *response.headers_mut()) = (answer.status, answer.headers);
    Served { response, verdict: Verdict::Plain(cached), age: Some(answer.held_for), is_vouched }
}

fn stand_in(answer: Answer) -> Served {
    let cached = Cached::Stale { ttl: answer.ttl };
    held(answer, cached, false)
}
