//! What a run measures.

use std::collections::VecDeque;
use std::time::Duration;

use cellway_protocol::placement::{CopyId, Order};
use cellway_space::cover;
use serde::{Deserialize, Serialize};

use super::{Scenario, millis, square};

pub(super) const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// A client's latency is the mean of this many requests, as in the paper.
const WINDOW: usize = 20;
/// A run counts as settled only if it stayed so for this last share of its time.
const STEADY_SHARE: f64 = 0.1;

#[derive(Debug, Default)]
pub struct Outcome {
    /// From when on every client's 20-request mean stayed under the target.
    pub settled: Option<Duration>,
    pub replicas: Vec<Placed>,
    pub samples: Vec<Sample>,
    pub requests: u64,
    pub origin_requests: u64,
    /// The worst 20-request mean that any client saw.
    pub peak_ms: f64,
    /// The most placement messages from one of the root's epochs to the next: in all, and on one
    /// link.
    pub most_messages: u64,
    pub most_messages_on_a_link: u64,
    /// The most cells in one report.
    pub largest_report: usize,
}

#[derive(Debug)]
pub struct Placed {
    pub router: usize,
    pub order: Order,
    pub bytes: u64,
    pub from: Duration,
    pub until: Option<Duration>,
    /// While it stood, all clients that could have used it came to have the same data nearer or as
    /// near.
    pub redundant: bool,
}

/// A moment of a run. `origin-demo load --json` prints the same.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub second: f64,
    /// For each site, the highest 20-request mean among its clients.
    pub worst_ms: Vec<f64>,
}

pub(super) struct Recorder<'a> {
    scenario: &'a Scenario,
    clients: Vec<Client>,
    /// When a client last came under the target.
    last_recovery: Duration,
    /// This round's messages, by link.
    messages: Vec<u64>,
    outcome: Outcome,
}

#[derive(Clone, Default)]
struct Client {
    site: usize,
    latest_ms: VecDeque<f64>,
    mean_ms: f64,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(scenario: &'a Scenario) -> Self {
        let sites = scenario.sites.iter().enumerate();
        let clients = sites
            .flat_map(|(site, about)| vec![Client { site, ..Client::default() }; about.clients])
            .collect();
        Self {
            scenario,
            clients,
            last_recovery: Duration::ZERO,
            messages: vec![0; scenario.sites.len()],
            outcome: Outcome::default(),
        }
    }

    pub(super) fn answered(&mut self, now: Duration, client: usize, took: Duration) {
        let client = &mut self.clients[client];
        if client.mean_ms >= millis(self.scenario.method.policy.target) {
            self.last_recovery = now;
        }
        client.latest_ms.truncate(WINDOW - 1);
        client.latest_ms.push_front(millis(took));
        client.mean_ms = client.latest_ms.iter().sum::<f64>() / client.latest_ms.len() as f64;
        self.outcome.peak_ms = self.outcome.peak_ms.max(client.mean_ms);
        self.outcome.requests += 1;
    }

    pub(super) fn reached_origin(&mut self) {
        self.outcome.origin_requests += 1;
    }

    pub(super) fn sample(&mut self, now: Duration) {
        let mut worst_ms = vec![0.0; self.scenario.sites.len()];
        for client in &self.clients {
            worst_ms[client.site] = client.mean_ms.max(worst_ms[client.site]);
        }
        self.outcome.samples.push(Sample { second: now.as_secs_f64(), worst_ms });
    }

    pub(super) fn message(&mut self, link: usize) {
        self.messages[link] += 1;
        self.outcome.most_messages_on_a_link =
            self.outcome.most_messages_on_a_link.max(self.messages[link]);
    }

    pub(super) fn reported(&mut self, cells: usize) {
        self.outcome.largest_report = self.outcome.largest_report.max(cells);
    }

    pub(super) fn round_begins(&mut self) {
        let total = self.messages.iter_mut().map(std::mem::take).sum();
        self.outcome.most_messages = self.outcome.most_messages.max(total);
    }

    pub(super) fn placed(&mut self, now: Duration, router: usize, order: Order, bytes: u64) {
        let region = order.region.clone();
        self.outcome.replicas.push(Placed {
            router,
            order,
            bytes,
            from: now,
            until: None,
            redundant: false,
        });
        for index in 0..self.outcome.replicas.len() {
            let replica = &self.outcome.replicas[index];
            if replica.until.is_none()
                && replica.order.region.overlaps(&region)
                && self.is_redundant(replica)
            {
                self.outcome.replicas[index].redundant = true;
            }
        }
    }

    pub(super) fn released(&mut self, now: Duration, router: usize, id: CopyId) {
        let mut replicas = self.outcome.replicas.iter_mut();
        if let Some(replica) =
            replicas.rfind(|replica| replica.router == router && replica.order.id == id)
        {
            replica.until = Some(now);
        }
    }

    pub(super) fn finish(mut self) -> Outcome {
        self.round_begins();
        let target_ms = millis(self.scenario.method.policy.target);
        let is_steady = self.last_recovery <= self.scenario.duration.mul_f64(1.0 - STEADY_SHARE)
            && self
                .clients
                .iter()
                .all(|client| !client.latest_ms.is_empty() && client.mean_ms < target_ms);
        Outcome { settled: is_steady.then_some(self.last_recovery), ..self.outcome }
    }

    fn is_redundant(&self, replica: &Placed) -> bool {
        let sites = &self.scenario.sites;
        let others: Vec<_> = self
            .outcome
            .replicas
            .iter()
            .filter(|other| {
                other.until.is_none() && other.order.region.overlaps(&replica.order.region)
            })
            // A refresh briefly stands beside the copy that it replaces.
            .filter(|other| {
                (other.router, &other.order.key) != (replica.router, &replica.order.key)
            })
            .collect();
        let needs_it = |site: usize| {
            let asked =
                square(sites[site].centre, 2.0 * self.scenario.spread + self.scenario.box_side);
            if sites[site].clients == 0 || !asked.overlaps(&replica.order.region) {
                return false;
            }
            let path: Vec<_> = std::iter::successors(Some(site), |&router| {
                sites[router].uplink.map(|link| link.parent)
            })
            .collect();
            let Some(at) = path.iter().position(|&router| router == replica.router) else {
                return false;
            };
            let on_the_way = others.iter().filter(|other| path[..=at].contains(&other.router));
            cover(
                &asked.intersection(&replica.order.region),
                on_the_way.map(|other| (&other.order.region, ())),
            )
            .is_none()
        };
        !(0..sites.len()).any(needs_it)
    }
}

impl Outcome {
    pub fn redundant_replicas(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.redundant).count()
    }

    pub fn fill_bytes(&self) -> u64 {
        self.replicas.iter().map(|replica| replica.bytes).sum()
    }
}

impl Sample {
    /// The highest 20-request mean of any client.
    pub fn worst(&self) -> f64 {
        self.worst_ms.iter().copied().fold(0.0, f64::max)
    }
}
