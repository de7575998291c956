//! What goes into and comes out of placement.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{CellId, Region, TreeRules, Variant};
use serde::{Deserialize, Serialize};

use crate::ChildId;

/// What holds for the whole router.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub epoch: Duration,
    /// The most bytes that replicas may take together.
    pub budget: u64,
    pub root: bool,
    /// Decide in rounds that sweep the tree. Otherwise each router decides on its own clock from
    /// whatever its children last said, as the paper's did.
    pub in_step: bool,
}

/// How one service's replicas are placed.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub target: Duration,
    pub ttl: Duration,
    pub rule: Rule,
    /// The heat from which a cell is worth a replica.
    pub hot: f64,
    /// After how many idle epochs a replica is released.
    pub ramp_epochs: u32,
    pub tree: TreeRules,
}

/// What an Unsatisfied report carries, and so who replicates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The link time that the clients can still afford.
    Slack,
    /// By how much they miss the target, as in Figure 3 of the paper. As the baseline, it also
    /// takes link times as measured, acts on a single report, and neither paces nor weighs fills.
    Printed,
}

/// A cell of one variant of one service.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub service: Arc<str>,
    pub variant: Variant,
    pub cell: CellId,
}

/// Unsatisfied, for one cell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Need {
    pub key: Key,
    /// The time that the [`Rule`] passes up.
    pub margin_ms: f64,
    /// Requests a second.
    pub rate: f64,
    /// The mean service time that those requests see.
    pub mean_ms: f64,
    /// The cell's estimated size.
    pub bytes: u64,
}

/// One measurement. Times are in milliseconds.
#[derive(Clone, Copy, Debug)]
pub enum Timing {
    /// A client's request has come back from the next hop.
    Forwarded {
        waited_ms: f64,
        /// The parent's own service time.
        upstream_ms: f64,
        /// From the reply's first byte to its last.
        transfer_ms: f64,
        bytes: u64,
    },
    /// A fill has come back from the next hop.
    Filled { transfer_ms: f64, bytes: u64 },
    /// The time to answer from held data.
    Local(f64),
}

/// From parent to child: a round has begun, so report within `patience`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Poll {
    pub round: u64,
    pub patience: Duration,
    /// Cells that the parent should have replicated last round, and could not.
    pub declined: Vec<Key>,
}

/// From child to parent: all that is unsatisfied in its subtree, for every service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub round: u64,
    /// None means Satisfied.
    pub needs: Vec<Need>,
}

/// Names one fill and the copy that it makes. A refresh makes a new copy.
pub type CopyId = u64;

/// A decision to make a copy of a cell.
#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub id: CopyId,
    pub key: Key,
    pub region: Region,
    pub reason: String,
}

/// Leave to place a replica.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// The provider's replica server, which brings its own data. Without one, the router fills
    /// the replica itself.
    pub replica: Option<String>,
    /// The bearer token for that server.
    pub token: Option<String>,
}

/// A replica in service.
#[derive(Clone, Debug)]
pub struct Replica {
    pub order: Order,
    pub bytes: u64,
    pub expires: Duration,
    /// Recent requests a second.
    pub rate: f64,
    /// How many idle epochs are left before it is released.
    pub level: f64,
    /// Its hits so far.
    pub total_hits: f64,
    /// It waits for a pushed refresh, instead of fetching itself again before it expires.
    pub pushed: bool,
    pub(super) outdated: bool,
    /// This epoch's hits.
    pub(super) hits: f64,
    pub(super) policy: Policy,
}

#[derive(Debug)]
pub enum Event {
    Epoch,
    /// The time asked for by [`Action::WakeAt`] has come.
    Wake,
    Polled(Poll),
    Reported(ChildId, Report),
    ChildJoined(ChildId),
    ChildLeft(ChildId),
    Granted {
        id: CopyId,
        grant: Grant,
    },
    /// The copy is in place and answering.
    Confirmed {
        id: CopyId,
        bytes: u64,
        expires: Duration,
        /// Refreshes for it will be pushed.
        pushed: bool,
    },
    /// A pushed refresh has shown that a copy is still right, or has replaced it with so many
    /// bytes.
    Renewed {
        id: CopyId,
        bytes: Option<u64>,
        expires: Duration,
    },
    /// A pushed refresh has shown that a copy needs filling again.
    Outdated(CopyId),
    /// No grant or no copy came of an order.
    Failed {
        id: CopyId,
        failure: Failure,
    },
    /// A copy was invalidated, or its server no longer has it.
    Lost(CopyId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The cell cannot be had whole; smaller cells may.
    TooLarge {
        /// A size that should do, if the attempt showed one.
        fits: Option<u64>,
        reason: String,
    },
    /// An invalidation came during the fill.
    Overtaken,
    Other(String),
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Send this to every child.
    Poll(Poll),
    /// Send this to the parent.
    Report(Report),
    WakeAt(Duration),
    /// Ask for a grant, and answer with `Granted` or `Failed`.
    Request(Order),
    /// Make the copy, and answer with `Confirmed` or `Failed`.
    Fill(Order, Grant),
    /// Discard a copy.
    Release(CopyId),
    /// Something for operators to see.
    Note {
        key: Key,
        step: Step,
        reason: String,
    },
}

/// A turn in a replica's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Placed,
    Refreshed,
    /// The cell proved too large, and gives way to its children.
    Split,
    Failed,
    Released,
}

impl Key {
    /// Whether a replica of this cell would serve all of `other`.
    pub(super) fn contains(&self, other: &Self) -> bool {
        self.variant == other.variant
            && self.cell.contains(other.cell)
            && self.service == other.service
    }
}

impl Settings {
    pub const DEFAULT_EPOCH: Duration = Duration::from_secs(5);
}

impl Policy {
    /// The defaults.
    pub fn new(target: Duration, ttl: Duration) -> Self {
        let tree = TreeRules::default();
        Self { target, ttl, rule: Rule::Slack, hot: tree.split_heat, ramp_epochs: 20, tree }
    }

    /// The steady request rate, a second, that keeps a cell at `heat`.
    pub(super) fn rate(&self, heat: f64, epoch: Duration) -> f64 {
        heat * (1.0 - self.tree.decay) / epoch.as_secs_f64()
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Placed => "placed",
            Self::Refreshed => "refreshed",
            Self::Split => "split",
            Self::Failed => "failed",
            Self::Released => "released",
        })
    }
}
