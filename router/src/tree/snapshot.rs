//! What the control task publishes for everyone else to read.

use std::collections::HashMap;
use std::sync::Arc;

use cellway_mapping::BaseUrl;
use cellway_protocol::ChildId;
use cellway_protocol::failover;
use cellway_protocol::fresh::{Mark, Peer, Permit};
use cellway_space::Variant;
use tokio_util::sync::CancellationToken;

use super::Catalog;

/// A tree at one moment. A copy shares nearly everything with the original.
#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    /// `None` until the services are known.
    pub(crate) catalog: Option<Catalog>,
    pub(crate) upward: Arc<Upward>,
    /// A parent has taken this router on. A root always counts as linked.
    pub(crate) is_linked: bool,
    /// How many routers have a link to this one, whether they have joined it or only watch.
    pub(crate) links_below: usize,
    /// The link of each child, by the child's identity.
    pub(crate) children: Arc<HashMap<u64, ChildId>>,
    /// The latest invalidation that this router has heard of. It is published before the store
    /// drops anything, so that no later fetch can bring the dropped data back.
    pub(crate) seen: Option<Mark>,
    /// Held data reflects every invalidation up to here. It is published after the store has
    /// dropped the data.
    pub(crate) complete: Option<Mark>,
    /// Which held data may answer.
    pub(crate) permit: Permit,
}

/// How things stand with the parent and the peers.
#[derive(Default, PartialEq)]
pub(crate) struct Upward {
    /// Where requests go, even while there is no link. A root has none.
    pub(crate) parent: Option<NextHop>,
    /// The name of the parent that was asked to take this router on.
    pub(crate) parent_name: Option<String>,
    /// In a mesh: the member that was chosen as the parent.
    pub(crate) chosen_member: Option<Arc<str>>,
    /// The parent is known to reuse held data without evidence.
    pub(crate) is_parent_credulous: bool,
    pub(crate) has_loop: bool,
    pub(crate) can_reach_root: bool,
    /// It has had no way to a root for longer than a failover takes.
    pub(crate) is_cut_off: bool,
    pub(crate) peers: Vec<PeerView>,
}

/// A router to send requests to.
#[derive(Clone)]
pub(crate) struct NextHop {
    pub(crate) url: BaseUrl,
    /// Cancelled when it has failed, and requests that wait on it should go elsewhere.
    pub(crate) failed: Arc<CancellationToken>,
}

/// Another router of this one's group.
#[derive(Clone, PartialEq)]
pub(crate) struct PeerView {
    /// Its number among the parents and peers.
    pub(crate) slot: usize,
    pub(crate) hop: NextHop,
    /// `None` until it has been heard from.
    pub(crate) router: Option<Peer>,
    /// It is a root, or has not said.
    pub(crate) may_be_root: bool,
    /// It is well and has missed no change, so it can own variants.
    pub(crate) is_usable: bool,
}

impl Snapshot {
    /// The parent, while it has taken this router on.
    pub(crate) fn linked_parent(&self) -> Option<NextHop> {
        self.upward.parent.clone().filter(|_| self.is_linked)
    }
}

impl NextHop {
    pub(crate) fn new(url: BaseUrl) -> Self {
        Self { url, failed: Arc::default() }
    }
}

impl PartialEq for NextHop {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url && Arc::ptr_eq(&self.failed, &other.failed)
    }
}

impl Upward {
    /// The peer that owns `variant`, unless this router does. `own` is this router's identity, if
    /// it still takes its share.
    pub(crate) fn owner(&self, variant: Variant, own: Option<u64>) -> Option<NextHop> {
        let usable = self.peers.iter().filter(|peer| peer.is_usable);
        let peers = usable.filter_map(|peer| Some((peer.router.as_ref()?.identity, Some(peer))));
        let owner = failover::owner(variant, peers.chain(own.map(|own| (own, None))))?;
        owner.map(|peer| peer.hop.clone())
    }
}
