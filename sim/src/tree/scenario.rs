//! What to simulate: routers, links, clients and settings.

use std::time::Duration;

use cellway_protocol::placement::Policy;

/// The space is a square of this side, so that a cell of depth 6 has a side of 1.
pub const SIDE: f64 = 64.0;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub duration: Duration,
    pub sites: Vec<Site>,
    /// The shortest time between one client's requests. It also waits for each reply.
    pub request_interval: Duration,
    pub request_bytes: u64,
    pub reply_bytes: u64,
    /// The side of the box that a request asks for. Data is as dense everywhere as in a reply.
    pub box_side: f64,
    /// How far a box's centre strays from its site's, along each axis.
    pub spread: f64,
    /// The origin works on this many calls at once, each for this long; others queue.
    pub origin_workers: usize,
    pub origin_time: Duration,
    /// When all data changes, and every router drops what it holds.
    pub update_at: Option<Duration>,
    pub method: Method,
}

/// A router and its clients.
#[derive(Clone, Debug)]
pub struct Site {
    /// `None` for the root.
    pub uplink: Option<Uplink>,
    pub clients: usize,
    pub centre: (f64, f64),
}

#[derive(Clone, Copy, Debug)]
pub struct Uplink {
    /// An index into the sites.
    pub parent: usize,
    pub round_trip: Duration,
    pub megabits_per_s: f64,
}

/// How the routers behave.
#[derive(Clone, Copy, Debug)]
pub struct Method {
    pub policy: Policy,
    pub replicate: bool,
    pub epoch: Duration,
    pub in_step: bool,
    pub queue_during_fill: bool,
    pub keep_past_answers: bool,
}
