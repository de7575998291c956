//! Boxes in a space, and whether several of them cover another.

use serde::{Deserialize, Serialize};

use crate::{Axes, Value, text};

/// Covering gives up beyond this many open gaps, which bounds its work.
const MOST_GAPS: usize = 128;

/// A box: one interval for each dimension of its space.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Region(Vec<Interval>);

/// The values from `start` up to, but without, `end`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Interval {
    pub start: Value,
    pub end: Value,
}

impl Interval {
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub fn holds(&self, value: &Value) -> bool {
        self.start <= *value && *value < self.end
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.start < other.end && other.start < self.end && !self.is_empty() && !other.is_empty()
    }

    /// Text is measured from byte `from` on.
    fn width(&self, from: usize) -> f64 {
        match (&self.start, &self.end) {
            (Value::Number(start), Value::Number(end)) => end - start,
            (&Value::Time(start), &Value::Time(end)) => end.abs_diff(start) as f64,
            (Value::Text(start), Value::Text(end)) => {
                text::position(end, from) - text::position(start, from)
            }
            _ => 0.0,
        }
    }
}

impl Region {
    pub fn new(intervals: Vec<Interval>) -> Self {
        Self(intervals)
    }

    pub fn intervals(&self) -> &[Interval] {
        &self.0
    }

    /// Replaces the interval of one dimension.
    pub fn set(&mut self, dimension: usize, interval: Interval) {
        self.0[dimension] = interval;
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().any(Interval::is_empty)
    }

    pub fn holds(&self, point: &[Value]) -> bool {
        self.0.iter().zip(point).all(|(interval, value)| interval.holds(value))
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(outer, inner)| outer.contains(inner))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(a, b)| a.overlaps(b))
    }

    /// What lies in both; empty if they do not overlap.
    pub fn intersection(&self, other: &Self) -> Self {
        let both = |(a, b): (&Interval, &Interval)| Interval {
            start: (&a.start).max(&b.start).clone(),
            end: (&a.end).min(&b.end).clone(),
        };
        Self(self.0.iter().zip(&other.0).map(both).collect())
    }

    /// This region's volume as a multiple of `other`'s, measured along `axes`.
    pub fn volume_over(&self, other: &Self, axes: Axes) -> f64 {
        let ratio = |axis: usize| {
            let (ours, theirs) = (&self.0[axis], &other.0[axis]);
            let from = text::shared_prefix([&ours.start, &ours.end, &theirs.start, &theirs.end]);
            ours.width(from) / theirs.width(from)
        };
        axes.iter().map(ratio).filter(|ratio| ratio.is_finite()).product()
    }

    /// Adds to `pieces` disjoint boxes that make up this region outside `hole`, which overlaps it.
    fn subtract(mut self, hole: &Self, pieces: &mut Vec<Self>) {
        for (axis, cut) in hole.0.iter().enumerate() {
            if self.0[axis].start < cut.start {
                let mut below = self.clone();
                below.0[axis].end = cut.start.clone();
                pieces.push(below);
                self.0[axis].start = cut.start.clone();
            }
            if cut.end < self.0[axis].end {
                let mut above = self.clone();
                above.0[axis].start = cut.end.clone();
                pieces.push(above);
                self.0[axis].end = cut.end.clone();
            }
        }
    }
}

/// Divides `wanted` into disjoint pieces, each inside one of the `held` regions, earlier ones
/// preferred. Gives each piece with its holder, or `None` if a gap is left or the patchwork is
/// too fine to be worth the work.
pub fn cover<'a, T: Copy>(
    wanted: &Region,
    held: impl IntoIterator<Item = (&'a Region, T)>,
) -> Option<Vec<(Region, T)>> {
    let mut gaps = vec![wanted.clone()];
    let mut pieces = Vec::new();
    for (region, holder) in held {
        if !region.overlaps(wanted) {
            continue;
        }
        for gap in std::mem::take(&mut gaps) {
            if gap.overlaps(region) {
                pieces.push((gap.intersection(region), holder));
                gap.subtract(region, &mut gaps);
            } else {
                gaps.push(gap);
            }
        }
        match gaps.len() {
            0 => return Some(pieces),
            1..=MOST_GAPS => {}
            _ => return None,
        }
    }
    None
}
