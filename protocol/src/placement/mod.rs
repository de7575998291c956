//! Decides which cells one router replicates.
//!
//! After He and Karamcheti, section 4. In each round a router gathers the needs of its own clients
//! and its children, replicates the cells that no router further up could serve in time, and
//! reports the rest to its parent.

mod demand;
mod history;
mod link;
mod replicas;
mod rounds;
mod rule;
mod shares;
mod types;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{CellTree, Grid, Hit, Region, Variant};

use self::demand::Demand;
use self::history::History;
pub use self::link::Pacer;
use self::replicas::{Candidate, Replicas};
use self::rounds::Rounds;
use self::rule::Verdict;
pub use self::types::*;

/// A report lists at most this many cells, the hottest.
const MOST_NEEDS: usize = 1024;
/// A link misses the slack narrowly if this much more slack would do.
const NARROW: f64 = 1.2;

/// One router's placement state.
///
/// `S` is whatever the caller needs to fill a cell of a variant: a sample request.
#[derive(Debug)]
pub struct Placement<S> {
    settings: Settings,
    services: BTreeMap<Arc<str>, Demand<S>>,
    rounds: Rounds,
    replicas: Replicas,
    history: History,
}

impl<S> Placement<S> {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            services: BTreeMap::new(),
            rounds: Rounds::new(settings),
            replicas: Replicas::new(settings),
            history: History::default(),
        }
    }

    /// Starts afresh for a service under `policy`, or forgets it.
    pub fn define(&mut self, service: &Arc<str>, policy: Option<Policy>) -> Vec<Action> {
        match policy {
            Some(policy) => {
                self.services.insert(service.clone(), Demand::new(policy, self.settings.epoch))
            }
            None => self.services.remove(service),
        };
        self.replicas.forget(service)
    }

    /// Takes up a copy that was kept from before a restart, if its service is known and there is
    /// room.
    pub fn adopt(
        &mut self,
        key: Key,
        region: Region,
        bytes: u64,
        expires: Duration,
    ) -> Option<CopyId> {
        let policy = self.services.get(&key.service)?.policy;
        self.replicas.adopt(key, region, policy, bytes, expires)
    }

    /// Counts an answered request. `describe` is called until the variant has a sample from this
    /// epoch; it gives none if a fill cannot be made from this request.
    pub fn observe(
        &mut self,
        service: &Arc<str>,
        variant: Variant,
        hit: Hit,
        describe: impl FnOnce() -> (Grid, Option<S>),
    ) {
        let Some(demand) = self.services.get_mut(service) else { return };
        let cell = demand.enclosing(variant, &hit.region);
        self.replicas.count(&Key { service: service.clone(), variant, cell }, &hit);
        demand.record(variant, hit, describe);
    }

    /// The grid in which a variant's requests are counted.
    pub fn grid(&self, service: &str, variant: Variant) -> Option<&Grid> {
        self.services.get(service)?.grid(variant)
    }

    /// Takes in how long one part of answering a request took.
    pub fn time(&mut self, now: Duration, service: &str, timing: Timing) {
        if let Some(demand) = self.services.get_mut(service) {
            demand.link.record(now, timing);
        }
    }

    pub fn handle(&mut self, now: Duration, event: Event) -> Vec<Action> {
        let ends_epoch = matches!(event, Event::Epoch);
        let mut actions = match event {
            Event::Epoch => {
                let mut actions = self.replicas.end_epoch(now);
                actions.extend(self.rounds.epoch(now));
                actions
            }
            Event::Wake => Vec::new(),
            Event::Polled(poll) => {
                poll.declined.iter().for_each(|key| self.history.parent_declined(key));
                self.rounds.polled(now, &poll)
            }
            Event::Reported(child, mut report) => {
                report.needs.truncate(MOST_NEEDS);
                self.rounds.reported(child, report);
                Vec::new()
            }
            Event::ChildJoined(child) => {
                self.rounds.joined(child);
                Vec::new()
            }
            Event::ChildLeft(child) => {
                self.rounds.left(child);
                Vec::new()
            }
            Event::Granted { id, grant } => self.replicas.granted(id, grant),
            Event::Confirmed { id, bytes, expires, pushed } => {
                self.replicas.confirmed(now, id, bytes, expires, pushed)
            }
            Event::Renewed { id, bytes, expires } => self.replicas.renewed(id, bytes, expires),
            Event::Outdated(id) => {
                self.replicas.outdated(id);
                self.replicas.propose_renewals(now);
                Vec::new()
            }
            Event::Failed { id, failure } => {
                if let Failure::TooLarge { fits, .. } = failure
                    && let Some(order) = self.replicas.in_progress().find(|order| order.id == id)
                    && let Some(demand) = self.services.get_mut(&order.key.service)
                {
                    demand.mark_oversized(order.key.variant, order.key.cell, fits);
                }
                self.replicas.failed(now, id, failure)
            }
            Event::Lost(id) => self.replicas.lost(now, id),
        };
        if self.rounds.close(now) {
            let needs = self.decide(now);
            actions.extend(self.rounds.report(needs));
        }
        if ends_epoch {
            self.services.values_mut().for_each(Demand::end_epoch);
        }
        actions.extend(self.replicas.start_next());
        actions
    }

    /// Ends a round: proposes the replicas that belong here, and returns what is left for the
    /// parent.
    fn decide(&mut self, now: Duration) -> Vec<Need> {
        self.services.values_mut().for_each(Demand::fit_cells_to_link);
        self.replicas.drop_candidates();
        self.history.begin_round();
        let mut unsatisfied = Vec::new();
        for (need, own_margin_ms) in self.gather_needs() {
            let Some(demand) = self.services.get(&need.key.service) else { continue };
            if self.replicas.serves(&need.key) {
                continue;
            }
            let is_top = self.settings.root || self.history.is_declined(&need.key);
            let judge = |margin_ms| demand.judge(&Need { margin_ms, ..need.clone() }, is_top);
            let reason = match judge(need.margin_ms) {
                Verdict::Replicate { reason } => reason,
                Verdict::PassUp { margin_ms } => {
                    self.history.passed_up(&need.key);
                    unsatisfied.push(Need { margin_ms, ..need });
                    continue;
                }
                Verdict::NotWorthIt => continue,
            };
            let for_own_clients =
                matches!(own_margin_ms.map(judge), Some(Verdict::Replicate { .. }));
            let narrowly = matches!(judge(need.margin_ms * NARROW), Verdict::PassUp { .. });
            if !self.history.chose(&need.key, for_own_clients, narrowly)
                && demand.policy.rule == Rule::Slack
            {
                continue;
            }
            let is_proposed = demand.locate(&need.key).is_some_and(|(grid, region)| {
                let (key, policy) = (need.key.clone(), demand.policy);
                let candidate =
                    Candidate { key, region, policy, rate: need.rate, bytes: need.bytes, reason };
                self.replicas.propose_gaps(now, candidate, grid)
            });
            // Then a child that left it to this router should hold it, and failing that the parent.
            if !is_proposed {
                self.rounds.declined.push(need.key.clone());
                unsatisfied.push(Need { margin_ms: 0.0, ..need });
            }
        }
        self.rounds.declined.truncate(MOST_NEEDS);
        unsatisfied.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        unsatisfied.truncate(MOST_NEEDS);
        unsatisfied
    }

    /// One need for each cell, with the least margin among this router's clients and children,
    /// and beside it the margin of its own clients.
    fn gather_needs(&self) -> Vec<(Need, Option<f64>)> {
        let own = self.services.iter().flat_map(|(name, demand)| demand.needs(name));
        let mut needs: BTreeMap<_, _> =
            own.map(|need| (need.key.clone(), (need.clone(), Some(need.margin_ms)))).collect();
        for reported in self.rounds.needs() {
            let demand = self.services.get(&reported.key.service);
            for need in demand.map(|demand| demand.translate(reported)).unwrap_or_default() {
                if let Some((merged, _)) = needs.get_mut(&need.key) {
                    merged.margin_ms = merged.margin_ms.min(need.margin_ms);
                    merged.mean_ms = merged.mean_ms.max(need.mean_ms);
                    merged.bytes = merged.bytes.max(need.bytes);
                    merged.rate += need.rate;
                } else {
                    needs.insert(need.key.clone(), (need, None));
                }
            }
        }
        needs.into_values().collect()
    }

    pub fn sample(&self, key: &Key) -> Option<&S> {
        self.services.get(&key.service)?.sample(key.variant)
    }

    /// The replicas being granted or filled.
    pub fn in_progress(&self) -> impl Iterator<Item = &Order> {
        self.replicas.in_progress()
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.iter()
    }

    pub fn trees(&self, service: &str) -> impl Iterator<Item = (Variant, &CellTree)> {
        self.services.get(service).into_iter().flat_map(Demand::trees)
    }

    /// The time that the link to the parent, or at the root the origin, lately added to a request.
    pub fn link_ms(&self, service: &str) -> Option<f64> {
        self.services.get(service)?.link.measured_ms()
    }

    /// The most bytes a second that fills may take of the link to the parent, if they must give
    /// way.
    pub fn fill_rate(&self, service: &str) -> Option<u64> {
        let demand =
            self.services.get(service).filter(|demand| demand.policy.rule == Rule::Slack)?;
        demand.link.fill_rate()
    }
}
