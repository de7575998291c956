//! Changes what is stored: within a budget, and never from before an invalidation.
//!
//! Writers take turns under one lock, which no look-up takes. Eviction follows SIEVE: targets stand
//! in order of arrival, and a hand moves along them. It spares those that were looked up since it
//! last came by, and evicts the first that was not. A target with many parts loses only the older
//! half of them at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::stored::Stored;
use crate::targets::{Table, Tables, Target};
use crate::tickets::{Invalidations, Ticket, key_of, object_of};
use crate::{Now, Request, Rules};

/// Beyond this many responses for one target, the oldest goes.
const MOST_VARIANTS: usize = 32;
/// After a response that cannot be stored, requests for its target do not wait for one another for
/// this long.
const PASSED_FOR: Duration = Duration::from_secs(120);
/// After a narrowed fetch has failed, those for its target are not narrowed for this long.
const UNNARROWED_FOR: Duration = Duration::from_secs(600);

pub(crate) struct Storage {
    tables: Arc<Tables>,
    invalidations: Arc<Invalidations>,
    budget: AtomicU64,
    /// It changes only while `queue` is locked.
    bytes: AtomicU64,
    /// Whoever holds the lock may change a table.
    queue: Mutex<Queue>,
}

/// Every target, in order of arrival.
#[derive(Default)]
struct Queue {
    /// The table and the key of the target at each place.
    places: BTreeMap<u64, (Arc<Table>, u128)>,
    next_place: u64,
    /// The place from which eviction goes on.
    hand: u64,
    /// How many targets have been looked at for removal.
    #[cfg(test)]
    visits: usize,
}

impl Storage {
    pub(crate) fn new(budget: u64) -> Self {
        Self {
            tables: Arc::default(),
            invalidations: Arc::new(Invalidations::new()),
            budget: budget.into(),
            bytes: AtomicU64::new(0),
            queue: Mutex::default(),
        }
    }

    pub(crate) fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    pub(crate) fn invalidations(&self) -> &Arc<Invalidations> {
        &self.invalidations
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The stored responses that could answer `request`.
    pub(crate) fn matching(&self, request: Request<'_>) -> Vec<Arc<Stored>> {
        let service = &request.rules.service;
        let target =
            self.tables.get(service).and_then(|it| it.get(key_of(service, request.target)));
        let responses = target.iter().flat_map(|target| &target.responses);
        responses.filter(|stored| stored.matches(request)).cloned().collect()
    }

    /// Drops the `old` responses of the ticket's target, and stores the `new` one.
    pub(crate) fn replace(&self, ticket: &Ticket, old: &[Arc<Stored>], new: Option<Arc<Stored>>) {
        // One large file leaves half of the budget to everything else.
        let most_for_parts = self.budget.load(Relaxed) / 2;
        self.change(ticket, |target| {
            target.responses.retain(|stored| !old.iter().any(|old| Arc::ptr_eq(old, stored)));
            if let Some(new) = new {
                target.add(new, most_for_parts);
                target.passed_until = Duration::ZERO;
            }
            target.responses.drain(..target.responses.len().saturating_sub(MOST_VARIANTS));
        });
    }

    /// Notes that the ticket's target gave a response that cannot be stored.
    pub(crate) fn pass(&self, ticket: &Ticket, now: Now) {
        self.change(ticket, |target| target.passed_until = now.steady + PASSED_FOR);
    }

    /// Notes that the origin did not answer a narrowed fetch of the ticket's target as asked.
    pub(crate) fn stop_narrowing(&self, ticket: &Ticket, now: Now) {
        self.change(ticket, |target| target.unnarrowed_until = now.steady + UNNARROWED_FOR);
    }

    /// The invalidation is recorded last, so that a newer ticket never comes with the old target.
    pub(crate) fn invalidate(&self, rules: &Rules, target: &str) {
        let key = key_of(&rules.service, target);
        let mut queue = self.queue.lock();
        if let Some(table) = self.tables.get(&rules.service) {
            self.remove(&mut queue, &table, key);
        }
        self.invalidations.record_target(key);
    }

    pub(crate) fn clear(&self, service: Option<&str>) {
        let mut queue = self.queue.lock();
        match service {
            Some(service) => {
                if let Some(table) = self.tables.get(service) {
                    self.clear_table(&mut queue, &table);
                }
            }
            None => {
                while let Some((table, _)) = queue.places.values().next().cloned() {
                    self.clear_table(&mut queue, &table);
                }
            }
        }
        self.invalidations.record_service(service);
    }

    pub(crate) fn set_budget(&self, budget: u64) -> u64 {
        self.budget.store(budget, Relaxed);
        if self.bytes() > budget {
            self.evict(&mut self.queue.lock(), 0);
        }
        self.bytes()
    }

    /// Those with a whole response, the newest first.
    pub(crate) fn objects(&self, most: usize) -> Vec<u64> {
        let queue = self.queue.lock();
        let has_responses = |(table, key): &&(Arc<Table>, u128)| {
            table
                .get(*key)
                .is_some_and(|target| target.responses.iter().any(|it| it.parts.is_none()))
        };
        let stored = queue.places.values().rev().filter(has_responses);
        stored.map(|(_, key)| object_of(*key)).take(most).collect()
    }

    /// Swaps in a changed copy of the ticket's target, unless it has been invalidated since.
    fn change(&self, ticket: &Ticket, change: impl FnOnce(&mut Target)) {
        let mut queue = self.queue.lock();
        if !self.invalidations.is_current(ticket) {
            return;
        }
        let table = self.tables.get_or_create(&ticket.service);
        let old = table.get(ticket.key);
        let mut new = match &old {
            Some(old) => Target {
                responses: old.responses.clone(),
                is_visited: old.is_visited.load(Relaxed).into(),
                ..***old
            },
            None => Target { place: queue.next_place, ..Target::default() },
        };
        queue.next_place += 1;
        change(&mut new);
        if new.bytes() > self.budget.load(Relaxed) {
            return self.remove(&mut queue, &table, ticket.key);
        }
        // The target is out of the queue while eviction runs, so that it cannot be the victim.
        queue.places.remove(&new.place);
        self.bytes.fetch_sub(old.map_or(0, |old| old.bytes()), Relaxed);
        self.evict(&mut queue, new.bytes());
        self.bytes.fetch_add(new.bytes(), Relaxed);
        queue.places.insert(new.place, (table.clone(), ticket.key));
        table.insert(ticket.key, new);
    }

    /// Evicts until `bytes` more fit the budget.
    fn evict(&self, queue: &mut Queue, bytes: u64) {
        // Look-ups go on meanwhile, so the hand spares targets for one round at most.
        let mut chances = queue.places.len();
        while self.bytes() + bytes > self.budget.load(Relaxed)
            && let Some((table, key)) = queue.advance()
        {
            let was_visited = table.get(key).is_some_and(|it| it.is_visited.swap(false, Relaxed));
            if was_visited && chances > 0 {
                chances -= 1;
            } else if let Some(half) = table.get(key).and_then(|target| target.halved()) {
                self.bytes.fetch_add(half.bytes(), Relaxed);
                let whole = table.insert(key, half);
                self.bytes.fetch_sub(whole.map_or(0, |whole| whole.bytes()), Relaxed);
            } else {
                self.remove(queue, &table, key);
            }
        }
    }

    fn clear_table(&self, queue: &mut Queue, table: &Table) {
        for key in table.keys() {
            self.remove(queue, table, key);
        }
        table.shrink();
    }

    fn remove(&self, queue: &mut Queue, table: &Table, key: u128) {
        queue.count_visit();
        if let Some(target) = table.remove(key) {
            queue.places.remove(&target.place);
            self.bytes.fetch_sub(target.bytes(), Relaxed);
        }
    }
}

impl Queue {
    /// Moves the hand past the next target, and gives that. After the newest comes the oldest.
    fn advance(&mut self) -> Option<(Arc<Table>, u128)> {
        self.count_visit();
        let ahead = self.places.range(self.hand..).next();
        let (place, target) = ahead.or(self.places.first_key_value())?;
        let is_newest = self.places.last_key_value().is_some_and(|(last, _)| last == place);
        self.hand = if is_newest { 0 } else { place + 1 };
        Some(target.clone())
    }

    fn count_visit(&mut self) {
        #[cfg(test)]
        {
            self.visits += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    /// Has `storage` hold a note about each of `count` targets.
    fn fill(storage: &Storage, service: &str, count: usize) {
        let now = Now { steady: Duration::ZERO, wall: SystemTime::UNIX_EPOCH };
        for number in 0..count {
            let key = key_of(service, &format!("/{number}"));
            let invalidations = storage.invalidations.count(service, key);
            storage.pass(&Ticket { service: service.into(), key, invalidations }, now);
        }
    }

    #[test]
    fn clearing_a_service_and_evicting_visit_only_what_they_remove() {
        let storage = Storage::new(u64::MAX);
        fill(&storage, "large", 10_000);
        let large = storage.bytes();
        fill(&storage, "small", 5);
        storage.clear(Some("small"));
        assert_eq!((storage.bytes(), storage.queue.lock().visits), (large, 5));
        assert!(storage.tables.get("small").is_none(), "a service that is gone leaves nothing");

        storage.set_budget(large);
        fill(&storage, "new", 10);
        assert_eq!((storage.bytes(), storage.queue.lock().visits), (large, 5 + 2 * 10));
        storage.clear(None);
        assert_eq!(storage.bytes(), 0);
    }
}
