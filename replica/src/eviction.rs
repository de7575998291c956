//! Frees memory for new data, fairly among services.
//!
//! Each service queues its holdings in order of arrival. One that has answered since it joined the
//! queue gets a second chance, at the back, and the first that has not is the victim. So the work
//! follows what is freed and what was used, not what is held. Places in all queues come from one
//! sequence, which tells whose turn it is among services.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use crate::Refusal;
use crate::catalog::{Entry, Queue};
use crate::holding::Holding;
use crate::ledger::Ledger;
use crate::partition::{Partition, Writer};

/// Eviction frees one part in this many of the budget more than it must, so that it is rare.
const EXTRA_SHARE: u64 = 64;
/// It frees no more than this much extra, so that it is brief.
const MOST_EXTRA_BYTES: u64 = 1 << 20;

/// One round of eviction. Its caller must hold no service's lock.
pub(crate) struct Eviction<'a> {
    ledger: &'a Ledger,
    partitions: &'a [Arc<Partition>],
    /// The service that wants to add something, if any does.
    adding: Option<&'a str>,
    /// How much it wants to add.
    bytes: u64,
    /// A holding with this place or a later one has had its second chance in this round.
    first_new_place: u64,
}

impl<'a> Eviction<'a> {
    pub(crate) fn new(
        ledger: &'a Ledger,
        partitions: &'a [Arc<Partition>],
        adding: Option<&'a str>,
        bytes: u64,
    ) -> Self {
        Self { ledger, partitions, adding, bytes, first_new_place: ledger.next_number() }
    }

    /// Leaves idle replicas to the disk, until a new one fits in the replicas' share of the budget,
    /// and also beside the entries of all those that are on disk only.
    pub(crate) fn unload_replicas(&self) {
        let budget = self.ledger.budget();
        let excess = || {
            let loaded = (self.ledger.loaded_bytes() + self.bytes).saturating_sub(budget / 4 * 3);
            let pinned = (self.ledger.pinned_bytes() + self.bytes).saturating_sub(budget);
            loaded.max(pinned)
        };
        // Each replica leaves its entry behind, so one pass may free too little.
        let mut before = u64::MAX;
        while excess() < before {
            before = excess();
            self.free(Queue::SavedReplicas, before, 0);
        }
    }

    /// Drops past answers until the new bytes fit, first from services that have over an equal
    /// share. It drops none if the bytes could not fit anyway.
    pub(crate) fn evict_answers(&self) -> Result<(), Refusal> {
        let budget = self.ledger.budget();
        let excess = || (self.ledger.bytes() + self.bytes).saturating_sub(budget);
        if excess() == 0 {
            return Ok(());
        }
        if self.ledger.pinned_bytes() + self.bytes > budget {
            return Err(Refusal::NoRoom);
        }
        let services = self.partitions.iter().filter(|it| self.claim_of(it) > 0).count();
        let extra = MOST_EXTRA_BYTES.min(budget / EXTRA_SHARE);
        let share = (budget - extra) / services.max(1) as u64;
        self.free(Queue::PastAnswers, excess() + extra, share);
        self.free(Queue::PastAnswers, excess(), 0);
        if excess() > 0 {
            self.partitions.iter().for_each(|partition| partition.repeats().clear());
        }
        Ok(())
    }

    /// The bytes that a service holds or is about to.
    fn claim_of(&self, partition: &Partition) -> u64 {
        let is_adding = self.adding == Some(partition.name());
        partition.bytes() + if is_adding { self.bytes } else { 0 }
    }

    /// Frees `wanted` bytes from `queue` if it can, in services that claim more than `floor`.
    fn free(&self, queue: Queue, mut wanted: u64, floor: u64) {
        if wanted == 0 {
            return;
        }
        let turn_of = |index: usize| {
            let partition = &self.partitions[index];
            if self.claim_of(partition) <= floor {
                return None;
            }
            let place = partition.write().catalog().next_in(queue, 0)?.holding.uses.place();
            Some(Reverse((place, index)))
        };
        let mut turns: BinaryHeap<_> = (0..self.partitions.len()).filter_map(turn_of).collect();
        while wanted > 0
            && let Some(Reverse((_, index))) = turns.pop()
        {
            let partition = &self.partitions[index];
            let until = turns.peek().map_or(u64::MAX, |Reverse((place, _))| *place);
            let mut writer = partition.write();
            let most = wanted.min(self.claim_of(partition).saturating_sub(floor));
            let victims = self.choose(&mut writer, queue, until, most);
            let before = partition.bytes();
            let unloaded_bytes: u64 = victims.iter().map(|victim| victim.holding.bytes).sum();
            writer.replace(victims.into_iter().map(|victim| {
                let left = (queue == Queue::SavedReplicas).then(|| victim.holding.unloaded());
                (victim, left)
            }));
            wanted = wanted.saturating_sub(match queue {
                Queue::PastAnswers => before - partition.bytes(),
                Queue::SavedReplicas => unloaded_bytes,
            });
            drop(writer);
            turns.extend(turn_of(index));
        }
    }

    /// Victims of about `bytes` from the front of one service's queue, up to the place `until`.
    fn choose(&self, writer: &mut Writer<'_>, queue: Queue, until: u64, bytes: u64) -> Vec<Entry> {
        let mut victims = Vec::new();
        let mut chosen_bytes = 0;
        let mut from = 0;
        while chosen_bytes < bytes
            && let Some(entry) = writer.catalog().next_in(queue, from).cloned()
            && entry.holding.uses.place() <= until
        {
            from = entry.holding.uses.place() + 1;
            if self.has_second_chance(&entry.holding) {
                writer.requeue(queue, &entry.holding);
            } else {
                chosen_bytes += entry.holding.bytes;
                if queue == Queue::PastAnswers {
                    chosen_bytes += writer.overhead_kept_by(&entry);
                }
                victims.push(entry);
            }
        }
        victims
    }

    fn has_second_chance(&self, holding: &Holding) -> bool {
        holding.uses.is_referenced() && holding.uses.place() < self.first_new_place
    }
}
