//! Finds the regions that may overlap a given one, without visiting the others.
//!
//! Each axis keeps its intervals in order of their starts, in classes of similar width. An interval
//! that overlaps a query cannot start further before it than the width of its class, so each class
//! is searched with one range of a B-tree. A search goes along all axes in step and stops when one
//! runs out, so its cost follows the axis on which the query selects best.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use cellway_space::{Interval, Region, Value};

use crate::visits;

/// Texts that agree in more characters than this share one class.
const LONGEST_PREFIX: usize = 64;

/// A set of regions, each known by a number.
#[derive(Debug, Default)]
pub(crate) struct IntervalIndex {
    axes: Vec<Axis>,
    len: usize,
}

#[derive(Debug, Default)]
struct Axis {
    /// The start of each interval, and the number of its region.
    classes: BTreeMap<Width, BTreeSet<(Value, u64)>>,
    len: usize,
}

/// A bound on how wide the intervals of a class are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Width {
    /// Numbers that are less far apart than the float with these bits, a power of two.
    Number(u64),
    /// Times that are at most this many nanoseconds apart.
    Time(u64),
    /// Texts that agree in this many characters.
    Text(usize),
    Unbounded,
}

impl IntervalIndex {
    pub(crate) fn insert(&mut self, number: u64, region: &Region) {
        let dimensions = region.intervals().len().max(self.axes.len());
        self.axes.resize_with(dimensions, Axis::default);
        for (axis, interval) in self.axes.iter_mut().zip(region.intervals()) {
            let class = axis.classes.entry(Width::of(interval)).or_default();
            class.insert((interval.start.clone(), number));
            axis.len += 1;
        }
        self.len += 1;
    }

    /// Removes a region that was inserted under `number`.
    pub(crate) fn remove(&mut self, number: u64, region: &Region) {
        for (axis, interval) in self.axes.iter_mut().zip(region.intervals()) {
            let width = Width::of(interval);
            let class = axis.classes.entry(width).or_default();
            class.remove(&(interval.start.clone(), number));
            if class.is_empty() {
                axis.classes.remove(&width);
            }
            axis.len -= 1;
        }
        self.len -= 1;
    }

    /// The numbers of all regions that overlap `region`, and of some that lie near it. `None` if
    /// there is no axis that it and all of them have.
    pub(crate) fn candidates(&self, region: &Region) -> Option<Vec<u64>> {
        let axes = self.axes.iter().zip(region.intervals());
        let mut searches: Vec<_> = axes
            .filter(|(axis, _)| axis.len == self.len)
            .map(|(axis, interval)| (axis.candidates(interval), Vec::new()))
            .collect();
        while !searches.is_empty() {
            for (search, found) in &mut searches {
                visits::count();
                match search.next() {
                    Some(number) => found.push(number),
                    None => return Some(std::mem::take(found)),
                }
            }
        }
        None
    }
}

impl Axis {
    fn candidates(&self, wanted: &Interval) -> impl Iterator<Item = u64> {
        self.classes.iter().flat_map(|(width, starts)| {
            let earliest = width.earliest_start(&wanted.start);
            let from = earliest.map_or(Bound::Unbounded, |start| Bound::Included((start, 0)));
            let starts = starts.range((from, Bound::Unbounded));
            starts.take_while(|(start, _)| *start < wanted.end).map(|(_, number)| *number)
        })
    }
}

impl Width {
    fn of(interval: &Interval) -> Self {
        /// The lowest bit of a float's exponent.
        const DOUBLING: u64 = 1 << (f64::MANTISSA_DIGITS - 1);
        match (&interval.start, &interval.end) {
            (Value::Number(start), Value::Number(end)) if (end - start).is_finite() => {
                Self::Number(((end - start).abs().to_bits() / DOUBLING + 1) * DOUBLING)
            }
            (Value::Time(start), Value::Time(end)) => {
                Self::Time(end.abs_diff(*start).checked_next_power_of_two().unwrap_or(u64::MAX))
            }
            (Value::Text(start), Value::Text(end)) => {
                let pairs = start.chars().zip(end.chars()).take(LONGEST_PREFIX);
                Self::Text(pairs.take_while(|(a, b)| a == b).count())
            }
            _ => Self::Unbounded,
        }
    }

    /// No interval of this class that holds `value` starts before the result.
    fn earliest_start(self, value: &Value) -> Option<Value> {
        match (self, value) {
            (Self::Number(bits), Value::Number(number)) => {
                let earliest = number - f64::from_bits(bits);
                earliest.is_finite().then_some(Value::Number(earliest))
            }
            (Self::Time(nanos), Value::Time(time)) => {
                Some(Value::Time(time.saturating_sub_unsigned(nanos)))
            }
            // Whatever lies between two texts begins with what they have in common.
            (Self::Text(shared), Value::Text(text)) => {
                Some(Value::Text(text.chars().take(shared).collect::<String>().into()))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn interval() -> impl Strategy<Value = Interval> {
        let extremes = prop::sample::select(vec![f64::MIN, -0.0, 5e-324, 1e-300, 0.1, f64::MAX]);
        let number = prop_oneof![(-9..9).prop_map(f64::from), -9.0..9.0, extremes];
        let time = prop_oneof![-9..9i64, any::<i64>(), Just(i64::MIN), Just(i64::MAX)];
        let text = prop::collection::vec(prop::sample::select(vec!['\0', 'a', 'é', 'ê']), 0..4);
        let number = number.prop_map(Value::Number);
        let time = time.prop_map(Value::Time);
        let text = text.prop_map(|text| Value::Text(String::from_iter(text).into()));
        let ends = prop_oneof![
            [number.clone(), number.clone()],
            [time.clone(), time],
            [text.clone(), text.clone()],
            (number, text).prop_map(<[Value; 2]>::from),
        ];
        ends.prop_map(|mut ends| {
            ends.sort();
            let [start, end] = ends;
            Interval { start, end }
        })
    }

    fn region() -> impl Strategy<Value = Region> {
        prop::collection::vec(interval(), 1..3).prop_map(Region::new)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn every_overlapping_region_is_found_and_no_removed_one(
            held in prop::collection::vec((region(), any::<bool>()), 1..60),
            queries in prop::collection::vec(region(), 20),
        ) {
            let mut index = IntervalIndex::default();
            for (number, (region, _)) in (0..).zip(&held) {
                index.insert(number, region);
            }
            for (number, (region, _)) in (0..).zip(&held).filter(|(_, (_, stays))| !stays) {
                index.remove(number, region);
            }
            for query in &queries {
                let found = index.candidates(query).unwrap();
                for (number, (region, stays)) in (0..).zip(&held) {
                    if !stays || region.overlaps(query) {
                        prop_assert_eq!(found.contains(&number), *stays, "{:?}", (region, query));
                    }
                }
            }
        }
    }
}
