//! What a router reports about itself, at `/v1/status` and in `cellway status --json`.

use std::collections::BTreeMap;

use cellway_protocol::evidence::Verdict;
use cellway_protocol::fresh::Scope;
use cellway_protocol::placement::{Key, Replica};
use cellway_space::Region;
use serde::{Deserialize, Serialize};

use crate::catalog::Entry;
use crate::counts::Outcome;
use crate::node::Node;

const HOTTEST_CELLS: usize = 10;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub version: String,
    /// Whether the services are known.
    pub ready: bool,
    /// It only relays, for `cellway analyze`.
    pub observes: bool,
    pub uptime_s: u64,
    pub listen: String,
    pub mesh: String,
    /// `None` at the root.
    pub parent: Option<ParentStatus>,
    /// Every parent, in order of preference.
    pub parents: Vec<NeighbourStatus>,
    pub peers: Vec<NeighbourStatus>,
    pub children: Vec<String>,
    /// This router and the others that gossip knows of.
    pub members: Vec<MemberStatus>,
    /// Cells for which this router takes updates, for itself or its children.
    pub subscriptions: usize,
    pub held_bytes: u64,
    pub budget_bytes: u64,
    pub past_answers: usize,
    /// Replicas that will be loaded when they are next asked for.
    pub replicas_on_disk_only: usize,
    pub services: Vec<ServiceStatus>,
    /// The latest placement decisions, oldest first.
    pub decisions: Vec<DecisionStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ParentStatus {
    pub url: String,
    pub linked: bool,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighbourStatus {
    pub url: String,
    pub name: Option<String>,
    /// `well`, `stranded` (it has no way to a root, or is stopping) or `down`.
    pub health: String,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub name: String,
    pub url: String,
    pub is_root: bool,
    pub round_trip_ms: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ServiceStatus {
    pub name: String,
    /// In a mesh: the root whose tree it is served over.
    pub root: Option<String>,
    /// The zones of its range directory that this router owns.
    pub directory_zones: usize,
    pub path: String,
    /// The first origin.
    pub origin: String,
    /// At a root: those whose last call failed.
    pub failing_origins: Vec<String>,
    pub target_latency_ms: f64,
    /// Requests answered here.
    pub hits: u64,
    pub forwarded: u64,
    /// Why requests were not answered here.
    pub reasons: BTreeMap<String, u64>,
    /// The time of those answered and forwarded, together.
    pub total_ms: f64,
    /// Turned away with 429 or 503.
    pub refused: u64,
    /// Held answers that were also asked of the origin.
    pub verified: u64,
    /// Disagreements that showed the definition to be false.
    pub mismatches: u64,
    /// Operations with a variant that has been put back to exact repeats.
    pub stopped: Vec<String>,
    /// Missing from the status of a router that gathers no evidence.
    #[serde(default)]
    pub evidence: EvidenceStatus,
    /// What the next hop's link adds to a read; at the root, the origin's time.
    pub link_ms: Option<f64>,
    pub variants: usize,
    /// Leaves in all the variants' cell trees.
    pub cells: usize,
    pub hottest: Vec<CellStatus>,
    pub replicas: Vec<ReplicaStatus>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct EvidenceStatus {
    /// The calls made for evidence alone: probes, sampled checks and diagnoses.
    pub calls: u64,
    /// How many disagreements came of each cause: `changed`, `unsteady`, `false` or `unknown`.
    pub disagreements: BTreeMap<String, u64>,
    /// How many of the variants that have any evidence stand on each rung.
    pub rungs: BTreeMap<String, u64>,
    /// Some of them: first those whose origin departs from the definition, and then the latest in use.
    pub variants: Vec<VariantStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VariantStatus {
    pub variant: String,
    /// `None` if nothing is known of the variant yet.
    pub operation: Option<String>,
    /// `repeats`, `slices` or `joins`.
    pub rung: String,
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CellStatus {
    pub variant: String,
    pub cell: String,
    pub region: String,
    pub heat: f64,
    /// What this router's own clients lately saw.
    pub mean_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub operation: Option<String>,
    pub variant: String,
    pub cell: String,
    pub region: String,
    pub bytes: u64,
    /// The replica server, unless the replica is embedded.
    pub server: Option<String>,
    pub requests_per_s: f64,
    pub expires_in_s: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DecisionStatus {
    /// The router's uptime then.
    pub at_s: f64,
    pub service: String,
    pub cell: String,
    /// The cell's, for as long as its variant is counted.
    pub region: Option<String>,
    /// `placed`, `refreshed`, `split`, `released` or `failed`.
    pub step: String,
    pub reason: String,
}

impl Node {
    pub(crate) fn status(&self) -> Status {
        let (services, usage) =
            (self.of_each_service(|tree, entry| tree.service_status(entry)), self.store.usage());
        let (guests, mut decisions) = (self.guests(), self.decisions());
        let guests_bytes: u64 = guests.iter().map(|guest| guest.held_bytes()).sum();
        for guest in guests {
            let started = self.uptime().as_secs().saturating_sub(guest.uptime().as_secs()) as f64;
            decisions.extend(
                guest
                    .decisions()
                    .into_iter()
                    .map(|it| DecisionStatus { at_s: it.at_s + started, ..it }),
            );
        }
        let members = self.members();
        decisions.sort_by(|a, b| a.at_s.total_cmp(&b.at_s));
        let (ready, links) = (self.is_ready(), self.links.lock());
        let [parents, peers] = self.neighbours(&links);
        Status {
            name: self.config.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ready,
            observes: self.config.observes,
            uptime_s: self.uptime().as_secs(),
            listen: self.config.listen.to_string(),
            mesh: self.config.mesh.to_string(),
            parent: self.parent_status(&links),
            parents,
            peers,
            children: links.fresh.machine.children().map(|peer| peer.name.clone()).collect(),
            subscriptions: links.fresh.machine.subscriptions(&Scope::EVERYTHING),
            held_bytes: self.held_bytes() + guests_bytes,
            members,
            budget_bytes: self.config.budget,
            past_answers: usage.past_answers,
            replicas_on_disk_only: usage.replicas_on_disk_only,
            services,
            decisions,
        }
    }

    /// In this node's own tree.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.store.usage().bytes + self.cache.bytes()
    }

    fn decisions(&self) -> Vec<DecisionStatus> {
        let machine = self.placing.machine.lock();
        let region = |key: &cellway_protocol::placement::Key| {
            let sample = machine.sample(key)?;
            let service = &sample.entry.service;
            Some(
                service
                    .space
                    .describe(&sample.narrow(&service.grid(&sample.query).region(key.cell)?)),
            )
        };
        let describe = |decision: &crate::placing::Decision| DecisionStatus {
            at_s: decision.at.as_secs_f64(),
            service: decision.key.service.to_string(),
            cell: decision.key.cell.to_string(),
            region: region(&decision.key),
            step: decision.step.to_string(),
            reason: decision.reason.clone(),
        };
        self.placing.decisions.lock().iter().map(describe).collect()
    }

    fn members(&self) -> Vec<MemberStatus> {
        let members = self.overlay.membership.members.lock();
        let describe =
            |(index, it): (usize, &cellway_protocol::overlay::members::Member)| MemberStatus {
                name: it.card.name.to_string(),
                url: it.card.url.clone(),
                is_root: it.card.is_root,
                round_trip_ms: if index == 0 { 0.0 } else { members.round_trip_ms(it) },
            };
        members.all().enumerate().filter(|_| self.overlay.is_joined()).map(describe).collect()
    }

    fn service_status(&self, entry: &Entry) -> ServiceStatus {
        let service = &entry.service;
        let (root, directory_zones) = (
            self.tree_header().and_then(|root| Some(root.to_str().ok()?.to_owned())),
            self.directory_zones(&service.name),
        );
        let (counts, stopped, evidence) = entry.evidence_status();
        let hosts = self.placing.hosts.lock().clone();
        let machine = self.placing.machine.lock();
        let trees = || machine.trees(&service.name);
        let describe_cell = |variant, cell, region: &Region| {
            let sample = machine.sample(&Key { service: service.name.clone(), variant, cell });
            service
                .space
                .describe(&sample.map_or_else(|| region.clone(), |sample| sample.narrow(region)))
        };
        let mut leaves: Vec<_> = trees()
            .flat_map(|(variant, tree)| tree.leaves().map(move |leaf| (variant, leaf)))
            .collect();
        leaves.sort_by(|a, b| b.1.heat.total_cmp(&a.1.heat));
        let hottest = leaves.iter().take(HOTTEST_CELLS).filter(|(_, leaf)| leaf.heat >= 1.0).map(
            |(variant, leaf)| CellStatus {
                variant: variant.to_string(),
                cell: leaf.cell.to_string(),
                region: describe_cell(*variant, leaf.cell, leaf.region),
                heat: leaf.heat,
                mean_ms: leaf.mean_ms,
            },
        );
        let describe = |Replica { order, bytes, rate, expires, .. }: &Replica| ReplicaStatus {
            operation: machine.sample(&order.key).map(|sample| sample.query.operation.name.clone()),
            variant: order.key.variant.to_string(),
            cell: order.key.cell.to_string(),
            region: describe_cell(order.key.variant, order.key.cell, &order.region),
            bytes: *bytes,
            server: hosts.get(&order.id).map(|host| host.url.clone()),
            requests_per_s: *rate,
            expires_in_s: expires.saturating_sub(self.now()).as_secs(),
        };
        ServiceStatus {
            name: service.name.to_string(),
            root,
            directory_zones,
            path: service.path.clone(),
            origin: service.origins[0].to_string(),
            failing_origins: (service.origins.iter().zip(entry.gate.load().are_up))
                .filter(|(_, is_up)| !is_up)
                .map(|(origin, _)| origin.to_string())
                .collect(),
            target_latency_ms: service.target_latency.as_secs_f64() * 1e3,
            hits: entry.counts.total(Outcome::is_held),
            forwarded: entry
                .counts
                .total(|outcome| !outcome.is_held() && outcome != Outcome::Refused),
            refused: entry.counts.total(|outcome| outcome == Outcome::Refused),
            reasons: entry.counts.reasons(),
            total_ms: entry.counts.total_ms(),
            verified: counts.checks,
            mismatches: counts.verdicts.get(&Verdict::False).copied().unwrap_or(0),
            stopped,
            evidence,
            link_ms: machine.link_ms(&service.name),
            variants: trees().count(),
            cells: leaves.len(),
            hottest: hottest.collect(),
            replicas: machine
                .replicas()
                .filter(|replica| replica.order.key.service == service.name)
                .map(describe)
                .collect(),
        }
    }
}
