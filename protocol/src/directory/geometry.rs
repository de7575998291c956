//! A range in n dimensions is a point in 2n, and a zone is a box of such points.

use serde::{Deserialize, Serialize};

/// A low and a high end for each dimension in turn, as shares of the dimension from 0 to 1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Range(pub Vec<f64>);

/// For each of a range's numbers: from, and up to but without.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zone(Vec<(f64, f64)>);

/// Just past 1, so that the whole space includes it.
const END: f64 = 1.0 + 1e-9;
/// Rounding must not put a range on the edge of the acceptable region outside it.
const TOLERANCE: f64 = 1e-12;

impl Range {
    pub fn contains(&self, other: &Self) -> bool {
        self.ends().zip(other.ends()).all(|([low, high], [from, to])| low <= from && to <= high)
    }

    /// As a share of the space.
    pub fn volume(&self) -> f64 {
        self.ends().map(|[low, high]| (high - low).max(0.0)).product()
    }

    /// The ranges that contain this one, and are wider by at most `fit` at each end.
    pub(super) fn acceptable(&self, fit: f64) -> Zone {
        Zone(
            self.ends()
                .flat_map(|[low, high]| {
                    [(low - fit - TOLERANCE, low.next_up()), (high, high + fit + TOLERANCE)]
                })
                .collect(),
        )
    }

    /// The ranges that overlap this one.
    pub(super) fn overlapping(&self) -> Zone {
        Zone(self.ends().flat_map(|[low, high]| [(0.0, high.next_up()), (low, END)]).collect())
    }

    fn ends(&self) -> impl Iterator<Item = [f64; 2]> {
        self.0.as_chunks().0.iter().copied()
    }
}

impl Zone {
    pub(super) fn whole(dimensions: usize) -> Self {
        Self(vec![(0.0, END); 2 * dimensions])
    }

    pub fn volume(&self) -> f64 {
        self.0.iter().map(|(from, to)| to - from).product()
    }

    pub(super) fn holds(&self, range: &Range) -> bool {
        self.0.iter().zip(&range.0).all(|((from, to), at)| from <= at && at < to)
    }

    /// Squared.
    pub(super) fn distance(&self, range: &Range) -> f64 {
        self.0
            .iter()
            .zip(&range.0)
            .map(|((from, to), at)| (from - at).max(at - to).max(0.0).powi(2))
            .sum()
    }

    /// The volume that they share, if they meet.
    pub(super) fn overlap(&self, other: &Self) -> Option<f64> {
        self.shared(other).map(|width| (width > 0.0).then_some(width)).product()
    }

    /// Whether they share part of a face.
    pub(super) fn adjoins(&self, other: &Self) -> bool {
        self.shared(other).all(|width| width >= 0.0)
            && self.shared(other).filter(|&width| width == 0.0).count() == 1
    }

    /// The range that contains all the others in it.
    pub(super) fn widest(&self) -> Range {
        Range(
            self.0
                .as_chunks()
                .0
                .iter()
                .flat_map(|[low, high]| [low.0, high.1.next_down().min(1.0)])
                .collect(),
        )
    }

    /// Cuts at the median that parts both `ranges` and the space most evenly, or with no ranges
    /// across the longest side. Keeps the half with the wider ranges, and returns the other.
    pub(super) fn split(&mut self, ranges: &[&Range]) -> Option<Self> {
        let by_median = self.0.iter().enumerate().filter_map(|(axis, &(from, to))| {
            let mut all: Vec<_> =
                ranges.iter().filter_map(|range| range.0.get(axis).copied()).collect();
            all.sort_by(f64::total_cmp);
            let median =
                all.get(all.len() / 2).copied().filter(|&median| median > all[0] && median < to)?;
            let below = all.partition_point(|&at| at < median) as f64 / all.len() as f64;
            // Of two cuts that are equally even, the one across the longer side is better.
            Some((
                (below - 0.5).abs() + ((median - from) / (to - from) - 0.5).abs()
                    - (to - from) / self.longest().1,
                axis,
                median,
            ))
        });
        let halved = || {
            let (axis, length) = self.longest();
            (ranges.is_empty() && length > 1e-9).then(|| (0.0, axis, self.0[axis].0 + length / 2.0))
        };
        let (_, axis, cut) = by_median.min_by(|a, b| a.0.total_cmp(&b.0)).or_else(halved)?;
        let mut other = self.clone();
        let (lower, upper) =
            if axis.is_multiple_of(2) { (self, &mut other) } else { (&mut other, self) };
        (lower.0[axis].1, upper.0[axis].0) = (cut, cut);
        Some(other)
    }

    fn longest(&self) -> (usize, f64) {
        self.0
            .iter()
            .map(|(from, to)| to - from)
            .enumerate()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .unwrap_or_default()
    }

    fn shared(&self, other: &Self) -> impl Iterator<Item = f64> {
        self.0.iter().zip(&other.0).map(|(a, b)| a.1.min(b.1) - a.0.max(b.0))
    }
}
