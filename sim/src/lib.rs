//! A seeded discrete-event network that drives `cellway-protocol`, and experiments on it.
//!
//! The routers here run the same decision code as real ones, in simulated time, so an hour of
//! traffic replays in moments. The same seed gives the same result.
//!
//! | module | simulates |
//! |---|---|
//! | [`tree`] | clients, routers and an origin, to see where replicas are placed |
//! | [`faults`] | crashes and broken links, to check that no stale data is served |
//! | [`measuring`] | cached measurements, to check that every answer is within its bound |
//! | [`ranges`] | peers that look up each other's cached ranges |
//!
//! [`EXPERIMENTS`] lists the ready experiments, and [`paper`] has the network of the placement
//! paper. This runs that network for five minutes, with and without replication:
//!
//! ```
//! use std::time::Duration;
//!
//! use cellway_sim::paper::{Approach, SPATIAL, scenario};
//! use cellway_sim::tree::Scenario;
//!
//! let run = |approach| {
//!     let seed = 2;
//!     Scenario { duration: Duration::from_secs(300), ..scenario(SPATIAL, approach, seed) }.run()
//! };
//! let without = run(Approach::NoReplication);
//! let with = run(Approach::Defaults);
//!
//! assert!(without.replicas.is_empty() && !with.replicas.is_empty());
//! assert!(with.origin_requests < without.origin_requests);
//! ```

mod event_queue;
mod experiments;
pub mod faults;
mod globe;
mod lane;
pub mod measuring;
mod objects;
mod plot;
pub mod ranges;
mod torus;
mod transit_stub;
pub mod tree;

pub use experiments::{EXPERIMENTS, Experiment, Findings, Input, Table, paper};
