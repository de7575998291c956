//! Keeps a router in the tree of each root, and hands each request to the node for its tree.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_protocol::overlay::members::Move;

use crate::catalog::Entry;
use crate::disk::Disk;
use crate::mesh::Links;
use crate::node::Node;

/// Each has an eighth of the budget.
const MOST_GUESTS: usize = 6;
/// For so long after a root has gone, its services are answered from what is held.
const ROOT_AWAITED_FOR: Duration = Duration::from_secs(600);

impl Node {
    pub(crate) fn host(self: &Arc<Self>) -> Arc<Self> {
        self.overlay.host.upgrade().unwrap_or_else(|| self.clone())
    }

    pub(crate) fn guests(&self) -> Vec<Arc<Self>> {
        if self.overlay.has_guests.load(Relaxed) {
            self.overlay.guests.read().clone()
        } else {
            Vec::new()
        }
    }

    /// This node, then its guests.
    pub(crate) fn trees(self: &Arc<Self>) -> Vec<Arc<Self>> {
        [vec![self.clone()], self.guests()].concat()
    }

    /// The services of all trees, by name; each is from the tree that serves it.
    pub(crate) fn all_entries(&self) -> Vec<Arc<Entry>> {
        self.of_each_service(|_, entry| entry.clone())
    }

    /// Describes each service, in order of name, as the tree that serves it has it.
    pub(crate) fn of_each_service<T>(&self, describe: impl Fn(&Self, &Arc<Entry>) -> T) -> Vec<T> {
        let (guests, mut found) = (self.guests(), BTreeMap::new());
        let mut trees: Vec<_> =
            [self].into_iter().chain(guests.iter().map(|guest| &**guest)).collect();
        trees.sort_by_cached_key(|tree| Reverse(self.standing(tree)));
        for tree in trees {
            for entry in tree.catalog().unwrap_or_default().entries() {
                found.entry(entry.service.name.clone()).or_insert_with(|| describe(tree, entry));
            }
        }
        found.into_values().collect()
    }

    pub(crate) fn tree_of_root(self: &Arc<Self>, root: &[u8]) -> Option<Arc<Self>> {
        self.trees()
            .into_iter()
            .find(|tree| tree.overlay.root.read().as_deref().map(str::as_bytes) == Some(root))
    }

    pub(crate) fn tree_for_path(self: Arc<Self>, path: &str) -> Arc<Self> {
        self.best_tree(|tree| Some(tree.catalog()?.route(path)?.service.path.len()))
    }

    pub(crate) fn tree_for_service(self: Arc<Self>, name: &str) -> Arc<Self> {
        self.best_tree(|tree| tree.catalog()?.named(name).map(|_| 0))
    }

    fn best_tree(self: Arc<Self>, fit: impl Fn(&Self) -> Option<usize>) -> Arc<Self> {
        if !self.overlay.has_guests.load(Relaxed) {
            return self;
        }
        let fitting = self
            .trees()
            .into_iter()
            .rev()
            .filter_map(|tree| Some(((fit(&tree)?, self.standing(&tree)), tree)));
        fitting.max_by(|a, b| a.0.cmp(&b.0)).map_or(self, |(_, tree)| tree)
    }

    /// Of trees that fit equally, one whose root can be reached stands highest, and then the first by
    /// name. All routers thus use the same, and one invalidation reaches every copy. Peers pass
    /// invalidations to each other, so each may keep to its own tree.
    fn standing(&self, tree: &Self) -> (bool, Reverse<Option<Arc<str>>>) {
        let name = tree.overlay.root.read().clone().filter(|_| self.config.peers.is_empty());
        (tree.overlay.is_rooted.load(Relaxed), Reverse(name))
    }

    /// All routers use one tree for measurements: that of the live root whose name comes first.
    pub(crate) fn tree_for_measurements(self: &Arc<Self>) -> Arc<Self> {
        self.live_roots()
            .iter()
            .find_map(|root| self.tree_of_root(root.as_bytes()))
            .unwrap_or_else(|| self.clone())
    }

    pub(super) fn live_roots(&self) -> Vec<Arc<str>> {
        let members = self.overlay.membership.members.lock();
        let mut roots: Vec<_> =
            members.all().filter(|it| it.card.is_root).map(|it| it.card.name.clone()).collect();
        roots.sort();
        roots
    }

    /// At the host: follows new roots, and gives up those that are long gone.
    pub(crate) fn tend_forest(self: &Arc<Self>) {
        if !self.overlay.is_joined() || self.overlay.host.strong_count() > 0 {
            return;
        }
        let (roots, now) = (self.live_roots(), self.now());
        let is_orphan = |tree: &Self| {
            let is_live = tree.overlay.root.read().as_ref().map(|root| roots.contains(root));
            let mut state = tree.overlay.state.lock();
            if is_live == Some(true) {
                state.root_seen = tree.now();
            }
            is_live.is_none() || tree.now() > state.root_seen + ROOT_AWAITED_FOR
        };
        // Routers that hang below this one have its first tree's services, so a restart keeps to it.
        let is_new = self.overlay.root.read().is_none();
        let saved = self.disk.as_ref().filter(|_| is_new).and_then(Disk::root);
        if let Some(root) = saved.as_ref().or(roots.first()).filter(|_| is_orphan(self)) {
            self.disk.as_ref().inspect(|disk| disk.save_root(root));
            *self.overlay.root.write() = Some(root.clone());
            let mut state = self.overlay.state.lock();
            (state.root_seen, state.following) = (now, Default::default());
            state.directories.clear();
        }
        let own = self.overlay.root.read().clone();
        let mut guests = self.guests();
        for gone in
            guests.extract_if(.., |guest| is_orphan(guest) || *guest.overlay.root.read() == own)
        {
            gone.end(&gone.stopping);
        }
        for root in roots.into_iter().map(Some).filter(|root| *root != own) {
            if guests.len() < MOST_GUESTS
                && guests.iter().all(|guest| *guest.overlay.root.read() != root)
            {
                let guest = self.guest();
                (*guest.overlay.root.write(), guest.overlay.state.lock().root_seen) =
                    (root, guest.now());
                guest.run_tree();
                guests.push(guest);
            }
        }
        self.overlay.has_guests.store(!guests.is_empty(), Relaxed);
        *self.overlay.guests.write() = guests;
    }

    pub(crate) fn has_chosen_parent(&self) -> bool {
        self.overlay.state.lock().following.parent().is_some()
    }

    /// Takes the parent that prefix routing now gives, if this router chooses its own.
    pub(crate) fn follow_root(self: &Arc<Self>, links: &mut Links) {
        let Some(root) = self.overlay.root.read().clone().filter(|_| self.config.chooses_parent())
        else {
            return;
        };
        let (now, health) = (self.now(), self.parent_health(links));
        let moved = self.overlay.state.lock().following.review(
            now,
            &self.overlay.membership.members.lock(),
            &root,
            health,
        );
        if let Some(Move { to, after_failure }) = moved
            && let Ok(url) = to.url.parse()
        {
            tracing::info!(
                router = self.config.name,
                parent = &*to.name,
                root = &*root,
                after_failure,
                "chose a parent"
            );
            self.change_parent(links, url, after_failure);
        }
    }
}
