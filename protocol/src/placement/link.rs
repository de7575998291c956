//! What a router has measured of the link to its parent, and what follows from it.
//!
//! The link time of the moment misleads in both directions. A burst or a fill inflates it for a
//! while. And a bottleneck further up hides how slow this link will be once a replica at the
//! parent lets the clients run freely. So placement uses the time to expect after replication.

use std::collections::VecDeque;
use std::time::Duration;

use super::Timing;

/// How much one measurement moves a running mean.
const SMOOTHING: f64 = 0.1;
/// Bandwidth and concurrency are the highest seen in this many epochs.
const REMEMBERED_EPOCHS: usize = 120;
/// The usual link time is the median of this many epochs with traffic.
const MEDIAN_OF: usize = 13;
/// A link that varies is taken to be up to this much slower than usual, so that a replica is not
/// placed where it only just meets the target on a good day.
const MAX_JITTER: f64 = 1.1;
/// Fewer bytes than this say nothing about bandwidth.
const LEAST_SAMPLE_BYTES: f64 = 16_000.0;
/// A link is counted on for only this share of its bandwidth.
const USABLE_SHARE: f64 = 0.75;
/// A cell should cross an idle link in this time, unless that makes it tiny.
const CELL_MS: f64 = 5000.0;
const SMALLEST_CELL_LIMIT: u64 = 500_000;
/// Fills give way to clients while those find the link this much slower than at its best, or keep
/// it busy for this share of the time.
const SLOWDOWN: f64 = 1.25;
const BUSY: f64 = 0.5;
/// Fills then get the share of the link that hits have freed, within these bounds.
const LEAST_FILL_SHARE: f64 = 0.125;
const MOST_FILL_SHARE: f64 = 0.5;
/// A slow spell that lasts fewer epochs than this is taken for a burst.
const LONGER_THAN_A_BURST: usize = 2;
const SLOWEST_FILL_RATE: u64 = 16_000;

#[derive(Debug)]
pub(super) struct Link {
    epoch_ms: f64,
    measured_ms: Option<f64>,
    local_ms: Option<f64>,
    current: Epoch,
    /// Newest first.
    past: VecDeque<Epoch>,
    /// When replies were lately arriving, as disjoint spans in order.
    busy: VecDeque<(f64, f64)>,
}

/// Totals over one epoch's forwarded requests.
#[derive(Debug, Default)]
struct Epoch {
    requests: f64,
    /// Requests that were answered here, and so did not need the link.
    hits: f64,
    link_ms: f64,
    waited_ms: f64,
    bytes: f64,
    /// The time during which at least one reply was arriving.
    busy_ms: f64,
    /// The speed of the fastest fill, in bytes a millisecond.
    fill_speed: Option<f64>,
}

impl Link {
    pub(super) fn new(epoch: Duration) -> Self {
        Self {
            epoch_ms: epoch.as_secs_f64() * 1e3,
            measured_ms: None,
            local_ms: None,
            current: Epoch::default(),
            past: VecDeque::new(),
            busy: VecDeque::new(),
        }
    }

    pub(super) fn record(&mut self, now: Duration, timing: Timing) {
        let smooth = |mean: &mut Option<f64>, ms: f64| {
            *mean = Some(mean.map_or(ms, |mean| mean + (ms - mean) * SMOOTHING))
        };
        match timing {
            Timing::Local(ms) => {
                smooth(&mut self.local_ms, ms);
                self.current.hits += 1.0;
            }
            Timing::Filled { transfer_ms, bytes } => {
                let speeds = [self.current.fill_speed, speed(bytes as f64, transfer_ms)];
                self.current.fill_speed = speeds.into_iter().flatten().reduce(f64::max);
            }
            Timing::Forwarded { waited_ms, upstream_ms, transfer_ms, bytes } => {
                let link_ms = (waited_ms - upstream_ms).max(0.0);
                smooth(&mut self.measured_ms, link_ms);
                self.current.requests += 1.0;
                self.current.link_ms += link_ms;
                self.current.waited_ms += waited_ms;
                self.current.bytes += bytes as f64;
                self.current.busy_ms += self.occupy(now.as_secs_f64() * 1e3, transfer_ms);
            }
        }
    }

    /// Notes a transfer that has just ended, and returns how much of it overlapped no other.
    fn occupy(&mut self, end: f64, transfer_ms: f64) -> f64 {
        let mut start = end - transfer_ms;
        let mut counted = 0.0;
        while let Some((from, until)) = self.busy.pop_back_if(|(_, until)| *until >= start) {
            start = start.min(from);
            counted += until - from;
        }
        if self.busy.len() == 64 {
            self.busy.pop_front();
        }
        self.busy.push_back((start, end));
        (end - start - counted).max(0.0)
    }

    pub(super) fn end_epoch(&mut self) {
        self.past.truncate(REMEMBERED_EPOCHS - 1);
        self.past.push_front(std::mem::take(&mut self.current));
    }

    /// The running mean of the link time, as the paper takes it.
    pub(super) fn measured_ms(&self) -> Option<f64> {
        self.measured_ms
    }

    /// The time to answer from held data, which leaves the link out.
    pub(super) fn local_ms(&self) -> f64 {
        self.local_ms.unwrap_or(0.0)
    }

    /// The link time to expect if the parent held a replica: the usual one, or the time for a
    /// reply to every waiting client to cross the link, whichever is longer.
    pub(super) fn expected_ms(&self) -> f64 {
        let lately = || self.with_traffic().take(MEDIAN_OF);
        let mut means: Vec<_> = lately().map(Epoch::mean_link_ms).collect();
        means.sort_by(f64::total_cmp);
        let Some((&median_ms, &highest_ms)) = means.get(means.len() / 2).zip(means.last()) else {
            return self.measured_ms.unwrap_or(0.0);
        };
        let reply_bytes = lately().map(|epoch| epoch.bytes).sum::<f64>()
            / lately().map(|epoch| epoch.requests).sum::<f64>();
        let queued_ms = self
            .bandwidth()
            .map_or(0.0, |speed| self.concurrency() * reply_bytes / (speed * USABLE_SHARE));
        highest_ms.min(median_ms * MAX_JITTER).max(queued_ms)
    }

    /// The waiting that a fill of this size costs all clients together.
    pub(super) fn cost_ms(&self, bytes: u64) -> f64 {
        self.bandwidth().map_or(0.0, |speed| bytes as f64 / speed * self.concurrency().max(1.0))
    }

    /// Whether fills could slow the clients, on this link or one further up, and yet those have not
    /// been kept waiting longer than `ms` for more than a burst.
    pub(super) fn is_best_left_alone(&self, ms: f64) -> bool {
        let lately =
            self.past.iter().filter(|epoch| epoch.requests > 0.0).take(LONGER_THAN_A_BURST);
        let slow = lately.filter(|epoch| epoch.waited_ms / epoch.requests > ms).count();
        let has_links_above = self.epochs().take(2).any(|epoch| epoch.waited_ms > epoch.link_ms);
        (self.is_busy() || has_links_above) && slow < LONGER_THAN_A_BURST
    }

    fn is_busy(&self) -> bool {
        self.epochs().take(2).any(|epoch| epoch.busy_ms > BUSY * self.epoch_ms)
    }

    pub(super) fn largest_cell(&self) -> u64 {
        self.bandwidth().map_or(u64::MAX, |speed| (speed * CELL_MS) as u64).max(SMALLEST_CELL_LIMIT)
    }

    /// In bytes a second.
    pub(super) fn fill_rate(&self) -> Option<u64> {
        let latest = self.epochs().take(2).find(|epoch| epoch.requests > 0.0)?;
        let latest_ms = latest.mean_link_ms();
        let best_ms = self.with_traffic().map(Epoch::mean_link_ms).fold(latest_ms, f64::min);
        let speed =
            self.bandwidth().filter(|_| self.is_busy() || latest_ms > best_ms * SLOWDOWN)?;
        let freed = latest.hits / (latest.hits + latest.requests);
        let share = (LEAST_FILL_SHARE + freed).min(MOST_FILL_SHARE);
        Some(((speed * 1e3 * share) as u64).max(SLOWEST_FILL_RATE))
    }

    /// In bytes a millisecond. Counting only the time when something was arriving gives the
    /// link's own speed, whether it is idle or shared by many replies.
    fn bandwidth(&self) -> Option<f64> {
        // Replies that share the link end together, and their time falls to the first of them. So
        // a sample is a whole epoch with the one before it, which dilutes that error.
        let before = self.past.iter().map(Some).chain([None]);
        let speeds = self.epochs().zip(before).flat_map(|(epoch, before)| {
            let (bytes, busy_ms) =
                before.map_or((0.0, 0.0), |before| (before.bytes, before.busy_ms));
            [speed(epoch.bytes + bytes, epoch.busy_ms + busy_ms), epoch.fill_speed]
        });
        speeds.flatten().reduce(f64::max)
    }

    /// How many requests wait on this link at once, by Little's law.
    fn concurrency(&self) -> f64 {
        self.epochs().map(|epoch| epoch.waited_ms / self.epoch_ms).fold(0.0, f64::max)
    }

    fn epochs(&self) -> impl Iterator<Item = &Epoch> {
        std::iter::once(&self.current).chain(&self.past)
    }

    fn with_traffic(&self) -> impl Iterator<Item = &Epoch> {
        self.epochs().filter(|epoch| epoch.requests > 0.0)
    }
}

impl Epoch {
    fn mean_link_ms(&self) -> f64 {
        self.link_ms / self.requests
    }
}

fn speed(bytes: f64, ms: f64) -> Option<f64> {
    (bytes >= LEAST_SAMPLE_BYTES).then(|| bytes / ms.max(0.001))
}

/// Spaces out the pieces of all fills on one link, so that together they keep to a rate.
#[derive(Debug, Default)]
pub struct Pacer {
    free_at: Duration,
}

impl Pacer {
    /// The size of the pieces in which paced fills are sent.
    pub const PIECE: usize = 16 << 10;

    /// When a piece of `bytes` may be sent, at `rate` bytes a second.
    pub fn reserve(&mut self, now: Duration, bytes: usize, rate: u64) -> Duration {
        // Timers fire late, so a little unused time may be made up.
        let turn = self.free_at.max(now.saturating_sub(Duration::from_millis(5)));
        self.free_at =
            turn + Duration::from_secs_f64(bytes as f64 / rate.max(SLOWEST_FILL_RATE) as f64);
        turn.max(now)
    }
}
