//! Answers a declared read: from held data, from a replica server, or from upstream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::{Query, Reply, Service};
use cellway_protocol::placement::Timing;
use cellway_replica::{Lookup, Miss, Wanted};

use super::flights::Seat;
use super::forward::Forwarded;
use super::{Outbound, Problem, Sender, Served, Verdict};
use crate::net::{self, Response};
use crate::node::Node;
use crate::placing::millis;

/// A reply, and the size of its region's records if that is known.
type Measured = (Served, Option<u64>);

/// One read on its way through the stages.
#[derive(Clone, Copy)]
struct Read<'a> {
    service: &'a Arc<Service>,
    outbound: &'a Outbound,
    query: &'a Query,
}

impl Node {
    pub(super) async fn read(
        self: &Arc<Self>,
        service: &Arc<Service>,
        outbound: &Outbound,
        query: &Query,
    ) -> Result<Served, Problem> {
        if self.reuse_is_stopped(service, query) {
            // The routers above have the same definition, so they must not answer either.
            let direct = Outbound { sender: Sender::Check, ..outbound.clone() };
            return self.relay(service, &direct, None, Verdict::Bypass("reuse-stopped")).await;
        }
        let (read, started) = (Read { service, outbound, query }, Instant::now());
        let (served, bytes) = match self.answer_from_held(read).await {
            // A fill is no sign of demand, and it streams through so that each hop adds no wait.
            Ok((served, _)) if outbound.sender == Sender::Fill => return Ok(served),
            Err(why) if outbound.sender == Sender::Fill => {
                let Forwarded { response, age, .. } =
                    self.forward(service, outbound, None, true).await?;
                return Ok(Served { response, age, verdict: Verdict::Miss { why, stored: false } });
            }
            Ok(measured) => {
                self.time(service, Timing::Local(millis(started.elapsed())));
                measured
            }
            Err(why) => self.miss(read, why).await?,
        };
        if served.response.status().is_success() {
            let client_ms = (outbound.sender == Sender::Client).then(|| millis(started.elapsed()));
            self.observe(service, outbound, query, bytes, client_ms);
        }
        Ok(served)
    }

    /// On a miss, gives the reason.
    async fn answer_from_held(self: &Arc<Self>, read: Read<'_>) -> Result<Measured, &'static str> {
        let Read { service, outbound, query } = read;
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
        Ok((
            self.serve_held(read, reply, expires, |fresh_for| Verdict::Hit { source, fresh_for }),
            Some(bytes),
        ))
    }

    async fn miss(
        self: &Arc<Self>,
        read: Read<'_>,
        why: &'static str,
    ) -> Result<Measured, Problem> {
        let Read { service, outbound, query } = read;
        if service.placement.queue_during_fill
            && self.wait_for_fill(query).await
            && let Ok(measured) = self.answer_from_held(read).await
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
        if let Ok((served, bytes)) = self.answer_from_held(read).await {
            return Ok((Served { verdict: Verdict::Collapsed, ..served }, bytes));
        }
        // A reply that was not fit to keep is not fit to share, so its followers go up alone.
        if why == Miss::NotHeld.name()
            && let Some(answer) = self.complete(service, outbound, query).await
        {
            return Ok((
                self.serve_held(read, answer.reply, answer.expires, |_| Verdict::Partial),
                Some(answer.record_bytes),
            ));
        }
        let upstream = self.fetch(service, outbound, query, why).await?;
        Ok((upstream.served, upstream.records.map(|records| records.region_bytes() as u64)))
    }

    fn serve_held(
        self: &Arc<Self>,
        read: Read<'_>,
        reply: Reply,
        expires: Duration,
        verdict: impl FnOnce(Duration) -> Verdict,
    ) -> Served {
        if read.outbound.sender != Sender::Fill {
            self.verify(read.service, read.outbound, read.query, &reply);
        }
        let fresh_for = expires.saturating_sub(self.now());
        let mut response = Response::new(net::full(reply.body));
        *response.headers_mut() = reply.headers;
        Served {
            response,
            age: Some(read.service.ttl.saturating_sub(fresh_for)),
            verdict: verdict(fresh_for),
        }
    }
}
