//! The regions of one service that each child was given, noted without a lock.
//!
//! A read notes its lease, and then checks that no invalidation is under way. An invalidation
//! says that it is under way, then reads the leases, and ends once the store has dropped the data.
//! So either the invalidation sees the lease, or the read sees the invalidation.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::ArcSwap;
use cellway_protocol::ChildId;
use cellway_protocol::fresh::{Leases, Scope};
use cellway_space::Region;

/// A lease is dated this much ahead at most, so that the reads which follow need not renew it.
const LONGEST_ADVANCE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct LeaseTable {
    children: ArcSwap<HashMap<ChildId, Arc<ArcSwap<Leases>>>>,
    is_invalidating: AtomicBool,
}

impl LeaseTable {
    /// Notes that `child` is about to be given `region`, whose data lasts for `lifetime`. Says
    /// whether it may keep what the store gives after this.
    pub(crate) fn note(
        &self,
        now: Duration,
        child: ChildId,
        region: &Region,
        lifetime: Duration,
    ) -> bool {
        let children = self.children.load();
        let Some(leases) = children.get(&child) else {
            self.children.rcu(|children| {
                let mut children = HashMap::clone(children);
                children.entry(child).or_default();
                children
            });
            return self.note(now, child, region, lifetime);
        };
        if !leases.load().cover(now, region) {
            let given = now + LONGEST_ADVANCE.min(lifetime / 16);
            leases.rcu(|leases| {
                let mut leases = Leases::clone(leases);
                leases.add(given, region, now.saturating_sub(lifetime));
                leases
            });
        }
        !self.is_invalidating.load(SeqCst)
    }

    /// Until [`Self::end_invalidation`], no child may keep what it is given. Says whether that is
    /// new.
    pub(crate) fn begin_invalidation(&self) -> bool {
        !self.is_invalidating.swap(true, SeqCst)
    }

    /// Whether `child` was given anything in `scope` at `since` or later.
    pub(crate) fn touch(&self, child: ChildId, name: &str, scope: &Scope, since: Duration) -> bool {
        let children = self.children.load();
        children.get(&child).is_some_and(|leases| leases.load().touch(name, scope, since))
    }

    pub(crate) fn end_invalidation(&self) {
        self.is_invalidating.store(false, SeqCst);
    }

    /// Forgets the children whose links have closed.
    pub(crate) fn retain(&self, is_linked: impl Fn(ChildId) -> bool) {
        if self.children.load().keys().all(|&child| is_linked(child)) {
            return;
        }
        self.children.rcu(|children| {
            let mut children = HashMap::clone(children);
            children.retain(|&child, _| is_linked(child));
            children
        });
    }
}
