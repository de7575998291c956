//! Placement on trees of routers, in simulated time.
#![allow(clippy::unwrap_used)]

mod links;
mod optimal;
mod stories;
mod tree;
