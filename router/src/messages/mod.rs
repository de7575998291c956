//! What routers say to each other. `docs/architecture.md` describes the protocol.
//!
//! Everything arrives on the mesh port with the token. The `Cellway-Channel` header says what it
//! is, so no path is reserved.

pub(crate) mod call;
pub(crate) mod digest;
pub(crate) mod framing;
pub(crate) mod link;

use cellway_http::Response;
use http::{HeaderValue, StatusCode};

/// All definitions travel to a child in one message, so together they may take no more than this.
pub(crate) const MOST_DEFINITION_BYTES: usize = 8 << 20;

/// The limit on gossip, summaries and the other small JSON messages between members of a mesh.
pub(crate) const LARGEST_LETTER: usize = 4 << 20;

/// These never pass a client port or reach an origin, in either direction.
pub(crate) mod header {
    use http::HeaderName;

    pub(crate) const TOKEN: HeaderName = HeaderName::from_static("cellway-token");
    pub(crate) const PROTOCOL: HeaderName = HeaderName::from_static("cellway-protocol");
    pub(crate) const CHANNEL: HeaderName = HeaderName::from_static("cellway-channel");
    pub(crate) const IDENTITY: HeaderName = HeaderName::from_static("cellway-identity");
    /// On a request: the latest invalidation that the child has applied.
    pub(crate) const SEEN: HeaderName = HeaderName::from_static("cellway-seen");
    /// On a reply to a read: invalidations will reach the child, so it may keep this. On a reply
    /// to a write: every router has applied it.
    pub(crate) const VOUCHED: HeaderName = HeaderName::from_static("cellway-vouched");
    /// On a fill: the most bytes a second that this child's fills may take together.
    pub(crate) const FILL_RATE: HeaderName = HeaderName::from_static("cellway-fill-rate");
    /// On a reply: the microseconds that the parent took.
    pub(crate) const SERVICE_TIME: HeaderName = HeaderName::from_static("cellway-service-time");
    /// On a reply: the age of its data in milliseconds.
    pub(crate) const AGE: HeaderName = HeaderName::from_static("cellway-age");
    /// In a mesh, on a request: the name of the root whose tree it is for.
    pub(crate) const TREE: HeaderName = HeaderName::from_static("cellway-tree");
    /// On a reply: the links that it has crossed since the origin or a cache, if any.
    pub(crate) const HOPS: HeaderName = HeaderName::from_static("cellway-hops");
    /// On a request: the client's `Host`, for a service that passes it on.
    pub(crate) const HOST: HeaderName = HeaderName::from_static("cellway-host");
    /// The number by which both ends know a link for measurements.
    pub(crate) const LINK_ID: HeaderName = HeaderName::from_static("cellway-link");
}

/// What a request to the mesh port is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    /// A client's request, from a child.
    Relay,
    /// The request for a cell.
    Fill,
    /// A request that only the origin may answer.
    Check,
    /// A client's read, for the router of the group that owns its variant.
    Peer,
    /// A neighbour's read, answered from held data or not at all.
    Around,
    Gossip,
    /// A step in the search for a measurement's cache.
    Locate,
    /// Summaries and the range directory.
    Note,
    /// A request that only the root can decide.
    Call,
    /// These three are upgraded to long-lived links.
    Link,
    Measure,
    MeasureAside,
}

impl Channel {
    const ALL: [Self; 12] = [
        Self::Relay,
        Self::Fill,
        Self::Check,
        Self::Peer,
        Self::Around,
        Self::Gossip,
        Self::Locate,
        Self::Note,
        Self::Call,
        Self::Link,
        Self::Measure,
        Self::MeasureAside,
    ];

    pub(crate) fn parse(value: &HeaderValue) -> Option<Self> {
        Self::ALL.into_iter().find(|channel| value == channel.name())
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Relay => "relay",
            Self::Fill => "fill",
            Self::Check => "check",
            Self::Peer => "peer",
            Self::Around => "around",
            Self::Gossip => "gossip",
            Self::Locate => "locate",
            Self::Note => "note",
            Self::Call => "call",
            Self::Link => "link",
            Self::Measure => "measure",
            Self::MeasureAside => "measure-aside",
        }
    }
}

/// A mesh port's own reply.
pub(crate) fn text_reply(status: StatusCode, message: impl Into<String>) -> Response {
    let mut response = Response::new(cellway_http::full(message.into()));
    *response.status_mut() = status;
    response
}
