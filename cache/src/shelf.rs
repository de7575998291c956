//! Where responses are kept: by target, within a budget, and never from before an invalidation.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use http::header::VARY;
use parking_lot::Mutex;
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter, sync};

use crate::stored::Stored;
use crate::{Now, Request, Rules};

/// Beyond this many for one target, the oldest goes.
const MOST_VARIANTS: usize = 32;
/// After a response that cannot be stored, requests for its target do not wait for one another for this long.
const PASSED_FOR: Duration = Duration::from_secs(120);
const COUNTERS: usize = 1024;

pub(crate) struct Shelf {
    slots: sync::Cache<u128, Slot, ByBytes>,
    /// How often the services and targets that share each counter were invalidated.
    invalidations: Box<[AtomicU64; COUNTERS]>,
    /// The services that may have something stored. Whoever holds the lock may change a slot.
    stocked: Mutex<HashSet<Arc<str>>>,
}

/// All that is known of one target.
#[derive(Clone, Default)]
pub(crate) struct Slot {
    service: Arc<str>,
    /// Oldest first.
    responses: Arc<[Arc<Stored>]>,
    passed_until: Duration,
}

/// Names a target, and a moment in its history of invalidations.
#[derive(Clone, Debug)]
pub(crate) struct Ticket {
    service: Arc<str>,
    key: u128,
    invalidations: u64,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<u128, Slot> for ByBytes {
    fn weight(&self, _: &u128, slot: &Slot) -> u64 {
        256 + slot.responses.iter().map(|stored| stored.weight()).sum::<u64>()
    }
}

impl Shelf {
    pub(crate) fn new(budget: u64) -> Self {
        // One shard, so that a response may be a good part of the budget.
        let items = (budget / 16_384).clamp(16, 1 << 20) as usize;
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(items)
            .weight_capacity(budget)
            .build();
        let slots = match options {
            Ok(options) => sync::Cache::with_options(
                options,
                ByBytes,
                DefaultHashBuilder::default(),
                Default::default(),
            ),
            Err(_) => sync::Cache::with_weighter(items, budget, ByBytes),
        };
        Self {
            slots,
            invalidations: Box::new([const { AtomicU64::new(0) }; COUNTERS]),
            stocked: Mutex::default(),
        }
    }

    pub(crate) fn get(&self, rules: &Rules, target: &str) -> (Ticket, Slot) {
        let (service, key) = (rules.service.clone(), key(&rules.service, target));
        let invalidations = self.count(&service, key);
        (Ticket { service, key, invalidations }, self.slots.get(&key).unwrap_or_default())
    }

    pub(crate) fn is_current(&self, ticket: &Ticket) -> bool {
        self.count(&ticket.service, ticket.key) == ticket.invalidations
    }

    pub(crate) fn replace(&self, ticket: &Ticket, old: &[Arc<Stored>], new: Option<Stored>) {
        self.change(ticket, |slot| {
            let mut responses = slot.responses.to_vec();
            responses.retain(|stored| !old.iter().any(|old| Arc::ptr_eq(old, stored)));
            if let Some(new) = new {
                responses.push(Arc::new(new));
                slot.passed_until = Duration::ZERO;
            }
            slot.responses = responses[responses.len().saturating_sub(MOST_VARIANTS)..].into();
        });
    }

    pub(crate) fn pass(&self, ticket: &Ticket, now: Now) {
        self.change(ticket, |slot| slot.passed_until = now.steady + PASSED_FOR);
    }

    pub(crate) fn invalidate(&self, rules: &Rules, target: &str) {
        let (key, stocked) = (key(&rules.service, target), self.stocked.lock());
        self.invalidations[key as usize % COUNTERS].fetch_add(1, SeqCst);
        if !stocked.is_empty() {
            self.slots.remove(&key);
        }
    }

    pub(crate) fn clear(&self, service: Option<&str>) {
        let mut stocked = self.stocked.lock();
        let Some(service) = service else {
            self.invalidations.iter().for_each(|counter| _ = counter.fetch_add(1, SeqCst));
            stocked.clear();
            return self.slots.clear();
        };
        self.invalidations[counter_of(service)].fetch_add(1, SeqCst);
        if stocked.remove(service) {
            self.slots.retain(|_, slot| *slot.service != *service);
        }
    }

    pub(crate) fn set_budget(&self, budget: u64) -> u64 {
        if budget != self.slots.capacity() {
            self.slots.set_capacity(budget);
        }
        self.bytes()
    }

    pub(crate) fn objects(&self, most: usize) -> Vec<u64> {
        self.slots
            .iter()
            .filter(|(_, slot)| !slot.is_empty())
            .map(|(key, _)| key as u64)
            .take(most)
            .collect()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.slots.weight()
    }

    fn change(&self, ticket: &Ticket, change: impl FnOnce(&mut Slot)) {
        let mut stocked = self.stocked.lock();
        if self.is_current(ticket) {
            let mut slot = Slot {
                service: ticket.service.clone(),
                ..self.slots.peek(&ticket.key).unwrap_or_default()
            };
            change(&mut slot);
            stocked.insert(ticket.service.clone());
            self.slots.insert(ticket.key, slot);
        }
    }

    fn count(&self, service: &str, key: u128) -> u64 {
        [counter_of(service), key as usize % COUNTERS]
            .map(|index| self.invalidations[index].load(SeqCst))
            .iter()
            .sum()
    }
}

impl Ticket {
    pub(crate) fn object(&self) -> u64 {
        self.key as u64
    }
}

impl Slot {
    /// The most recent of those that match, and of equals one that says what it varies by (4.1).
    pub(crate) fn select(&self, request: Request<'_>) -> Option<Arc<Stored>> {
        let matching = self.responses.iter().filter(|stored| stored.matches(request));
        matching.max_by_key(|stored| (stored.date, stored.headers.contains_key(VARY))).cloned()
    }

    pub(crate) fn matching(&self, request: Request<'_>) -> Vec<Arc<Stored>> {
        self.responses.iter().filter(|stored| stored.matches(request)).cloned().collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.responses.is_empty()
    }

    pub(crate) fn is_passed(&self, now: Now) -> bool {
        now.steady < self.passed_until
    }
}

impl Ticket {
    /// Differs after an invalidation.
    pub(crate) fn key(&self) -> u128 {
        self.key ^ u128::from(self.invalidations)
    }
}

fn key(service: &str, target: &str) -> u128 {
    let digest = blake3::Hasher::new()
        .update(service.as_bytes())
        .update(b" ")
        .update(target.as_bytes())
        .finalize();
    u128::from_le_bytes(std::array::from_fn(|at| digest.as_bytes()[at]))
}

fn counter_of(service: &str) -> usize {
    service.bytes().fold(0, |hash: usize, byte| (hash * 31 + usize::from(byte)) % COUNTERS)
}
