//! Feeds the placement state machine, and carries out what it decides.

mod fetch;
mod fill;
mod hosts;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Query, Service};
use cellway_protocol::placement::{
    Action, CopyId, Event, Key, Placement, Policy, Rule, Settings, Step, Timing,
};
use cellway_replica::Host;
use cellway_space::{Hit, Region};
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use self::fill::{LONGEST_FILL, failure};
use crate::Config;
use crate::catalog::Entry;
use crate::mesh::Up;
use crate::node::Node;
use crate::path::{Outbound, Sender};

/// A variant whose requests are larger is not replicated, which bounds the samples' memory.
const LARGEST_SAMPLE: usize = 64 << 10;
const LONGEST_QUEUEING: Duration = Duration::from_secs(30);
const REMEMBERED_DECISIONS: usize = 32;

pub(crate) struct Placing {
    pub(crate) machine: Mutex<Placement<Arc<Sample>>>,
    /// The copies that stand on replica servers.
    pub(crate) hosts: Mutex<HashMap<CopyId, Host>>,
    /// The latest, oldest first.
    pub(crate) decisions: Mutex<VecDeque<Decision>>,
    fill_ended: Notify,
}

/// A client's request, from which the request for any cell of its variant is made.
pub(crate) struct Sample {
    pub(crate) entry: Arc<Entry>,
    pub(crate) outbound: Outbound,
    pub(crate) query: Query,
}

pub(crate) struct Decision {
    /// The router's uptime then.
    pub(crate) at: Duration,
    pub(crate) key: Key,
    pub(crate) step: Step,
    pub(crate) reason: String,
}

impl Placing {
    pub(crate) fn new(config: &Config, has_disk: bool) -> Self {
        // The rest of the memory holds past answers, and a new copy until the old one goes.
        let budget =
            (config.store_budget() / 4 * 3).max(if has_disk { config.disk_budget } else { 0 });
        Self {
            machine: Mutex::new(Placement::new(Settings {
                epoch: config.epoch,
                budget,
                root: config.is_root(),
                in_step: true,
            })),
            hosts: Mutex::default(),
            decisions: Mutex::default(),
            fill_ended: Notify::new(),
        }
    }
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

impl Node {
    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.config.epoch).await;
            self.store.sweep(self.now());
            let keys = self.keys();
            keys.routers.sweep();
            keys.origins.sweep();
            self.place(Event::Epoch);
        }
    }

    pub(crate) fn place(self: &Arc<Self>, event: Event) {
        let ends_fill = matches!(event, Event::Confirmed { .. } | Event::Failed { .. });
        let is_news = matches!(event, Event::Confirmed { .. } | Event::Renewed { .. });
        let actions = self.placing.machine.lock().handle(self.now(), event);
        if is_news {
            self.save_soon();
        }
        if ends_fill {
            self.placing.fill_ended.notify_waiters();
        }
        self.carry_out(actions);
    }

    /// Starts afresh for a service, or forgets it.
    pub(crate) fn define(self: &Arc<Self>, name: &Arc<str>, service: Option<&Service>) {
        let policy = service.map(|service| placement_policy(service, self.config.store_budget()));
        let actions = self.placing.machine.lock().define(name, policy);
        self.carry_out(actions);
        self.drop_directory(name);
        self.end_polls(name);
        self.forget(Some(name), None);
    }

    /// Drops what this router holds in `region` of `service`; `None` means all.
    pub(crate) fn forget(self: &Arc<Self>, service: Option<&Arc<str>>, region: Option<&Region>) {
        for lost in self.drop_held(service, region) {
            self.place(Event::Lost(lost));
        }
    }

    /// Returns the replicas lost. The HTTP cache knows no regions, so only "all" reaches it.
    pub(crate) fn drop_held(
        &self,
        service: Option<&Arc<str>>,
        region: Option<&Region>,
    ) -> Vec<CopyId> {
        if region.is_none() {
            self.cache.clear(service.map(|name| &**name));
        }
        self.store.invalidate(service, region)
    }

    pub(crate) fn time(&self, service: &Service, timing: Timing) {
        self.placing.machine.lock().time(self.now(), &service.name, timing);
    }

    pub(crate) fn fill_rate(&self, service: &Service) -> Option<u64> {
        self.placing.machine.lock().fill_rate(&service.name)
    }

    /// Counts an answered read in its variant's cell tree.
    pub(crate) fn count_hit(
        &self,
        entry: &Arc<Entry>,
        outbound: &Outbound,
        query: &Query,
        hit: Hit,
    ) {
        let service = &entry.service;
        let describe = || {
            let by_provider = service.grant_url.is_some() && !query.private;
            let replicable =
                (query.can_fill() || by_provider) && outbound.request.body.len() <= LARGEST_SAMPLE;
            let sample = replicable.then(|| {
                let request = service.sample(&outbound.request);
                let outbound = Outbound::own(request, outbound.spelling.clone(), Sender::Fill);
                Arc::new(Sample { entry: entry.clone(), outbound, query: query.clone() })
            });
            (service.grid(query), sample)
        };
        self.placing.machine.lock().observe(&service.name, query.variant, hit, describe);
    }

    /// Waits if a cell that `query` touches is being filled. Says whether it waited.
    pub(crate) async fn wait_for_fill(&self, query: &Query) -> bool {
        let ended = self.placing.fill_ended.notified();
        let is_filling = self.placing.machine.lock().in_progress().any(|order| {
            order.key.variant == query.variant && order.region.overlaps(&query.region)
        });
        is_filling && tokio::time::timeout(LONGEST_QUEUEING, ended).await.is_ok()
    }

    fn carry_out(self: &Arc<Self>, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Poll(poll) => self.links.lock().poll(&poll),
                Action::Report(report) => self.links.lock().send_up(Up::Report(report)),
                Action::WakeAt(time) => {
                    let node = self.clone();
                    self.spawn(async move {
                        tokio::time::sleep(time.saturating_sub(node.now())).await;
                        node.place(Event::Wake);
                    });
                }
                Action::Request(order) => self.begin(order, None),
                Action::Fill(order, grant) => self.begin(order, Some(grant)),
                Action::Release(id) => self.release(id),
                Action::Note { key, step, reason } => {
                    self.note(Decision { at: self.uptime(), key, step, reason })
                }
            }
        }
    }

    fn note(&self, decision: Decision) {
        let Decision { key, step, reason, .. } = &decision;
        let (router, service, cell) = (&self.config.name, &*key.service, key.cell);
        match step {
            Step::Failed => tracing::warn!(router, service, %cell, reason, "replica {step}"),
            Step::Refreshed => tracing::debug!(router, service, %cell, reason, "replica {step}"),
            Step::Placed | Step::Split | Step::Released => {
                tracing::info!(router, service, %cell, reason, "replica {step}")
            }
        }
        let mut decisions = self.placing.decisions.lock();
        if decisions.len() == REMEMBERED_DECISIONS {
            decisions.pop_front();
        }
        decisions.push_back(decision);
    }
}
