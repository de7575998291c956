//! Each service's table of targets, which is all that a look-up reads.
//!
//! A look-up takes a read lock on one shard of its own service's table, for the length of a hash
//! look-up, and then answers from a snapshot that never changes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use dashmap::DashMap;
use foldhash::fast::RandomState;
use http::header::VARY;

use crate::stored::Stored;
use crate::{Now, Request};

const SHARDS: usize = 16;
/// A table with space for no more targets than this is not worth shrinking.
const SMALL_TABLE: usize = 8 * SHARDS;
/// What a target costs besides its responses.
const OVERHEAD: u64 = 320;

/// The tables by service. One lasts for as long as it has a target or a handle.
#[derive(Debug, Default)]
pub(crate) struct Tables(DashMap<Arc<str>, Weak<Table>, RandomState>);

/// One service's targets, by their keys.
#[derive(Debug)]
pub(crate) struct Table {
    service: Arc<str>,
    targets: DashMap<u128, ArcSwap<Target>, RandomState>,
    tables: Arc<Tables>,
}

/// All that is known of one target.
#[derive(Debug, Default)]
pub(crate) struct Target {
    /// Oldest first.
    pub(crate) responses: Vec<Arc<Stored>>,
    /// Until then, requests for it do not wait for one another.
    pub(crate) passed_until: Duration,
    /// Until then, fetches for it ask for all that the client did.
    pub(crate) unnarrowed_until: Duration,
    /// Its place in the eviction queue.
    pub(crate) place: u64,
    /// It has been looked up since eviction last came by.
    pub(crate) is_visited: AtomicBool,
}

impl Tables {
    pub(crate) fn get(&self, service: &str) -> Option<Arc<Table>> {
        self.0.get(service)?.upgrade()
    }

    pub(crate) fn get_or_create(self: &Arc<Self>, service: &Arc<str>) -> Arc<Table> {
        let mut entry = self.0.entry(service.clone()).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let targets = DashMap::with_hasher_and_shard_amount(RandomState::default(), SHARDS);
            let table = Arc::new(Table { service: service.clone(), targets, tables: self.clone() });
            *entry = Arc::downgrade(&table);
            table
        })
    }
}

impl Table {
    /// The present snapshot of a target. Loading it changes no reference count.
    pub(crate) fn get(&self, key: u128) -> Option<Guard<Arc<Target>>> {
        self.targets.get(&key).map(|target| target.load())
    }

    pub(crate) fn keys(&self) -> Vec<u128> {
        self.targets.iter().map(|entry| *entry.key()).collect()
    }

    /// Returns the target that was there, so that it is freed with no shard locked.
    pub(crate) fn insert(&self, key: u128, target: Target) -> Option<Arc<Target>> {
        self.targets.insert(key, ArcSwap::from_pointee(target)).map(ArcSwap::into_inner)
    }

    pub(crate) fn remove(&self, key: u128) -> Option<Arc<Target>> {
        let (_, target) = self.targets.remove(&key)?;
        // One key in each few hundred checks whether the table has become mostly empty.
        if key as u8 == 0 {
            self.shrink();
        }
        Some(target.into_inner())
    }

    pub(crate) fn shrink(&self) {
        if self.targets.capacity() > SMALL_TABLE.max(4 * self.targets.len()) {
            self.targets.shrink_to_fit();
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.tables.0.remove_if(&self.service, |_, table| table.strong_count() == 0);
    }
}

impl Target {
    /// The most recent of those that can answer, and of equals one that says what it varies by
    /// (4.1).
    pub(crate) fn select(&self, request: Request<'_>) -> Option<&Arc<Stored>> {
        let able = self.responses.iter().filter(|it| it.matches(request) && it.covers(request));
        able.max_by_key(|stored| (stored.date, stored.headers.contains_key(VARY)))
    }

    /// The newest incomplete response that matches.
    pub(crate) fn incomplete(&self, request: Request<'_>) -> Option<&Arc<Stored>> {
        self.responses.iter().rfind(|stored| stored.parts.is_some() && stored.matches(request))
    }

    /// Adds a response. An incomplete one joins that of its variant, and keeps parts that weigh at
    /// most `most`.
    pub(crate) fn add(&mut self, new: Arc<Stored>, most: u64) {
        if new.parts.is_none() {
            return self.responses.push(new);
        }
        let is_sibling = |old: &Arc<Stored>| old.parts.is_some() && old.is_same_variant(&new);
        let old = self.responses.iter().position(is_sibling).map(|at| self.responses.remove(at));
        self.responses.extend(new.combined(old.as_deref(), most).map(Arc::new));
    }

    /// What is left when eviction takes the older half of its parts. `None` if it has too few to
    /// be worth dividing.
    pub(crate) fn halved(&self) -> Option<Self> {
        let halves = self.responses.iter().filter_map(|stored| stored.halved().map(Arc::new));
        let responses: Vec<_> = halves.collect();
        (!responses.is_empty()).then(|| Self { responses, is_visited: false.into(), ..*self })
    }

    pub(crate) fn is_passed(&self, now: Now) -> bool {
        now.steady < self.passed_until
    }

    /// Writes only the first time, so that threads can share the target's cache line.
    pub(crate) fn visit(&self) {
        if !self.is_visited.load(Relaxed) {
            self.is_visited.store(true, Relaxed);
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        OVERHEAD + self.responses.iter().map(|stored| stored.weight()).sum::<u64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_forgotten_with_its_last_user() {
        let tables = Arc::new(Tables::default());
        let first = tables.get_or_create(&"maps".into());
        let second = tables.get_or_create(&"maps".into());
        drop(first);
        assert!(Arc::ptr_eq(&second, &tables.get("maps").unwrap()));
        drop(second);
        assert!(tables.0.is_empty());
    }
}
