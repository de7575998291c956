//! Answers a declared read: from held data, from a peer or a replica server, or from upstream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::{Query, Reply};
use cellway_protocol::fresh::Lease;
use cellway_protocol::placement::Timing;
use cellway_replica::{Lookup, Miss, Purpose, Wanted};
use cellway_space::Hit;
use http::StatusCode;

use super::deliver::CACHE_STATUS;
use super::fetch::Completed;
use super::flights::Seat;
use super::forward::Sending;
use super::{Exchange, Outbound, Problem, Sender, Served, Verdict};
use crate::catalog::Entry;
use crate::clock::millis;
use crate::mesh::{Way, header};
use crate::net::{self, Response};
use crate::node::Node;

/// A larger answer that was assembled for one client counts against the room for messages.
const LARGE_ANSWER: usize = 256 << 10;
const ROOM_WAIT: Duration = Duration::from_secs(10);

/// A reply, with what placement should learn from it.
pub(super) struct Measured {
    pub(super) served: Served,
    /// The size of its region's records, if that is known.
    bytes: Option<u64>,
    /// How many answers it counts as.
    weight: u32,
}

/// One read on its way through the stages.
#[derive(Clone, Copy)]
pub(super) struct Read<'a> {
    pub(super) entry: &'a Arc<Entry>,
    pub(super) outbound: &'a Outbound,
    pub(super) query: &'a Query,
}

/// Why held data did not answer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unheld {
    Store(Miss),
    ServerDeclined,
    StillOnDisk,
    /// There is no room for an answer of this size.
    Crowded(usize),
}

impl Unheld {
    fn name(self) -> &'static str {
        match self {
            Self::Store(miss) => miss.name(),
            Self::ServerDeclined => "replica-server-declined",
            Self::StillOnDisk => "still-on-disk",
            Self::Crowded(_) => "no-room",
        }
    }
}

impl Node {
    pub(super) async fn read(
        self: &Arc<Self>,
        read: Read<'_>,
        exchange: &Exchange,
    ) -> Result<Served, Problem> {
        let Read { entry, outbound, query } = read;
        let lease = self.lease(exchange, &entry.service, query.outer());
        if self.reuse_is_stopped(&entry.service, query) {
            return Box::pin(self.relay_to_origin(entry, outbound, "reuse-stopped")).await;
        } else if lease == Some(Lease::Behind) {
            return Box::pin(self.relay_to_origin(entry, outbound, "catching-up")).await;
        }
        if let Some(owner) =
            (outbound.sender == Sender::Client).then(|| self.owner(query.variant)).flatten()
            && let Some(served) = Box::pin(self.ask_owner(owner, read)).await
        {
            return Ok(served);
        }
        let mut served = self.answer_read(read).await;
        let has_failed = served
            .as_ref()
            .map_or(true, |served| matches!(served.response.status().as_u16(), 502..=504));
        if has_failed && let Some(stale) = self.answer_stale(read) {
            served = Ok(stale);
        }
        served.map(|served| Served {
            is_vouched: served.is_vouched && lease == Some(Lease::Granted),
            ..served
        })
    }

    /// Hands a client's read to the peer that owns its variant. If that fails, this router answers.
    async fn ask_owner(
        &self,
        owner: Way,
        Read { entry, outbound, .. }: Read<'_>,
    ) -> Option<Served> {
        let mut sending = Sending::READ_WHOLE;
        let sent = self.send_to_router(&owner, header::PEER, entry, outbound, &mut sending).await;
        sent.ok().map(|forwarded| Served::relayed(forwarded, Verdict::Bypass("peer")))
    }

    async fn answer_read(self: &Arc<Self>, read: Read<'_>) -> Result<Served, Problem> {
        let (Read { entry, outbound, query }, started) = (read, Instant::now());
        let mut held = self.answer_from_held(read).await;
        while let Err(Unheld::Crowded(size)) = held {
            if started.elapsed() > ROOM_WAIT {
                return Err(Problem::NoRoom);
            }
            Box::pin(tokio::time::sleep(Duration::from_millis(rand::random_range(5..25)))).await;
            if self.room.has_room_for(size) {
                held = self.answer_from_held(read).await;
            }
        }
        let Measured { served, bytes, weight } = match held {
            // A fill is no sign of demand, and it streams through so that each hop adds no wait.
            Ok(held) if outbound.sender == Sender::Fill || held.weight == 0 => {
                return Ok(held.served);
            }
            Err(why) if outbound.sender == Sender::Fill => {
                let forwarded = Box::pin(self.forward(entry, outbound, Sending::READ)).await?;
                let (is_vouched, verdict) =
                    (forwarded.is_vouched, Verdict::Miss { why: why.name(), stored: false });
                return Ok(Served { is_vouched, ..Served::relayed(forwarded, verdict) });
            }
            Ok(measured) => {
                self.time(&entry.service, Timing::Local(millis(started.elapsed())));
                measured
            }
            Err(why) => Box::pin(self.miss(read, why)).await?,
        };
        // A call that was only accepted (202) is answered elsewhere, and must never be replayed.
        if served.response.status() == StatusCode::OK && weight > 0 {
            let is_client = matches!(outbound.sender, Sender::Client | Sender::Peer);
            let client_ms = is_client.then(|| millis(started.elapsed()));
            let hit = Hit { region: query.region.clone(), bytes, client_ms, weight: weight.into() };
            self.count_hit(entry, outbound, query, hit);
        }
        Ok(served)
    }

    pub(super) async fn answer_from_held(
        self: &Arc<Self>,
        read: Read<'_>,
    ) -> Result<Measured, Unheld> {
        let (Read { outbound, query, .. }, service) = (read, &read.entry.service);
        // A replica made from nearly expired data would need filling again at once.
        let purpose = if outbound.sender == Sender::Fill {
            Purpose::Fill(service.ttl / 2)
        } else {
            Purpose::Answer
        };
        let look_up = || {
            self.store.look_up(Wanted { purpose, ..Wanted::new(&service.name, query, self.now()) })
        };
        let mut lookup = look_up();
        if let Lookup::OnDisk(replicas) = lookup {
            Box::pin(self.load_replicas(service, replicas)).await;
            lookup = look_up();
        }
        let (mut reply, expires, source, bytes, weight) = match lookup {
            Lookup::Miss(miss) => return Err(Unheld::Store(miss)),
            Lookup::OnDisk(_) => return Err(Unheld::StillOnDisk),
            Lookup::Hit(answer) => {
                let source = if answer.from_replicas { "replica" } else { "past-answer" };
                (answer.reply, answer.expires, source, answer.record_bytes, answer.weight)
            }
            Lookup::Elsewhere(referral) => {
                let reply = Box::pin(self.ask_host(&referral, outbound))
                    .await
                    .ok_or(Unheld::ServerDeclined)?;
                let bytes = reply.body.len() as u64;
                (reply, referral.expires, "replica-server", bytes, 1)
            }
        };
        let size = reply.body.len();
        if size > LARGE_ANSWER && reply.body.is_unique() {
            reply.body = self.room.admit(reply.body).ok_or(Unheld::Crowded(size))?;
        }
        let verdict = Verdict::Hit { source, fresh_for: expires.saturating_sub(self.now()) };
        Ok(Measured {
            served: self.serve_held(read, reply, expires, verdict),
            bytes: Some(bytes),
            weight,
        })
    }

    async fn miss(self: &Arc<Self>, read: Read<'_>, why: Unheld) -> Result<Measured, Problem> {
        if read.entry.service.placement.queue_during_fill
            && self.wait_for_fill(read.query).await
            && let Ok(measured) = self.answer_from_held(read).await
        {
            return Ok(measured);
        }
        let key =
            (read.query.variant, read.query.region.clone(), read.query.page, self.store.ticket());
        let _leader = match self.flights.join(key) {
            Seat::Leader(leader) => Some(leader),
            Seat::Follower(follower) => {
                follower.wait().await;
                None
            }
        };
        // A flight may also have landed just before this one began.
        if why != Unheld::StillOnDisk
            && let Ok(mut held) = self.answer_from_held(read).await
        {
            held.served.verdict = Verdict::Collapsed;
            return Ok(held);
        }
        // A reply that was not fit to keep is not fit to share, so its followers go up alone.
        let nearby = self.fetch_nearby(read).await;
        if why == Unheld::Store(Miss::NotHeld)
            && nearby.is_none()
            && let Some(Completed { answer, is_vouched, status_above }) =
                self.complete(read).await?
        {
            let mut served = self.serve_held(read, answer.reply, answer.expires, Verdict::Partial);
            served.response.headers_mut().extend(status_above.map(|line| (CACHE_STATUS, line)));
            return Ok(Measured {
                served: Served { is_vouched, ..served },
                bytes: Some(answer.record_bytes),
                weight: 1,
            });
        }
        let upstream = match nearby {
            Some(nearby) => nearby,
            None => self.fetch(read, why.name()).await?,
        };
        let bytes = upstream.records.map(|records| records.region_bytes() as u64);
        Ok(Measured { served: upstream.served, bytes, weight: 1 })
    }

    /// Expired data, where the definition prefers that to an error.
    fn answer_stale(&self, Read { entry, outbound, query }: Read<'_>) -> Option<Served> {
        let (service, now) = (&entry.service, self.now());
        let wanted =
            Wanted { purpose: Purpose::LastResort, ..Wanted::new(&service.name, query, now) };
        let is_allowed = !service.stale_if_error.is_zero() && outbound.sender != Sender::Fill;
        let Lookup::Hit(answer) = is_allowed.then(|| self.store.look_up(wanted))? else {
            return None;
        };
        let verdict = Verdict::Stale { expired_for: now.saturating_sub(answer.expires) };
        let age = Some((now + service.ttl).saturating_sub(answer.expires));
        Some(Served { response: response(answer.reply), verdict, age, is_vouched: false })
    }

    fn serve_held(
        self: &Arc<Self>,
        read: Read<'_>,
        reply: Reply,
        expires: Duration,
        verdict: Verdict,
    ) -> Served {
        if read.outbound.sender != Sender::Fill {
            self.verify(read, &reply);
        }
        let age = Some((self.now() + read.entry.service.ttl).saturating_sub(expires));
        Served { response: response(reply), age, verdict, is_vouched: true }
    }
}

pub(super) fn response(reply: Reply) -> Response {
    let mut response = Response::new(net::full(reply.body));
    *response.headers_mut() = reply.headers;
    response
}
