//! What one child may hold of one service.
//!
//! A lease is a region that a child was given, and when. Leases err on the large side.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Region;

use super::{Lease, Mark, Scope};
use crate::ChildId;

/// Beyond this many, leases are merged into larger ones.
const MOST_LEASES: usize = 32;

/// One child's leases in one service. A copy is cheap, so readers can share one without a lock.
#[derive(Clone, Debug, Default)]
pub struct Leases(Vec<(Arc<Region>, Duration)>);

/// Leases that are noted outside [`Freshness`](super::Freshness), by reads on other threads.
pub trait SharedLeases: Debug + Send + Sync {
    /// Whether `child` was given data of `service` in `scope` at `since` or later.
    ///
    /// An invalidation is under way when this is called. From then until it has been applied, no
    /// further lease on the service may be granted.
    fn touch(&self, child: ChildId, service: &str, scope: &Scope, since: Duration) -> bool;
}

impl Leases {
    /// Whether giving `region` at `now` would add nothing.
    pub fn cover(&self, now: Duration, region: &Region) -> bool {
        self.0.iter().any(|(held, given)| *given >= now && held.contains(region))
    }

    /// Notes that `region` is given at `given`, and forgets what was given before `since`.
    pub fn add(&mut self, given: Duration, region: &Region, since: Duration) {
        self.0.retain(|&(_, given)| given >= since);
        if let Some((_, latest)) = self.0.iter_mut().find(|(held, _)| held.contains(region)) {
            *latest = given.max(*latest);
            return;
        }
        if self.0.len() < MOST_LEASES {
            self.0.push((Arc::new(region.clone()), given));
            return;
        }
        let growth = |held: &Region| {
            let axes = (0..held.intervals().len().min(region.intervals().len())).collect();
            held.hull(region).volume_over(held, axes)
        };
        let grown = self.0.iter_mut().map(|lease| (growth(&lease.0), lease));
        if let Some((_, (nearest, latest))) = grown.min_by(|a, b| a.0.total_cmp(&b.0)) {
            *nearest = Arc::new(nearest.hull(region));
            *latest = given.max(*latest);
        }
    }

    /// Whether anything that was given at `since` or later lies in `scope`.
    pub fn touch(&self, service: &str, scope: &Scope, since: Duration) -> bool {
        self.0.iter().any(|(held, given)| *given >= since && scope.touches(service, held))
    }
}

impl Lease {
    /// What a parent whose data is good up to `complete` may do for a child that has `seen` a mark.
    /// `is_noted` says that invalidations of the region will now reach that child.
    pub fn of(complete: Option<Mark>, seen: Mark, is_noted: bool) -> Self {
        if !complete.is_some_and(|own| own.includes(seen)) {
            Self::Behind
        } else if is_noted {
            Self::Granted
        } else {
            Self::Withheld
        }
    }
}
