//! Answers a declared read: from held data, from a peer or a replica server, or from upstream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::Query;
use cellway_protocol::fresh::Lease;
use cellway_protocol::placement::Timing;
use cellway_replica::Miss;
use cellway_space::Hit;
use http::StatusCode;

use super::deliver::CACHE_STATUS;
use super::fetch::{Completed, Completion, Upstream};
use super::flights::Seat;
use super::forward::Sending;
use super::held::Unheld;
use super::{Exchange, Outbound, Problem, Sender, Served, Verdict};
use crate::catalog::Entry;
use crate::clock::millis;
use crate::mesh::{Way, header};
use crate::net::SendError;
use crate::node::Node;
use crate::proving::Trial;

const ROOM_WAIT: Duration = Duration::from_secs(10);

/// A reply, with what placement should learn from it.
pub(super) struct Measured {
    pub(super) served: Served,
    /// The size of its region's records, if that is known.
    pub(super) bytes: Option<u64>,
    /// How many answers it counts as.
    pub(super) weight: u32,
}

/// One read on its way through the stages.
#[derive(Clone, Copy)]
pub(crate) struct Read<'a> {
    pub(crate) entry: &'a Arc<Entry>,
    pub(crate) outbound: &'a Outbound,
    pub(crate) query: &'a Query,
}

impl Node {
    pub(super) async fn read(
        self: &Arc<Self>,
        read: Read<'_>,
        exchange: &Exchange,
    ) -> Result<Served, Problem> {
        let Read { entry, outbound, query } = read;
        let lease = self.lease(exchange, &entry.service, query.outer());
        if lease == Some(Lease::Behind) {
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

    async fn miss(self: &Arc<Self>, read: Read<'_>, mut why: Unheld) -> Result<Measured, Problem> {
        if read.entry.service.placement.queue_during_fill
            && self.wait_for_fill(read.query).await
            && let Ok(measured) = self.answer_from_held(read).await
        {
            return Ok(measured);
        }
        if let Unheld::Doubted(..) = why {
            read.entry.proving.wait_for_inquiry(read.query.variant).await;
        }
        let key =
            (read.query.variant, read.query.region.clone(), read.query.page, self.store.ticket());
        let leader = match self.flights.join(key) {
            Seat::Leader(leader) => Some(leader),
            Seat::Follower(follower) => {
                follower.wait().await;
                None
            }
        };
        // A flight may also have landed just before this one began.
        if !matches!(why, Unheld::StillOnDisk | Unheld::Sampled) {
            match self.answer_from_held(read).await {
                Ok(held) if leader.is_some() && matches!(why, Unheld::Doubted(..)) => {
                    return Ok(held);
                }
                Ok(mut held) => {
                    held.served.verdict = Verdict::Collapsed;
                    return Ok(held);
                }
                Err(again @ (Unheld::Doubted(..) | Unheld::Sampled)) => why = again,
                Err(_) => {}
            }
        }
        // A reply that was not fit to keep is not fit to share, so its followers go up alone.
        let mut trial = match why {
            Unheld::Doubted(..) => self.find_trial(read),
            Unheld::Sampled => Some(Trial::Sampled),
            _ => None,
        };
        if trial.is_none() {
            if let Some(nearby) = self.fetch_nearby(read).await {
                return Ok(nearby.into());
            }
            if matches!(why, Unheld::Store(Miss::NotHeld) | Unheld::Doubted(_, Miss::NotHeld)) {
                match self.complete(read).await? {
                    Completion::Answered(completed) => {
                        return Ok(self.serve_completed(read, *completed));
                    }
                    Completion::Doubted(lost) => trial = Some(lost),
                    Completion::Impossible => {}
                }
            }
        }
        Ok(self.fetch_missed(read, why, trial).await?)
    }

    fn serve_completed(&self, read: Read<'_>, completed: Completed) -> Measured {
        let Completed { answer, is_vouched, status_above } = completed;
        let mut served = self.serve_held(read, answer.reply, answer.expires, Verdict::Partial);
        served.response.headers_mut().extend(status_above.map(|line| (CACHE_STATUS, line)));
        Measured {
            served: Served { is_vouched, ..served },
            bytes: Some(answer.record_bytes),
            weight: 1,
        }
    }

    /// A trial needs the origin's own reply, and so does a variant that the parent would get wrong.
    async fn fetch_missed(
        self: &Arc<Self>,
        read: Read<'_>,
        why: Unheld,
        trial: Option<Trial>,
    ) -> Result<Measured, SendError> {
        let standing = read.entry.proving.standing(read.query.variant);
        let is_parent_wrong =
            || standing.evidence().has_departures() && self.links.lock().has_credulous_parent();
        let direct = (trial.is_some() || is_parent_wrong())
            .then(|| Outbound { sender: Sender::Check, ..read.outbound.clone() });
        let outbound = direct.as_ref().unwrap_or(read.outbound);
        let doubt = match why {
            Unheld::Doubted(doubt, _) if !doubt.is_open() => Some(doubt),
            _ => standing.doubt().filter(|doubt| !doubt.is_open()),
        };

        let mut upstream = self.fetch(Read { outbound, ..read }, why.name(), trial).await?;
        if let Some(doubt) = trial.and_then(Trial::doubt).or(doubt)
            && let Verdict::Miss { stored, .. } = upstream.served.verdict
            && upstream.records.is_some()
        {
            upstream.served.verdict = Verdict::Doubted { doubt, rung: standing.rung(), stored };
        }
        Ok(upstream.into())
    }
}

impl From<Upstream<'_>> for Measured {
    fn from(Upstream { served, records, .. }: Upstream<'_>) -> Self {
        Self { served, bytes: records.map(|records| records.region_bytes() as u64), weight: 1 }
    }
}
