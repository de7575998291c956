//! The root's calls to a service's origins: no more at once than they can take, and to the first
//! that answers. Nothing else in a request or a reply decides where a call goes.

use cellway_http::{Response, SendError, Upgraded};
use cellway_mapping::{BaseUrl, Service};

use super::{Forwarded, Sending};
use crate::context::Context;
use crate::outbound::{Outbound, Sender};
use crate::service::ServiceState;
use crate::transport::endpoint;

pub(super) async fn call(
    context: &Context,
    service: &ServiceState,
    outbound: &Outbound,
    mut sending: Sending,
) -> Result<Forwarded, SendError> {
    let limiter = service.origin_limiter();
    // Fills go first, since each takes load off the origin.
    let permit = limiter.acquire(outbound.sender == Sender::Fill).await?;
    let is_streamed = sending.body.is_some();
    let mut may_repeat = sending.can_repeat();
    let mut tried = Vec::new();
    let mut index = limiter.pick(context.now(), &tried).unwrap_or(0);
    loop {
        let began = context.now();
        let origin = &service.origins[index];
        let outcome = call_one(context, service, origin, outbound, &mut sending).await;
        let status = outcome.as_ref().map(|forwarded| forwarded.response.status().as_u16());
        match status {
            // The client is to blame, and not the origin.
            Err(SendError::Body(_)) => return outcome,
            // The origin may have closed a pooled connection just as it was used.
            Err(SendError::Broken(_)) if std::mem::take(&mut may_repeat) => {
                // Its other idle connections are as likely to be closed.
                context.transport().origins().forget(endpoint(origin));
                limiter.count_repeated_call();
                continue;
            }
            _ => {}
        }

        let has_failed = permit.report(index, began, context.now(), status);
        let is_harmless = sending.is_read || matches!(status, Err(SendError::Connect(_)));
        if !has_failed || is_streamed || !is_harmless {
            return outcome;
        }
        tried.push(index);
        let Some(next) = limiter.pick(context.now(), &tried) else { return outcome };
        let cause = status.map_or_else(ToString::to_string, |code| format!("it answered {code}"));
        tracing::warn!(service = &*service.name, %origin, cause, "trying the next origin");
        index = next;
    }
}

/// Sends a request for another protocol to the first origin that can be reached. A tunnel may stay
/// open for hours, so it does not count against the limit on calls.
pub(super) async fn open_tunnel(
    context: &Context,
    service: &Service,
    outbound: &Outbound,
) -> Result<(Response, Option<Upgraded>), SendError> {
    let transport = context.transport();
    let mut outcome = Err(SendError::Connect("any origin".to_owned()));
    for origin in &service.origins {
        let readdressed =
            service.readdress(&outbound.request, origin).map(|it| outbound.with_request(it));
        let outgoing = readdressed.as_ref().unwrap_or(outbound).outgoing(context.via(), None);
        outcome = transport.origins().tunnel(endpoint(origin), outgoing, service.timeout).await;
        if !matches!(outcome, Err(SendError::Connect(_))) {
            break;
        }
    }
    outcome
}

async fn call_one(
    context: &Context,
    service: &Service,
    origin: &BaseUrl,
    outbound: &Outbound,
    sending: &mut Sending,
) -> Result<Forwarded, SendError> {
    let readdressed = service.readdress(&outbound.request, origin);
    let readdressed = readdressed.map(|request| outbound.with_request(request));
    let outgoing =
        readdressed.as_ref().unwrap_or(outbound).outgoing(context.via(), sending.body.take());
    let transport = context.transport();
    let response = transport.origins().send(endpoint(origin), outgoing, service.timeout).await?;
    Forwarded::receive(context, response, sending.read_up_to).await
}
