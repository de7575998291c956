//! The latest invalidations, which tell whether a fetch was overtaken by one.
//!
//! Two rules make this exact. An invalidation is recorded while its service is locked, and a reply
//! is checked and stored under the same lock, so the reply is either refused or found and removed.
//! And it is recorded only after the removal can be seen, so whoever holds a newer ticket cannot
//! read the old data and store it again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use cellway_space::{Region, Variant};
use parking_lot::Mutex;

/// A fetch that outlasts more invalidations than this is not kept.
const REMEMBERED: usize = 256;

/// Every miss reads the count, so it shares no cache line with what other writers change.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct History {
    /// How many invalidations there have been. It changes only while `recent` is locked.
    count: AtomicU64,
    /// The latest invalidations, oldest first.
    recent: Mutex<VecDeque<Scope>>,
}

/// Marks a moment in the store's history of invalidations.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(u64);

/// What an invalidation applies to. `None` stands for all.
#[derive(Debug)]
pub(crate) struct Scope {
    pub(crate) service: Option<Arc<str>>,
    pub(crate) variant: Option<Variant>,
    pub(crate) region: Option<Region>,
}

impl History {
    pub(crate) fn ticket(&self) -> Ticket {
        Ticket(self.count.load(Acquire))
    }

    pub(crate) fn record(&self, scope: Scope) {
        let mut recent = self.recent.lock();
        if recent.len() == REMEMBERED {
            recent.pop_front();
        }
        recent.push_back(scope);
        self.count.fetch_add(1, Release);
    }

    /// Whether an invalidation since `ticket` may have touched this region of this variant.
    pub(crate) fn has_overtaken(
        &self,
        ticket: Ticket,
        service: &str,
        variant: Variant,
        region: &Region,
    ) -> bool {
        if ticket == self.ticket() {
            return false;
        }
        let touches = |scope: &Scope| {
            scope.service.as_deref().is_none_or(|name| name == service)
                && scope.variant.is_none_or(|invalid| invalid == variant)
                && scope.region.as_ref().is_none_or(|invalid| invalid.overlaps(region))
        };
        let recent = self.recent.lock();
        let since = self.ticket().0.wrapping_sub(ticket.0);
        since > recent.len() as u64 || recent.iter().rev().take(since as usize).any(touches)
    }
}
