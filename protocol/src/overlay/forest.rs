//! Which roots' trees a router is in, and which of those trees serves a request.
//!
//! A mesh has one tree for each root. A router's first tree has its data folder and most of its
//! budget. It is a guest in each of the others.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// Each has an eighth of the budget.
const MOST_GUESTS: usize = 6;
/// For so long after a root has gone, its services are answered from what is held.
const ROOT_AWAITED_FOR: Duration = Duration::from_secs(600);

/// The roots that one router follows.
#[derive(Debug)]
pub struct Forest {
    /// The root of the first tree, and when that root was last a member.
    first: Option<(Arc<str>, Duration)>,
    /// The root that the first tree had before a restart.
    remembered: Option<Arc<str>>,
    /// The roots of the other trees, and when each was last a member.
    guests: BTreeMap<Arc<str>, Duration>,
}

/// A change to the list of trees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The first tree follows this root from now on.
    FollowFirst(Arc<str>),
    Join(Arc<str>),
    Leave(Arc<str>),
}

/// A tree that has the service that a request is for.
#[derive(Clone, Debug)]
pub struct Offer {
    /// How closely the service fits the request, such as the length of its path.
    pub fit: usize,
    pub can_reach_root: bool,
    pub root: Option<Arc<str>>,
}

impl Forest {
    /// `own` is the router's name if it is a root itself.
    pub fn new(now: Duration, own: Option<Arc<str>>, remembered: Option<Arc<str>>) -> Self {
        Self { first: own.map(|name| (name, now)), remembered, guests: BTreeMap::new() }
    }

    /// Follows new roots, and gives up those that are long gone. `live` is in order of name.
    pub fn review(&mut self, now: Duration, live: &[Arc<str>]) -> Vec<Change> {
        let first = self.first.iter_mut().map(|(root, seen)| (&*root, seen));
        for (root, seen) in first.chain(&mut self.guests) {
            if live.contains(root) {
                *seen = now;
            }
        }
        let is_long_gone = |seen: Duration| now > seen + ROOT_AWAITED_FOR;
        let mut changes = Vec::new();

        // Routers below this one have its first tree's services, so a restart keeps to that tree.
        let remembered = self.remembered.take().filter(|_| self.first.is_none());
        if self.first.as_ref().is_none_or(|&(_, seen)| is_long_gone(seen))
            && let Some(root) = remembered.or(live.first().cloned())
        {
            self.first = Some((root.clone(), now));
            changes.push(Change::FollowFirst(root));
        }

        let is_first = |root: &Arc<str>| self.first.as_ref().is_some_and(|(it, _)| it == root);
        let left = self.guests.extract_if(.., |root, seen| is_long_gone(*seen) || is_first(root));
        changes.extend(left.map(|(root, _)| Change::Leave(root)));
        for root in live.iter().filter(|root| !is_first(root)) {
            if self.guests.len() < MOST_GUESTS && !self.guests.contains_key(root) {
                self.guests.insert(root.clone(), now);
                changes.push(Change::Join(root.clone()));
            }
        }
        changes
    }
}

/// Picks the tree that fits best. Of those that fit equally, it takes one whose root can be
/// reached, and then the first by name. All routers thus use the same tree, and one invalidation
/// reaches every copy.
///
/// Routers that `have_peers` pass invalidations to each other, so they keep to the earliest offer.
pub fn choose<T>(offers: impl IntoIterator<Item = (Offer, T)>, have_peers: bool) -> Option<T> {
    let rank = |offer: &Offer| {
        let name = offer.root.clone().filter(|_| !have_peers);
        (Reverse(offer.fit), !offer.can_reach_root, name)
    };
    offers.into_iter().min_by_key(|(offer, _)| rank(offer)).map(|(_, tree)| tree)
}
