//! The request path: admit, classify, look up, fetch, deliver.
//!
//! It reads the tree's snapshot and its service's state. It tells the control task of demand
//! through a queue, and never waits for it, except to have a write confirmed.

mod addresses;
mod admit;
mod compress;
mod deliver;
mod demand;
mod forwarding;
mod held;
mod measured;
mod merge;
mod miss;
mod partial;
mod plain;
mod problem;
mod public;
mod read;
mod timeline;
mod tunnel;
mod verdict;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cellway_http::{Body, Incoming, Response};
use cellway_mapping::{Mapped, Operation, Query, Writes};
use cellway_protocol::fresh::{Lease, Mark};
use cellway_space::Region;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};

use self::admit::Admitted;
pub(crate) use self::admit::client_of;
use self::compress::Compressor;
use self::held::HeldAnswers;
use self::measured::MeasuredReads;
use self::plain::PlainCache;
use self::problem::Problem;
pub(crate) use self::public::PublicAddress;
use self::read::Reads;
use self::verdict::Verdict;
use self::write::{Effect, Writer};
use crate::access::{AccessLog, Meaning};
use crate::calls::Calls;
use crate::clock::unix_time;
use crate::disk::Disk;
use crate::fetcher::Fetcher;
use crate::measuring::{Measuring, Poller};
use crate::neighbours::Neighbours;
use crate::outbound::{Outbound, Sender};
use crate::persistence::Persistence;
use crate::proving::Prover;
use crate::reason::Reason;
use crate::recording::Recorder;
use crate::replica_servers::ReplicaServers;
use crate::service::{Read, ServiceState};
use crate::tasks::LARGEST_INLINE_WORK;
use crate::tree::{Tree, http_cache_region};
use crate::upstream::{Forwarded, Sending, Upstream};

/// Answers the requests of clients and other routers for the services of one tree.
pub(crate) struct Proxy {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    reads: Reads,
    measured: MeasuredReads,
    plain: Arc<PlainCache>,
    writer: Arc<Writer>,
    compressor: Compressor,
    access_log: Option<Arc<AccessLog>>,
    recorder: Option<Arc<Recorder>>,
    /// Requests that were refused before their service was known.
    unrouted: AtomicU64,
}

/// The parts that a proxy is built on.
pub(crate) struct Parts {
    pub(crate) tree: Arc<Tree>,
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) prover: Arc<Prover>,
    pub(crate) neighbours: Arc<Neighbours>,
    pub(crate) calls: Arc<Calls>,
    pub(crate) servers: Arc<ReplicaServers>,
    pub(crate) persistence: Option<Arc<Persistence>>,
    pub(crate) disk: Option<Arc<Disk>>,
    pub(crate) measuring: Arc<Measuring>,
    pub(crate) poller: Arc<Poller>,
    pub(crate) access_log: Option<Arc<AccessLog>>,
    pub(crate) recorder: Option<Arc<Recorder>>,
}

/// What the stages learn about one request, for delivering and logging its reply.
struct Exchange {
    sender: Sender,
    /// These two tell a SOAP caller.
    content_type: Option<HeaderValue>,
    has_soap_action: bool,
    started: Instant,
    operation: Option<Arc<Operation>>,
    /// A child's identity, and the latest invalidation that it has applied.
    child: Option<(u64, Mark)>,
    traceparent: Option<HeaderValue>,
    /// Set if the request goes in the access log.
    logged: Option<Box<Logged>>,
}

struct Logged {
    time: f64,
    client: std::net::IpAddr,
    meaning: Option<Meaning>,
}

/// What a request is to its service's definition.
#[expect(
    clippy::large_enum_variant,
    reason = "most requests are reads, and a box would cost each an allocation"
)]
enum Class {
    Read(Query),
    Write(Effect),
    /// A GET or HEAD that no operation claims, for the HTTP cache.
    Plain,
    Bypass(Reason),
}

/// A reply, and how this router came by it.
struct Served {
    response: Response,
    verdict: Verdict,
    /// How old its data is, if it was held here or upstream.
    age: Option<Duration>,
    /// See [`VOUCHED`](crate::messages::header::VOUCHED).
    is_vouched: bool,
}

impl Proxy {
    pub(crate) fn new(parts: Parts) -> Self {
        Self {
            reads: Reads::new(&parts, HeldAnswers::new(&parts)),
            measured: MeasuredReads::new(&parts),
            plain: PlainCache::new(&parts),
            writer: Writer::new(&parts),
            compressor: Compressor::new(parts.tree.clone()),
            tree: parts.tree,
            upstream: parts.upstream,
            access_log: parts.access_log,
            recorder: parts.recorder,
            unrouted: AtomicU64::new(0),
        }
    }

    pub(crate) async fn serve(&self, request: Incoming, sender: Sender) -> Response {
        let logged = (self.access_log.is_some() && sender == Sender::Client).then(|| {
            let time = unix_time().as_millis() as f64 / 1e3;
            let client = admit::client_address(self.tree.config(), &request);
            Box::new(Logged { time, client, meaning: None })
        });
        let mut exchange = Exchange {
            sender,
            content_type: request.headers.get(CONTENT_TYPE).cloned(),
            has_soap_action: request.headers.contains_key("soapaction"),
            started: Instant::now(),
            operation: None,
            child: None,
            logged,
            traceparent: request.headers.get("traceparent").cloned(),
        };
        let service = match admit::route(&self.tree, &request, sender) {
            Ok(service) => service,
            Err(problem) => return self.deliver(None, Err(problem), &exchange),
        };
        let served = self.answer(&service, request, &mut exchange).await;
        self.deliver(Some(&service), served, &exchange)
    }

    /// Sees to the writes that were under way before a restart. Call it before the first request.
    pub(crate) fn resume_writes(&self) {
        self.writer.resume();
    }

    /// How many requests were refused before their service was known.
    pub(crate) fn unrouted(&self) -> u64 {
        self.unrouted.load(Relaxed)
    }

    async fn answer(
        &self,
        service: &Arc<ServiceState>,
        request: Incoming,
        exchange: &mut Exchange,
    ) -> Result<Served, Problem> {
        let upgrade = request.wanted_upgrade();
        let Admitted { mut outbound, unread, public, pass: _pass } =
            admit::admit(&self.tree, service, request, exchange).await?;
        // A write must not get past its invalidation by asking for another protocol.
        if let Some(protocols) =
            upgrade.filter(|_| !matches!(service.map(&outbound.request), Mapped::Write { .. }))
        {
            let served =
                Box::pin(tunnel::pass(&self.upstream, service, outbound, protocols)).await?;
            if served.response.status() == StatusCode::SWITCHING_PROTOCOLS {
                exchange.started = Instant::now();
            }
            return Ok(served);
        }
        let headers = &outbound.request.headers;
        let accepts_codings = public.is_some() && headers.contains_key(ACCEPT_ENCODING);
        let accepts_gzip = accepts_codings && compress::accepts_gzip(headers);
        if accepts_codings && addresses::are_likely(service, &outbound.request) {
            compress::keep_to_streamable_codings(&mut outbound.request.headers);
        }
        let class = self.classify(service, &outbound, unread.is_some(), exchange).await;
        let class =
            if self.tree.config().observes { class } else { pin(service, &mut outbound, class) };
        // The size of a compressed reply can give away a secret that stands beside a foe's text.
        let may_compress = accepts_gzip && matches!(&class, Class::Read(query) if !query.private);
        let recorder = self.recorder.as_ref().filter(|_| public.is_some() && unread.is_none());
        let mut served = self.dispatch(service, &outbound, unread, class, exchange).await?;
        if let Some(recorder) = recorder {
            let memory = self.tree.context().buffers().reservation();
            recorder.record(service.compiled(), &outbound.request, &mut served.response, memory);
        }
        let is_claimed = exchange.operation.is_some();
        // What the origin chose not to compress is left as it is. Held data has lost its coding,
        // and so does a reply that is rewritten.
        let lost_its_coding = may_compress
            && (served.age.is_some() || served.response.headers().contains_key(CONTENT_ENCODING));
        if let Some(public) = public
            && let Some(extent) =
                addresses::extent(service, &outbound.request, is_claimed, &served.response)
        {
            let rewriting =
                addresses::rewrite(&self.tree, service, extent, public, served.response);
            served.response = Box::pin(rewriting).await?;
        }
        if lost_its_coding && served.response.status() == StatusCode::OK {
            Box::pin(self.compressor.compress(&mut served.response)).await;
        }
        Ok(served)
    }

    async fn classify(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        is_unread: bool,
        exchange: &mut Exchange,
    ) -> Class {
        let request = &outbound.request;
        let mapped = if service.operations.is_empty() {
            Err(Reason::NO_OPERATION)
        } else if is_unread {
            Err(Reason::RequestTooLarge)
        } else if request.body.len() > LARGEST_INLINE_WORK {
            let compiled = service.compiled().clone();
            let request = request.clone();
            let mapping = Box::pin(self.tree.tasks().compute(move || compiled.map(&request)));
            mapping.await.map_err(|_| Reason::RequestTooLarge)
        } else {
            Ok(service.map(request))
        };
        if let (Some(logged), Some(log)) = (&mut exchange.logged, &self.access_log) {
            logged.meaning = Some(match &mapped {
                Ok(mapped) => log.meaning(mapped, logged.time),
                Err(reason) => Meaning::Unmapped { reason: reason.name().to_owned() },
            });
        }
        let (reason, is_unreadable) = match mapped {
            Ok(Mapped::Read(query)) => {
                exchange.operation = Some(query.operation.clone());
                return Class::Read(query);
            }
            Ok(Mapped::Write { operation, region }) => {
                let writes = operation.writes.unwrap_or(Writes::Changes);
                exchange.operation = Some(operation);
                return Class::Write(Effect::Declared(writes, region));
            }
            Ok(Mapped::Forward(forward)) => {
                log_forward(service, &forward);
                exchange.operation = forward.operation;
                let is_unreadable = forward.reason == cellway_mapping::Reason::Unreadable;
                (Reason::Unmapped(forward.reason), is_unreadable)
            }
            Err(reason) => (reason, true),
        };
        if is_unreadable && !request.method.is_safe() && service.may_be_write(request) {
            return Class::Write(Effect::Unknown(reason));
        }
        let is_bodiless = request.body.is_empty() && !is_unread;
        let is_plain = matches!(request.method, Method::GET | Method::HEAD) && is_bodiless;
        if is_plain && reason == Reason::NO_OPERATION {
            Class::Plain
        } else {
            Class::Bypass(reason)
        }
    }

    /// The slower ways are boxed, so that a hit does not carry room for them.
    async fn dispatch(
        &self,
        service: &Arc<ServiceState>,
        outbound: &Outbound,
        unread: Option<Body>,
        class: Class,
        exchange: &Exchange,
    ) -> Result<Served, Problem> {
        let observes = self.tree.config().observes;
        let bypass = match class {
            _ if outbound.sender == Sender::Neighbour => {
                return Ok(Box::pin(self.serve_neighbour(service, outbound, class, exchange)).await);
            }
            _ if outbound.sender == Sender::Check => {
                return Box::pin(self.relay_check(service, outbound, unread, class, exchange))
                    .await;
            }
            Class::Read(query) if has_expired(&query) => Reason::Expired,
            Class::Read(_) | Class::Plain if !self.tree.may_answer(service) => {
                return Box::pin(self.relay_read(service, outbound, Reason::Unassured)).await;
            }
            Class::Read(_) | Class::Plain if outbound.trailers.get().is_some() => Reason::Trailers,
            Class::Read(_) if observes => {
                return Box::pin(self.relay_read(service, outbound, Reason::Observing)).await;
            }
            Class::Read(query) => {
                let read = Read { service, outbound, query: &query };
                if query.operation.poll_period().is_some() {
                    return Box::pin(self.measured.answer(read)).await;
                }
                let answering = self.reads.answer(read);
                return self
                    .under_lease(service, outbound, query.outer(), exchange, answering)
                    .await;
            }
            Class::Write(effect) => {
                return Box::pin(self.writer.write(service, outbound, unread, effect)).await;
            }
            Class::Plain if observes => Reason::NO_OPERATION,
            Class::Plain => {
                if self.tree.is_root() && outbound.sender != Sender::Client {
                    service.fetched_targets().add(outbound.request.target.as_str());
                }
                let answering = Box::pin(self.plain.answer(service, outbound));
                return self
                    .under_lease(service, outbound, &http_cache_region(), exchange, answering)
                    .await;
            }
            Class::Bypass(reason) => reason,
        };
        Box::pin(relay(&self.upstream, service, outbound, unread, Verdict::Bypass(bypass))).await
    }

    /// Passes a read on without looking at held data. Unlike another POST, it may be sent again.
    async fn relay_read(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        why: Reason,
    ) -> Result<Served, Problem> {
        Ok(Served::relayed(self.upstream.forward(service, outbound, Sending::READ).await?, why))
    }

    /// Notes a child's lease, and then answers. A child that is ahead is sent on to the origin.
    async fn under_lease(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        region: &Region,
        exchange: &Exchange,
        answering: impl Future<Output = Result<Served, Problem>>,
    ) -> Result<Served, Problem> {
        let lease = self.lease(exchange, service, region);
        if lease == Some(Lease::Behind) {
            let direct = Box::new(outbound.for_origin());
            let verdict = Verdict::Bypass(Reason::CatchingUp);
            return Box::pin(relay(&self.upstream, service, &direct, None, verdict)).await;
        }
        let served = answering.await?;
        Ok(Served { is_vouched: served.is_vouched && lease == Some(Lease::Granted), ..served })
    }

    /// Relays a request that only the origin may answer. A child may keep the reply to a read.
    async fn relay_check(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        body: Option<Body>,
        class: Class,
        exchange: &Exchange,
    ) -> Result<Served, Problem> {
        let lease = match class {
            Class::Read(query) => self.lease(exchange, service, query.outer()),
            _ => None,
        };
        let sending = Sending { body, ..Sending::READ };
        let forwarded = self.upstream.forward(service, outbound, sending).await?;
        let is_vouched = forwarded.is_vouched && lease == Some(Lease::Granted);
        Ok(Served { is_vouched, ..Served::relayed(forwarded, Reason::Check) })
    }

    /// Answers from held data, or not at all.
    async fn serve_neighbour(
        &self,
        service: &Arc<ServiceState>,
        outbound: &Outbound,
        class: Class,
        exchange: &Exchange,
    ) -> Served {
        let is_in_step = |region: &Region| {
            self.tree.may_answer(service)
                && self.lease(exchange, service, region).is_some_and(|lease| lease != Lease::Behind)
        };
        let held = match &class {
            Class::Read(query) if is_in_step(query.outer()) => {
                self.reads.answer_if_held(Read { service, outbound, query }).await
            }
            Class::Plain if is_in_step(&http_cache_region()) => {
                self.plain.answer_if_held(service, outbound)
            }
            _ => None,
        };
        held.unwrap_or_else(|| {
            let mut response = Response::default();
            *response.status_mut() = StatusCode::GATEWAY_TIMEOUT;
            let verdict = Verdict::Bypass(Reason::NotHeld(cellway_replica::Miss::NotHeld));
            Served { response, verdict, age: None, is_vouched: false }
        })
    }

    /// Notes that the child which asked, if one did, may come to hold data of `region`.
    fn lease(&self, exchange: &Exchange, service: &ServiceState, region: &Region) -> Option<Lease> {
        let (identity, seen) = exchange.child?;
        let snapshot = self.tree.snapshot();
        let lifetime = service.lifetime();
        let note = |&child| service.leases().note(self.tree.now(), child, region, lifetime);
        let is_noted = snapshot.children.get(&identity).is_some_and(note);
        Some(Lease::of(snapshot.complete, seen, is_noted))
    }
}

impl Served {
    /// A reply that this router only passes on, and why it does.
    fn relayed(forwarded: Forwarded, reason: Reason) -> Self {
        Self::forwarded(forwarded, Verdict::Bypass(reason))
    }

    fn forwarded(Forwarded { response, age, .. }: Forwarded, verdict: Verdict) -> Self {
        Self { response, verdict, age, is_vouched: false }
    }
}

/// Fixes the times of a read that floats, so that this router and the origin mean the same by it.
fn pin(service: &ServiceState, outbound: &mut Outbound, class: Class) -> Class {
    match class {
        Class::Read(query) if query.is_floating() => {
            match service.pinned(&outbound.request, &query) {
                Ok((request, query)) => {
                    outbound.request = request;
                    Class::Read(query)
                }
                Err(_) => Class::Bypass(Reason::Unmapped(cellway_mapping::Reason::NoRegion)),
            }
        }
        class => class,
    }
}

/// Forwards a request and streams its reply back.
async fn relay(
    upstream: &Upstream,
    service: &ServiceState,
    outbound: &Outbound,
    body: Option<Body>,
    verdict: Verdict,
) -> Result<Served, Problem> {
    let is_read = outbound.request.method.is_safe() || outbound.sender == Sender::Check;
    let sending = Sending { is_read, read_up_to: None, body };
    Ok(Served::forwarded(upstream.forward(service, outbound, sending).await?, verdict))
}

fn has_expired(query: &Query) -> bool {
    query.expires.is_some_and(|time| i128::from(time) < unix_time().as_nanos() as i128)
}

fn log_forward(service: &ServiceState, forward: &cellway_mapping::Forward) {
    let service = &*service.name;
    let why = &forward.explanation;
    if forward.reason == cellway_mapping::Reason::StylesheetFailed {
        tracing::warn!(service, why, "a stylesheet failed, so the request is forwarded");
    } else {
        tracing::debug!(service, why, "request not mapped");
    }
}
