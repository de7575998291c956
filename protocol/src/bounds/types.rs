//! What goes into and comes out of [`Bounds`](super::Bounds).

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Selector;
use crate::filter::Filter;

/// `OWNER/NAME`.
pub type Id = Arc<str>;
/// Both ends know a link by one number, which no other link ever has.
pub type LinkId = u64;

/// Values and bounds go no further, so that no sum of them overflows.
pub const LARGEST: f64 = 1e300;

/// How far the true value may lie below and above the one that is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bound {
    pub below: f64,
    pub above: f64,
}

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub value: f64,
    /// Milliseconds since 1970, by the owner's clock.
    pub taken_at: u64,
    /// A reading of another edition reaches every cache, even if no bound breaks.
    pub edition: u64,
    /// Passed on unread.
    pub attachment: Option<Arc<str>>,
}

/// One measurement in an answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub id: Id,
    pub reading: Reading,
    /// The owner's value is in here, but for the time that an update takes to arrive.
    pub interval: Interval,
    pub served_by: Arc<str>,
    /// How many links it has crossed, and its share of the messages on them.
    pub hops: usize,
    pub(super) messages: f64,
    /// How often a cache with the bound that was asked for would be updated, a second.
    pub(super) update_rate: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wanted {
    Values(Vec<Id>, Bound),
    Names(Selector),
}

/// Whatever was wanted and is not here could not be reached.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    pub found: Vec<Found>,
    pub names: Vec<Id>,
}

/// What the router at a link's other end is to this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Parent,
    Child,
    /// The link is no part of the tree.
    Aside,
}

/// A link delivers its messages in order, or breaks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// With the sender's clock, which comes back in an echo.
    Beat(Duration),
    Echo(Duration),
    /// The owners and labels at and below the sender.
    Subtree(Filter),
    /// For every router.
    Broken(LinkId),
    Ask {
        serial: u64,
        hops: usize,
        wanted: Wanted,
    },
    Answer {
        serial: u64,
        answer: Answer,
    },
    /// It goes the way of a read, to the first router that can keep this bound.
    Subscribe {
        id: Id,
        bound: Bound,
        ticket: u64,
        trail: Vec<LinkId>,
    },
    /// Routers on the way need no state to pass it on.
    Routed {
        route: Vec<LinkId>,
        id: Id,
        note: Note,
    },
}

/// Between a cache and its provider. The ticket is the cache's number for its subscription.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// `beyond` is the provider's own way to the owner.
    Update {
        ticket: u64,
        reading: Reading,
        bound: Bound,
        beyond: Vec<LinkId>,
        update_rate: f64,
    },
    /// Subscribe again: this provider is leaving, or there is a nearer one. It serves until then.
    Move(u64),
    /// The guarantee has ended.
    Revoke(u64),
    Cancel(u64),
    /// The sender has spliced in with this bound, and can serve those whose updates pass it.
    Claim(Bound),
}

#[derive(Clone, Debug)]
pub enum Event {
    /// Several times a second.
    Tick,
    Linked(LinkId, Side),
    Unlinked(LinkId),
    Received(LinkId, Vec<Message>),
    Publish(Id, Reading),
    Withdraw(Id),
    /// With the caller's number for it.
    Query(u64, Wanted),
    /// Keeps these in the cache, whatever it costs, until the same watch names others.
    Watch(u64, Vec<Id>, Bound),
    /// Reads for this owner go over this link, in place of the tree. It says if the owner is at its
    /// end.
    Shortcut {
        owner: Arc<str>,
        link: LinkId,
        is_direct: bool,
    },
}

#[derive(Clone, Debug)]
pub enum Action {
    Send(LinkId, Vec<Message>),
    Close(LinkId),
    Answered(u64, Answer),
    /// A watched measurement has a new reading, or has been lost.
    Changed,
    /// A read that could have taken a shortcut to this owner had none.
    Unlocated(Arc<str>),
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub epoch: Duration,
    pub most_entries: usize,
    /// The most updates a second that it takes on for other caches.
    pub update_capacity: f64,
}

/// A cache entry, as others may see it.
#[derive(Clone, Debug)]
pub struct Cached<'a> {
    pub id: &'a Id,
    pub bound: Bound,
    pub interval: Interval,
    /// The links to its provider.
    pub route: &'a [LinkId],
    pub is_leaving: bool,
}

impl Bound {
    pub fn symmetric(within: f64) -> Self {
        Self { below: within, above: within }
    }

    /// Whether a reading that keeps this bound keeps `other` too.
    pub fn keeps(self, other: Self) -> bool {
        self.below <= other.below && self.above <= other.above
    }

    /// Rounded inwards.
    pub fn around(self, value: f64) -> Interval {
        let (low, high) = (value - self.below, value + self.above);
        Interval {
            low: if value - low > self.below { low.next_up() } else { low },
            high: if high - value > self.above { high.next_down() } else { high },
        }
    }

    pub(super) fn tightest(self, other: Self) -> Self {
        Self { below: self.below.min(other.below), above: self.above.min(other.above) }
    }
}

impl FromStr for Bound {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number =
            |text: &str| text.trim().parse().ok().filter(|number| (0.0..=LARGEST).contains(number));
        let (below, above) = text.split_once(',').unwrap_or((text, text));
        number(below).zip(number(above)).map(|(below, above)| Self { below, above }).ok_or_else(
            || {
                format!(
                    "{:?} is not a bound; write a number from 0 up, or two as BELOW,ABOVE",
                    format!("{text:.40}")
                )
            },
        )
    }
}

impl Interval {
    pub fn point(value: f64) -> Self {
        Self { low: value, high: value }
    }

    pub fn contains(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }
}

pub fn owner_of(id: &str) -> &str {
    id.split_once('/').map_or(id, |(owner, _)| owner)
}
