//! What goes into and comes out of [`Freshness`](super::Freshness).
//!
//! Three things pass through unread: `N`, a notice for every router; `S`, a sample request from
//! which the root can fetch a cell; and `P`, what an update says.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Region;
use serde::{Deserialize, Serialize};

use crate::ChildId;
use crate::placement::Key;

/// A router. Names may repeat; the identity is its own, and outlasts a restart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub identity: u64,
}

/// The children that may hold data, and for how long each service's data can last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub(super) children: Vec<Peer>,
    pub(super) lifetimes: BTreeMap<Arc<str>, Duration>,
}

/// How one service's data is kept fresh.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// The longest that a copy may answer, stale answers included.
    pub lifetime: Duration,
    /// How long before a copy expires the root fetches its cell again.
    pub lead: Duration,
    pub cutoff: Cutoff,
    /// Routers may hold its data without having asked their parent for it.
    pub everywhere: bool,
}

/// When a router stops taking updates for a cell.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cutoff {
    /// At the second refresh in a row with no query before it.
    SecondChance,
    /// At a refresh with fewer queries before it than this times the hops from the root.
    Linear(f64),
    /// The same, with the hops' base-2 logarithm.
    Logarithmic(f64),
}

/// A place in a root's numbered history of invalidations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub history: u64,
    pub number: u64,
}

/// The data that an invalidation is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    /// `None` means all.
    pub service: Option<Arc<str>>,
    pub region: Option<Region>,
    pub reach: Reach,
}

/// How much of a replica an invalidation takes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    /// All of it, if it overlaps the region.
    Whole,
    /// Only the part in the region.
    Part,
    /// Only the spot where the record with this id lies.
    Record(String),
}

/// Something that routers confirm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change<N> {
    /// For every router. The caller applies it before it hands it in.
    Notice(N),
    /// For the routers that may hold the data.
    Invalidate(Scope),
}

/// Who applied a change. A router that is in neither list held nothing that it touches.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub applied: Vec<Peer>,
    /// Routers that did not confirm; the same goes for any below them.
    pub missing: Vec<Peer>,
}

/// Kinds of update, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Delete,
    Refresh,
    Append,
}

/// What the origin now says about a cell, or about a part of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Update<P> {
    pub key: Key,
    pub kind: Kind,
    pub region: Region,
    /// By the clock of whoever has it; on a link, by the receiver's.
    pub expires: Duration,
    /// From the router that fetched it.
    pub hops: u32,
    /// It is no news from the origin, so it is only for copies that lag behind it.
    pub is_repeat: bool,
    pub payload: P,
}

/// A subscription to the updates to a cell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interest<S> {
    pub key: Key,
    pub region: Region,
    /// How long the copy has left.
    pub fresh_for: Duration,
    pub sample: S,
}

/// A call to the origin that the root makes in order to send an update.
#[derive(Clone, Debug, PartialEq)]
pub struct UpdateOrder<S> {
    pub id: u64,
    pub key: Key,
    pub kind: Kind,
    pub region: Region,
    pub sample: S,
}

/// The name of [`UpdateOrder`] in the first release.
pub type Errand<S> = UpdateOrder<S>;

/// From parent to child.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Down<N, P> {
    /// Apply this, pass it on, and acknowledge within `patience`. An invalidation has its own
    /// `mark`, and `complete` is the sender's once it has applied it.
    Change {
        id: u64,
        patience: Duration,
        change: Change<N>,
        mark: Option<Mark>,
        complete: Option<Mark>,
    },
    /// Every invalidation up to here that concerns the child has been sent.
    Mark(Mark),
    /// The root's answer to a `Resume`; `missed` is `None` if it no longer knows.
    CaughtUp { id: u64, mark: Mark, missed: Option<Vec<Scope>> },
    /// No invalidation up to `mark` has outdated this update.
    Push { update: Update<P>, mark: Mark },
}

/// From child to parent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Up<S> {
    /// The child's time, so that expiry can be stated by it however long a message takes.
    Clock(Duration),
    /// Routers below the child may hold data too.
    HasChildren,
    Ack {
        id: u64,
        receipt: Receipt,
    },
    /// Asks the root for the invalidations after `mark`, on behalf of a router that holds data.
    Resume {
        id: u64,
        mark: Mark,
    },
    Subscribe(Interest<S>),
    /// The paper's clear-bit.
    Clear(Key),
}

#[derive(Debug)]
pub enum Event<N, S, P> {
    /// A fraction of a second has passed.
    Tick,
    ChildJoined(ChildId, Peer),
    ChildLeft(ChildId),
    FromChild(ChildId, Up<S>),
    /// A parent has taken this router on, and has this mark.
    Linked(Option<Mark>),
    Unlinked,
    FromParent(Down<N, P>),
    /// Starts a change here. A `Finished` with this number follows. Only a root may invalidate.
    Announce(u64, Change<N>),
    /// At the root: fetch now the part of each subscribed cell that lies in the scope.
    Hasten(Kind, Scope),
    /// An order's expiry and payload, or `None` if it failed.
    Fetched(u64, Option<(Duration, P)>),
    /// This router has a new copy of a cell, which as a refresh would say this.
    Holds(Interest<S>, P),
    Dropped(Key),
}

#[derive(Debug, PartialEq)]
pub enum Action<N, S, P> {
    ToChild(ChildId, Down<N, P>),
    ToParent(Up<S>),
    /// Close the link to a child that did not confirm. It catches up when it returns.
    Disconnect(ChildId),
    /// Store this entry of the root's history, before the actions that follow.
    Record(Mark, Scope),
    /// Apply this to held data, and to fetches under way, before the actions that follow.
    Invalidate(Scope),
    Apply(Update<P>),
    Fetch(UpdateOrder<S>),
    Finished(u64, Receipt),
}

/// What a parent may do for a child's request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lease {
    /// Answer it, and let the child keep the answer: invalidations will reach it.
    Granted,
    /// Answer it, but the child must not keep the answer.
    Withheld,
    /// The child has heard of an invalidation that this router may have missed: ask the origin.
    Behind,
}

impl Scope {
    pub const EVERYTHING: Self = Self { service: None, region: None, reach: Reach::Whole };

    pub fn touches(&self, service: &str, region: &Region) -> bool {
        self.covers_service(service) && self.region.as_ref().is_none_or(|own| own.overlaps(region))
    }

    pub(super) fn covers_service(&self, service: &str) -> bool {
        self.service.as_deref().is_none_or(|own| own == service)
    }
}

impl Terms {
    /// Refreshes come with a thirtieth of the `ttl` left, or two epochs if that is more and fits.
    pub fn new(ttl: Duration, epoch: Duration) -> Self {
        let lead = (ttl / 30).max((epoch * 2).min(ttl / 2));
        Self { lifetime: ttl, lead, cutoff: Cutoff::SecondChance, everywhere: false }
    }
}

impl Mark {
    pub(super) fn includes(self, other: Self) -> bool {
        self.history == other.history && self.number >= other.number
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.history, self.number)
    }
}

impl FromStr for Mark {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (history, number) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self { history: history.parse()?, number: number.parse()? })
    }
}
