//! One direction of a link. Its queue is served in turns, so the messages in it share the
//! bandwidth equally, as TCP connections do and as `origin-demo shape` does.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Lane<M> {
    bytes_per_s: f64,
    /// How many bytes a message that had always been queued would have sent by `updated`.
    progress: f64,
    updated: Duration,
    /// Messages and when they joined, by the progress at which they are through.
    queue: BTreeMap<(u64, u64), (M, Duration)>,
    /// Counts changes to the queue. A wake-up planned before the latest one is void.
    version: u64,
}

impl<M> Lane<M> {
    pub(crate) fn new(megabits_per_s: f64) -> Self {
        Self {
            bytes_per_s: megabits_per_s * 125_000.0,
            progress: 0.0,
            updated: Duration::ZERO,
            queue: BTreeMap::new(),
            version: 0,
        }
    }

    pub(crate) fn push(&mut self, now: Duration, bytes: u64, message: M) {
        self.advance(now);
        // Positive floats sort as their bits do.
        self.queue.insert(((self.progress + bytes as f64).to_bits(), self.version), (message, now));
    }

    /// When the next message will be through, and the version to pass to [`Self::pop`] then.
    pub(crate) fn wake_up(&self) -> Option<(Duration, u64)> {
        let (&(through, _), _) = self.queue.first_key_value()?;
        let left = (f64::from_bits(through) - self.progress).max(0.0);
        Some((
            self.updated
                + Duration::from_secs_f64(left * self.queue.len() as f64 / self.bytes_per_s),
            self.version,
        ))
    }

    /// The message that is through, and how long it took.
    pub(crate) fn pop(&mut self, now: Duration, version: u64) -> Option<(M, Duration)> {
        if version != self.version {
            return None;
        }
        self.advance(now);
        self.queue.pop_first().map(|(_, (message, joined))| (message, now - joined))
    }

    fn advance(&mut self, now: Duration) {
        if !self.queue.is_empty() {
            self.progress +=
                (now - self.updated).as_secs_f64() * self.bytes_per_s / self.queue.len() as f64;
        }
        self.updated = now;
        self.version += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_message_shares_the_lane_with_a_long_one() {
        let mut lane = Lane::new(8.0);
        lane.push(Duration::ZERO, 3_000_000, "long");
        let (_, void) = lane.wake_up().unwrap();
        lane.push(Duration::from_secs(1), 500_000, "short");
        assert_eq!(lane.pop(Duration::from_secs(3), void), None);
        let mut next = || lane.wake_up().and_then(|(time, version)| lane.pop(time, version));
        assert_eq!(next(), Some(("short", Duration::from_secs(1))));
        assert_eq!(next(), Some(("long", Duration::from_millis(3500))));
    }
}
