//! What goes into and comes out of a [`Directory`](super::Directory).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Range, Zone};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub dimensions: usize,
    /// How much wider than the range wanted a held one may be at each end, as a share of the space.
    pub fit: f64,
    pub forwarding: Forwarding,
    /// Zones on the way to the target zone are searched too.
    pub looks_on_the_way: bool,
    /// A zone splits at this many pointers, or when it routes more than this many queries a second.
    pub split_point: usize,
    pub routing_threshold: u32,
    /// What a zone that cannot split keeps: the widest so many.
    pub most_pointers: usize,
    pub pointer_lifetime: Duration,
}

/// Where a search goes from the target zone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Forwarding {
    /// To every zone that could have an acceptable range.
    Flood,
    /// To the likeliest neighbour, at most this many times.
    Directed(u32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pointer<P> {
    /// Only a search with the same key finds it.
    pub key: u64,
    pub range: Range,
    pub holder: P,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search<P> {
    pub(super) asker: P,
    pub(super) serial: u64,
    pub(super) key: u64,
    pub(super) range: Range,
    pub(super) fit: f64,
    pub(super) forwarding: Forwarding,
    /// It has reached the target zone.
    pub(super) has_arrived: bool,
    pub(super) visited: Vec<P>,
    /// Divided at each fork. The search has failed when all of it is back with the asker.
    pub(super) credit: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Letter<P> {
    pub generation: u64,
    pub message: Message<P>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message<P> {
    /// To the source, each tick. It answers with an active peer.
    Register {
        is_active: bool,
    },
    Entry(P),
    /// To the source, which answers with a passive peer if it has one.
    Want,
    Offer(Option<P>),
    Assign {
        zones: Vec<Zone>,
        pointers: Vec<Pointer<P>>,
        neighbours: Vec<(P, Vec<Zone>)>,
    },
    Hello {
        zones: Vec<Zone>,
        neighbours: Vec<(P, Vec<Zone>)>,
    },
    /// To the source: zones overlap, or leave a hole.
    Amiss,
    Store {
        pointer: Pointer<P>,
        visited: Vec<P>,
    },
    Search(Search<P>),
    Found {
        serial: u64,
        holder: Option<P>,
        credit: u64,
    },
    Update {
        serial: u64,
        range: Range,
    },
}

#[derive(Clone, Debug)]
pub enum Event<P> {
    Tick,
    /// This peer now holds a range, under a key.
    Holds(u64, Range),
    /// With the caller's number for it, and a key.
    Find(u64, u64, Range),
    /// At the source: data in this range has changed, so pointers to it are of no use.
    Changed(Range),
    Failed(P),
    /// This peer is about to stop.
    Leave,
    Received(P, Letter<P>),
}

#[derive(Clone, Debug)]
pub enum Action<P> {
    Send(P, Letter<P>),
    /// The end of a search, unless a message is lost.
    Found(u64, Option<P>),
    /// Holding this range would answer every query in the zone that this peer was just given.
    WarmUp(Range),
}
