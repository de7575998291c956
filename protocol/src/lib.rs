//! Cellway's distributed decisions, as state machines.
//!
//! Nothing here touches a socket, a clock or a source of randomness. The caller passes `now`,
//! the time since it started, and carries out the actions that come back.

pub mod admission;
pub mod bounds;
pub mod directory;
pub mod evidence;
pub mod failover;
pub mod filter;
pub mod fresh;
pub mod lookaround;
pub mod overlay;
pub mod placement;

/// The version of the router-to-router protocol. Routers link only if they share it.
pub const VERSION: u32 = 1;

/// A router's own number for the link to one of its children.
pub type ChildId = u64;
