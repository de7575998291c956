//! What a router reports about itself, at `/v1/status` and in `cellway status --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct ParentStatus {
    pub url: String,
    pub linked: bool,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct NeighbourStatus {
    pub url: String,
    pub name: Option<String>,
    /// `well`, `stranded` (it has no way to a root, or is stopping) or `down`.
    pub health: String,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct MemberStatus {
    pub name: String,
    pub url: String,
    pub is_root: bool,
    pub round_trip_ms: f64,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
    /// Missing from the status of a router that keeps no ledger.
    #[serde(default)]
    pub saving: SavingStatus,
    /// What the next hop's link adds to a read; at the root, the origin's time.
    pub link_ms: Option<f64>,
    pub variants: usize,
    /// Leaves in all the variants' cell trees.
    pub cells: usize,
    pub hottest: Vec<CellStatus>,
    pub replicas: Vec<ReplicaStatus>,
}

/// What a service's declared reads cost upstream, beside what they would have with no proxy.
#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct SavingStatus {
    /// With no proxy. The waiting is estimated, from what calls have taken.
    pub direct: Costs,
    /// With every fill, refresh and probe counted.
    pub actual: Costs,
    /// The actual calls by purpose: `miss`, `part`, `purchase`, `fill` or `evidence`.
    pub calls: BTreeMap<String, u64>,
    /// How many variants are `saving`, `trying` or `backed-off`.
    pub states: BTreeMap<String, u64>,
    /// Those that have backed off come first, and then the busiest.
    pub variants: Vec<AccountStatus>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Costs {
    pub calls: u64,
    /// Of replies, without any content coding.
    pub bytes: u64,
    /// Of all clients together.
    pub wait_ms: f64,
}

/// One variant's account.
#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct AccountStatus {
    pub variant: String,
    /// `saving`, `trying` or `backed-off`.
    pub state: String,
    /// Why it saves nothing, if it does not.
    pub reason: Option<String>,
    pub direct: Costs,
    pub actual: Costs,
    /// The fixed part of a call's time, as it has been learnt.
    pub ms_per_call: f64,
    /// The part that grows with the reply.
    pub ms_per_megabyte: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct EvidenceStatus {
    /// The calls made for evidence alone: probes, sampled checks and diagnoses.
    pub calls: u64,
    /// How many disagreements came of each cause: `changed`, `unsteady`, `false` or `unknown`.
    pub disagreements: BTreeMap<String, u64>,
    /// How many of the variants that have any evidence stand on each rung.
    pub rungs: BTreeMap<String, u64>,
    /// Some of them: first those whose origin departs from the definition, and then the latest in
    /// use.
    pub variants: Vec<VariantStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct VariantStatus {
    pub variant: String,
    /// `None` if nothing is known of the variant yet.
    pub operation: Option<String>,
    /// `repeats`, `slices` or `joins`.
    #[cfg_attr(test, schemars(extend("enum" = ["repeats", "slices", "joins"])))]
    pub rung: String,
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct CellStatus {
    pub variant: String,
    pub cell: String,
    pub region: String,
    pub heat: f64,
    /// What this router's own clients lately saw.
    pub mean_ms: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
#[cfg_attr(test, derive(schemars::JsonSchema))]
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

/// One router of a tree, as `GET /v1/fleet` lists it. Each comes after its parent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub struct FleetRouter {
    pub name: String,
    /// The root has none.
    pub parent: Option<String>,
    /// "well"; "silent" if it is linked and did not answer; "older" if its release cannot answer;
    /// or "absent" if it has lost its link and may still hold data.
    pub state: String,
    pub version: Option<String>,
    /// How long its answer took to reach the root, from when the root asked.
    pub lag_ms: Option<f64>,
    /// The number of the latest invalidation that it knows itself to be in step with.
    pub invalidation: Option<u64>,
    /// The declared reads that it has had, and the calls that it has made upstream for them.
    pub reads: u64,
    pub calls: u64,
    /// The name and the presumed state of each router directly below it.
    pub children: Vec<(String, String)>,
}

impl FleetRouter {
    pub(crate) const WELL: &str = "well";
    pub(crate) const SILENT: &str = "silent";
    pub(crate) const OLDER: &str = "older";
    pub(crate) const ABSENT: &str = "absent";

    pub(crate) fn is_absent(&self) -> bool {
        self.state == Self::ABSENT
    }
}
