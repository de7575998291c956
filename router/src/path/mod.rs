//! The request path: admit, map, answer from held data or forward, deliver.

mod admit;
mod deliver;
mod fetch;
mod flights;
mod forward;
mod problem;
mod read;
mod verify;
mod write;

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::{Mapped, Operation, Reason, Request, Service, SoapVersion};
use http::{Extensions, Method};
use hyper::body::Incoming;

use self::admit::Admitted;
use self::deliver::Verdict;
pub(crate) use self::fetch::divide;
pub(crate) use self::flights::Flights;
pub(crate) use self::forward::Forwarded;
use self::problem::Problem;
pub(crate) use self::verify::Verifier;
use crate::catalog::Entry;
use crate::net::{Body, Response};
use crate::node::Node;

/// Who sent a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    Client,
    /// A child, for a client.
    Child,
    /// A router, to fill a replica.
    Fill,
    /// A router, to hear from the origin itself.
    Check,
}

/// A request on its way up the tree.
#[derive(Clone)]
pub(crate) struct Outbound {
    pub(crate) request: Request,
    /// Holds how the sender spelled its header names.
    pub(crate) spelling: Extensions,
    pub(crate) sender: Sender,
}

/// What the stages learn about one request, for delivering and logging its reply.
struct Exchange {
    sender: Sender,
    soap: Option<SoapVersion>,
    started: Instant,
    entry: Option<Arc<Entry>>,
    operation: Option<Arc<Operation>>,
}

/// A reply, and how this router came by it.
struct Served {
    response: Response,
    verdict: Verdict,
    /// How old its data is, if it was held here or upstream.
    age: Option<Duration>,
}

impl Node {
    pub(crate) async fn serve(
        self: Arc<Self>,
        request: http::Request<Incoming>,
        sender: Sender,
    ) -> Response {
        let soap = SoapVersion::of_request(request.headers());
        let mut exchange =
            Exchange { sender, soap, started: Instant::now(), entry: None, operation: None };
        let served = self.answer(request, &mut exchange).await;
        self.deliver(served, &exchange)
    }

    async fn answer(
        self: &Arc<Self>,
        request: http::Request<Incoming>,
        exchange: &mut Exchange,
    ) -> Result<Served, Problem> {
        let Admitted { service, outbound, unread, public } = self.admit(request, exchange).await?;
        let target = outbound.request.target.clone();
        let method = outbound.request.method.clone();
        let mut served = self.dispatch(service.clone(), outbound, unread, exchange).await?;
        if let Some(public) = public.filter(|_| method != Method::HEAD) {
            let may_describe = method == Method::GET && exchange.operation.is_none();
            served.response = self
                .readdress(&service, may_describe.then_some(&target), &public, served.response)
                .await?;
        }
        Ok(served)
    }

    async fn dispatch(
        self: &Arc<Self>,
        service: Arc<Service>,
        outbound: Outbound,
        unread: Option<Body>,
        exchange: &mut Exchange,
    ) -> Result<Served, Problem> {
        if outbound.sender == Sender::Check {
            return self.relay(&service, &outbound, unread, Verdict::Bypass("check")).await;
        }
        let mapped = match unread {
            _ if service.operations.is_empty() => Err(Reason::NoOperation.name()),
            Some(_) => Err("request-too-large"),
            None => Ok(service.map(&outbound.request)),
        };
        let (reason, unreadable) = match mapped {
            Ok(Mapped::Read(query)) => {
                exchange.operation = Some(query.operation.clone());
                return self.read(&service, &outbound, &query).await;
            }
            Ok(Mapped::Write { operation, region }) => {
                exchange.operation = Some(operation);
                return self.write(service, outbound, None, write::Effect::Declared(region)).await;
            }
            Ok(Mapped::Forward(forward)) => {
                log_forward(&service, &forward);
                exchange.operation = forward.operation;
                (forward.reason.name(), forward.reason == Reason::Unreadable)
            }
            Err(reason) => (reason, true),
        };
        if unreadable && service.has_writes() && !outbound.request.method.is_safe() {
            return self.write(service, outbound, unread, write::Effect::Unknown(reason)).await;
        }
        self.relay(&service, &outbound, unread, Verdict::Bypass(reason)).await
    }

    /// Forwards a request and streams its reply back.
    async fn relay(
        &self,
        service: &Service,
        outbound: &Outbound,
        unread: Option<Body>,
        verdict: Verdict,
    ) -> Result<Served, Problem> {
        let repeatable = outbound.request.method.is_safe();
        let fetched = self.forward(service, outbound, unread, repeatable).await?;
        Ok(Served { response: fetched.response, verdict, age: fetched.age })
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
