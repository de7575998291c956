//! Service definitions, and what they say about requests and replies. Nothing here uses a socket.
//!
//! A [`Definition`] is the TOML that describes a service, and compiles to a [`Service`]. That does
//! three jobs, and declines with a reason whatever it cannot be sure of:
//!
//! - [`Service::map`] finds a request's *region*, which is the range of data that it asks for, and
//!   its *variant*, which is a digest of everything else in it.
//! - [`Service::request_for`] writes the same request for another region.
//! - [`Service::divide`] divides a reply into [`Records`], which can answer for smaller regions.
//!
//! [`Addresses`] and [`Rewriter`] make a reply name the router where it named the origin. Held data
//! is searched for such addresses only once, and its replies come with their [`AddressHoles`].
//!
//! ```
//! use cellway_mapping::{Definition, Mapped, Reply, Request};
//!
//! let toml = r#"
//!     name = "stops"
//!     origin = "http://127.0.0.1:9000"
//!     path = "/stops"
//!     dimension = [{ name = "km", min = 0, max = 500 }]
//!
//!     [[operation]]
//!     name = "between"
//!     when = "param:from"
//!     region.km = { low = "param:from", high = "param:to" }
//!     records = { each = "json:$[*]", at.km = "json:@.km" }
//! "#;
//! let service = Definition::new("stops.toml", toml).compile()?;
//!
//! let request = Request {
//!     method: http::Method::GET,
//!     target: "/stops?from=10&to=40".parse()?,
//!     headers: http::HeaderMap::new(),
//!     body: "".into(),
//! };
//! let Mapped::Read(query) = service.map(&request) else { panic!("this request is a read") };
//! assert_eq!(service.space.describe(&query.region), "km=10..40");
//!
//! let reply = Reply {
//!     status: http::StatusCode::OK,
//!     headers: http::HeaderMap::new(),
//!     body: r#"[{"km": 12}, {"km": 31}]"#.into(),
//! };
//! let records = service.divide(&query, &reply)?;
//! assert_eq!(records.len(), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod addresses;
mod charset;
mod credentials;
mod definition;
mod headers;
mod json;
mod languages;
mod message;
mod multipart;
mod reply;
mod request;
mod selector;
mod service;
mod soap;
mod times;
mod url;
mod xml;
mod zstd;

pub use addresses::{
    AddressHoles, Addresses, FoundAddress, OwnedAddresses, RewriteError, Rewriter, find_addresses,
};
pub use definition::{Definition, DefinitionError, base_text, is_valid_name};
pub use message::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Reply, Request};
pub use reply::{
    Allowance, Apart, CACHE_CONTROL_REMEDY, COOKIE_REMEDY, DivideOptions, Forms, HeldReply,
    LargeRecords, Likeness, Receipt, Records, TOLERANCE, Unanswerable, Unkept,
};
pub use request::{Forward, Mapped, MappedBy, NearMiss, Page, Query, Reason};
pub use service::{Cutoff, Limits, Operation, PlacementSettings, Service, Writes};
pub use soap::SoapVersion;
pub use times::Times;
pub use url::BaseUrl;
