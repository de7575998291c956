//! Who wants updates for which cell, and when this router stops wanting them.

use std::collections::BTreeMap;
use std::time::Duration;

use cellway_space::Region;

use super::{Cutoff, Interest, Scope, Terms, Update};
use crate::ChildId;
use crate::placement::Key;

/// Copies of further cells get no updates, and expire.
const MAX_TOPICS: usize = 8192;

#[derive(Debug)]
pub(super) struct Topics<S, P>(pub(super) BTreeMap<Key, Topic<S, P>>);

#[derive(Debug)]
pub(super) struct Topic<S, P> {
    pub(super) region: Region,
    pub(super) sample: S,
    /// The paper's interest bits, each with when the first copy down that link expires.
    pub(super) children: BTreeMap<ChildId, Duration>,
    /// This router has a copy.
    pub(super) own: bool,
    /// When the first copy at or below this router expires, as far as the parent knows.
    pub(super) expires: Duration,
    /// The newest refresh, or this router's own copy as one, for children that lag behind it.
    pub(super) latest: Option<Update<P>>,
    /// Since the last refresh.
    pub(super) queries: u64,
    /// Refreshes in a row that no query came before.
    idle_refreshes: u32,
    is_popular: bool,
}

impl<S: Clone, P: Clone> Topics<S, P> {
    /// Notes the interest of a child, or of this router. Says whether the parent has to hear of it.
    pub(super) fn add(
        &mut self,
        now: Duration,
        from: Option<ChildId>,
        interest: Interest<S>,
        terms: Terms,
    ) -> bool {
        let Interest { key, region, fresh_for, sample } = interest;
        let expires = now + fresh_for.min(terms.lifetime);
        let is_new = !self.0.contains_key(&key);
        if is_new && self.0.len() >= MAX_TOPICS {
            return false;
        }
        let topic = self.0.entry(key).or_insert_with(|| Topic {
            region,
            sample,
            children: BTreeMap::new(),
            own: false,
            expires,
            latest: None,
            queries: 0,
            idle_refreshes: 0,
            is_popular: true,
        });
        topic.children.extend(from.map(|child| (child, expires)));
        topic.own |= from.is_none();
        let can_help = from.is_some() && topic.latest.is_some();
        let is_sooner = lags(expires, topic.expires, terms) && !can_help;
        if is_sooner {
            topic.expires = expires;
        }
        is_new || is_sooner
    }

    /// Forgets the refreshes that an invalidation has outdated.
    pub(super) fn purge(&mut self, scope: &Scope) {
        for (key, topic) in &mut self.0 {
            topic.latest.take_if(|_| scope.touches(&key.service, &topic.region));
        }
    }

    /// Forgets the cell if nobody here wants its updates, and says whether it did.
    pub(super) fn drop_if_unwanted(&mut self, key: &Key) -> bool {
        let is_unwanted = self.0.get(key).is_some_and(|topic| {
            topic.children.is_empty() && !(topic.own && (topic.is_popular || topic.queries > 0))
        });
        is_unwanted && self.0.remove(key).is_some()
    }
}

/// A copy that is only a little older than another is served by the same refresh.
pub(super) fn lags(expires: Duration, other: Duration, terms: Terms) -> bool {
    expires + terms.lead / 2 < other
}

impl<S: Clone, P> Topic<S, P> {
    pub(super) fn interest(&self, now: Duration, key: &Key) -> Interest<S> {
        Interest {
            key: key.clone(),
            region: self.region.clone(),
            fresh_for: self.expires.saturating_sub(now),
            sample: self.sample.clone(),
        }
    }

    /// Judges the cell's popularity as a refresh arrives, `hops` from the root.
    pub(super) fn refreshed(&mut self, hops: u32, cutoff: Cutoff) {
        let queries = std::mem::take(&mut self.queries);
        self.idle_refreshes = if queries == 0 { self.idle_refreshes.saturating_add(1) } else { 0 };
        // Near the root the thresholds come to nothing, and a cell would be refreshed for ever.
        self.is_popular = match cutoff {
            Cutoff::SecondChance => self.idle_refreshes < 2,
            Cutoff::Linear(factor) => queries as f64 >= (factor * f64::from(hops)).max(1.0),
            Cutoff::Logarithmic(factor) => {
                queries as f64 >= (factor * f64::from(hops.max(1)).log2()).max(1.0)
            }
        };
    }
}
