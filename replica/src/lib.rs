//! Holds a service's records by region, and answers range queries from them.
//!
//! A *holding* is one reply's records, with the region for which they are all there are. It is
//! either a *past answer*, which may be evicted, or a *replica*, which stays until it is released.
//! A [`Store`] keeps both within a byte budget, and answers any query that its holdings cover. Take
//! a [`Ticket`] before each fetch: the store refuses the reply if an invalidation came in between.
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use cellway_mapping::{Definition, Mapped, Reply, Request};
//! use cellway_replica::{Fetched, Lookup, Refusal, Store, Wanted};
//!
//! let definition = r#"
//!     name = "stops"
//!     origin = "http://127.0.0.1:8000"
//!     path = "/"
//!     dimension = [{ name = "km", min = 0, max = 100 }]
//!     [[operation]]
//!     name = "Find"
//!     when = "param:from"
//!     region.km = { low = "param:from", high = "param:to" }
//!     records = { each = "xpath:/stops/stop", at = { km = "xpath:@km" } }
//! "#;
//! let service = Definition::new("stops.toml", definition).compile()?;
//! let query = |target: &'static str| {
//!     let request = Request {
//!         method: http::Method::GET,
//!         target: target.parse().unwrap(),
//!         headers: Default::default(),
//!         body: Default::default(),
//!     };
//!     let Mapped::Read(query) = service.map(&request) else { panic!("not a read") };
//!     query
//! };
//! let store = Store::new(1 << 20);
//! let now = Duration::ZERO;
//!
//! // Keep the origin's reply for the first 50 km.
//! let fetched = Fetched::at(&service.name, store.ticket(), now, Duration::from_secs(60));
//! let body = "<stops><stop km='5'/><stop km='40'/></stops>".into();
//! let reply = Reply { status: http::StatusCode::OK, headers: Default::default(), body };
//! let records = Arc::new(service.divide(&query("/?from=0&to=50"), &reply)?);
//! store.keep(fetched, records.clone())?;
//!
//! // It answers for any part of that stretch.
//! let part = query("/?from=30&to=45");
//! let wanted = Wanted::new(&service.name, &part, now);
//! let Lookup::Hit(answer) = store.look_up(wanted) else { panic!("not held") };
//! assert_eq!(answer.reply.body, "<stops><stop km='40'/></stops>");
//!
//! // After an invalidation it is gone, and its ticket cannot bring it back.
//! store.invalidate(Some(&service.name), Some(&part.region));
//! assert!(matches!(store.look_up(wanted), Lookup::Miss(_)));
//! assert_eq!(store.keep(fetched, records), Err(Refusal::Overtaken));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A router embeds a store, and reads each service through its own [`ServiceStore`], so that
//! services do not wait for one another. [`server`] puts a store behind the replica protocol, whose
//! messages are in [`wire`].

mod admission;
mod answer;
mod catalog;
mod eviction;
mod group;
mod history;
mod holding;
mod index;
mod intervals;
mod ledger;
mod partition;
mod repeats;
mod saved;
pub mod server;
mod service;
mod store;
mod token;
mod trust;
mod updates;
mod uses;
mod visits;
pub mod wire;

pub use admission::Refusal;
pub use answer::{Answer, Lookup, Miss, Referral};
pub use history::Ticket;
pub use holding::{Fetched, Filling, Host};
pub use ledger::Usage;
pub use saved::Summary;
pub use service::{Purpose, ServiceStore, Wanted};
pub use store::Store;
pub use token::Token;
pub use trust::{Assembly, Snapshot, Trust};
pub use updates::{Refreshed, Spot};
