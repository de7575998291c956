//! Answers a read whose reply carries a measurement, within the tolerance that the client sent.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Reply, TOLERANCE};
use cellway_protocol::bounds::{Bound, Id, Interval, Reading, Wanted};
use cellway_protocol::filter::hash;
use cellway_replica::wire::Message;
use http::{HeaderName, HeaderValue};

use super::forward::Sending;
use super::held::response;
use super::read::Read;
use super::{Problem, Sender, Served, Verdict};
use crate::clock::unix_time;
use crate::node::Node;

const BOUND: HeaderName = HeaderName::from_static("measurement-bound");

impl Node {
    pub(super) async fn measured(self: &Arc<Self>, read: Read<'_>) -> Result<Served, Problem> {
        let Read { entry, outbound, query } = read;
        let Some(tolerance) = outbound.request.headers.get(TOLERANCE).filter(|_| !query.private)
        else {
            let why = if query.private { "credentials" } else { "no-tolerance" };
            return self.relay(entry, outbound, None, Verdict::Bypass(why)).await;
        };
        let bound: Bound =
            String::from_utf8_lossy(tolerance.as_bytes()).parse().map_err(Problem::BadTolerance)?;
        // No router's name begins with `@`, so operators' queries cannot reach these.
        let asked = hash(&format!("{:?}{:?}", query.region, query.page));
        let id: Id = format!("@{}/{}{asked:016x}", entry.service.name, query.variant).into();
        if (outbound.sender == Sender::Client || self.is_root())
            && let Some(served) = self.answer_within(read, &id, bound).await
        {
            return Ok(served);
        } else if !self.is_root() {
            return self
                .relay(entry, outbound, None, Verdict::Miss { why: "not-polled", stored: false })
                .await;
        }
        let mut forwarded = self.forward(entry, outbound, Sending::READ_WHOLE).await?;
        let reply = forwarded.reply.as_ref().map_err(|_| "reply-too-large");
        let polled =
            reply.and_then(|reply| self.begin_polling(&id, (entry, outbound, query), reply));
        let header = polled
            .as_ref()
            .ok()
            .and_then(|(reading, _)| describe(reading, Interval::point(reading.value)));
        forwarded.response.headers_mut().extend(header.map(|header| (BOUND, header)));
        let verdict = Verdict::Miss {
            stored: matches!(polled, Ok((_, true))),
            why: polled.err().unwrap_or("not-polled"),
        };
        Ok(Served::relayed(forwarded, verdict))
    }

    async fn answer_within(
        self: &Arc<Self>,
        Read { entry, query, .. }: Read<'_>,
        id: &Id,
        bound: Bound,
    ) -> Option<Served> {
        let found =
            self.host().ask_for(Wanted::Values(vec![id.clone()], bound)).await.found.pop()?;
        let polled =
            serde_json::from_str::<Message>(found.reading.attachment.as_ref()?).ok()?.to_reply()?;
        // This writes the client's own message id into it, and moves its timestamp on.
        let age = unix_time().saturating_sub(Duration::from_millis(found.reading.taken_at));
        let mut reply: Reply = entry.service.divide(query, &polled).ok()?.repeat(query, age)?;
        reply.headers.insert(BOUND, describe(&found.reading, found.interval)?);
        // No cache downstream knows of the tolerance.
        reply.headers.insert(http::header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        let verdict = Verdict::Measured { hops: found.hops };
        Some(Served { response: response(reply), verdict, age: None, is_vouched: false })
    }
}

fn describe(
    Reading { value, taken_at, .. }: &Reading,
    Interval { low, high }: Interval,
) -> Option<HeaderValue> {
    format!("value={value:?}, low={low:?}, high={high:?}, polled={:.3}", *taken_at as f64 / 1e3)
        .try_into()
        .ok()
}
