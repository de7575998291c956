//! Answers a read whose reply carries a measurement, within the tolerance that the client sent.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{TOLERANCE, Unkept};
use cellway_protocol::bounds::{Bound, Id, Interval, Reading, Wanted};
use cellway_replica::wire::Message;
use http::header::CACHE_CONTROL;
use http::{HeaderName, HeaderValue};

use super::held::response;
use super::{Parts, Problem, Served, Verdict, relay};
use crate::clock::unix_time;
use crate::measuring::{Measuring, Poller};
use crate::messages::digest;
use crate::outbound::Sender;
use crate::reason::Reason;
use crate::service::Read;
use crate::upstream::{Sending, Upstream};

const BOUND: HeaderName = HeaderName::from_static("measurement-bound");

pub(super) struct MeasuredReads {
    is_root: bool,
    upstream: Arc<Upstream>,
    measuring: Arc<Measuring>,
    poller: Arc<Poller>,
}

impl MeasuredReads {
    pub(super) fn new(parts: &Parts) -> Self {
        Self {
            is_root: parts.tree.is_root(),
            upstream: parts.upstream.clone(),
            measuring: parts.measuring.clone(),
            poller: parts.poller.clone(),
        }
    }

    pub(super) async fn answer(&self, read: Read<'_>) -> Result<Served, Problem> {
        let Read { service, outbound, query } = read;
        let pass_on = |verdict| relay(&self.upstream, service, outbound, None, verdict);
        let tolerance = match outbound.request.headers.get(TOLERANCE) {
            _ if query.private => return pass_on(Verdict::Bypass(Reason::Credentials)).await,
            None => return pass_on(Verdict::Bypass(Reason::NoTolerance)).await,
            Some(tolerance) => String::from_utf8_lossy(tolerance.as_bytes()),
        };
        let bound: Bound = tolerance.parse().map_err(Problem::BadTolerance)?;
        // No router's name begins with `@`, so operators' queries cannot reach these.
        let asked = digest::within_variant(query);
        let id: Id = format!("@{}/{}{asked:016x}", service.name, query.variant).into();
        if (outbound.sender == Sender::Client || self.is_root)
            && let Some(served) = self.answer_within(read, &id, bound).await
        {
            return Ok(served);
        }
        if !self.is_root {
            return pass_on(Verdict::Miss { why: Reason::NotPolled, stored: false }).await;
        }
        self.ask_origin(read, &id).await
    }

    async fn answer_within(&self, read: Read<'_>, id: &Id, bound: Bound) -> Option<Served> {
        let Read { service, query, .. } = read;
        let found =
            self.measuring.ask_for(Wanted::Values(vec![id.clone()], bound)).await.found.pop()?;
        let polled: Message = serde_json::from_str(found.reading.attachment.as_ref()?).ok()?;
        let age = unix_time().saturating_sub(Duration::from_millis(found.reading.taken_at));
        // This writes the client's own message id into it, and moves its timestamp on.
        let mut reply = service.divide(query, &polled.to_reply()?).ok()?.repeat(query, age)?;
        reply.headers.insert(BOUND, describe(&found.reading, found.interval)?);
        // No cache downstream knows of the tolerance.
        reply.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        let verdict = Verdict::Measured { hops: found.hops };
        Some(Served { response: response(reply), verdict, age: None, is_vouched: false })
    }

    /// The origin's reply to this client also serves as the first poll.
    async fn ask_origin(&self, read: Read<'_>, id: &Id) -> Result<Served, Problem> {
        let forwarding = self.upstream.forward(read.service, read.outbound, Sending::READ_WHOLE);
        let mut forwarded = forwarding.await?;
        let reply = forwarded.reply.as_ref().map_err(|_| Reason::Unkept(Unkept::TooLarge));
        let verdict = match reply.and_then(|reply| self.poller.begin(id, read, reply)) {
            Ok((reading, is_polled)) => {
                let bound = describe(&reading, Interval::point(reading.value));
                forwarded.response.headers_mut().extend(bound.map(|bound| (BOUND, bound)));
                Verdict::Miss { why: Reason::NotPolled, stored: is_polled }
            }
            Err(why) => Verdict::Miss { why, stored: false },
        };
        Ok(Served::forwarded(forwarded, verdict))
    }
}

fn describe(reading: &Reading, Interval { low, high }: Interval) -> Option<HeaderValue> {
    let value = reading.value;
    let polled = reading.taken_at as f64 / 1e3;
    format!("value={value:?}, low={low:?}, high={high:?}, polled={polled:.3}").try_into().ok()
}
