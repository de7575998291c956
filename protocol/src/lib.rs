//! Cellway's distributed decisions, as state machines.
//!
//! Nothing here touches a socket, a clock or a source of randomness. The caller passes `now`,
//! the time since it started, and carries out the actions that come back.
//!
//! A router and the simulator run the same machines. Here a router loses its preferred parent:
//!
//! ```
//! use std::time::Duration;
//!
//! use cellway_protocol::failover::{Health, Parents};
//!
//! let second = Duration::from_secs(1);
//! let mut parents = Parents::new(Duration::ZERO, 2);
//! parents.heard(Duration::ZERO, 0, Health::Well);
//! assert_eq!(parents.choose(Duration::ZERO), None);
//!
//! // Two seconds later, only the other parent has been heard from.
//! parents.heard(2 * second, 1, Health::Well);
//! assert_eq!(parents.choose(2 * second).map(|switch| switch.to), Some(1));
//! ```

pub mod admission;
pub mod bounds;
pub mod directory;
pub mod evidence;
pub mod failover;
pub mod filter;
pub mod fresh;
pub mod ledger;
pub mod lookaround;
pub mod overlay;
pub mod payoff;
pub mod placement;

/// The version of the router-to-router protocol. Routers link only if they share it.
pub const VERSION: u32 = 1;

/// A router's own number for the link to one of its children.
pub type ChildId = u64;
