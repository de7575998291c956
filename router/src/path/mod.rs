//! The request path: admit, map, answer from held data or forward, deliver.

mod admit;
mod api_catalog;
mod deliver;
mod fetch;
mod flights;
mod forward;
mod held;
mod limiter;
mod measured;
mod nearby;
mod origin;
mod plain;
mod problem;
mod read;
mod readdress;
mod write;

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::{Mapped, Operation, Reason, Request, Service, Writes};
use cellway_protocol::fresh::{Lease, Mark};
use cellway_space::Region;
use futures_util::future::Either;
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderValue, Method};

use self::admit::Admitted;
use self::deliver::Verdict;
pub(crate) use self::flights::Flights;
pub(crate) use self::forward::{Forwarded, Sending, Unread};
pub(crate) use self::limiter::Limiter;
pub(crate) use self::origin::Gate;
pub(crate) use self::plain::cache_rules;
use self::problem::Problem;
pub(crate) use self::read::Read;
use crate::access::Meaning;
use crate::catalog::Entry;
use crate::clock::unix_time;
use crate::net::{Arrived, Body, Interims, Response, Spelling};
use crate::node::Node;

/// Who sent a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    Client,
    /// Another router of the group, for its client.
    Peer,
    /// A child, for a client.
    Child,
    /// A router nearby, for held data only.
    Neighbour,
    /// A router, to fill a replica.
    Fill,
    /// A router, to hear from the origin itself.
    Check,
}

/// A request on its way up the tree.
#[derive(Clone)]
pub(crate) struct Outbound {
    pub(crate) request: Request,
    pub(crate) spelling: Spelling,
    pub(crate) interims: Interims,
    pub(crate) sender: Sender,
}

/// What the stages learn about one request, for delivering and logging its reply.
struct Exchange {
    sender: Sender,
    /// These two tell a SOAP caller.
    content_type: Option<HeaderValue>,
    has_soap_action: bool,
    started: Instant,
    entry: Option<Arc<Entry>>,
    operation: Option<Arc<Operation>>,
    /// A child's identity, and the latest invalidation that it has applied.
    child: Option<(u64, Mark)>,
    traceparent: Option<HeaderValue>,
    /// If it goes in the access log.
    logged: Option<Box<Logged>>,
}

struct Logged {
    time: f64,
    client: std::net::IpAddr,
    meaning: Option<Meaning>,
}

/// A reply, and how this router came by it.
struct Served {
    response: Response,
    verdict: Verdict,
    /// How old its data is, if it was held here or upstream.
    age: Option<Duration>,
    /// See [`header::VOUCHED`](crate::mesh::header::VOUCHED).
    is_vouched: bool,
}

impl Outbound {
    /// A request that no client waits for.
    pub(crate) fn own(request: Request, spelling: Spelling, sender: Sender) -> Self {
        Self { request, spelling, interims: Interims::Nowhere, sender }
    }

    /// Names Cellway as the user agent, unless the variant has one of its own.
    pub(crate) fn signed(mut self) -> Self {
        let agent = HeaderValue::from_static(concat!("cellway/", env!("CARGO_PKG_VERSION")));
        self.request.headers.entry(USER_AGENT).or_insert(agent);
        self
    }
}

impl Served {
    fn relayed(Forwarded { response, age, .. }: Forwarded, verdict: Verdict) -> Self {
        Self { response, verdict, age, is_vouched: false }
    }
}

impl Node {
    pub(crate) fn serve_client(
        self: Arc<Self>,
        request: Arrived,
    ) -> impl Future<Output = Response> {
        if self.is_for_catalogue(&request) {
            return Either::Left(std::future::ready(self.catalogue(&request)));
        }
        Either::Right(self.tree_for_path(request.uri.path()).serve(request, Sender::Client))
    }

    pub(crate) async fn serve(self: Arc<Self>, request: Arrived, sender: Sender) -> Response {
        let logged = (self.access_log.is_some() && sender == Sender::Client).then(|| {
            let time = unix_time().as_millis() as f64 / 1e3;
            Box::new(Logged { time, client: self.client_address(&request), meaning: None })
        });
        let mut exchange = Exchange {
            sender,
            content_type: request.headers.get(CONTENT_TYPE).cloned(),
            has_soap_action: request.headers.contains_key("soapaction"),
            started: Instant::now(),
            entry: None,
            operation: None,
            child: None,
            logged,
            traceparent: request.headers.get("traceparent").cloned(),
        };
        let served = self.answer(request, &mut exchange).await;
        self.deliver(served, &exchange)
    }

    async fn answer(
        self: &Arc<Self>,
        request: Arrived,
        exchange: &mut Exchange,
    ) -> Result<Served, Problem> {
        let Admitted { entry, outbound, unread, public, pass: _pass } =
            self.admit(request, exchange).await?;
        let mut served = self.dispatch(&entry, &outbound, unread, exchange).await?;
        let (service, request) = (&entry.service, &outbound.request);
        let is_claimed = exchange.operation.is_some();
        if let Some(public) = public
            && let Some(extent) =
                readdress::addresses_in(service, request, is_claimed, &served.response)
        {
            served.response =
                Box::pin(self.readdress(service, extent, &public.to_string(), served.response))
                    .await?;
        }
        Ok(served)
    }

    /// The slower ways are boxed, so that a hit does not carry room for them.
    async fn dispatch(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        outbound: &Outbound,
        unread: Option<Body>,
        exchange: &mut Exchange,
    ) -> Result<Served, Problem> {
        let (service, request) = (&entry.service, &outbound.request);
        if outbound.sender == Sender::Check {
            return Box::pin(self.relay_check(entry, outbound, unread, exchange)).await;
        }
        if outbound.sender == Sender::Neighbour {
            return Ok(Box::pin(self.serve_neighbour(entry, outbound, exchange)).await);
        }
        let mapped = match unread {
            _ if service.operations.is_empty() => Err(Reason::NoOperation.name()),
            Some(_) => Err("request-too-large"),
            None => Ok(service.map(request)),
        };
        if let (Some(logged), Some(log)) = (&mut exchange.logged, &self.access_log) {
            let unmapped = |reason: &&str| Meaning::Unmapped { reason: (*reason).to_owned() };
            logged.meaning = Some(
                mapped.as_ref().map_or_else(unmapped, |mapped| log.meaning(mapped, logged.time)),
            );
        }
        let (reason, unreadable) = match mapped {
            Ok(Mapped::Read(query)) => {
                exchange.operation = Some(query.operation.clone());
                if query
                    .expires
                    .is_some_and(|time| i128::from(time) < unix_time().as_nanos() as i128)
                {
                    return self.relay(entry, outbound, None, Verdict::Bypass("expired")).await;
                }
                if self.config.observes {
                    let sending = Sending { is_read: true, read_up_to: None, body: None };
                    let forwarded = Box::pin(self.forward(entry, outbound, sending)).await?;
                    return Ok(Served::relayed(forwarded, Verdict::Bypass("observing")));
                }
                let read = Read { entry, outbound, query: &query };
                if query.operation.poll_period().is_some() {
                    return Box::pin(self.measured(read)).await;
                }
                return self.read(read, exchange).await;
            }
            Ok(Mapped::Write { operation, region }) => {
                let effect =
                    write::Effect::Declared(operation.writes.unwrap_or(Writes::Changes), region);
                exchange.operation = Some(operation);
                return Box::pin(self.write(entry.clone(), outbound.clone(), None, effect)).await;
            }
            Ok(Mapped::Forward(forward)) => {
                log_forward(service, &forward);
                exchange.operation = forward.operation;
                (forward.reason.name(), forward.reason == Reason::Unreadable)
            }
            Err(reason) => (reason, true),
        };
        if unreadable && !request.method.is_safe() && service.may_be_write(request) {
            let effect = write::Effect::Unknown(reason);
            return Box::pin(self.write(entry.clone(), outbound.clone(), unread, effect)).await;
        }
        let is_plain =
            matches!(request.method, Method::GET | Method::HEAD) && request.body.is_empty();
        if is_plain
            && !self.config.observes
            && unread.is_none()
            && reason == Reason::NoOperation.name()
        {
            return Box::pin(self.plain(entry, outbound, exchange)).await;
        }
        self.relay(entry, outbound, unread, Verdict::Bypass(reason)).await
    }

    /// Forwards a request and streams its reply back.
    async fn relay(
        &self,
        entry: &Entry,
        outbound: &Outbound,
        body: Option<Body>,
        verdict: Verdict,
    ) -> Result<Served, Problem> {
        let sending = Sending {
            is_read: outbound.request.method.is_safe() || outbound.sender == Sender::Check,
            read_up_to: None,
            body,
        };
        Ok(Served::relayed(Box::pin(self.forward(entry, outbound, sending)).await?, verdict))
    }

    /// Relays a request that only the origin may answer. A child may keep the reply to a read.
    async fn relay_check(
        &self,
        entry: &Entry,
        outbound: &Outbound,
        body: Option<Body>,
        exchange: &Exchange,
    ) -> Result<Served, Problem> {
        let lease = match entry.service.map(&outbound.request) {
            Mapped::Read(query) if body.is_none() => {
                self.lease(exchange, &entry.service, query.outer())
            }
            _ => None,
        };
        let forwarded = self.forward(entry, outbound, Sending { body, ..Sending::READ }).await?;
        let is_vouched = forwarded.is_vouched && lease == Some(Lease::Granted);
        Ok(Served { is_vouched, ..Served::relayed(forwarded, Verdict::Bypass("check")) })
    }

    /// Has the origin itself answer, for when the routers above could be as wrong as this one.
    async fn relay_to_origin(
        &self,
        entry: &Entry,
        outbound: &Outbound,
        why: &'static str,
    ) -> Result<Served, Problem> {
        let direct = Outbound { sender: Sender::Check, ..outbound.clone() };
        self.relay(entry, &direct, None, Verdict::Bypass(why)).await
    }

    /// Notes that the child which asked, if one did, may come to hold data of `region`.
    fn lease(&self, exchange: &Exchange, service: &Service, region: &Region) -> Option<Lease> {
        let child = exchange.child?;
        Some(self.links.lock().fresh.machine.lease(self.now(), child, &service.name, region))
    }
}

fn log_forward(service: &Service, forward: &cellway_mapping::Forward) {
    let (service, why) = (&*service.name, &forward.explanation);
    if forward.reason == Reason::StylesheetFailed {
        tracing::warn!(service, why, "a stylesheet failed, so the request is forwarded");
    } else {
        tracing::debug!(service, why, "request not mapped");
    }
}
