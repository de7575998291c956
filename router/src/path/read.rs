//! Answers a declared read: from held data, from a replica server, or from upstream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::{MAX_REPLY_BYTES, Query, Reply, Service, Unkept};
use cellway_protocol::placement::Timing;
use cellway_replica::{Fetched, Lookup, Ticket, Wanted};

use super::flights::Seat;
use super::forward::Forwarded;
use super::{Outbound, Problem, Sender, Served, Verdict};
use crate::net::{self, Response};
use crate::node::Node;
use crate::placing::millis;

/// Larger replies are divided off the I/O threads.
const LARGEST_INLINE_REPLY: usize = 128 << 10;

/// A reply, and the size of its records if that is known.
type Measured = (Served, Option<u64>);

impl Node {
    pub(super) async fn read(
        self: &Arc<Self>,
        service: &Arc<Service>,
        outbound: &Outbound,
        query: &Query,
    ) -> Result<Served, Problem> {
        let started = Instant::now();
        let held = self.answer_from_held(service, outbound, query).await;
        if outbound.sender == Sender::Fill {
            // A fill is no sign of demand, and it streams through so that each hop adds no wait.
            return match held {
                Ok((served, _)) => Ok(served),
                Err(why) => {
                    let Forwarded { response, age, .. } =
                        self.forward(service, outbound, None, true).await?;
                    Ok(Served { response, age, verdict: Verdict::Miss { why, stored: false } })
                }
            };
        }
        let (served, bytes) = match held {
            Ok(measured) => {
                self.time(service, Timing::Local(millis(started.elapsed())));
                measured
            }
            Err(why) => self.miss(service, outbound, query, why).await?,
        };
        if served.response.status().is_success() {
            let client_ms = (outbound.sender == Sender::Client).then(|| millis(started.elapsed()));
            self.observe(service, outbound, query, bytes, client_ms);
        }
        Ok(served)
    }

    /// On a miss, gives the reason.
    async fn answer_from_held(
        self: &Arc<Self>,
        service: &Service,
        outbound: &Outbound,
        query: &Query,
    ) -> Result<Measured, &'static str> {
        // A replica made from nearly expired data would need filling again at once.
        let min_fresh =
            if outbound.sender == Sender::Fill { service.ttl / 2 } else { Duration::ZERO };
        let wanted =
            Wanted { service: &service.name, query, now: self.now(), min_fresh, only: None };
        let (reply, expires, source, bytes) = match self.store.look_up(wanted) {
            Lookup::Miss(miss) => return Err(miss.name()),
            Lookup::Hit(answer) => {
                let source = if answer.from_replicas { "replica" } else { "past-answer" };
                (answer.reply, answer.expires, source, answer.record_bytes)
            }
            Lookup::Elsewhere(referral) => {
                let reply =
                    self.ask_host(&referral, outbound).await.ok_or("replica-server-declined")?;
                let bytes = reply.body.len() as u64;
                (reply, referral.expires, "replica-server", bytes)
            }
        };
        let fresh_for = expires.saturating_sub(self.now());
        let mut response = Response::new(net::full(reply.body));
        *response.headers_mut() = reply.headers;
        let age = Some(service.ttl.saturating_sub(fresh_for));
        Ok((Served { response, age, verdict: Verdict::Hit { source, fresh_for } }, Some(bytes)))
    }

    async fn miss(
        self: &Arc<Self>,
        service: &Arc<Service>,
        outbound: &Outbound,
        query: &Query,
        why: &'static str,
    ) -> Result<Measured, Problem> {
        if service.placement.queue_during_fill
            && self.wait_for_fill(query).await
            && let Ok(measured) = self.answer_from_held(service, outbound, query).await
        {
            return Ok(measured);
        }
        let _leader = match self.flights.join(query, self.store.ticket()) {
            Seat::Leader(leader) => Some(leader),
            Seat::Follower(follower) => {
                follower.wait().await;
                None
            }
        };
        // A flight may also have landed just before this one began.
        if let Ok((mut served, bytes)) = self.answer_from_held(service, outbound, query).await {
            served.verdict = Verdict::Collapsed;
            return Ok((served, bytes));
        }
        // A reply that was not fit to keep is not fit to share, so its followers go up alone.
        self.fetch(service, outbound, query, why).await
    }

    async fn fetch(
        self: &Arc<Self>,
        service: &Arc<Service>,
        outbound: &Outbound,
        query: &Query,
        why: &'static str,
    ) -> Result<Measured, Problem> {
        let (ticket, sent) = (self.store.ticket(), self.now());
        let Forwarded { response, age, upstream_time } =
            self.forward(service, outbound, None, true).await?;
        let began = self.now();
        let (response, reply) = Forwarded::buffer(response, MAX_REPLY_BYTES).await?;
        if let Some(reply) = reply.as_ref().filter(|reply| reply.status.is_success()) {
            let timing = Timing::Forwarded {
                waited_ms: millis(self.now() - sent),
                upstream_ms: millis(upstream_time),
                transfer_ms: millis(self.now() - began),
                bytes: reply.body.len() as u64,
            };
            self.time(service, timing);
        }

        let expires = (sent + service.ttl).saturating_sub(age.unwrap_or_default());
        let (kept, bytes) = match reply {
            None => (Err(Unkept::TooLarge.name()), Some(MAX_REPLY_BYTES as u64)),
            Some(reply) if reply.body.len() <= LARGEST_INLINE_REPLY => {
                self.keep(service, query, &reply, ticket, expires)
            }
            Some(reply) => {
                let (node, service, query) = (self.clone(), service.clone(), query.clone());
                let kept = tokio::task::spawn_blocking(move || {
                    node.keep(&service, &query, &reply, ticket, expires)
                });
                kept.await.unwrap_or((Err("not-kept"), None))
            }
        };
        let verdict = Verdict::Miss { why: kept.err().unwrap_or(why), stored: kept.is_ok() };
        Ok((Served { response, age, verdict }, bytes))
    }

    /// Gives the reason if the reply is not kept, and the size of its records if it has any.
    fn keep(
        &self,
        service: &Service,
        query: &Query,
        reply: &Reply,
        ticket: Ticket,
        expires: Duration,
    ) -> (Result<(), &'static str>, Option<u64>) {
        let unkept = |why: &dyn std::fmt::Display| {
            tracing::debug!(service = &*service.name, why = why.to_string(), "reply not kept");
        };
        match service.divide(query, reply).inspect_err(|why| unkept(why)) {
            Ok(records) => {
                let bytes = records.record_bytes() as u64;
                let kept = self
                    .store
                    .keep(Fetched { service: &service.name, query, ticket, expires }, records);
                (kept.inspect_err(|why| unkept(why)).map_err(|refusal| refusal.name()), Some(bytes))
            }
            Err(why) => (Err(why.name()), None),
        }
    }
}
