//! Plans the calls for a read of one range of times: which stretches to fetch, and in how many parts.

use std::ops::Range;
use std::time::Duration;

use super::LARGEST_PART;

/// A held stretch between two gaps is fetched again unless it has this share of the range.
const WORTH_SKIPPING: f64 = 0.25;
/// A call that would take less than this is not split.
const WORTH_SPLITTING: Duration = Duration::from_millis(500);
const PARTS: u32 = 4;
/// Parts are worth their calls if they take at most this share of the time of one call.
const GAIN_NEEDED: f64 = 0.75;
const LONGEST_REST: u32 = 256;

/// A read of one range of times, in nanoseconds since 1970.
#[derive(Clone, Debug)]
pub struct Window {
    pub times: Range<i64>,
    /// The origin has nothing later than this, so later times cost it next to nothing.
    pub now: i64,
}

/// Whether one variant's long ranges come sooner in parts.
#[derive(Debug, Default)]
pub(super) struct Splitting {
    /// The length of the latest range that was fetched in one call, and how long that took.
    whole: Option<(f64, Duration)>,
    /// How many more ranges are fetched in one call, and how many were after the last failure.
    rest: u32,
    last_rest: u32,
}

impl Window {
    /// The share of its past that `stretches` have.
    pub fn share_of(&self, stretches: &[Range<i64>]) -> f64 {
        stretches.iter().map(|it| self.past_in(it)).sum::<f64>()
            / self.past_in(&self.times).max(1.0)
    }

    /// One or two stretches that take in all `gaps`, unless fetching all of it costs as little.
    pub(super) fn stretches(
        &self,
        mut gaps: Vec<Range<i64>>,
        may_be_two: bool,
    ) -> Option<Vec<Range<i64>>> {
        gaps.sort_by_key(|gap| gap.start);
        let all = gaps.first()?.start..gaps.last()?.end;
        let held = gaps.array_windows().map(|[before, after]| before.end..after.start);
        let widest = held.max_by_key(|it| it.end - it.start);
        let is_worth_it = |it: &Range<i64>| {
            may_be_two && self.share_of(std::slice::from_ref(it)) >= WORTH_SKIPPING
        };
        let stretches = match widest.filter(is_worth_it) {
            Some(held) => vec![all.start..held.start, held.end..all.end],
            None => vec![all],
        };
        (self.times.start < self.now && self.share_of(&stretches) < LARGEST_PART)
            .then_some(stretches)
    }

    fn past_in(&self, stretch: &Range<i64>) -> f64 {
        stretch.end.min(self.now).saturating_sub(stretch.start).max(0) as f64
    }
}

impl Splitting {
    /// The calls that splitting adds.
    pub(super) const MORE_CALLS: f64 = (PARTS - 1) as f64;

    /// Equal parts of a window that is not held, if those are likely to come sooner.
    pub(super) fn plan(&mut self, window: &Window) -> Option<Vec<Range<i64>>> {
        self.time_for_one_call(window).filter(|time| *time >= WORTH_SPLITTING)?;
        if self.rest > 0 {
            self.rest -= 1;
            return None;
        }
        let length = window.past_in(&window.times) as i64 / i64::from(PARTS);
        let start = |part: u32| match part {
            PARTS => window.times.end,
            _ => window.times.start + i64::from(part) * length,
        };
        Some((0..PARTS).map(|part| start(part)..start(part + 1)).collect())
    }

    pub(super) fn fetched_whole(&mut self, window: &Window, took: Duration) {
        self.whole = Some((window.past_in(&window.times), took));
    }

    pub(super) fn fetched_in_parts(&mut self, window: &Window, took: Duration) {
        let has_gained =
            self.time_for_one_call(window).is_some_and(|it| took <= it.mul_f64(GAIN_NEEDED));
        self.last_rest = if has_gained { 0 } else { (4 * self.last_rest).clamp(4, LONGEST_REST) };
        self.rest = self.last_rest;
    }

    /// Nothing is assumed of a range that is longer than the one that was timed.
    fn time_for_one_call(&self, window: &Window) -> Option<Duration> {
        let (length, took) = self.whole.filter(|(length, _)| *length > 0.0)?;
        Some(took.mul_f64((window.past_in(&window.times) / length).min(1.0)))
    }
}
