//! What routers say to each other. `docs/architecture.md` describes the protocol.
//!
//! Everything arrives on the mesh port with the token. The `Cellway-Channel` header says what it
//! is, so no path is reserved.

mod calls;
mod children;
mod compression;
mod group;
pub(crate) mod link;
mod links;
mod pacing;
mod parent;
mod watch;

use std::sync::Arc;

use cellway_protocol::bounds::Side;
use http::{HeaderName, HeaderValue, StatusCode};

pub use self::calls::Outcome;
pub(crate) use self::calls::{Call, Deed, Refusal};
pub(crate) use self::children::MOST_LINKS;
pub use self::compression::Compress;
pub(crate) use self::compression::Compression;
pub(crate) use self::link::{Down, Services, Up};
pub(crate) use self::links::Links;
pub(crate) use self::pacing::Pacers;
pub(crate) use self::parent::Way;
use crate::net::{self, Arrived, Response, coding};
use crate::node::Node;
use crate::path::Sender;

/// These never pass a client port or reach an origin, in either direction.
pub(crate) mod header {
    use http::HeaderName;

    pub(super) const TOKEN: HeaderName = HeaderName::from_static("cellway-token");
    pub(super) const PROTOCOL: HeaderName = HeaderName::from_static("cellway-protocol");
    pub(super) const CHANNEL: HeaderName = HeaderName::from_static("cellway-channel");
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
    pub(super) const TREE: HeaderName = HeaderName::from_static("cellway-tree");
    /// On a reply: the links that it has crossed since the origin or a cache, if any.
    pub(crate) const HOPS: HeaderName = HeaderName::from_static("cellway-hops");
    /// On a request: the client's `Host`, for a service that passes it on.
    pub(crate) const HOST: HeaderName = HeaderName::from_static("cellway-host");
    /// The number by which both ends know a link for measurements.
    pub(crate) const LINK_ID: HeaderName = HeaderName::from_static("cellway-link");

    pub(crate) const RELAY: &str = "relay";
    pub(crate) const FILL: &str = "fill";
    pub(crate) const CHECK: &str = "check";
    pub(crate) const PEER: &str = "peer";
    pub(crate) const AROUND: &str = "around";
    pub(crate) const GOSSIP: &str = "gossip";
    pub(crate) const LOCATE: &str = "locate";
    pub(crate) const NOTE: &str = "note";
    pub(super) const CALL: &str = "call";
    pub(super) const LINK: &str = "link";
    pub(crate) const MEASURE: &str = "measure";
    pub(crate) const MEASURE_ASIDE: &str = "measure-aside";
}

impl Node {
    pub(crate) async fn serve_mesh(self: Arc<Self>, request: Arrived) -> Response {
        let headers = &request.headers;
        if !self.config.token.accepts(headers.get(header::TOKEN)) {
            let remedy =
                "this is a mesh port, for routers only; give every router the same CELLWAY_TOKEN";
            return text(
                StatusCode::UNAUTHORIZED,
                format!("the token is missing or wrong: {remedy}"),
            );
        }
        let version = cellway_protocol::VERSION;
        if headers.get(header::PROTOCOL) != Some(&version.into()) {
            return text(
                StatusCode::BAD_REQUEST,
                format!("this router speaks mesh protocol {version}; upgrade the older router"),
            );
        }
        let wants_deflate = headers.contains_key(coding::DEFLATE);
        let channel = headers.get(header::CHANNEL).and_then(|channel| channel.to_str().ok());
        // These are for the router as a whole, and the rest for one of its trees.
        match channel {
            Some(header::MEASURE) => return self.accept_measuring_link(&request, Side::Child),
            Some(header::MEASURE_ASIDE) => {
                return self.accept_measuring_link(&request, Side::Aside);
            }
            Some(header::GOSSIP) => {
                return Box::pin(self.serve_letter(request, header::GOSSIP)).await;
            }
            Some(header::LOCATE) => {
                return Box::pin(self.serve_letter(request, header::LOCATE)).await;
            }
            _ => {}
        }
        let tree = headers.get(header::TREE).map(|root| self.tree_of_root(root.as_bytes()));
        let Some(node) = tree.unwrap_or(Some(self)) else {
            return text(
                StatusCode::SERVICE_UNAVAILABLE,
                "it is not in that root's tree".to_owned(),
            );
        };
        if headers.contains_key(header::TREE) {
            node.note_joined();
        }
        let sender = match channel {
            Some(header::RELAY) => Sender::Child,
            Some(header::FILL) => Sender::Fill,
            Some(header::CHECK) => Sender::Check,
            Some(header::PEER) => Sender::Peer,
            Some(header::AROUND) => Sender::Neighbour,
            Some(header::CALL) => return Box::pin(node.serve_call(request)).await,
            Some(header::NOTE) => return Box::pin(node.serve_letter(request, header::NOTE)).await,
            Some(header::LINK) => return node.accept_link(&request),
            _ => {
                return text(
                    StatusCode::BAD_REQUEST,
                    "Cellway-Channel is missing or unknown".to_owned(),
                );
            }
        };
        let pace =
            net::parsed(headers, &header::FILL_RATE).zip(net::parsed(headers, &header::IDENTITY));
        let mut response = node.clone().serve(request, sender).await;
        if let Some((rate, child)) = pace {
            response = response.map(|body| node.pace(body, child, rate));
        }
        if wants_deflate { coding::deflate(response) } else { response }
    }

    pub(crate) fn mesh_headers(
        &self,
        channel: &'static str,
    ) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
        // A root links to and calls only the others of its group, whose trees are their own.
        let is_for_tree = !self.is_root() || [header::AROUND, header::NOTE].contains(&channel);
        let tree = self.tree_header().filter(|_| is_for_tree).map(|root| (header::TREE, root));
        [
            (header::TOKEN, self.config.token.bearer()),
            (header::PROTOCOL, cellway_protocol::VERSION.into()),
            (header::IDENTITY, self.own.identity.into()),
            (header::CHANNEL, HeaderValue::from_static(channel)),
        ]
        .into_iter()
        .chain(tree)
    }
}

pub(crate) fn text(status: StatusCode, message: String) -> Response {
    let mut response = Response::new(net::full(message));
    *response.status_mut() = status;
    response
}
