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

    /// This many times as wide, around the same middle. A range of texts stays as it is.
    pub fn widened(&self, times: f64) -> Self {
        let by = self.length() * (times - 1.0) / 2.0;
        Self { start: self.start.moved(-by), end: self.end.moved(by) }
    }

    /// In the dimension's own units; nanoseconds for times.
    pub fn length(&self) -> f64 {
        self.width(0)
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

    /// The smallest box around both.
    pub fn hull(&self, other: &Self) -> Self {
        let both = |(a, b): (&Interval, &Interval)| Interval {
            start: (&a.start).min(&b.start).clone(),
            end: (&a.end).max(&b.end).clone(),
        };
        Self(self.0.iter().zip(&other.0).map(both).collect())
    }

    /// This region's volume as a multiple of `other`'s, measured along `axes`.
    pub fn volume_over(&self, other: &Self, axes: Axes) -> f64 {
        let ratio = |axis: usize| {
            let ours = &self.0[axis];
            let theirs = &other.0[axis];
            let from = text::shared_prefix([&ours.start, &ours.end, &theirs.start, &theirs.end]);
            ours.width(from) / theirs.width(from)
        };
        axes.iter().map(ratio).filter(|ratio| ratio.is_finite()).product()
    }

    /// Disjoint boxes that make up this region outside `hole`.
    pub fn without(self, hole: &Self) -> Vec<Self> {
        if !self.overlaps(hole) {
            return vec![self];
        }
        let mut pieces = Vec::new();
        self.subtract(hole, &mut pieces);
        pieces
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

/// How held regions divide a wanted one into disjoint boxes.
#[derive(Debug)]
pub struct Patchwork<T> {
    /// Each with its holder.
    pub pieces: Vec<(Region, T)>,
    pub gaps: Vec<Region>,
}

/// Divides `wanted` among the `held` regions, earlier ones preferred. `None` if the patchwork is
/// too fine to be worth the work.
pub fn patchwork<'a, T: Copy>(
    wanted: &Region,
    held: impl IntoIterator<Item = (&'a Region, T)>,
) -> Option<Patchwork<T>> {
    let mut pieces = Vec::new();
    let mut gaps = vec![wanted.clone()];
    for (region, holder) in held.into_iter().filter(|(region, _)| region.overlaps(wanted)) {
        for gap in std::mem::take(&mut gaps) {
            if gap.overlaps(region) {
                pieces.push((gap.intersection(region), holder));
                gap.subtract(region, &mut gaps);
            } else {
                gaps.push(gap);
            }
        }
        match gaps.len() {
            0 => break,
            1..=MOST_GAPS => {}
            _ => return None,
        }
    }
    Some(Patchwork { pieces, gaps })
}

/// The pieces of a [`patchwork`] that leaves no gap.
pub fn cover<'a, T: Copy>(
    wanted: &Region,
    held: impl IntoIterator<Item = (&'a Region, T)>,
) -> Option<Vec<(Region, T)>> {
    patchwork(wanted, held)
        .filter(|patchwork| patchwork.gaps.is_empty())
        .map(|patchwork| patchwork.pieces)
}

/// A few boxes that enclose all `gaps` in `wanted`, if fetching those beats fetching all of it.
pub fn plan_fetches(wanted: &Region, axes: Axes, mut gaps: Vec<Region>) -> Option<Vec<Region>> {
    const MOST_CALLS: usize = 4;
    /// What one more call costs, as a share of fetching everything.
    const CALL_COST: f64 = 0.25;
    let volume = |region: &Region| region.volume_over(wanted, axes);
    // Neighbours in this order are joined, least waste first, for as long as that pays or is
    // needed.
    gaps.sort_by_cached_key(|gap| {
        axes.iter().map(|axis| gap.0[axis].start.clone()).collect::<Vec<_>>()
    });
    loop {
        let wastes = gaps
            .array_windows()
            .map(|[a, b]| volume(&a.hull(b)) - volume(a) - volume(b))
            .enumerate();
        match wastes.min_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((index, waste)) if waste < CALL_COST || gaps.len() > MOST_CALLS => {
                let next = gaps.remove(index + 1);
                gaps[index] = gaps[index].hull(&next);
            }
            _ => break,
        }
    }
    let cost: f64 = gaps.iter().map(|gap| volume(gap) + CALL_COST).sum();
    (!gaps.is_empty() && cost < 0.9 + CALL_COST).then_some(gaps)
}
