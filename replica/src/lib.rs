//! Held data: replicas and past answers in one store, with one way of answering.
//!
//! A router embeds a [`Store`]. [`server`] puts one behind the replica protocol, whose messages
//! are in [`wire`].

mod answer;
mod holding;
pub mod server;
mod store;
mod token;
pub mod wire;

pub use answer::{Answer, Lookup, Miss, Referral};
pub use holding::{Fetched, Filling, Host};
pub use store::{Refusal, Store, Ticket, Usage, Wanted};
pub use token::Token;
