//! A declared read: what it asks for, and what its reply will prove.

use std::sync::Arc;

use cellway_space::{Axes, End, Interval, Notation, Region, ShapeTest, Space, Value, Variant};

use super::Buckets;
use crate::Operation;
use crate::reply::{Extent, Layout, Order, digest};
use crate::service::{Mapper, Stated};

/// A declared read, which held data may answer.
#[derive(Clone, Debug)]
pub struct Query {
    pub operation: Arc<Operation>,
    pub region: Region,
    pub variant: Variant,
    /// The dimensions of which it asks for a range.
    pub ranges: Axes,
    /// The dimensions of which it asks for one value.
    pub points: Axes,
    pub page: Page,
    /// It carries credentials, so it must not be repeated on the router's own account.
    pub private: bool,
    /// How it writes the ends of its ranges.
    pub notation: Notation,
    /// When its WS-Security timestamp expires, in nanoseconds since 1970.
    pub expires: Option<i64>,
    /// Set if a time in it is not in the standard form: how finely that form can state one.
    pub(crate) translated_grain: Option<i64>,
    /// By dimension: how near an edge this origin was seen to go either way on a record.
    pub(crate) learnt_margin: Option<Arc<[f64]>>,
    /// How this origin was seen to test lines and areas.
    pub(crate) shape_test: Option<ShapeTest>,
    /// A reply with this many records may have been cut short.
    pub(crate) cap: Option<usize>,
    pub(crate) soap: bool,
    pub(crate) step: Option<Step>,
    pub(crate) fringe: Option<Arc<Fringe>>,
    /// For each value that replies may repeat.
    pub(crate) echoes: Vec<Option<Echo>>,
    /// The parameters that state the region, if replies have links that repeat them.
    pub(crate) params: Vec<(String, String)>,
    /// A digest of what shapes a reply's links and echoes, but not its records.
    pub(crate) spelling: u64,
    /// A digest of the ends that it states past the limits of the space, if it states any.
    pub(crate) overhang: Option<u64>,
    /// Set if its range stands in a statement.
    pub(crate) buckets: Option<Arc<Buckets>>,
    pub(crate) is_floating: bool,
}

/// Which of the region's records are wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Page {
    pub offset: usize,
    pub limit: Option<usize>,
}

/// Times at `phase` plus a multiple of `size`, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Step {
    pub(crate) axis: usize,
    pub(crate) size: i64,
    pub(crate) phase: i64,
}

/// The region less and plus the margin within which the origin may go either way.
#[derive(Debug)]
pub(crate) struct Fringe {
    inner: Region,
    outer: Region,
    /// `inner`, but reaching the limits of the space wherever the region does.
    proven: Region,
}

#[derive(Clone, Debug)]
pub(crate) struct Echo {
    pub(crate) text: String,
    /// As it was written, if it is JSON.
    pub(crate) json: Option<String>,
}

impl Query {
    /// Whether requests can fetch all of a cell for this variant.
    pub fn can_fill(&self) -> bool {
        self.is_divisible() && !self.private
    }

    /// Whether a reply can answer for part of its region.
    pub fn is_divisible(&self) -> bool {
        self.operation.has_records() && !self.ranges.is_empty()
    }

    /// Whether an answer can draw on several replies.
    pub fn can_merge(&self) -> bool {
        let layout = self.operation.records.as_ref();
        // A bucket's rows all come from one reply, so they need no ids.
        let has_ids = |layout: &Layout| layout.id.is_some() || self.has_buckets();
        layout.is_some_and(|layout| has_ids(layout) && layout.order != Order::Unknown)
            && self.can_span_replies()
    }

    /// Whether a part can be cut out of a reply and fetched on its own: every record is a point.
    pub fn can_be_patched(&self) -> bool {
        let layout = self.operation.records.as_ref();
        self.can_merge()
            && self.fringe.is_none()
            && self.step.is_none()
            && layout.is_some_and(|layout| layout.extent.is_none() && layout.group.is_none())
    }

    /// A record found only when it is wholly inside may be in neither of two neighbouring replies.
    pub fn can_span_replies(&self) -> bool {
        self.operation.records.as_ref().is_some_and(|layout| layout.extent != Some(Extent::Within))
    }

    /// Whether its replies have neither pages nor values that depend on the query.
    pub fn is_plain(&self) -> bool {
        let envelope = &self.operation.envelope;
        self.operation.paging.is_none()
            && self.echoes.iter().all(Option::is_none)
            && envelope.values.len() <= crate::soap::IMPLIED_VALUES
    }

    /// Whether the same held data must give both the same reply.
    pub fn is_alike(&self, other: &Self) -> bool {
        let rest =
            |query: &Self| (query.variant, query.page, query.spelling, query.cap, query.step);
        self.region == other.region
            && rest(self) == rest(other)
            && self.ends_digest() == other.ends_digest()
            && self.is_plain()
            && other.is_plain()
    }

    /// A digest of what its ends say beyond its region. Queries for one region may differ in it.
    pub fn ends_digest(&self) -> Option<u64> {
        let of_buckets = |it: &Arc<Buckets>| digest((&it.instants, &it.skipped));
        self.overhang.or_else(|| self.buckets.as_ref().map(of_buckets))
    }

    /// Whether its request names a time by `now()`, or one that the definition rounds. The origin
    /// would not answer that for just this region, so it must be [pinned](crate::Service::pinned).
    pub fn is_floating(&self) -> bool {
        self.is_floating
    }

    /// The same query for all of `region`, as a provider's replica holds it.
    pub fn over(&self, region: Region) -> Self {
        Self { region, fringe: None, overhang: None, buckets: None, ..self.clone() }
    }

    /// The same query, for an origin that may go either way on a record within `margin` of an edge.
    /// There is one distance for each dimension.
    pub fn with_margin(&self, space: &Space, margin: &Arc<[f64]>) -> Self {
        let mut query = Self { learnt_margin: Some(margin.clone()), ..self.clone() };
        query.fringe = Fringe::of(space, &query);
        query
    }

    /// Says how the origin tests lines and areas. Without that, only the origin can tell about one
    /// whose envelope meets the box while its shape does not.
    pub fn set_shape_test(&mut self, test: ShapeTest) {
        self.shape_test = Some(test);
    }

    /// Whether its records have a `geometry`.
    pub fn has_geometry(&self) -> bool {
        self.operation.records.as_ref().is_some_and(|layout| layout.geometry.is_some())
    }

    /// Whether the definition lets a reply that fits in one page come in any order.
    pub fn has_loose_order(&self) -> bool {
        self.operation.records.as_ref().is_some_and(|layout| layout.is_order_loose)
    }

    /// How near an edge on `axis` the origin may go either way on a record, as declared or as
    /// learnt.
    pub fn margin(&self, axis: usize) -> f64 {
        let is_number = matches!(self.region.intervals()[axis].start, Value::Number(_));
        let layout = self.operation.records.as_ref().filter(|_| is_number);
        let learnt = self.learnt_margin.as_ref().and_then(|margin| margin.get(axis));
        layout.map_or(0.0, |layout| layout.margins[axis]).max(learnt.copied().unwrap_or(0.0))
    }

    /// Whether the low and the high end of the range on `axis` belong to it.
    pub fn ends(&self, axis: usize) -> (End, End) {
        let dimensions = match &self.operation.mapper {
            Mapper::Selectors(dimensions) => dimensions,
            Mapper::Statement(_) => return (End::Inclusive, End::Exclusive),
            Mapper::Stylesheet { .. } => return Default::default(),
        };
        match dimensions.iter().find(|(index, _)| *index == axis) {
            Some((_, Stated::Range { low, high })) => (low.1, high.1),
            _ => Default::default(),
        }
    }

    /// The nanoseconds between its points on `axis`, if it asks for stepped times there.
    pub fn step_on(&self, axis: usize) -> Option<i64> {
        self.step.filter(|step| step.axis == axis).map(|step| step.size)
    }

    /// The least distance between two times that are written as its own are, in nanoseconds.
    pub fn time_grain(&self) -> i64 {
        self.translated_grain.unwrap_or(1)
    }

    /// Whether clients of its operation can ask for later pages.
    pub fn has_offsets(&self) -> bool {
        self.operation.paging.as_ref().is_some_and(|paging| paging.offset.is_some())
    }

    /// Whether a record with an extent is found wherever that extent meets the region.
    pub fn finds_overlaps(&self) -> bool {
        let layout = self.operation.records.as_ref();
        layout.is_some_and(|layout| layout.extent == Some(Extent::Overlaps))
    }

    /// Whether the definition says that the order of its records means nothing.
    pub fn has_any_order(&self) -> bool {
        self.operation.records.as_ref().is_some_and(|layout| layout.order == Order::Any)
    }

    /// The limit that a router asks for when it wants all of a region, if replies have pages.
    pub fn fill_size(&self) -> Option<usize> {
        self.operation.paging.as_ref().map(|paging| paging.fill_size)
    }

    /// `region` with room for a margin that was learnt. Requests make room for a declared one
    /// themselves.
    pub fn padded(&self, region: &Region) -> Region {
        self.grown(region, if self.learnt_margin.is_some() { 2.0 } else { 0.0 })
    }

    /// `region`, grown on each range by this many times the margin.
    pub(crate) fn grown(&self, region: &Region, margins: f64) -> Region {
        let mut grown = region.clone();
        for axis in self.ranges.iter() {
            let Interval { start, end } = &region.intervals()[axis];
            let by = margins * self.margin(axis);
            grown.set(axis, Interval { start: start.moved(-by), end: end.moved(by) });
        }
        grown
    }

    /// The region in which a record might be part of the answer.
    pub fn outer(&self) -> &Region {
        self.fringe.as_ref().map_or(&self.region, |fringe| &fringe.outer)
    }

    pub(crate) fn inner(&self) -> &Region {
        self.fringe.as_ref().map_or(&self.region, |fringe| &fringe.inner)
    }

    /// The region for which a whole reply has every record, however recent.
    pub fn proven(&self) -> &Region {
        self.fringe.as_ref().map_or(&self.region, |fringe| &fringe.proven)
    }

    /// The part of `region` that had settled at `time`, in nanoseconds since 1970. Records may
    /// still arrive for the rest.
    pub fn settled(&self, region: &Region, time: i64) -> Region {
        let mut settled = region.clone();
        for &(axis, window) in &self.operation.settling {
            if self.ranges.has(axis) || self.points.has(axis) {
                let end = time.saturating_sub(window);
                let end = match (&self.buckets, self.step.filter(|step| step.axis == axis)) {
                    (Some(buckets), _) => buckets.down(end),
                    (None, Some(step)) => step.at_or_after(end),
                    (None, None) => end,
                };
                let Interval { start, end: asked } = region.intervals()[axis].clone();
                settled.set(axis, Interval { start, end: asked.min(Value::Time(end)) });
            }
        }
        settled
    }
}

impl Step {
    pub(crate) fn has_point(self, time: &Value) -> bool {
        matches!(*time, Value::Time(time) if time.rem_euclid(self.size) == self.phase)
    }

    pub(crate) fn at_or_after(self, time: i64) -> i64 {
        time.saturating_add((self.phase - time.rem_euclid(self.size)).rem_euclid(self.size))
    }
}

impl Fringe {
    pub(crate) fn of(space: &Space, query: &Query) -> Option<Arc<Self>> {
        if let Some(buckets) = query.buckets.as_ref().filter(|_| query.is_cut()) {
            let proven = buckets.during(&query.region, &buckets.whole());
            let (inner, outer) = (query.region.clone(), query.region.clone());
            return Some(Arc::new(Self { inner, outer, proven }));
        }
        if query.ranges.iter().all(|axis| query.margin(axis) == 0.0) {
            return None;
        }
        let region = &query.region;
        let inner = query.grown(region, -1.0);
        let mut proven = inner.clone();
        for (axis, (limits, asked)) in
            space.whole().intervals().iter().zip(region.intervals()).enumerate()
        {
            let Interval { start, end } = inner.intervals()[axis].clone();
            let start = if asked.start == limits.start { limits.start.clone() } else { start };
            proven.set(
                axis,
                Interval {
                    start,
                    end: if asked.end == limits.end { limits.end.clone() } else { end },
                },
            );
        }
        Some(Arc::new(Self {
            inner,
            proven,
            outer: query.grown(region, 1.0).intersection(space.whole()),
        }))
    }
}
