//! A measurement at its owner.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Bound, Interval, Reading};

const REMEMBERED_VALUES: usize = 64;

#[derive(Debug)]
pub(super) struct Owned {
    pub(super) reading: Reading,
    pub(super) last_read: Duration,
    /// Its latest changes, oldest first.
    history: VecDeque<(Duration, f64)>,
}

impl Owned {
    pub(super) fn new(now: Duration) -> Self {
        Self { reading: Reading::default(), last_read: now, history: VecDeque::new() }
    }

    pub(super) fn record(&mut self, now: Duration, reading: Reading) {
        if self.history.back().is_none_or(|&(_, last)| last != reading.value) {
            if self.history.len() == REMEMBERED_VALUES {
                self.history.pop_front();
            }
            self.history.push_back((now, reading.value));
        }
        self.reading = reading;
    }

    /// How often a second a cache with this bound would lately have been updated.
    pub(super) fn update_rate(&self, now: Duration, bound: Bound) -> f64 {
        let Some(&(since, first)) = self.history.front() else { return 0.0 };
        let mut held = bound.around(first);
        let mut updates = 0.0;
        for &(_, value) in &self.history {
            if !held.contains(Interval::point(value)) {
                held = bound.around(value);
                updates += 1.0;
            }
        }
        updates / now.saturating_sub(since).as_secs_f64().max(0.001)
    }
}
