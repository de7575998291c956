//! Answers a GET or HEAD that no operation claims, as a shared HTTP cache.
//!
//! `cellway-cache` decides; this fetches, merges equal misses, and keeps the tree's promises.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cellway_cache::{Answer, Cause, Completion, Fetch, Head, Lookup, Received, Storing};
use cellway_http::{Body, Response, SendError};
use cellway_mapping::Request;
use futures_util::{StreamExt, stream};
use http::Method;
use tokio::sync::oneshot;

use super::verdict::{CACHE_STATUS, Cached};
use super::{Parts, Problem, Served, Verdict};
use crate::fetcher::Fetcher;
use crate::neighbours::Neighbours;
use crate::outbound::{Outbound, Sender};
use crate::service::{Leader, Seat, ServiceState};
use crate::tree::Tree;
use crate::upstream::{Forwarded, Sending, Upstream};

/// How long a request waits for an equal one, whose reply may yet prove unfit to share.
const LONGEST_MERGE: Duration = Duration::from_secs(3);
/// How much longer they wait once the reply has begun, if it has no length and so may never end.
const LONGEST_MERGE_WITH_STREAM: Duration = Duration::from_millis(200);
/// A reply known to be this small is read ahead of its client, so a slow one holds nobody up.
const LARGEST_READ_AHEAD: u64 = 1 << 20;
const LARGEST_STORED: usize = 32 << 20;

pub(super) struct PlainCache {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    fetcher: Arc<Fetcher>,
    neighbours: Arc<Neighbours>,
}

impl PlainCache {
    pub(super) fn new(parts: &Parts) -> Arc<Self> {
        Arc::new(Self {
            tree: parts.tree.clone(),
            upstream: parts.upstream.clone(),
            fetcher: parts.fetcher.clone(),
            neighbours: parts.neighbours.clone(),
        })
    }

    pub(super) async fn answer(
        self: &Arc<Self>,
        service: &Arc<ServiceState>,
        outbound: &Outbound,
    ) -> Result<Served, Problem> {
        let mut waited_for = None;
        loop {
            let fetch = match self.look_up(service, outbound) {
                Lookup::Unavailable => return Err(Problem::NotCached),
                Lookup::Miss(fetch) => fetch,
                Lookup::Hit(answer, revalidation) => {
                    if let Some(fetch) = revalidation {
                        self.revalidate(service.clone(), outbound, fetch);
                    }
                    let cached = match waited_for {
                        Some(reason) => Cached::Collapsed { reason },
                        None => Cached::Hit { ttl: answer.ttl },
                    };
                    return Ok(held(answer, cached, true));
                }
            };
            let may_merge = fetch.is_shareable && waited_for.is_none();
            let leader = match may_merge.then(|| service.plain_flights().join(fetch.key())) {
                Some(Seat::Follower(follower)) => {
                    _ = tokio::time::timeout(LONGEST_MERGE, follower.wait()).await;
                    waited_for = Some(fetch.cause());
                    continue;
                }
                Some(Seat::Leader(leader)) => Some(leader),
                None => None,
            };
            return Box::pin(self.fetch(service, outbound, fetch, leader)).await;
        }
    }

    /// A fresh stored response, if there is one.
    pub(super) fn answer_if_held(
        &self,
        service: &ServiceState,
        asked: &Outbound,
    ) -> Option<Served> {
        let Lookup::Hit(answer, None) = self.look_up(service, asked) else { return None };
        let ttl = answer.ttl;
        (ttl >= 0).then(|| held(answer, Cached::Hit { ttl }, true))
    }

    fn look_up(&self, service: &ServiceState, outbound: &Outbound) -> Lookup {
        service.cache().look_up(asked(service, &outbound.request), self.tree.held().cache_time())
    }

    /// Fetches a stale response again, in the background.
    fn revalidate(self: &Arc<Self>, service: Arc<ServiceState>, outbound: &Outbound, fetch: Fetch) {
        let request = Request { method: Method::GET, ..outbound.request.clone() };
        let outbound = Outbound::own(request, outbound.spelling.clone(), Sender::Child);
        let this = self.clone();
        self.tree.tasks().spawn(async move {
            let served = this.fetch(&service, &outbound, fetch, None).await.ok()?;
            let Verdict::Plain(Cached::Fetched { stored: true, .. }) = served.verdict else {
                return None;
            };
            // The body is stored as it is read.
            let mut body = served.response.into_body();
            let mut read = 0;
            while read <= LARGEST_STORED {
                read += body.next().await?.ok()?.len();
            }
            Some(())
        });
    }

    async fn fetch(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        mut fetch: Fetch,
        leader: Option<Leader<u128>>,
    ) -> Result<Served, Problem> {
        let request = asked(service, &outbound.request);
        let reason = fetch.cause();
        let held_data = self.tree.held();
        let cache = held_data.cache();
        // Below the root, the parent may hold all of the range that the client asked for.
        if self.tree.is_root() {
            fetch.narrow(request);
        }
        loop {
            let (forwarded, held_for) = match self.send(service, outbound, &fetch).await {
                Ok(sent) => sent,
                Err(error) => {
                    return match (
                        cache.failed(&fetch, request, held_data.cache_time()),
                        error.into(),
                    ) {
                        (Some(answer), _) => Ok(stand_in(answer)),
                        (None, Problem::Upstream(error)) if fetch.is_validation() => {
                            Err(Problem::Unvalidated(error))
                        }
                        (None, problem) => Err(problem),
                    };
                }
            };
            let Forwarded { response, is_vouched, .. } = forwarded;
            let status = response.status();
            let head = Head { status, headers: response.headers(), held_for, may_keep: is_vouched };
            let fetched = |stored| Cached::Fetched { reason, status: status.as_u16(), stored };
            let received = cache.received(&fetch, request, head, held_data.cache_time());
            let (response, stored) = match received {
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
                Received::Pass(storing) => {
                    let completion = fetch.completion(head, held_data.cache_time());
                    let (response, stored) = self.store(response, storing, fetch, leader);
                    match completion {
                        Some(completion) => (completed(response, completion), stored),
                        None => (response, stored),
                    }
                }
            };
            let verdict = Verdict::Plain(fetched(stored));
            return Ok(Served { response, verdict, age: Some(held_for), is_vouched });
        }
    }

    /// Asks a neighbour or the next hop. Also returns for how long routers have held the response.
    async fn send(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        fetch: &Fetch,
    ) -> Result<(Forwarded, Duration), SendError> {
        if self.tree.is_joined()
            && matches!(fetch.cause(), Cause::UriMiss | Cause::VaryMiss | Cause::Partial)
            && fetch.headers.is_none()
            && let Some(nearby) =
                Box::pin(self.neighbours.fetch_object(service, outbound, fetch.object())).await
        {
            let held_for = nearby.age.unwrap_or_default();
            return Ok((nearby, held_for));
        }
        let with_headers = |headers| Request { headers, ..outbound.request.clone() };
        let conditional = fetch.headers.clone().map(|it| outbound.with_request(with_headers(it)));
        let outbound = conditional.as_ref().unwrap_or(outbound);
        let forwarded = self.upstream.forward(service, outbound, Sending::READ).await?;
        let held_for = forwarded.age.filter(|_| !self.tree.is_root()).unwrap_or_default();
        Ok((forwarded, held_for))
    }

    /// Stores the body as it passes, and says whether it expects to. Until then `fetch` and
    /// `leader` live on, so that nobody else fetches the same.
    fn store(
        &self,
        response: Response,
        storing: Option<Storing>,
        fetch: Fetch,
        mut leader: Option<Leader<u128>>,
    ) -> (Response, bool) {
        let is_on_the_ring = || self.fetcher.is_on_the_ring(&response, || fetch.object());
        let Some(storing) = storing.filter(|_| is_on_the_ring()) else { return (response, false) };
        let limit = LARGEST_STORED.min(self.tree.config().store_budget() as usize / 8);
        let length = response.body().length();
        if length.is_some_and(|length| length > limit as u64) {
            return (response, false);
        }
        let ended = leader.take_if(|_| length.is_none()).map(|leader| self.release_soon(leader));
        let tree = self.tree.clone();
        let keep = move |bytes: &[u8]| {
            tree.held().cache().store(storing, bytes);
            drop((fetch, leader, ended));
        };
        let buffers = self.tree.context().buffers();
        let response = response.map(|body| match body {
            Body::Full(bytes) => {
                keep(&bytes);
                Body::Full(bytes)
            }
            _ if length.is_some_and(|length| length <= LARGEST_READ_AHEAD) => {
                self.read_ahead(body.tee(limit, buffers, keep))
            }
            _ => body.tee(limit, buffers, keep),
        });
        (response, true)
    }

    /// Lets the waiting requests go when the returned sender is dropped, or after a moment.
    fn release_soon(&self, leader: Leader<u128>) -> oneshot::Sender<()> {
        let (end, ended) = oneshot::channel();
        self.tree.tasks().spawn(async move {
            _ = tokio::time::timeout(LONGEST_MERGE_WITH_STREAM, ended).await;
            drop(leader);
        });
        end
    }

    /// The same body, which is read as fast as it comes if there is memory for all of it.
    fn read_ahead(&self, mut body: Body) -> Body {
        let length = body.length();
        let memory = self.tree.context().buffers().reservation();
        if !memory.grow(length.unwrap_or(0) as usize) {
            return body;
        }
        // The body's stated length bounds the queue.
        let (pieces, mut queued) = tokio::sync::mpsc::unbounded_channel();
        self.tree.tasks().spawn(async move {
            while let Some(piece) = body.next().await {
                let has_failed = piece.is_err();
                if pieces.send(piece).is_err() || has_failed {
                    break;
                }
            }
        });
        let passing = futures_util::stream::poll_fn(move |context| {
            let _memory = &memory;
            queued.poll_recv(context)
        });
        Body::streaming(passing, length)
    }
}

fn asked<'a>(service: &'a ServiceState, request: &'a Request) -> cellway_cache::Request<'a> {
    let Request { method, target, headers, .. } = request;
    cellway_cache::Request {
        rules: service.cache_rules(),
        method,
        target: target.as_str(),
        headers,
        credentials: service.credentials_in(headers),
    }
}

fn held(answer: Answer, cached: Cached, is_vouched: bool) -> Served {
    let body = if answer.rest.is_empty() {
        cellway_http::full(answer.body)
    } else {
        joined(vec![answer.body], Body::default(), 0, answer.rest)
    };
    let mut response = Response::new(body);
    *response.status_mut() = answer.status;
    *response.headers_mut() = answer.headers;
    Served { response, verdict: Verdict::Plain(cached), age: Some(answer.held_for), is_vouched }
}

/// The client's response, of which `fetched` has the bytes that stored parts lacked.
fn completed(fetched: Response, completion: Completion) -> Response {
    let Completion { status, headers, before, fetched: length, after } = completion;
    let mut response = Response::new(joined(before, fetched.into_body(), length, after));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// Stored bytes around a `middle`. If that is not of its `length`, the body fails there, so that no
/// byte is sent in the wrong place.
fn joined(before: Vec<Bytes>, middle: Body, length: u64, after: Vec<Bytes>) -> Body {
    let stored: usize = before.iter().chain(&after).map(Bytes::len).sum();
    let [before, after] = [before, after].map(|pieces| stream::iter(pieces).map(Ok));
    let pieces = before.chain(Body::streaming(middle, Some(length))).chain(after);
    Body::streaming(pieces, Some(stored as u64 + length))
}

/// A stale response that answers in the place of an error.
fn stand_in(answer: Answer) -> Served {
    let cached = Cached::Stale { ttl: answer.ttl };
    held(answer, cached, false)
}
