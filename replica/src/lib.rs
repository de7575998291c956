//! Held data: replicas and past answers in one store, with one way of answering.
//!
//! A router embeds a [`Store`]. [`server`] puts one behind the replica protocol, whose messages
//! are in [`wire`].

mod answer;
mod holding;
mod index;
mod lasting;
mod repeats;
pub mod server;
mod shelves;
mod store;
mod token;
mod trust;
mod updates;
pub mod wire;

pub use answer::{Answer, Lookup, Miss, Referral};
pub use holding::{Fetched, Filling, Host};
pub use lasting::Summary;
pub use store::{Purpose, Refusal, Store, Ticket, Usage, Wanted};
pub use token::Token;
pub use trust::{Assembly, Snapshot, Trust};
pub use updates::{Refreshed, Spot};
