//! Tells whether the origin would return a record for a region.

use cellway_space::{Interval, Region, ShapeTest};

use super::Records;
use super::layout::Extent;
use crate::Query;

impl Records {
    /// Whether any of the record's extent lies in `region`.
    pub fn touches(&self, record: usize, region: &Region) -> bool {
        region.intervals().iter().enumerate().all(|(axis, interval)| {
            let (low, high) = self.ends(record, axis);
            low < interval.end && interval.start <= high
        })
    }

    pub(super) fn lies_in(&self, record: usize, region: &Region) -> bool {
        region.intervals().iter().enumerate().all(|(axis, interval)| {
            let (low, high) = self.ends(record, axis);
            interval.start <= low && high < interval.end
        })
    }

    /// Whether the origin would return this record for `query`; `None` if only it can tell.
    pub fn answers(&self, record: usize, query: &Query) -> Option<bool> {
        self.answers_by(query.shape_test, record, query)
    }

    fn answers_by(&self, test: Option<ShapeTest>, record: usize, query: &Query) -> Option<bool> {
        let (inner, outer) = (query.inner(), query.outer());
        let extent = query.operation.records.as_ref().and_then(|layout| layout.extent);
        let (surely, possibly) = match extent {
            Some(Extent::Overlaps) => (self.touches(record, inner), self.touches(record, outer)),
            Some(Extent::Within) => (self.lies_in(record, inner), self.lies_in(record, outer)),
            _ => (self.lies_in(record, inner), self.touches(record, outer)),
        };
        if surely == possibly {
            return Some(surely);
        }
        if extent != Some(Extent::Shape) || self.index.shape(record).is_none() {
            return None;
        }
        match test {
            Some(ShapeTest::Envelope) => self.touches(record, inner).then_some(true),
            Some(ShapeTest::Shape) => self.shape_meets(record, inner, outer),
            None => self.shape_meets(record, inner, outer).filter(|&meets| meets),
        }
    }

    /// Whether a whole reply for `region`, or for more, is sure to have this record.
    pub fn belongs_in(&self, record: usize, region: &Region) -> bool {
        match self.query.operation.records.as_ref().and_then(|layout| layout.extent) {
            Some(Extent::Overlaps) => self.touches(record, region),
            Some(Extent::Shape) if self.shape_meets(record, region, region) == Some(true) => true,
            _ => self.lies_in(record, region),
        }
    }

    /// Whether the record's envelope meets the box of `query` while its shape does not.
    pub fn meets_by_envelope_only(&self, record: usize, query: &Query) -> bool {
        self.answers_by(Some(ShapeTest::Envelope), record, query) == Some(true)
            && self.answers_by(Some(ShapeTest::Shape), record, query) == Some(false)
    }

    /// Whether held data could not have answered its query, for a record on an edge of the region.
    pub fn has_record_on_the_edge(&self) -> bool {
        let query = &self.query;
        let has_extents = query.operation.records.as_ref().is_some_and(|it| it.extent.is_some());
        let is_in_doubt = |record| {
            self.answers(record, query).is_none() && !self.meets_by_envelope_only(record, query)
        };
        (has_extents || query.fringe.is_some()) && (0..self.len()).any(is_in_doubt)
    }

    /// `None` if the record has no shape, or comes between `inner` and `outer` and no further.
    fn shape_meets(&self, record: usize, inner: &Region, outer: &Region) -> Option<bool> {
        let geometry = self.query.operation.records.as_ref()?.geometry.as_ref()?;
        if !geometry.meets(self.index.shape(record)?, inner, outer)? {
            return Some(false);
        }
        // On any other dimension, such as time, its extent must not cross an edge.
        let lies_inside = |(axis, interval): (usize, &Interval)| {
            let (low, high) = self.ends(record, axis);
            geometry.axes.contains(&axis) || interval.start <= low && high < interval.end
        };
        let is_inside = inner.intervals().iter().enumerate().all(lies_inside);
        (is_inside && self.touches(record, inner)).then_some(true)
    }
}
