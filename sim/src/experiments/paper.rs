//! The network and workloads of He and Karamcheti's section 5, and the methods compared on them.

use std::time::Duration;

use cellway_protocol::placement::{Policy, Rule, Settings};
use cellway_space::{Sharing, TreeRules};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::tree::{Method, SIDE, Scenario, Site, Uplink};

/// For R1 to R7: the parent's number, the round trip in milliseconds, and the emulated TCP rate in
/// megabits a second (the paper's Table 1). R8 is the root.
pub const LINKS: [(usize, f64, f64); 7] = [
    (5, 72.75, 2.28),
    (5, 66.49, 2.0),
    (6, 73.78, 1.5),
    (6, 13.89, 5.77),
    (8, 46.25, 2.51),
    (8, 9.31, 3.45),
    (8, 9.31, 3.45),
];

/// Where clients ask. Each site's centre falls in a square whose side is `alpha` of the space's,
/// and its requests in a square of `beta` around that centre.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub name: &'static str,
    pub alpha: f64,
    pub beta: f64,
    pub target_ms: u64,
    pub update_at_s: Option<u64>,
}

pub const SPATIAL: Workload =
    Workload { name: "spatial", alpha: 0.5, beta: 0.01, target_ms: 500, update_at_s: None };
pub const NO_LOCALITY: Workload =
    Workload { name: "no-locality", alpha: 1.0, beta: 0.5, ..SPATIAL };
const BOTH: Workload = Workload { name: "spatial-network", alpha: 0.01, ..SPATIAL };
pub(super) const WORKLOADS: [Workload; 5] = [
    NO_LOCALITY,
    SPATIAL,
    BOTH,
    Workload { name: "spatial-network-1500ms", target_ms: 1500, ..BOTH },
    Workload { name: "data-update", update_at_s: Some(1800), ..BOTH },
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Approach {
    Defaults,
    Paper,
    PrintedRule,
    NoReplication,
}

impl Approach {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Defaults => "defaults",
            Self::Paper => "paper",
            Self::PrintedRule => "printed-rule",
            Self::NoReplication => "no-replication",
        }
    }

    pub fn method(self, target: Duration) -> Method {
        // The paper's replicas do not expire, and its routers keep no past answers.
        let policy = Policy::new(target, Duration::from_secs(86_400));
        let ours = Method {
            policy,
            replicate: true,
            epoch: Settings::DEFAULT_EPOCH,
            in_step: true,
            queue_during_fill: false,
            keep_past_answers: false,
        };
        let printed =
            Method { policy: Policy { rule: Rule::Printed, ..policy }, in_step: false, ..ours };
        // More than 500 requests in a round of 300 s, in cells of depth 6.
        let tree = TreeRules {
            split_heat: 20.0,
            decay: 0.0,
            min_depth: 6,
            max_depth: 6,
            sharing: Sharing::Equal,
            ..policy.tree
        };
        match self {
            Self::Defaults => ours,
            Self::NoReplication => Method { replicate: false, ..ours },
            Self::PrintedRule => printed,
            Self::Paper => Method {
                policy: Policy { hot: 500.0, ramp_epochs: 2, tree, ..printed.policy },
                epoch: Duration::from_secs(300),
                queue_during_fill: true,
                ..printed
            },
        }
    }
}

pub fn scenario(workload: Workload, approach: Approach, seed: u64) -> Scenario {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(1);
    let mut within = |length: f64| length * random.random::<f64>();
    // Both squares stay inside the space.
    let spread = workload.beta * SIDE / 2.0;
    let global = (workload.alpha * SIDE).min(SIDE - 2.0 * spread);
    let corner = [(); 2].map(|()| spread + within(SIDE - 2.0 * spread - global));
    let site = |index: usize| Site {
        uplink: LINKS.get(index).map(|&(parent, round_trip_ms, megabits_per_s)| Uplink {
            parent: parent - 1,
            round_trip: Duration::from_secs_f64(round_trip_ms / 1e3),
            megabits_per_s,
        }),
        clients: 4,
        centre: (corner[0] + within(global), corner[1] + within(global)),
    };
    Scenario {
        seed,
        duration: Duration::from_secs(3600),
        sites: (0..8).map(site).collect(),
        request_interval: Duration::from_millis(200),
        request_bytes: 4000,
        reply_bytes: 34_000,
        // 18 × 18 replies make the 11 MB of a depth-6 cell.
        box_side: 1.0 / 18.0,
        spread,
        // The paper gives no figure for its origin. This one can serve the 40 requests a second
        // that it reports for the loaded network.
        origin_workers: 4,
        origin_time: Duration::from_millis(100),
        update_at: workload.update_at_s.map(Duration::from_secs),
        method: approach.method(Duration::from_millis(workload.target_ms)),
    }
}
