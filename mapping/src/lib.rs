//! Service definitions, and what they say about messages.
//!
//! A [`Service`] maps a request to a region and a variant, writes the request for another region,
//! and divides a reply into records. Whatever it cannot be sure of, it declines with a reason.

mod addresses;
mod charset;
mod credentials;
mod definition;
mod headers;
mod json;
mod message;
mod reply;
mod request;
mod selector;
mod service;
mod soap;
mod url;
mod wsdl;
mod xml;

pub use addresses::Addresses;
pub use definition::{Definition, DefinitionError, is_valid_name};
pub use message::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Reply, Request};
pub use reply::{Forms, Likeness, Records, TOLERANCE, Unanswerable, Unkept};
pub use request::{Forward, Mapped, Page, Query, Reason};
pub use service::{Cutoff, Limits, Operation, PlacementSettings, Service, Writes};
pub use soap::SoapVersion;
pub use url::BaseUrl;
