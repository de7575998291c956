//! Feeds the placement state machine, and carries out what it decides.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Service;
use cellway_protocol::directory::Range;
use cellway_protocol::placement::{
    Action, CopyId, Event, Grant, Key, Order, Placement, Policy, Poll, Report, Rule, Settings,
    Step, Timing,
};
use cellway_space::CellId;
use tokio::sync::mpsc;

use super::Parts;
use crate::disk::Listed;
use crate::fetcher::Fetcher;
use crate::filler::Filler;
use crate::replica_servers::ReplicaServers;
use crate::service::{Read, Sample};
use crate::status::DecisionStatus;
use crate::tree::{self, Observation, Tree};

const REMEMBERED_DECISIONS: usize = 32;

pub(super) struct Placing {
    tree: Arc<Tree>,
    filler: Arc<Filler>,
    fetcher: Arc<Fetcher>,
    servers: Arc<ReplicaServers>,
    machine: Placement<Arc<Sample>>,
    observations: mpsc::Receiver<Observation>,
    /// The services whose fills are paced, or whose link has been timed since the last tick.
    maybe_paced: HashSet<Arc<str>>,
    /// The latest decisions, oldest first.
    decisions: VecDeque<Decision>,
}

/// What placement has to say to other routers.
pub(super) enum ForLinks {
    Poll(Poll),
    Report(Report),
}

struct Decision {
    /// The router's uptime when it was made.
    at: Duration,
    key: Key,
    step: Step,
    reason: String,
}

/// How a router with `budget` bytes places the replicas of `service`.
pub fn placement_policy(service: &Service, budget: u64) -> Policy {
    let settings = service.placement;
    let mut tree = settings.tree;
    tree.max_cell_bytes = tree.max_cell_bytes.min(budget / 8);
    let defaults = Policy::new(service.target_latency, service.ttl);
    Policy {
        rule: if settings.printed_rule { Rule::Printed } else { Rule::Slack },
        hot: settings.hot,
        ramp_epochs: settings.ramp_epochs.unwrap_or(defaults.ramp_epochs),
        tree,
        ..defaults
    }
}

impl Placing {
    pub(super) fn new(parts: &Parts, observations: mpsc::Receiver<Observation>) -> Self {
        let config = parts.tree.config();
        // The rest of the memory holds past answers, and a new copy until the old one goes.
        let in_memory = config.store_budget() / 4 * 3;
        let on_disk = if parts.disk.is_some() { config.disk_budget } else { 0 };
        let budget = in_memory.max(on_disk);
        let settings =
            Settings { epoch: config.epoch, budget, root: config.is_root(), in_step: true };
        Self {
            tree: parts.tree.clone(),
            filler: parts.filler.clone(),
            fetcher: parts.fetcher.clone(),
            servers: parts.servers.clone(),
            machine: Placement::new(settings),
            observations,
            maybe_paced: HashSet::new(),
            decisions: VecDeque::new(),
        }
    }

    /// The machine, once it has counted all that has been answered so far.
    pub(super) fn up_to_date(&mut self) -> &Placement<Arc<Sample>> {
        self.take_observations();
        &self.machine
    }

    pub(super) fn take_observations(&mut self) {
        // More may keep coming, and they must not hold up the events.
        for _ in 0..self.observations.len() {
            let Ok(observation) = self.observations.try_recv() else { break };
            self.observe(observation);
        }
    }

    /// Starts afresh for a service, or forgets it.
    pub(super) fn define(&mut self, name: &Arc<str>, service: Option<&Service>) {
        self.take_observations();
        let budget = self.tree.config().store_budget();
        let actions = self.machine.define(name, service.map(|it| placement_policy(it, budget)));
        // Forgetting only releases replicas, which takes no word to another router.
        self.carry_out(actions);
    }

    pub(super) fn adopt(&mut self, Listed { key, region, summary, .. }: &Listed) -> Option<CopyId> {
        self.machine.adopt(key.clone(), region.clone(), summary.bytes, summary.expires)
    }

    pub(super) fn handle(&mut self, event: Event) -> Vec<ForLinks> {
        self.take_observations();
        if matches!(event, Event::Confirmed { .. } | Event::Renewed { .. }) {
            self.tree.save_soon();
        }
        let actions = self.machine.handle(self.tree.now(), event);
        self.tree.publish_fills(self.machine.in_progress());
        self.carry_out(actions)
    }

    /// Tells each service how fast fills may come, for the requests that go to the parent.
    pub(super) fn publish_fill_rates(&mut self) {
        self.maybe_paced.retain(|name| {
            let rate = self.machine.fill_rate(name);
            self.tree.service(name).inspect(|service| service.set_fill_rate(rate)).ok();
            rate.is_some()
        });
    }

    /// Fetches a new zone of the range directory, for the variant that is hottest here.
    pub(super) fn warm_up(&mut self, service: Arc<str>, range: &Range) -> Option<()> {
        let heats = self
            .machine
            .trees(&service)
            .map(|(variant, tree)| (variant, tree.leaves().map(|leaf| leaf.heat).sum::<f64>()));
        let (variant, _) = heats.max_by(|a, b| a.1.total_cmp(&b.1))?;
        let sample = self.machine.sample(&Key { service, variant, cell: CellId::ROOT })?.clone();
        let region = sample.service.space.at_shares(&range.0);
        let (request, query) =
            sample.service.request_for(&sample.outbound.request, &region, 0).ok()?;
        let fetcher = self.fetcher.clone();
        self.tree.tasks().spawn(async move {
            let outbound = &sample.outbound.with_request(request);
            _ = fetcher
                .fetch(Read { service: &sample.service, outbound, query: &query }, None)
                .await;
        });
        Some(())
    }

    pub(super) fn decisions(&self) -> Vec<DecisionStatus> {
        let region = |key: &Key| {
            let sample = self.machine.sample(key)?;
            let cell = sample.service.grid(&sample.query).region(key.cell)?;
            Some(sample.service.space.describe(&sample.narrow(&cell)))
        };
        let describe = |Decision { at, key, step, reason }: &Decision| DecisionStatus {
            at_s: at.as_secs_f64(),
            service: key.service.to_string(),
            cell: key.cell.to_string(),
            region: region(key),
            step: step.to_string(),
            reason: reason.clone(),
        };
        self.decisions.iter().map(describe).collect()
    }

    fn observe(&mut self, observation: Observation) {
        match observation {
            Observation::Timed { service, at, timing } => {
                self.machine.time(at, &service, timing);
                if !matches!(timing, Timing::Local(_)) {
                    self.maybe_paced.insert(service);
                }
            }
            Observation::Answered { service, variant, hit, description } => {
                let known = || Some((self.machine.grid(&service, variant)?.clone(), None));
                if let Some(description) = description.or_else(known) {
                    self.machine.observe(&service, variant, hit, || description);
                }
            }
        }
    }

    fn carry_out(&mut self, actions: Vec<Action>) -> Vec<ForLinks> {
        let mut messages = Vec::new();
        for action in actions {
            match action {
                Action::Poll(poll) => messages.push(ForLinks::Poll(poll)),
                Action::Report(report) => messages.push(ForLinks::Report(report)),
                Action::WakeAt(time) => {
                    let tree = self.tree.clone();
                    self.tree.tasks().spawn(async move {
                        tokio::time::sleep(time.saturating_sub(tree.now())).await;
                        tree.inbox().send(tree::Event::Placement(Event::Wake)).await;
                    });
                }
                Action::Request(order) => self.begin(order, None),
                Action::Fill(order, grant) => self.begin(order, Some(grant)),
                Action::Release(id) => self.servers.release(id),
                Action::Note { key, step, reason } => self.note(key, step, reason),
            }
        }
        messages
    }

    fn begin(&mut self, order: Order, grant: Option<Grant>) {
        self.publish_fill_rates();
        let sample = self.machine.sample(&order.key).cloned();
        self.filler.begin(order, sample, grant);
    }

    fn note(&mut self, key: Key, step: Step, reason: String) {
        let router = &self.tree.config().name;
        let service = &*key.service;
        let cell = key.cell;
        match step {
            Step::Failed => tracing::warn!(router, service, %cell, reason, "replica {step}"),
            Step::Refreshed => tracing::debug!(router, service, %cell, reason, "replica {step}"),
            Step::Placed | Step::Split | Step::Released => {
                tracing::info!(router, service, %cell, reason, "replica {step}");
            }
        }
        if self.decisions.len() == REMEMBERED_DECISIONS {
            self.decisions.pop_front();
        }
        let at = self.tree.context().clock().uptime();
        self.decisions.push_back(Decision { at, key, step, reason });
    }
}
