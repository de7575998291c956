//! Answers a declared read: from a peer, from held data, from a neighbour, or from upstream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_protocol::ledger::Answer;
use cellway_protocol::placement::Timing;
use cellway_space::Hit;
use http::StatusCode;

use super::held::{HeldAnswers, Unheld};
use super::merge::Merger;
use super::{Parts, Problem, Served, Verdict, demand};
use crate::clock::millis;
use crate::messages::Channel;
use crate::outbound::Sender;
use crate::reason::Reason;
use crate::service::Read;
use crate::tree::{NextHop, Tree};
use crate::upstream::{Sending, Upstream};

/// How long a large answer waits for memory.
const LONGEST_WAIT_FOR_MEMORY: Duration = Duration::from_secs(10);

pub(super) struct Reads {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    held: Arc<HeldAnswers>,
    merger: Arc<Merger>,
}

/// A reply, with what placement and the ledger should learn from it.
pub(super) struct Answered {
    pub(super) served: Served,
    /// The size of its region's records, if that is known.
    pub(super) bytes: Option<u64>,
    /// How many answers it counts as. Most hits on busy data count as none.
    pub(super) weight: u32,
    /// The size of the reply, without any content coding.
    pub(super) size: u64,
    /// A replica of its region could have given it.
    pub(super) is_saveable: bool,
}

impl Reads {
    pub(super) fn new(parts: &Parts, held: HeldAnswers) -> Self {
        let held = Arc::new(held);
        let merger = Merger::new(parts, held.clone());
        Self { tree: parts.tree.clone(), upstream: parts.upstream.clone(), held, merger }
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
        let Read { service, outbound, .. } = read;
        let started = Instant::now();
        let mut held = self.held.answer(read).await;
        if let Err(Unheld::Crowded(size)) = held {
            held = Box::pin(self.wait_for_memory(read, size)).await?;
        }
        let answered = match held {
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
            Err(why) => {
                let missed = Box::pin(self.miss_while_awaited(read, why)).await;
                missed.inspect_err(|problem| enter_failure(read, problem, started.elapsed()))?
            }
        };
        if answered.weight > 0 {
            self.learn_from(read, &answered, started.elapsed());
        }
        Ok(answered.served)
    }

    fn learn_from(&self, read: Read<'_>, answered: &Answered, waited: Duration) {
        let Read { service, outbound, query } = read;
        let Answered { served, bytes, size, weight, is_saveable } = answered;
        let miss = served.verdict.reason();
        let answer = Answer { region: &query.region, count: *weight, bytes: *size, waited, miss };
        service.accounts().answered(query.variant, answer);

        // A provider's own server can answer what this router could not slice.
        let is_demand = *is_saveable && read.can_be_replicated() || service.grant_url.is_some();
        // A call that was only accepted (202) is answered elsewhere, and must never be replayed.
        if is_demand && served.response.status() == StatusCode::OK {
            let is_client = matches!(outbound.sender, Sender::Client | Sender::Peer);
            let client_ms = is_client.then(|| millis(waited));
            let region = query.region.clone();
            let hit = Hit { region, bytes: *bytes, client_ms, weight: (*weight).into() };
            demand::observe(&self.tree, read, hit);
        }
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

    /// The server gives up a GET whose client has left. It cannot know that a POST is a read.
    async fn miss_while_awaited(&self, read: Read<'_>, why: Unheld) -> Result<Answered, Problem> {
        let is_watched_here = !read.outbound.request.method.is_safe();
        tokio::select! {
            biased;
            answered = self.miss(read, why) => answered,
            () = read.outbound.interims.client_gone(), if is_watched_here => Err(Problem::ClientGone),
        }
    }

    async fn miss(&self, read: Read<'_>, why: Unheld) -> Result<Answered, Problem> {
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
        Ok(self.merger.fetch(read, why).await?)
    }
}

/// A read that failed would have cost a call with no proxy too.
fn enter_failure(Read { service, query, .. }: Read<'_>, problem: &Problem, waited: Duration) {
    let miss = Some(problem.name());
    let answer = Answer { region: &query.region, count: 1, bytes: 0, waited, miss };
    service.accounts().answered(query.variant, answer);
}
