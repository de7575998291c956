//! Reads whose rows each sum up a bucket of time, of which the first and last may be cut short.
//!
//! The region of such a read is all the buckets that it touches. A cut bucket's row holds only for
//! reads that cut it in the same place, so a reply covers only its whole buckets.

use std::ops::Range;

use cellway_space::{Interval, Region, Value};

use super::Query;
use crate::languages::{Language, TimeRange};

/// Times are in nanoseconds since 1970.
#[derive(Clone, Debug)]
pub(crate) struct Buckets {
    pub(crate) language: Language,
    pub(crate) axis: usize,
    pub(crate) width: i64,
    /// Just what the statement asks for.
    pub(crate) instants: Range<i64>,
    /// Whole buckets in the middle, which it leaves out.
    pub(crate) skipped: Option<Range<i64>>,
    /// Each row's time is the start of its bucket.
    pub(crate) is_grouped: bool,
    /// See [`TimeRange::fillers`].
    pub(crate) fillers: Vec<&'static str>,
}

impl Buckets {
    pub(super) fn new(language: Language, axis: usize, range: TimeRange) -> Self {
        let TimeRange { instants, bucket, is_grouped, fillers, .. } = range;
        Self { language, axis, width: bucket, instants, skipped: None, is_grouped, fillers }
    }

    /// All the buckets that it touches.
    pub(crate) fn hull(&self) -> Range<i64> {
        self.down(self.instants.start)..self.up(self.instants.end)
    }

    /// The buckets that it asks for whole. It may be reversed if there are none.
    pub(super) fn whole(&self) -> Range<i64> {
        self.up(self.instants.start)..self.down(self.instants.end)
    }

    pub(super) fn down(&self, time: i64) -> i64 {
        time.saturating_sub(time.rem_euclid(self.width))
    }

    fn up(&self, time: i64) -> i64 {
        self.down(time.saturating_add(self.width - 1))
    }

    /// What it asks for of the bucket that starts at `start`.
    fn within(&self, start: i64) -> Range<i64> {
        self.instants.start.max(start)..self.instants.end.min(start + self.width)
    }

    /// `region`, with these times on its axis.
    pub(super) fn during(&self, region: &Region, times: &Range<i64>) -> Region {
        let mut region = region.clone();
        region.set(
            self.axis,
            Interval { start: Value::Time(times.start), end: Value::Time(times.end) },
        );
        region
    }
}

impl Query {
    /// Whether it is a statement with a range, so that one call can fetch two stretches of it.
    pub fn has_buckets(&self) -> bool {
        self.buckets.is_some()
    }

    /// Whether it asks for only a part of its first or its last bucket.
    pub fn is_cut(&self) -> bool {
        self.buckets.as_ref().is_some_and(|it| it.hull() != it.instants)
    }

    /// Its cut buckets that `other` cuts in just the same way.
    pub fn cut_alike(&self, other: &Self) -> Vec<Region> {
        let (Some(own), Some(theirs)) = (&self.buckets, &other.buckets) else { return Vec::new() };
        let hull = own.hull();
        let mut starts = vec![hull.start, hull.end - own.width];
        starts.dedup();
        starts.retain(|&start| {
            let asked = own.within(start);
            asked != (start..start + own.width) && asked == theirs.within(start)
        });
        starts.iter().map(|&start| own.during(&self.region, &(start..start + own.width))).collect()
    }

    /// Where a whole reply has every record, as any read would get it, of the times that had settled
    /// at `time`.
    pub fn covers(&self, time: i64) -> Vec<Region> {
        let settled = self.settled(self.proven(), time);
        let skipped = self
            .buckets
            .as_ref()
            .and_then(|it| Some(it.during(&self.region, it.skipped.as_ref()?)));
        match skipped {
            _ if settled.is_empty() => Vec::new(),
            Some(skipped) => settled.without(&skipped),
            None => vec![settled],
        }
    }
}
