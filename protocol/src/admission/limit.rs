//! Finds how many calls at once an origin can take, from how long they take.
//!
//! The limit starts high and falls only on evidence: calls take over twice as long as they do at
//! best while many are in progress. If a lower limit does not make them faster, the origin was
//! slow and not crowded, and the limit returns.

use std::time::Duration;

const FIRST: usize = 256;
const LEAST: usize = 4;
const MOST: usize = 4096;
/// A decision rests on this many calls, and on this much time.
const LEAST_SAMPLES: u32 = 8;
const SHORTEST_WINDOW: Duration = Duration::from_millis(100);
/// Calls may take this many times their best, and this much more, before the origin counts as
/// crowded.
const TOLERANCE: f64 = 2.0;
const JITTER_S: f64 = 0.025;

#[derive(Debug)]
pub struct Limit {
    limit: usize,
    is_fixed: bool,
    /// Seconds that a call takes when the origin is not crowded, and that it has taken lately.
    best: Option<f64>,
    lately: f64,
    /// How things stood before the latest cuts, until their effect is known.
    before_cut: Option<Reading>,
    /// Calls begun before this say nothing about the present limit.
    changed: Duration,
    window: Window,
}

/// One call that has ended.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub began: Duration,
    /// How many were in progress when it began, itself included.
    pub in_progress: usize,
    /// It timed out, or the origin said that it is overloaded.
    pub overloaded: bool,
}

#[derive(Clone, Copy, Debug)]
struct Reading {
    limit: usize,
    /// Means over a window.
    seconds: f64,
    in_progress: f64,
}

#[derive(Debug, Default)]
struct Window {
    opened: Duration,
    count: u32,
    seconds: f64,
    overloads: u32,
    in_progress: usize,
    peak: usize,
}

impl Limit {
    /// With `fixed`, the limit never changes.
    pub fn new(fixed: Option<usize>) -> Self {
        Self {
            limit: fixed.unwrap_or(FIRST),
            is_fixed: fixed.is_some(),
            best: None,
            lately: 0.0,
            before_cut: None,
            changed: Duration::ZERO,
            window: Window::default(),
        }
    }

    pub fn get(&self) -> usize {
        self.limit
    }

    /// How long a call would wait for its turn behind `waiting` others.
    pub fn expected_wait(&self, waiting: usize) -> Duration {
        Duration::from_secs_f64(self.lately * waiting as f64 / self.limit as f64)
    }

    pub fn record(&mut self, now: Duration, sample: Sample) {
        let seconds = now.saturating_sub(sample.began).as_secs_f64();
        self.lately += (seconds - self.lately) / 8.0;
        if self.is_fixed || sample.began < self.changed {
            return;
        }
        let window = &mut self.window;
        if window.count == 0 {
            window.opened = now;
        }
        window.count += 1;
        window.seconds += seconds;
        window.overloads += u32::from(sample.overloaded);
        window.in_progress += sample.in_progress;
        window.peak = window.peak.max(sample.in_progress);
        if window.count >= LEAST_SAMPLES && now >= window.opened + SHORTEST_WINDOW {
            let (window, limit) = (std::mem::take(window), self.limit);
            self.limit = self.decide(&window).clamp(LEAST, MOST);
            if self.limit != limit {
                self.changed = now;
            }
        }
    }

    fn decide(&mut self, window: &Window) -> usize {
        let (mean, limit) = (window.seconds / f64::from(window.count), self.limit);
        let (is_busy, before_cut) = (window.peak >= limit / 2, self.before_cut.take());
        // Refusals are quick, so they say nothing about times.
        if window.overloads * 10 > window.count {
            return if is_busy { limit * 3 / 4 } else { limit };
        }
        let best = self.best.insert(self.best.map_or(mean, |best| best.min(mean)));
        let tolerated = *best * TOLERANCE + JITTER_S;
        if mean <= tolerated || !is_busy {
            // With few calls in progress, their time is the origin's own.
            if window.peak <= LEAST {
                *best += (mean - *best) / 8.0;
            }
            return if window.peak >= limit { limit + limit.div_ceil(4) } else { limit };
        }
        let in_progress = window.in_progress as f64 / f64::from(window.count);
        let unanswered = before_cut.filter(|before| mean > before.seconds * 0.8);
        match unanswered {
            Some(before) if in_progress < before.in_progress * 0.6 || limit == LEAST => {
                *best = mean;
                before.limit
            }
            _ => {
                self.before_cut =
                    unanswered.or(Some(Reading { limit, seconds: mean, in_progress }));
                (window.peak.min(limit) as f64 * (tolerated / mean).clamp(0.5, 0.75)) as usize
            }
        }
    }
}
