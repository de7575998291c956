//! Counts what the whole store holds, so that its budget is kept without visiting anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::holding::{Content, Holding};

/// Remembered answers may take one part in this many of the budget.
const REPEATS_SHARE: u64 = 16;

/// The budget, and running totals over all services. Only writers change it.
#[derive(Debug, Default)]
pub(crate) struct Ledger {
    budget: AtomicU64,
    bytes: AtomicU64,
    pinned_bytes: AtomicU64,
    loaded_bytes: AtomicU64,
    repeat_bytes: AtomicU64,
    past_answers: AtomicU64,
    on_disk: AtomicU64,
    /// The next number in the one sequence that orders holdings and eviction queues.
    sequence: AtomicU64,
}

/// How much a store holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Records, their indexes, and remembered answers.
    pub bytes: u64,
    pub past_answers: usize,
    pub replicas_on_disk_only: usize,
}

/// A change to the totals.
#[derive(Debug, Default)]
pub(crate) struct Delta {
    bytes: i64,
    pinned_bytes: i64,
    loaded_bytes: i64,
    past_answers: i64,
    on_disk: i64,
}

impl Ledger {
    pub(crate) fn new(budget: u64) -> Self {
        Self { budget: budget.into(), ..Self::default() }
    }

    pub(crate) fn budget(&self) -> u64 {
        self.budget.load(Relaxed)
    }

    pub(crate) fn set_budget(&self, budget: u64) {
        self.budget.store(budget, Relaxed);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The bytes that would be left if all that can be evicted were gone.
    pub(crate) fn pinned_bytes(&self) -> u64 {
        self.pinned_bytes.load(Relaxed)
    }

    /// The bytes of the replicas whose records are in memory.
    pub(crate) fn loaded_bytes(&self) -> u64 {
        self.loaded_bytes.load(Relaxed)
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            bytes: self.bytes(),
            past_answers: self.past_answers.load(Relaxed) as usize,
            replicas_on_disk_only: self.on_disk.load(Relaxed) as usize,
        }
    }

    /// A number greater than any that was given before.
    pub(crate) fn next_number(&self) -> u64 {
        self.sequence.fetch_add(1, Relaxed)
    }

    /// Counts `bytes` as held, if they fit the budget.
    pub(crate) fn reserve(&self, bytes: u64) -> bool {
        add_within(&self.bytes, bytes, self.budget())
    }

    /// Gives back a reservation that was not used.
    pub(crate) fn release(&self, bytes: u64) {
        self.bytes.fetch_sub(bytes, Relaxed);
    }

    /// Like [`Self::reserve`], within the share of remembered answers.
    pub(crate) fn reserve_for_repeats(&self, bytes: u64) -> bool {
        if !add_within(&self.repeat_bytes, bytes, self.budget() / REPEATS_SHARE) {
            return false;
        }
        let fits = self.reserve(bytes);
        if !fits {
            self.repeat_bytes.fetch_sub(bytes, Relaxed);
        }
        fits
    }

    pub(crate) fn release_from_repeats(&self, bytes: u64) {
        self.repeat_bytes.fetch_sub(bytes, Relaxed);
        self.release(bytes);
    }

    /// Applies a change, for which `reserved` bytes have been counted already.
    pub(crate) fn apply(&self, delta: &Delta, reserved: u64) {
        add_signed(&self.bytes, delta.bytes - reserved as i64);
        add_signed(&self.pinned_bytes, delta.pinned_bytes);
        add_signed(&self.loaded_bytes, delta.loaded_bytes);
        add_signed(&self.past_answers, delta.past_answers);
        add_signed(&self.on_disk, delta.on_disk);
    }
}

/// Bytes that have been reserved. Dropping it gives them back.
pub(crate) struct Reserved(pub(crate) Arc<Ledger>, pub(crate) u64);

impl Drop for Reserved {
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}

impl Delta {
    pub(crate) fn bytes(&self) -> i64 {
        self.bytes
    }

    /// Counts a holding that comes, with a `sign` of 1, or one that goes, with -1.
    pub(crate) fn count_holding(&mut self, holding: &Holding, sign: i64) {
        self.count_bytes(holding.bytes, holding.replica.is_some(), sign);
        match (holding.replica, &holding.content) {
            (None, _) => self.past_answers += sign,
            (Some(_), Content::Here(_)) => self.loaded_bytes += sign * holding.bytes as i64,
            (Some(_), Content::OnDisk(_)) => self.on_disk += sign,
            (Some(_), Content::Elsewhere(_)) => {}
        }
    }

    /// Counts bytes that come or go. Eviction cannot free those that are pinned.
    pub(crate) fn count_bytes(&mut self, bytes: u64, is_pinned: bool, sign: i64) {
        self.bytes += sign * bytes as i64;
        if is_pinned {
            self.pinned_bytes += sign * bytes as i64;
        }
    }
}

/// Addition wraps, so adding the two's complement of a number subtracts it.
pub(crate) fn add_signed(total: &AtomicU64, change: i64) {
    total.fetch_add(change.cast_unsigned(), Relaxed);
}

fn add_within(total: &AtomicU64, bytes: u64, limit: u64) -> bool {
    let add = |total: u64| total.checked_add(bytes).filter(|sum| *sum <= limit);
    total.try_update(Relaxed, Relaxed, add).is_ok()
}
