//! Decides which cells one router replicates.
//!
//! After He and Karamcheti, section 4. Each epoch a router gathers the needs of its own clients
//! and its children, replicates the cells that no router further up could serve in time, and
//! reports the rest to its parent. Silence means satisfied.

mod demand;
mod replicas;
mod rule;
mod types;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{CellTree, Grid, Hit, Variant};

use self::demand::Demand;
use self::replicas::{Replicas, Wish};
use self::rule::Verdict;
pub use self::types::*;
use crate::ChildId;

/// A report lists at most this many cells, the hottest.
const MOST_NEEDS: usize = 1024;

/// One router's placement state.
///
/// `S` is whatever the caller needs to fill a cell of a variant: a sample request.
#[derive(Debug)]
pub struct Placement<S> {
    settings: Settings,
    services: BTreeMap<Arc<str>, Demand<S>>,
    reports: BTreeMap<ChildId, Report>,
    replicas: Replicas,
    /// Whether the parent believes this router to be unsatisfied.
    reported: bool,
}

#[derive(Debug)]
struct Report {
    needs: Vec<Need>,
    expires: Duration,
}

impl<S> Placement<S> {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            services: BTreeMap::new(),
            reports: BTreeMap::new(),
            replicas: Replicas::new(settings),
            reported: false,
        }
    }

    /// Starts afresh for a service under `policy`, or forgets it.
    pub fn define(&mut self, service: &Arc<str>, policy: Option<Policy>) -> Vec<Action> {
        match policy {
            Some(policy) => self.services.insert(service.clone(), Demand::new(policy)),
            None => self.services.remove(service),
        };
        self.replicas.forget(service)
    }

    /// Counts an answered request. `describe` is called for a variant not seen before; it gives
    /// no sample if the variant cannot be replicated.
    pub fn observe(
        &mut self,
        service: &Arc<str>,
        variant: Variant,
        hit: Hit,
        describe: impl FnOnce() -> (Grid, Option<S>),
    ) {
        let Some(demand) = self.services.get_mut(service) else { return };
        self.replicas.count(service, variant, &hit.region);
        demand.record(variant, hit, describe);
    }

    /// Takes in how long one part of answering a request took.
    pub fn time(&mut self, service: &str, timing: Timing) {
        if let Some(demand) = self.services.get_mut(service) {
            demand.times.record(timing);
        }
    }

    pub fn handle(&mut self, now: Duration, event: Event) -> Vec<Action> {
        let mut actions = match event {
            Event::Epoch => self.end_epoch(now),
            Event::Reported { child, mut needs, lifetime } => {
                needs.truncate(MOST_NEEDS);
                self.reports.insert(child, Report { needs, expires: now.saturating_add(lifetime) });
                Vec::new()
            }
            Event::ChildLeft(child) => {
                self.reports.remove(&child);
                Vec::new()
            }
            Event::Granted { id, grant } => self.replicas.granted(id, grant),
            Event::Confirmed { id, bytes, expires } => {
                self.replicas.confirmed(now, id, bytes, expires)
            }
            Event::Failed { id, failure } => {
                if failure == Failure::TooLarge
                    && let Some(order) = self.replicas.in_progress().filter(|order| order.id == id)
                    && let Some(demand) = self.services.get_mut(&order.key.service)
                {
                    demand.mark_oversized(order.key.variant, order.key.cell);
                }
                self.replicas.failed(now, id, failure)
            }
            Event::Lost(id) => self.replicas.lost(id),
        };
        actions.extend(self.replicas.start_next());
        actions
    }

    fn end_epoch(&mut self, now: Duration) -> Vec<Action> {
        self.reports.retain(|_, report| report.expires > now);
        let mut actions = self.replicas.end_epoch(now);
        let mut unsatisfied = Vec::new();
        for need in self.gather_needs() {
            unsatisfied.extend(self.decide(now, need));
        }
        self.services.values_mut().for_each(Demand::decay);

        if !self.settings.root && (self.reported || !unsatisfied.is_empty()) {
            self.reported = !unsatisfied.is_empty();
            unsatisfied.sort_by(|a, b| b.rate.total_cmp(&a.rate));
            unsatisfied.truncate(MOST_NEEDS);
            // A report outlives one lost successor, and no more.
            let lifetime = self.settings.epoch.mul_f64(2.5);
            actions.push(Action::Report { needs: unsatisfied, lifetime });
        }
        actions
    }

    /// One need for each cell, with the least margin among this router's clients and children.
    fn gather_needs(&self) -> Vec<Need> {
        let epoch = self.settings.epoch;
        let own = self.services.iter().flat_map(|(name, demand)| demand.needs(name, epoch));
        let reported = self.reports.values().flat_map(|report| &report.needs).flat_map(|need| {
            let demand = self.services.get(&need.key.service);
            demand.map(|demand| demand.translate(need, epoch)).unwrap_or_default()
        });
        let mut needs = BTreeMap::<Key, Need>::new();
        for need in own.chain(reported) {
            if let Some(merged) = needs.get_mut(&need.key) {
                merged.margin_ms = merged.margin_ms.min(need.margin_ms);
                merged.rate += need.rate;
                merged.bytes = merged.bytes.max(need.bytes);
            } else {
                needs.insert(need.key.clone(), need);
            }
        }
        needs.into_values().collect()
    }

    /// Meets the need here, or returns what to ask of the parent.
    fn decide(&mut self, now: Duration, need: Need) -> Option<Need> {
        if self.replicas.serves(&need.key) {
            return None;
        }
        let demand = self.services.get(&need.key.service)?;
        let (rule, link_ms) = (demand.policy.rule, demand.times.link_ms());
        let reason = match rule.judge(need.margin_ms, link_ms, self.settings.root) {
            Verdict::PassUp { margin_ms } => return Some(Need { margin_ms, ..need }),
            Verdict::Replicate { reason } => reason,
        };
        let wished = demand.region(&need.key).is_some_and(|region| {
            let (key, policy) = (need.key.clone(), demand.policy);
            self.replicas
                .wish(now, Wish { key, region, policy, rate: need.rate, bytes: need.bytes, reason })
        });
        // If it cannot be held here, the parent is the next best place.
        (!wished).then_some(Need { margin_ms: 0.0, ..need })
    }

    pub fn sample(&self, key: &Key) -> Option<&S> {
        self.services.get(&key.service)?.sample(key.variant)
    }

    /// The replica being granted or filled, if any.
    pub fn in_progress(&self) -> Option<&Order> {
        self.replicas.in_progress()
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.iter()
    }

    pub fn trees(&self, service: &str) -> impl Iterator<Item = (Variant, &CellTree)> {
        self.services.get(service).into_iter().flat_map(Demand::trees)
    }

    /// The estimated time that the link to the parent, or at the root the origin, adds to a request.
    pub fn link_ms(&self, service: &str) -> Option<f64> {
        self.services.get(service)?.times.link_ms()
    }
}
