//! Gathers evidence on whether a definition is true of its origin.
//!
//! [`Findings`] holds two of the origin's replies against each other, which costs no call. An
//! [`Inquiry`] makes calls of its own: it probes what ordinary requests would seldom show, and it
//! finds out why two replies disagree. Routers and `cellway verify` both use these. What the
//! findings permit is decided in `cellway_protocol::evidence`.
//!
//! Nothing here opens a socket. The caller supplies an [`Origin`].
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use cellway_mapping::{Definition, Mapped, Reply, Request};
//! use cellway_proof::Findings;
//! use cellway_replica::Snapshot;
//!
//! let service = Definition::new("gauge.toml", r#"
//!     name = "gauge"
//!     origin = "http://127.0.0.1:8000"
//!     path = "/"
//!     dimension = [{ name = "hour", min = 0, max = 24 }]
//!     [[operation]]
//!     name = "Levels"
//!     when = "param:start"
//!     region.hour = { low = "param:start", high = "param:end" }
//!     records = { each = "xpath:/levels/level", at = { hour = "xpath:@at" } }
//! "#).compile()?;
//! let exchange = |target: &str, levels: &str| {
//!     let target = target.parse().unwrap();
//!     let headers = http::HeaderMap::new();
//!     let request = Request { method: http::Method::GET, target, headers, body: "".into() };
//!     let Mapped::Read(query) = service.map(&request) else { panic!("not a read") };
//!     let body = format!("<levels>{levels}</levels>").into();
//!     let reply = Reply { status: http::StatusCode::OK, headers: request.headers, body };
//!     Snapshot::new(Arc::new(service.divide(&query, &reply).unwrap()), i64::MAX)
//! };
//! let findings = Findings::new(&service, Default::default(), Duration::ZERO);
//!
//! // The morning's reply is just a slice of the day's.
//! let day = exchange("/?start=0&end=24", "<level at='6'/><level at='18'/>");
//! let morning = exchange("/?start=0&end=12", "<level at='6'/>");
//! assert!(findings.compare(&day, &morning).agrees());
//!
//! // The evening's has a record that the day's lacks, so perhaps the origin thins wide replies.
//! let evening = exchange("/?start=16&end=20", "<level at='17'/><level at='18'/>");
//! assert!(!findings.compare(&day, &evening).agrees());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blame;
mod compare;
mod diagnose;
mod edges;
mod inquiry;
mod pieces;
mod plan;
mod resolution;
mod shapes;

use cellway_mapping::Records;
use cellway_protocol::evidence::Size;
use cellway_space::Value;

pub use self::blame::Findings;
pub use self::compare::Comparison;
pub use self::inquiry::{Inquiry, Origin, Unanswered};
pub use self::plan::Needs;

/// The low and high value that a request states for each dimension.
type Ends = Vec<(Value, Value)>;

/// The measures of a reply.
pub fn size_of(records: &Records) -> Size<'_> {
    Size {
        records: records.total(),
        bytes: records.region_bytes(),
        region: &records.query.region,
        ranges: records.query.ranges,
    }
}
