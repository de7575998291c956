//! Notes that a holding was used, while seldom writing to memory that other threads read.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// After this many uses between two sweeps a holding is busy, and its answers are sampled.
const COUNTED_IN_FULL: u64 = 256;
/// One in this many of the answers from busy holdings stands for all of them.
const SAMPLE: u32 = 31;
/// The time of the last use is kept in steps of this many milliseconds.
const TIME_STEP_MS: u128 = 100;

/// How one holding has been used. All versions of the holding share it.
#[derive(Debug, Default)]
pub(crate) struct Uses {
    /// When it last answered or was fetched, in steps of [`TIME_STEP_MS`].
    last: AtomicU64,
    /// It has answered since it took its place in an eviction queue.
    is_referenced: AtomicBool,
    /// Its place in an eviction queue. Only the service's writer changes it.
    place: AtomicU64,
    /// Counts up to [`COUNTED_IN_FULL`] from a multiple of it that the number of sweeps gives.
    lately: AtomicU64,
}

impl Uses {
    pub(crate) fn new(fetched: Duration) -> Self {
        Self { last: in_steps(fetched).into(), ..Self::default() }
    }

    /// Notes one use, after `sweeps` sweeps, and says whether the holding is busy. A busy holding
    /// is written to only once in a time step.
    pub(crate) fn note(&self, now: Duration, sweeps: u64) -> bool {
        if !self.is_referenced.load(Relaxed) {
            self.is_referenced.store(true, Relaxed);
        }
        let now = in_steps(now);
        if self.last.load(Relaxed) < now {
            self.last.store(now, Relaxed);
        }
        let start = sweeps * COUNTED_IN_FULL;
        let count = self.lately.load(Relaxed).max(start);
        let is_busy = count >= start + COUNTED_IN_FULL;
        if !is_busy {
            self.lately.store(count + 1, Relaxed);
        }
        is_busy
    }

    /// Greater for a holding that was used more recently.
    pub(crate) fn recency(&self) -> impl Ord + use<> {
        (self.last.load(Relaxed), self.is_referenced.load(Relaxed), self.place())
    }

    pub(crate) fn is_referenced(&self) -> bool {
        self.is_referenced.load(Relaxed)
    }

    pub(crate) fn place(&self) -> u64 {
        self.place.load(Relaxed)
    }

    /// Gives it a new place in its queue, as one that has not answered since.
    pub(crate) fn move_to(&self, place: u64) {
        self.place.store(place, Relaxed);
        self.is_referenced.store(false, Relaxed);
    }
}

/// How many answers this thread's next answer from busy holdings stands for: many, or none.
pub(crate) fn sampled_weight() -> u32 {
    thread_local!(static ANSWERS: Cell<u32> = const { Cell::new(0) });
    let answers = (ANSWERS.get() + 1) % SAMPLE;
    ANSWERS.set(answers);
    if answers == 0 { SAMPLE } else { 0 }
}

fn in_steps(time: Duration) -> u64 {
    (time.as_millis() / TIME_STEP_MS) as u64
}
