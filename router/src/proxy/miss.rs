//! Fetches what held data cannot answer: from a neighbour, as a wider cell, in parts, or as it is.

use std::sync::Arc;

use cellway_http::SendError;
use cellway_mapping::Unanswerable;
use cellway_replica::Miss;
use cellway_space::Region;
use futures_util::future::join;

use super::held::{HeldAnswers, Unheld};
use super::partial::{self, Completion};
use super::read::Answered;
use super::timeline::Timeline;
use super::{Parts, Served, Verdict};
use crate::buyer::{Buyer, Purchase};
use crate::dividing::Divided;
use crate::fetcher::{Fetch, Fetcher};
use crate::proving::Trial;
use crate::reason::Reason;
use crate::service::Read;
use crate::tree::Tree;

pub(super) struct Misses {
    tree: Arc<Tree>,
    fetcher: Arc<Fetcher>,
    buyer: Arc<Buyer>,
    held: Arc<HeldAnswers>,
}

impl Misses {
    pub(super) fn new(parts: &Parts, held: Arc<HeldAnswers>) -> Self {
        let Parts { tree, fetcher, prover, .. } = parts;
        let buyer = Buyer::new(tree.clone(), fetcher.clone(), prover.clone());
        Self { tree: tree.clone(), fetcher: fetcher.clone(), buyer, held }
    }

    pub(super) async fn fetch(&self, read: Read<'_>, why: Unheld) -> Result<Answered, SendError> {
        let trial = match why {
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
            return self.fetch_gap(read, why).await;
        }
        let mut answered = self.fetch_whole(read, why, trial).await?;
        answered.is_saveable &= !matches!(
            why,
            Unheld::Store(Miss::Unanswerable(Unanswerable::OnTheEdge | Unanswerable::CannotMerge))
        );
        Ok(answered)
    }

    /// Some or all of the read's region is not held.
    async fn fetch_gap(&self, read: Read<'_>, why: Unheld) -> Result<Answered, SendError> {
        let gaps = partial::plan(&self.tree, read);
        let purchase = self.buyer.consider(read, gaps.as_deref().ok());
        let answered = match purchase {
            Some(purchase) if purchase.is_proved() => return self.widen(read, why, purchase).await,
            Some(purchase) => {
                join(self.rent(read, why, gaps), self.buyer.buy_behind(read, purchase)).await.0?
            }
            None => self.rent(read, why, gaps).await?,
        };
        if let Some(bytes) = answered.bytes.filter(|_| answered.is_saveable && read.is_settled()) {
            let mut ledger = read.service.accounts().ledger();
            ledger.rented(self.tree.now(), read.query.variant, &read.query.region, bytes);
        }
        Ok(answered)
    }

    /// Fetches no more than the read needs.
    async fn rent(
        &self,
        read: Read<'_>,
        why: Unheld,
        gaps: Result<Vec<Region>, Completion>,
    ) -> Result<Answered, SendError> {
        let completion = match gaps {
            Err(Completion::Impossible) if let Some(timeline) = Timeline::of(read.query) => {
                return self.fetch_cold(read, why, &timeline).await;
            }
            Ok(gaps) => {
                partial::complete(&self.tree, &self.fetcher, &self.held, read, gaps).await?
            }
            Err(given_up) => given_up,
        };
        self.finish(read, why, completion).await
    }

    /// Fetches all of a series: in one call, or in several at once where that has been faster.
    async fn fetch_cold(
        &self,
        read: Read<'_>,
        why: Unheld,
        timeline: &Timeline<'_>,
    ) -> Result<Answered, SendError> {
        let started = self.tree.now();
        let parts = partial::split(&self.tree, read, timeline);
        let was_split = parts.is_some();
        let completion = match parts {
            Some(parts) => {
                partial::complete(&self.tree, &self.fetcher, &self.held, read, parts).await?
            }
            None => Completion::Impossible,
        };
        let mut answered = self.finish(read, why, completion).await?;
        if matches!(answered.served.verdict, Verdict::Partial) {
            answered.served.verdict = Verdict::Split;
        }
        if answered.bytes.is_some() {
            let took = self.tree.now() - started;
            read.service.accounts().ledger().timed(
                read.query.variant,
                &timeline.window,
                took,
                was_split,
            );
        }
        Ok(answered)
    }

    /// Sends the read itself, unless its parts have answered it.
    async fn finish(
        &self,
        read: Read<'_>,
        why: Unheld,
        completion: Completion,
    ) -> Result<Answered, SendError> {
        match completion {
            Completion::Answered(answered) => Ok(*answered),
            Completion::Doubted(trial) => self.fetch_whole(read, why, Some(trial)).await,
            Completion::Impossible => self.fetch_whole(read, why, None).await,
        }
    }

    /// Fetches a cell in place of the read. If that does not answer it, the read is sent after all.
    async fn widen(
        &self,
        read: Read<'_>,
        why: Unheld,
        purchase: Purchase,
    ) -> Result<Answered, SendError> {
        let cell = match self.buyer.buy_in_time(read, purchase).await {
            Ok(Some(cell)) => cell,
            // Asking again would only wait as long again.
            Err(error @ SendError::Busy { .. }) => return Err(error),
            Ok(None) | Err(_) => return self.fetch_whole(read, why, None).await,
        };
        let parts = std::slice::from_ref(&cell);
        if let Some(answered) =
            partial::assemble(&self.tree, &self.held, read, parts, Verdict::Widened)
        {
            return Ok(answered);
        }
        // The cell may have turned out larger than any that has been proved.
        join(self.fetch_whole(read, why, None), self.buyer.prove(read, cell)).await.0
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
        let Fetch { response, age, is_vouched, divided, kept, size, .. } = fetch;
        let is_saveable = match (&divided, &kept) {
            (Some(Divided { records, .. }), _) => {
                !records.has_record_on_the_edge() && !records.is_undivided()
            }
            (None, Err(Reason::Unkept(why))) => why.depends_on_size(),
            (None, _) => true,
        };
        let stored = kept.is_ok();
        let is_from_nearby = matches!(why, Reason::Neighbour | Reason::Directory);
        let unkept = kept.err().filter(|it| !(is_from_nearby && matches!(it, Reason::NotVouched)));
        let verdict = Verdict::Miss { stored, why: unkept.unwrap_or(why) };
        let bytes = divided.map(|divided| divided.records.region_bytes() as u64);
        let served = Served { response, verdict, age, is_vouched };
        Self { served, bytes, size, weight: 1, is_saveable }
    }
}
