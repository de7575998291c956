//! Updates that wait for this router's push capacity.
//!
//! Each link gets a share of the capacity in proportion to its queue. Within a queue, deletes go
//! before refreshes and those before appends, and of one kind whatever expires first.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Kind, Scope, Update};
use crate::ChildId;
use crate::placement::Key;

/// Beyond this many on one link, the least urgent is dropped.
const MAX_QUEUED: usize = 1024;

#[derive(Debug)]
pub(super) struct Outgoing<P> {
    /// Updates a second.
    capacity: f64,
    /// How many may go now; at most a second's worth is saved up.
    allowance: f64,
    counted: Duration,
    /// Only links with something to send.
    queues: BTreeMap<ChildId, Queue<P>>,
    serial: u64,
    pub(super) dropped: u64,
}

#[derive(Debug)]
struct Queue<P> {
    updates: BTreeMap<(Kind, Duration, u64), Update<P>>,
    /// Grows by the queue's length at every turn, and is spent by taking one.
    credit: i64,
}

impl<P> Outgoing<P> {
    pub(super) fn new(capacity: f64) -> Self {
        let allowance = capacity;
        let queues = BTreeMap::new();
        Self { capacity, allowance, counted: Duration::ZERO, queues, serial: 0, dropped: 0 }
    }

    pub(super) fn set_capacity(&mut self, capacity: f64) {
        self.capacity = capacity;
        self.allowance = self.allowance.min(capacity);
    }

    pub(super) fn can_push(&self) -> bool {
        self.capacity > 0.0
    }

    pub(super) fn add(&mut self, child: ChildId, update: Update<P>) {
        if !self.can_push() {
            self.dropped += 1;
            return;
        }
        let new = || Queue { updates: BTreeMap::new(), credit: 0 };
        let updates = &mut self.queues.entry(child).or_insert_with(new).updates;
        // A refresh speaks for the whole cell.
        if update.kind == Kind::Refresh {
            updates.retain(|_, older| older.key != update.key);
        }
        self.serial += 1;
        updates.insert((update.kind, update.expires, self.serial), update);
        if updates.len() > MAX_QUEUED {
            updates.pop_last();
            self.dropped += 1;
        }
    }

    /// Drops what was fetched before an invalidation.
    pub(super) fn purge(&mut self, scope: &Scope) {
        self.remove(|_, update| scope.touches(&update.key.service, &update.region));
    }

    /// Drops a child's updates for one cell, or for all.
    pub(super) fn cancel(&mut self, child: ChildId, key: Option<&Key>) {
        self.remove(|link, update| link == child && key.is_none_or(|key| *key == update.key));
    }

    /// The updates whose turn has come.
    pub(super) fn take(&mut self, now: Duration) -> Vec<(ChildId, Update<P>)> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted, now));
        self.allowance =
            (self.allowance + self.capacity * elapsed.as_secs_f64()).min(self.capacity.max(1.0));
        if self.queues.is_empty() {
            return Vec::new();
        }
        self.remove(|_, update| update.expires <= now);
        let mut taken = Vec::new();
        while self.allowance >= 1.0
            && self.can_push()
            && let Some(next) = self.next()
        {
            self.allowance -= 1.0;
            taken.push(next);
        }
        taken
    }

    fn next(&mut self) -> Option<(ChildId, Update<P>)> {
        let mut total = 0;
        for queue in self.queues.values_mut() {
            queue.credit += queue.updates.len() as i64;
            total += queue.updates.len() as i64;
        }
        let (&child, queue) = self.queues.iter_mut().max_by_key(|(_, queue)| queue.credit)?;
        queue.credit -= total;
        let (_, update) = queue.updates.pop_first()?;
        if queue.updates.is_empty() {
            self.queues.remove(&child);
        }
        Some((child, update))
    }

    fn remove(&mut self, is_void: impl Fn(ChildId, &Update<P>) -> bool) {
        self.queues.retain(|&child, queue| {
            let void = queue.updates.extract_if(.., |_, update| is_void(child, update));
            self.dropped += void.count() as u64;
            !queue.updates.is_empty()
        });
    }
}
