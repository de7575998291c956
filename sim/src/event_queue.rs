//! Simulated time: events in the order in which they happen.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct EventQueue<E> {
    now: Duration,
    /// By time, then by the order in which they were added.
    events: BTreeMap<(Duration, u64), E>,
    added: u64,
}

impl<E> EventQueue<E> {
    pub(crate) fn new() -> Self {
        Self { now: Duration::ZERO, events: BTreeMap::new(), added: 0 }
    }

    pub(crate) fn now(&self) -> Duration {
        self.now
    }

    pub(crate) fn at(&mut self, time: Duration, event: E) {
        self.added += 1;
        self.events.insert((time.max(self.now), self.added), event);
    }

    pub(crate) fn after(&mut self, delay: Duration, event: E) {
        self.at(self.now + delay, event);
    }

    /// Moves time on, when there is no event before `time`.
    pub(crate) fn skip_to(&mut self, time: Duration) {
        self.now = time;
    }

    /// Moves time on to the next event, unless it comes after `end`.
    pub(crate) fn next(&mut self, end: Duration) -> Option<E> {
        let ((time, _), event) =
            self.events.first_entry().filter(|first| first.key().0 <= end)?.remove_entry();
        self.now = time;
        Some(event)
    }
}
