//! A seeded discrete-event network that drives `cellway-protocol`, and experiments on it.
//!
//! The routers here run the same decision code as real ones. The same seed gives the same result.

mod agenda;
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
