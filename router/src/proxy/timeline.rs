//! Turns the region of a read of a series into the times that the ledger plans with, and back.

use std::ops::Range;

use cellway_mapping::Query;
use cellway_protocol::ledger::Window;
use cellway_space::{Interval, Region, Value};

use crate::clock::unix_time;

/// A read whose only range is of times, and has steps or a live edge.
pub(super) struct Timeline<'q> {
    query: &'q Query,
    axis: usize,
    pub(super) window: Window,
}

impl<'q> Timeline<'q> {
    pub(super) fn of(query: &'q Query) -> Option<Self> {
        let axis = query.ranges.iter().next().filter(|_| query.ranges.len() == 1)?;
        let is_series = query.step_on(axis).is_some() || query.operation.edge_ttl().is_some();
        let times = times(query.outer(), axis).filter(|_| is_series && query.is_divisible())?;
        // A timetable has as much to say about the future as about the past.
        let is_live = query.operation.has_settling_times();
        let now = if is_live { unix_time().as_nanos() as i64 } else { i64::MAX };
        Some(Self { query, axis, window: Window { times, now } })
    }

    pub(super) fn stretches(&self, regions: &[Region]) -> Vec<Range<i64>> {
        regions.iter().filter_map(|region| times(region, self.axis)).collect()
    }

    /// With their ends moved on to steps. One that then has no step is left out.
    pub(super) fn regions(&self, stretches: &[Range<i64>]) -> Vec<Region> {
        let step = self.query.step_on(self.axis).unwrap_or(1);
        let on_step =
            |time: i64| Value::Time(time + (self.window.times.start - time).rem_euclid(step));
        let region = |stretch: &Range<i64>| {
            let mut region = self.query.outer().clone();
            region.set(
                self.axis,
                Interval { start: on_step(stretch.start), end: on_step(stretch.end) },
            );
            region
        };
        stretches.iter().map(region).filter(|region| !region.is_empty()).collect()
    }

    /// Starts a stretch that reaches the live edge one step sooner, if that step had settled. Its
    /// reply can then be compared with held data, which shows whether points come later than that.
    pub(super) fn overlap_held(&self, stretches: &mut [Range<i64>]) {
        let step =
            self.query.step_on(self.axis).filter(|_| self.query.operation.edge_ttl().is_some());
        let settled = times(&self.query.settled(self.query.outer(), self.window.now), self.axis);
        let earliest = stretches.iter().rev().nth(1).map_or(self.window.times.start, |it| it.end);
        if let (Some(step), Some(settled), Some(last)) = (step, settled, stretches.last_mut())
            && (last.start..last.end).contains(&settled.end)
            && last.start - step > earliest
        {
            last.start -= step;
        }
    }
}

fn times(region: &Region, axis: usize) -> Option<Range<i64>> {
    match region.intervals()[axis] {
        Interval { start: Value::Time(start), end: Value::Time(end) } => Some(start..end),
        _ => None,
    }
}
