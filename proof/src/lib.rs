//! Gathers evidence on whether a definition is true of its origin.
//!
//! [`Findings`] holds two of the origin's replies against each other, which costs no call. An
//! [`Inquiry`] makes calls of its own: it probes what ordinary requests would seldom show, and it
//! finds out why two replies disagree. Routers and `cellway verify` both use these. What the
//! findings permit is decided in `cellway_protocol::evidence`.
//!
//! Nothing here opens a socket. The caller supplies an [`Origin`].

mod blame;
mod compare;
mod diagnose;
mod edges;
mod inquiry;
mod pieces;
mod plan;
mod ruler;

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
