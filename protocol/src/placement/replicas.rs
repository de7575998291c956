//! The life of one router's replicas: request, grant, fill, confirm, refresh and release.
//!
//! One order is in progress at a time, unless it is slow and another service waits, and the
//! replicas together never exceed the budget.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Grid, Hit, Region};

use super::shares::{self, Shares};
use super::{Action, CopyId, Failure, Grant, Key, Order, Policy, Replica, Settings, Step};

/// After this many epochs, an order no longer keeps other services waiting.
const LONGEST_TURN: u32 = 3;
const MAX_BACKOFFS: usize = 4096;
/// A failed order waits 2, 4, … epochs, up to 2 to this power.
const LONGEST_BACKOFF: u32 = 6;

#[derive(Debug)]
pub(super) struct Replicas {
    settings: Settings,
    /// No two overlap.
    placed: BTreeMap<Key, Replica>,
    /// The last round's candidates, and refreshes, that have not been started.
    candidates: Vec<Candidate>,
    /// At most one for each service.
    jobs: Vec<Job>,
    backoffs: BTreeMap<Key, Backoff>,
    shares: Shares,
    next_id: CopyId,
}

/// A cell that should be copied when its turn comes.
#[derive(Debug)]
pub(super) struct Candidate {
    pub(super) key: Key,
    pub(super) region: Region,
    pub(super) policy: Policy,
    pub(super) rate: f64,
    pub(super) bytes: u64,
    pub(super) reason: String,
}

#[derive(Debug)]
struct Job {
    order: Order,
    policy: Policy,
    rate: f64,
    /// Its service was redefined or its copy lost before it was confirmed. It still holds the turn
    /// until it ends.
    cancelled: bool,
    epochs: u32,
}

#[derive(Debug)]
struct Backoff {
    failures: u32,
    retry_at: Duration,
}

impl Replicas {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            settings,
            placed: BTreeMap::new(),
            candidates: Vec::new(),
            jobs: Vec::new(),
            backoffs: BTreeMap::new(),
            shares: Shares::default(),
            next_id: 1,
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Replica> {
        self.placed.values()
    }

    pub(super) fn in_progress(&self) -> impl Iterator<Item = &Order> {
        self.jobs.iter().map(|job| &job.order)
    }

    /// Whether a replica of this cell or a larger one is in place or on its way.
    pub(super) fn serves(&self, key: &Key) -> bool {
        let coming = self.in_progress().map(|order| &order.key);
        self.around(key).into_iter().chain(coming).any(|held| held.contains(key))
    }

    /// The replica of this cell or a larger one. No two overlap, so none sorts between it and the
    /// cell.
    fn around(&self, key: &Key) -> Option<&Key> {
        self.placed
            .range(..=key)
            .next_back()
            .map(|(held, _)| held)
            .filter(|held| held.contains(key))
    }

    /// Counts a hit that lies in the cell `within`.
    pub(super) fn count(&mut self, within: &Key, hit: &Hit) {
        let outer = self.around(within).unwrap_or(within).clone();
        for (_, replica) in
            self.placed.range_mut(&outer..).take_while(|(key, _)| outer.contains(key))
        {
            if replica.order.region.overlaps(&hit.region) {
                replica.hits += hit.weight;
                replica.total_hits += hit.weight;
            }
        }
    }

    /// Whether a replica of a smaller cell inside this one is in place or on its way.
    fn is_partly_served(&self, key: &Key) -> bool {
        // The cells inside one sort straight after it.
        let next = self.placed.range((Bound::Excluded(key), Bound::Unbounded)).next();
        let coming = self.in_progress().map(|order| &order.key);
        next.map(|(placed, _)| placed)
            .into_iter()
            .chain(coming)
            .any(|held| key != held && key.contains(held))
    }

    /// Proposes the parts of a cell that are not served yet, so that nothing is fetched twice.
    /// Says whether all of them can be had.
    pub(super) fn propose_gaps(
        &mut self,
        now: Duration,
        candidate: Candidate,
        grid: &Grid,
    ) -> bool {
        if !self.is_partly_served(&candidate.key) {
            return self.serves(&candidate.key) || self.propose(now, candidate);
        }
        let parts: Vec<_> = grid
            .children(candidate.key.cell, &candidate.region)
            .filter(|(_, region)| !region.is_empty())
            .collect();
        let rate = candidate.rate / parts.len() as f64;
        let bytes = candidate.bytes / parts.len().max(1) as u64;
        let mut possible = true;
        for (cell, region) in parts {
            let key = Key { cell, ..candidate.key.clone() };
            let reason = candidate.reason.clone();
            possible &= self.propose_gaps(
                now,
                Candidate { key, region, rate, bytes, reason, ..candidate },
                grid,
            );
        }
        possible
    }

    /// Queues a fill, unless the cell failed lately or the budget cannot hold it.
    fn propose(&mut self, now: Duration, candidate: Candidate) -> bool {
        let waiting =
            self.backoffs.get(&candidate.key).is_some_and(|backoff| backoff.retry_at > now);
        let possible = !waiting
            && self.displaced_by(&candidate.key, candidate.rate, candidate.bytes).is_some();
        if possible {
            self.candidates.push(candidate);
        }
        possible
    }

    /// Forgets the candidates for new replicas; each round makes its own.
    pub(super) fn drop_candidates(&mut self) {
        self.candidates.retain(|candidate| self.placed.contains_key(&candidate.key));
    }

    /// Ramps idle replicas down, and queues a refresh for those that will soon expire.
    pub(super) fn end_epoch(&mut self, now: Duration) -> Vec<Action> {
        let epoch = self.settings.epoch;
        let memory = epoch * (2 << LONGEST_BACKOFF);
        self.candidates.retain(|candidate| !self.placed.contains_key(&candidate.key));
        self.backoffs.retain(|_, backoff| backoff.retry_at + memory > now);
        for replica in self.placed.values_mut() {
            replica.end_epoch(epoch);
        }
        let mut actions = self.release("no longer in use", |replica| replica.level <= 0.0);
        actions.extend(self.release("expired", |replica| replica.expires <= now));

        self.shares.end_epoch();
        self.jobs.iter_mut().for_each(|job| job.epochs += 1);
        self.propose_renewals(now);
        actions
    }

    pub(super) fn propose_renewals(&mut self, now: Duration) {
        let due = self.placed.iter().filter(|&(key, replica)| {
            let lead = (replica.policy.ttl / 5).max(self.settings.epoch * 2);
            (replica.outdated || !replica.pushed && replica.expires <= now + lead)
                && self.in_progress().all(|order| order.key != *key)
                && self.candidates.iter().all(|candidate| candidate.key != *key)
        });
        for candidate in due.map(|(_, replica)| replica.renewal()).collect::<Vec<_>>() {
            self.propose(now, candidate);
        }
    }

    pub(super) fn outdated(&mut self, id: CopyId) {
        if let Some(replica) = self.placed.values_mut().find(|replica| replica.order.id == id) {
            replica.outdated = true;
        }
    }

    pub(super) fn renewed(
        &mut self,
        id: CopyId,
        bytes: Option<u64>,
        expires: Duration,
    ) -> Vec<Action> {
        let Some(replica) = self.placed.values_mut().find(|replica| replica.order.id == id) else {
            return vec![Action::Release(id)];
        };
        replica.bytes = bytes.unwrap_or(replica.bytes);
        replica.expires = expires;
        replica.outdated = false;
        let key = replica.order.key.clone();
        let reason = "the root pushed a refresh".to_owned();
        vec![Action::Note { key, step: Step::Refreshed, reason }]
    }

    pub(super) fn adopt(
        &mut self,
        key: Key,
        region: Region,
        policy: Policy,
        bytes: u64,
        expires: Duration,
    ) -> Option<CopyId> {
        let overlaps = self.serves(&key) || self.is_partly_served(&key);
        self.displaced_by(&key, 0.0, bytes).filter(|old| old.is_empty() && !overlaps)?;
        let id = self.next_id;
        self.next_id += 1;
        let order =
            Order { id, key: key.clone(), region, reason: "kept from before a restart".into() };
        self.placed.insert(key, Replica::new(order, policy, bytes, expires));
        Some(id)
    }

    /// If it is time, starts the hottest candidate of the service that has lately filled least.
    pub(super) fn start_next(&mut self) -> Option<Action> {
        while self.jobs.iter().all(|job| job.epochs >= LONGEST_TURN) {
            let is_idle = |candidate: &Candidate| {
                self.in_progress().all(|order| order.key.service != candidate.key.service)
            };
            let filled = |candidate: &Candidate| self.shares.filled(&candidate.key.service);
            let by_rate = |(_, a): &(usize, &Candidate), (_, b): &(usize, &Candidate)| {
                filled(b).cmp(&filled(a)).then(a.rate.total_cmp(&b.rate))
            };
            let (hottest, _) = self
                .candidates
                .iter()
                .enumerate()
                .filter(|(_, candidate)| is_idle(candidate))
                .max_by(by_rate)?;
            let Candidate { key, region, policy, rate, bytes, reason } =
                self.candidates.swap_remove(hottest);
            let overlaps = self.serves(&key) || self.is_partly_served(&key);
            let needless = overlaps && !self.placed.contains_key(&key);
            if needless || self.displaced_by(&key, rate, bytes).is_none() {
                continue;
            }
            let order = Order { id: self.next_id, key, region, reason };
            self.next_id += 1;
            self.jobs.push(Job { order: order.clone(), policy, rate, cancelled: false, epochs: 0 });
            return Some(Action::Request(order));
        }
        None
    }

    pub(super) fn granted(&mut self, id: CopyId, grant: Grant) -> Vec<Action> {
        self.jobs.retain(|job| job.order.id != id || !job.cancelled);
        let order = self.in_progress().find(|order| order.id == id);
        order.map(|order| Action::Fill(order.clone(), grant)).into_iter().collect()
    }

    pub(super) fn confirmed(
        &mut self,
        now: Duration,
        id: CopyId,
        bytes: u64,
        expires: Duration,
        pushed: bool,
    ) -> Vec<Action> {
        let job = self.end_job(id).filter(|job| !job.cancelled);
        let Some(Job { order, policy, rate, .. }) = job else { return vec![Action::Release(id)] };
        let key = order.key.clone();
        let Some(displaced) = self.displaced_by(&key, rate, bytes) else {
            let reason = format!("its {bytes} bytes do not fit the budget");
            self.back_off(now, &key);
            return vec![Action::Release(id), Action::Note { key, step: Step::Failed, reason }];
        };

        self.shares.count_fill(&key.service, bytes);
        let mut replica = Replica { rate, pushed, ..Replica::new(order, policy, bytes, expires) };
        let mut actions = Vec::new();
        let mut step = Step::Placed;
        if let Some(old) = self.placed.remove(&key) {
            replica.rate = old.rate;
            replica.level = old.level;
            replica.hits = old.hits;
            actions.push(Action::Release(old.order.id));
            step = Step::Refreshed;
            self.backoffs.remove(&key);
        }
        actions.extend(
            self.release("a hotter cell needs its room", |old| displaced.contains(&old.order.id)),
        );
        actions.push(Action::Note { key: key.clone(), step, reason: replica.order.reason.clone() });
        self.placed.insert(key, replica);
        actions
    }

    pub(super) fn failed(&mut self, now: Duration, id: CopyId, failure: Failure) -> Vec<Action> {
        let Some(job) = self.end_job(id) else { return Vec::new() };
        let key = job.order.key;
        let (step, reason) = match failure {
            Failure::TooLarge { reason, .. } => (Step::Split, reason),
            Failure::Overtaken => (Step::Failed, "invalidated during the fill".into()),
            Failure::Other(reason) => (Step::Failed, reason),
        };
        self.back_off(now, &key);
        vec![Action::Note { key, step, reason }]
    }

    pub(super) fn lost(&mut self, now: Duration, id: CopyId) -> Vec<Action> {
        if let Some(job) = self.jobs.iter_mut().find(|job| job.order.id == id) {
            job.cancelled = true;
        }
        // Where writes come faster than reads, a replica never pays for its fill.
        let unpaid = self.iter().find(|old| old.order.id == id && old.total_hits < old.policy.hot);
        if let Some(key) = unpaid.map(|old| old.order.key.clone()) {
            self.back_off(now, &key);
        }
        self.release("invalidated or lost", |replica| replica.order.id == id)
    }

    pub(super) fn forget(&mut self, service: &Arc<str>) -> Vec<Action> {
        self.candidates.retain(|candidate| candidate.key.service != *service);
        self.backoffs.retain(|key, _| key.service != *service);
        if let Some(job) = self.jobs.iter_mut().find(|job| job.order.key.service == *service) {
            job.cancelled = true;
        }
        self.release("its service changed", |replica| replica.order.key.service == *service)
    }

    fn end_job(&mut self, id: CopyId) -> Option<Job> {
        self.jobs.extract_if(.., |job| job.order.id == id).next()
    }

    fn back_off(&mut self, now: Duration, key: &Key) {
        let failures = self.backoffs.remove(key).map_or(1, |backoff| backoff.failures + 1);
        if self.backoffs.len() >= MAX_BACKOFFS {
            self.backoffs.pop_first();
        }
        let retry_at = now + self.settings.epoch * (1 << failures.min(LONGEST_BACKOFF));
        self.backoffs.insert(key.clone(), Backoff { failures, retry_at });
    }

    fn release(&mut self, reason: &str, is_over: impl Fn(&Replica) -> bool) -> Vec<Action> {
        let released = self.placed.extract_if(.., |_, replica| is_over(replica));
        let actions = released.flat_map(|(key, replica)| {
            self.candidates.retain(|candidate| candidate.key != key);
            let note = Action::Note { key, step: Step::Released, reason: reason.to_owned() };
            [Action::Release(replica.order.id), note]
        });
        actions.collect()
    }

    /// The colder replicas that would have to go for this cell to fit; `None` if it cannot.
    fn displaced_by(&self, key: &Key, rate: f64, bytes: u64) -> Option<Vec<CopyId>> {
        let others = self.iter().filter(|old| old.order.key != *key).collect();
        shares::displaced(others, &key.service, rate, bytes, self.settings.budget)
    }
}

impl Replica {
    pub(super) fn new(order: Order, policy: Policy, bytes: u64, expires: Duration) -> Self {
        Self {
            order,
            bytes,
            expires,
            rate: 0.0,
            level: f64::from(policy.ramp_epochs),
            hits: 0.0,
            total_hits: 0.0,
            pushed: true,
            outdated: false,
            policy,
        }
    }

    /// The level falls by one each epoch and rises with each hit. It holds steady at half the
    /// rate that makes a cell hot, so a lull does not cost a replica.
    fn end_epoch(&mut self, epoch: Duration) {
        let decay = self.policy.tree.decay;
        let hits = std::mem::take(&mut self.hits);
        let steady_hits = self.policy.hot * (1.0 - decay) / 2.0;
        self.level = (self.level - 1.0 + hits / steady_hits).min(self.policy.ramp_epochs.into());
        self.rate = self.rate * decay + self.policy.rate(hits, epoch);
    }

    fn renewal(&self) -> Candidate {
        Candidate {
            key: self.order.key.clone(),
            region: self.order.region.clone(),
            policy: self.policy,
            rate: self.rate,
            bytes: self.bytes,
            reason: "still in use and about to expire".into(),
        }
    }
}
