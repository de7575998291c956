//! One service's holdings, indexed in each of the ways that writers look for them.
//!
//! Readers never use it. Every index refers to a holding by its number.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Region, Variant};

use crate::group::Key;
use crate::holding::Holding;
use crate::intervals::IntervalIndex;
use crate::visits;

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    entries: BTreeMap<u64, Entry>,
    by_region: IntervalIndex,
    by_variant: BTreeSet<(Variant, u64)>,
    /// By the time after which a holding cannot even answer stale.
    by_expiry: BTreeSet<(Duration, u64)>,
    by_replica: BTreeMap<u64, u64>,
    /// For each [`Queue`], by place.
    queues: [BTreeMap<u64, u64>; 2],
}

/// A holding, and the group that it is in.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) holding: Arc<Holding>,
    variant: Variant,
    /// Whether its group is for just its region.
    is_exact: bool,
}

/// The holdings that give way when memory is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// These are dropped.
    PastAnswers,
    /// These are in memory and on disk, and are left to the disk.
    SavedReplicas,
}

impl Catalog {
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn insert(&mut self, key: &Key, holding: Arc<Holding>) {
        let number = holding.number;
        self.by_region.insert(number, &holding.region);
        self.by_variant.insert((key.variant, number));
        self.by_expiry.insert((holding.useless_from(), number));
        self.by_replica.extend(holding.replica.map(|id| (id, number)));
        if let Some(queue) = Queue::of(&holding) {
            self.queues[queue as usize].insert(holding.uses.place(), number);
        }
        let entry = Entry { holding, variant: key.variant, is_exact: key.exactly.is_some() };
        self.entries.insert(number, entry);
    }

    pub(crate) fn remove(&mut self, number: u64) -> Option<Arc<Holding>> {
        let Entry { holding, variant, .. } = self.entries.remove(&number)?;
        self.by_region.remove(number, &holding.region);
        self.by_variant.remove(&(variant, number));
        self.by_expiry.remove(&(holding.useless_from(), number));
        if let Some(id) = holding.replica {
            self.by_replica.remove(&id);
        }
        if let Some(queue) = Queue::of(&holding) {
            self.queues[queue as usize].remove(&holding.uses.place());
        }
        Some(holding)
    }

    /// The holdings that overlap `region`, or all of them.
    pub(crate) fn overlapping(&self, region: Option<&Region>) -> Vec<Entry> {
        let candidates = region.and_then(|region| self.by_region.candidates(region));
        let numbers = candidates.unwrap_or_else(|| self.entries.keys().copied().collect());
        let overlaps = |entry: &&Entry| region.is_none_or(|it| it.overlaps(&entry.holding.region));
        numbers
            .into_iter()
            .filter_map(|number| self.get(number))
            .filter(overlaps)
            .cloned()
            .collect()
    }

    pub(crate) fn of_variant(&self, variant: Variant) -> impl Iterator<Item = &Entry> {
        let numbers = self.by_variant.range((variant, 0)..=(variant, u64::MAX));
        numbers.filter_map(|(_, number)| self.get(*number))
    }

    /// The holdings that can no longer answer at `now`, even stale.
    pub(crate) fn expired(&self, now: Duration) -> Vec<Entry> {
        let numbers = self.by_expiry.range(..=(now, u64::MAX));
        numbers.filter_map(|(_, number)| self.get(*number)).cloned().collect()
    }

    pub(crate) fn replica(&self, id: u64) -> Option<&Entry> {
        self.get(*self.by_replica.get(&id)?)
    }

    pub(crate) fn replicas(&self) -> impl Iterator<Item = &Entry> {
        self.by_replica.values().filter_map(|number| self.get(*number))
    }

    /// The first holding in `queue` whose place is `from` or later.
    pub(crate) fn next_in(&self, queue: Queue, from: u64) -> Option<&Entry> {
        let (_, number) = self.queues[queue as usize].range(from..).next()?;
        self.get(*number)
    }

    /// Moves a holding in `queue` to a later place.
    pub(crate) fn requeue(&mut self, queue: Queue, holding: &Holding, place: u64) {
        let queue = &mut self.queues[queue as usize];
        queue.remove(&holding.uses.place());
        queue.insert(place, holding.number);
        holding.uses.move_to(place);
    }

    fn get(&self, number: u64) -> Option<&Entry> {
        visits::count();
        self.entries.get(&number)
    }
}

impl Entry {
    pub(crate) fn key(&self) -> Key {
        Key { variant: self.variant, exactly: self.is_exact.then(|| self.holding.region.clone()) }
    }
}

impl Queue {
    fn of(holding: &Holding) -> Option<Self> {
        match holding.replica {
            None => Some(Self::PastAnswers),
            Some(_) if holding.saved && holding.indexed().is_some() => Some(Self::SavedReplicas),
            Some(_) => None,
        }
    }
}
