//! Answers a declared read: from a peer, from held data, from a neighbour, or from upstream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_http::SendError;
use cellway_protocol::placement::Timing;
use cellway_replica::Miss;
use cellway_space::Hit;
use http::StatusCode;

use super::held::{HeldAnswers, Unheld};
use super::partial::{self, Completion};
use super::{Parts, Problem, Served, Verdict, demand};
use crate::clock::millis;
use crate::fetcher::{Fetch, Fetcher};
use crate::messages::Channel;
use crate::outbound::Sender;
use crate::proving::Trial;
use crate::reason::Reason;
use crate::service::{Read, Seat};
use crate::tree::{NextHop, Tree};
use crate::upstream::{Sending, Upstream};

/// How long a large answer waits for memory.
const LONGEST_WAIT_FOR_MEMORY: Duration = Duration::from_secs(10);

pub(super) struct Reads {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    fetcher: Arc<Fetcher>,
    held: HeldAnswers,
}

/// A reply, with what placement should learn from it.
pub(super) struct Answered {
    pub(super) served: Served,
    /// The size of its region's records, if that is known.
    pub(super) bytes: Option<u64>,
    /// How many answers it counts as. Most hits on busy data count as none.
    pub(super) weight: u32,
}

impl Reads {
    pub(super) fn new(parts: &Parts, held: HeldAnswers) -> Self {
        let Parts { tree, upstream, fetcher, .. } = parts;
        Self { tree: tree.clone(), upstream: upstream.clone(), fetcher: fetcher.clone(), held }
    }

    pub(super) async fn answer(&self, read: Read<'_>) -> Result<Served, Problem> {
        if let Some(owner) = self.owner(read)
            && let Some(served) = Box::pin(self.ask_owner(owner, read)).await
        {
            return Ok(served);
        }
        let served = self.answer_here(read).await;
        let is_gateway_error =
            |served: &Served| matches!(served.response.status().as_u16(), 502..=504);
        if served.as_ref().map_or(true, is_gateway_error)
            && let Some(stale) = Box::pin(self.held.answer_stale(read)).await
        {
            return Ok(stale);
        }
        served
    }

    pub(super) async fn answer_if_held(&self, read: Read<'_>) -> Option<Served> {
        self.held.answer(read).await.ok().map(|answered| answered.served)
    }

    /// Each variant has one owner among the routers of a group. The others hand it their clients'
    /// reads, so that the group has one count of that demand and one replica of each cell.
    fn owner(&self, read: Read<'_>) -> Option<NextHop> {
        if read.outbound.sender != Sender::Client || self.tree.config().peers.is_empty() {
            return None;
        }
        let is_draining = self.tree.tasks().draining().is_raised();
        let own = (!is_draining).then_some(self.tree.context().own().identity);
        self.tree.snapshot().upward.owner(read.query.variant, own)
    }

    /// If the owner fails, this router answers.
    async fn ask_owner(&self, owner: NextHop, read: Read<'_>) -> Option<Served> {
        let mut sending = Sending::READ_WHOLE;
        let routers = self.upstream.routers();
        let sent = routers.send(&owner, Channel::Peer, read.service, read.outbound, &mut sending);
        sent.await.ok().map(|forwarded| Served::relayed(forwarded, Reason::Peer))
    }

    async fn answer_here(&self, read: Read<'_>) -> Result<Served, Problem> {
        let Read { service, outbound, query } = read;
        let started = Instant::now();
        let mut held = self.held.answer(read).await;
        if let Err(Unheld::Crowded(size)) = held {
            held = Box::pin(self.wait_for_memory(read, size)).await?;
        }
        let Answered { served, bytes, weight } = match held {
            // A fill is no sign of demand.
            Ok(held) if outbound.sender == Sender::Fill || held.weight == 0 => {
                return Ok(held.served);
            }
            Err(why) if outbound.sender == Sender::Fill => {
                return Box::pin(self.pass_fill_on(read, why)).await;
            }
            Ok(held) => {
                let timing = Timing::Local(millis(started.elapsed()));
                self.tree.report_timing(service, timing);
                held
            }
            Err(why) => Box::pin(self.miss(read, why)).await?,
        };
        // A call that was only accepted (202) is answered elsewhere, and must never be replayed.
        if served.response.status() == StatusCode::OK && weight > 0 {
            let is_client = matches!(outbound.sender, Sender::Client | Sender::Peer);
            let client_ms = is_client.then(|| millis(started.elapsed()));
            let hit = Hit { region: query.region.clone(), bytes, client_ms, weight: weight.into() };
            demand::observe(&self.tree, read, hit);
        }
        Ok(served)
    }

    /// Looks up again whenever an answer of `size` bytes would fit the buffer budget.
    async fn wait_for_memory(
        &self,
        read: Read<'_>,
        mut size: usize,
    ) -> Result<Result<Answered, Unheld>, Problem> {
        let started = Instant::now();
        while started.elapsed() < LONGEST_WAIT_FOR_MEMORY {
            let pause = Duration::from_millis(rand::random_range(5..25));
            tokio::time::sleep(pause).await;
            if self.tree.context().buffers().would_admit(size) {
                match self.held.answer(read).await {
                    Err(Unheld::Crowded(latest)) => size = latest,
                    outcome => return Ok(outcome),
                }
            }
        }
        Err(Problem::NoRoom)
    }

    /// A fill streams through, so that each hop adds no wait.
    async fn pass_fill_on(&self, read: Read<'_>, why: Unheld) -> Result<Served, Problem> {
        let forwarded = self.upstream.forward(read.service, read.outbound, Sending::READ).await?;
        let is_vouched = forwarded.is_vouched;
        let verdict = Verdict::Miss { why: why.reason(), stored: false };
        Ok(Served { is_vouched, ..Served::forwarded(forwarded, verdict) })
    }

    async fn miss(&self, read: Read<'_>, mut why: Unheld) -> Result<Answered, Problem> {
        let Read { service, query, .. } = read;
        if service.placement.queue_during_fill
            && self.tree.wait_for_fill(query).await
            && let Ok(held) = self.held.answer(read).await
        {
            return Ok(held);
        }
        if let Unheld::Doubted(..) = why {
            service.evidence().wait_for_inquiry(query.variant).await;
        }
        let ticket = self.tree.held().store().ticket();
        let key = (query.variant, query.region.clone(), query.page, ticket);
        let leader = match service.read_flights().join(key) {
            Seat::Leader(leader) => Some(leader),
            Seat::Follower(follower) => {
                follower.wait().await;
                None
            }
        };
        // A flight may also have landed just before this one began.
        if !matches!(why, Unheld::StillOnDisk | Unheld::Sampled) {
            match self.held.answer(read).await {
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
        Ok(self.fetch(read, why).await?)
    }

    /// Tries a neighbour, then only the missing parts, and then all of it.
    async fn fetch(&self, read: Read<'_>, why: Unheld) -> Result<Answered, SendError> {
        let mut trial = match why {
            Unheld::Doubted(..) => self.held.find_trial(read),
            Unheld::Sampled => Some(Trial::Sampled),
            _ => None,
        };
        if trial.is_none()
            && let Some((fetch, how)) = self.fetcher.fetch_nearby(read).await
        {
            return Ok(Answered::fetched(fetch, how));
        }
        let is_gap =
            matches!(why, Unheld::Store(Miss::NotHeld) | Unheld::Doubted(_, Miss::NotHeld));
        if trial.is_none() && is_gap {
            match partial::complete(&self.tree, &self.fetcher, &self.held, read).await? {
                Completion::Answered(answered) => return Ok(*answered),
                Completion::Doubted(lost) => trial = Some(lost),
                Completion::Impossible => {}
            }
        }
        self.fetch_whole(read, why, trial).await
    }

    /// A trial needs the origin's own reply, and so does a variant that the parent would get wrong.
    async fn fetch_whole(
        &self,
        read: Read<'_>,
        why: Unheld,
        trial: Option<Trial>,
    ) -> Result<Answered, SendError> {
        let standing = read.service.evidence().standing(read.query.variant);
        let is_parent_wrong =
            standing.evidence().has_departures() && self.tree.snapshot().upward.is_parent_credulous;
        let direct = (trial.is_some() || is_parent_wrong).then(|| read.outbound.for_origin());
        let outbound = direct.as_ref().unwrap_or(read.outbound);
        let settled_doubt = match why {
            Unheld::Doubted(doubt, _) if !doubt.is_open() => Some(doubt),
            _ => standing.doubt().filter(|doubt| !doubt.is_open()),
        };

        let fetch = self.fetcher.fetch(Read { outbound, ..read }, trial).await?;
        let stored = fetch.kept.is_ok();
        let doubt =
            trial.and_then(Trial::doubt).or(settled_doubt).filter(|_| fetch.divided.is_some());
        let mut answered = Answered::fetched(fetch, why.reason());
        if let Some(doubt) = doubt {
            answered.served.verdict = Verdict::Doubted { doubt, rung: standing.rung(), stored };
        }
        Ok(answered)
    }
}

impl Answered {
    /// `why` is the reason for the miss, unless there is one for not keeping the reply.
    fn fetched(fetch: Fetch<'_>, why: Reason) -> Self {
        let Fetch { response, age, is_vouched, divided, kept, .. } = fetch;
        let verdict = Verdict::Miss { stored: kept.is_ok(), why: kept.err().unwrap_or(why) };
        let bytes = divided.map(|divided| divided.records.region_bytes() as u64);
        Self { served: Served { response, verdict, age, is_vouched }, bytes, weight: 1 }
    }
}
