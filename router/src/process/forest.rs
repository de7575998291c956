//! The list of trees that a router is in, and the budget that they share.
//!
//! `cellway_protocol::overlay::forest` decides which trees those are, and which serves a request.

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use cellway_protocol::failover::BEAT;
use cellway_protocol::overlay::forest::{self, Change, Offer};

use super::TreeRouter;
use super::tree_router::{Shared, Storage};
use crate::service::ServiceState;
use crate::tree::{Catalog, Event, Tree};
use crate::upstream::Upstream;

pub(crate) struct Forest {
    /// The tree that has the data folder and most of the budget.
    first: Arc<TreeRouter>,
    /// In a mesh: the trees of the other roots.
    guests: ArcSwap<Vec<Arc<TreeRouter>>>,
    shared: Shared,
}

impl Forest {
    /// `remembered` is the root that the first tree had before a restart.
    pub(super) fn start(
        first: Arc<TreeRouter>,
        shared: Shared,
        remembered: Option<Arc<str>>,
    ) -> Arc<Self> {
        let tree = first.tree().clone();
        let machine = forest::Forest::new(tree.now(), tree.root(), remembered);
        let this = Arc::new(Self { first, guests: ArcSwap::default(), shared });
        tree.tasks().spawn(this.clone().keep_reviewing(machine));
        tree.tasks().spawn(keep_closing_idle_connections(tree.clone()));
        this
    }

    pub(crate) fn first(&self) -> &Arc<TreeRouter> {
        &self.first
    }

    /// The first tree, and then the others.
    pub(crate) fn all(&self) -> Vec<Arc<TreeRouter>> {
        [&self.first].into_iter().chain(self.guests.load().iter()).cloned().collect()
    }

    /// The tree that serves a request, in a router that has several. `None` means the first.
    pub(crate) fn guest_for(&self, request: &cellway_http::Incoming) -> Option<Arc<TreeRouter>> {
        if self.guests.load().is_empty() {
            return None;
        }
        let path = request.uri.path();
        self.choose(|catalog| {
            let service = catalog.route(|| request.host(), path)?;
            // A service that names the host fits more closely than any path could.
            let for_host = if service.hosts.is_empty() { 0 } else { path.len() + 1 };
            Some(for_host + service.claiming_path(path)?.len())
        })
    }

    pub(crate) fn for_service(&self, name: &str) -> Arc<TreeRouter> {
        self.choose(|catalog| catalog.named(name).map(|_| 0)).unwrap_or_else(|| self.first.clone())
    }

    pub(crate) fn of_root(&self, root: &[u8]) -> Option<Arc<TreeRouter>> {
        let is_it =
            |it: &&Arc<TreeRouter>| it.tree().root().is_some_and(|it| it.as_bytes() == root);
        [&self.first].into_iter().chain(self.guests.load().iter()).find(is_it).cloned()
    }

    /// All routers use one tree for measurements: that of the live root whose name comes first.
    pub(super) fn for_measurements(&self) -> Arc<TreeRouter> {
        let roots = self.shared.membership.live_roots();
        let tree = roots.iter().find_map(|root| self.of_root(root.as_bytes()));
        tree.unwrap_or_else(|| self.first.clone())
    }

    /// Each service in order of name, with the tree that serves it.
    pub(crate) fn services(&self) -> Vec<(Arc<TreeRouter>, Arc<ServiceState>)> {
        let catalogs: Vec<_> = self.all().iter().map(|router| router.tree().catalog()).collect();
        let names: BTreeSet<_> =
            catalogs.iter().flat_map(Catalog::services).map(|it| &it.name).collect();
        let with_tree = |name: &Arc<str>| {
            let router = self.for_service(name);
            let service = router.tree().service(name).ok()?;
            Some((router, service))
        };
        names.into_iter().filter_map(with_tree).collect()
    }

    /// `fit` says how closely a tree's services fit the request, if any does.
    fn choose(&self, fit: impl Fn(&Catalog) -> Option<usize>) -> Option<Arc<TreeRouter>> {
        let guests = self.guests.load();
        let offers = [&self.first].into_iter().chain(guests.iter()).filter_map(|router| {
            let snapshot = router.tree().snapshot();
            let offer = Offer {
                fit: fit(snapshot.catalog.as_ref()?)?,
                can_reach_root: snapshot.upward.can_reach_root,
                root: router.tree().root(),
            };
            Some((offer, router))
        });
        forest::choose(offers, !self.first.tree().config().peers.is_empty()).cloned()
    }

    async fn keep_reviewing(self: Arc<Self>, mut machine: forest::Forest) {
        let tree = self.first.tree();
        loop {
            // Held data gives way to large messages at once, so that the two stay in the budget.
            let giving_way = async {
                loop {
                    tree.context().buffers().grown().await;
                    self.share_budget();
                }
            };
            _ = tokio::time::timeout(BEAT / 2, giving_way).await;
            if tree.is_joined() {
                for change in machine.review(tree.now(), &self.shared.membership.live_roots()) {
                    self.apply(change);
                }
            }
            self.share_budget();
        }
    }

    fn apply(&self, change: Change) {
        let mut guests = Vec::clone(&self.guests.load());
        match change {
            Change::FollowFirst(root) => {
                self.first.tree().set_root(root.clone());
                self.first.tree().post(Event::RootChanged(root));
            }
            Change::Join(root) => {
                let (tree, mailbox) = Tree::new(self.first.tree().context().for_guest());
                tree.set_root(root);
                let upstream = Upstream::new(tree.clone());
                let storage = Storage::default();
                guests.push(TreeRouter::start(tree, mailbox, upstream, &self.shared, storage));
            }
            Change::Leave(root) => {
                for gone in guests.extract_if(.., |it| it.tree().root().as_ref() == Some(&root)) {
                    gone.tree().tasks().stopping().raise();
                }
            }
        }
        self.guests.store(Arc::new(guests));
    }

    /// Each guest has an eighth of the budget. The first tree has the rest, less what large
    /// messages are using beyond their own part.
    fn share_budget(&self) {
        let guests = self.guests.load();
        for tree in guests.iter().map(|guest| guest.tree()) {
            tree.held().set_budget(tree.config().store_budget());
        }
        let tree = self.first.tree();
        let own = tree.config().store_budget() / 8 * (8 - guests.len() as u64);
        let lent = tree.config().lent_to_buffers(tree.context().buffers().used());
        tree.held().set_budget(own.saturating_sub(lent));
    }
}

async fn keep_closing_idle_connections(tree: Arc<Tree>) {
    loop {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        let transport = tree.context().transport();
        transport.mesh_clients().into_iter().for_each(cellway_http::Client::sweep);
        transport.origins().sweep();
    }
}
