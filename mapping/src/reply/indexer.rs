//! Reads records and their groups into an index, as a selector finds them.

use std::ops::Range;

use cellway_space::{Space, Value};

use super::Unkept;
use super::columns::Sortable;
use super::geometry::{Geometry, Shape, Sketch};
use super::index::{Group, GroupKey, Index, id_digest};
use super::layout::{Layout, SortBy};
use super::memory::{Claim, Meter};
use super::part::{Part, Reader, mismatch, read_as};
use crate::selector::{Selector, Source};
use crate::{Query, json};

/// Splitting a group's id into labels takes up to this much memory for each of its bytes.
const LABEL_OVERHEAD: usize = 32;

/// What to do about a record outside the region that was asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Strays {
    Refuse,
    Accept,
}

pub(super) struct Indexer<'i> {
    space: &'i Space,
    query: &'i Query,
    strays: Strays,
    index: Index,
    /// The geometry of the latest record.
    sketch: Sketch<'i>,
    meter: &'i Meter<'i>,
    /// The memory of `index`.
    claim: Claim<'i>,
}

/// Parts of a reply that follow one another, with nothing else between them.
#[derive(Default)]
pub(super) struct Run {
    /// From the start of the first to the end of the last.
    span: Option<Range<usize>>,
    /// What stands between the first two.
    first_gap: Option<Range<usize>>,
}

impl<'i> Indexer<'i> {
    pub(super) fn new(
        space: &'i Space,
        query: &'i Query,
        strays: Strays,
        meter: &'i Meter<'i>,
    ) -> Self {
        let index = Index::new(space.dimensions().len(), query.operation.records.as_ref());
        let sketch = Sketch::new(meter.empty_claim());
        Self { space, query, strays, index, sketch, meter, claim: meter.empty_claim() }
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    /// The index, and the claim on its memory.
    pub(super) fn finish(mut self) -> Result<(Index, Claim<'i>), Unkept> {
        self.index.shrink(&self.claim)?;
        Ok((self.index, self.claim))
    }

    /// Adds a record, or a group with all its records.
    pub(super) fn add(
        &mut self,
        reader: &Reader,
        layout: &Layout,
        part: &Part<'_>,
        span: Range<usize>,
    ) -> Result<(), Unkept> {
        match &layout.group {
            Some((_, id)) => self.add_group(reader, layout, id, part, span),
            None => self.add_record(reader, layout, None, part, span),
        }
    }

    fn add_group(
        &mut self,
        reader: &Reader,
        layout: &Layout,
        id: &Selector,
        group: &Part<'_>,
        outer: Range<usize>,
    ) -> Result<(), Unkept> {
        let text = reader.reply();
        // What is wrong with the group as a whole is reported before what is wrong with its id or
        // with one record.
        let working = self.meter.empty_claim();
        let key = reader.one(id, group).and_then(|id| group_key(&id, &working));
        let mut added = Ok(());
        let mut run = Run::default();
        reader.find(&layout.each, group, &mut |record| {
            let span = run.extend(reader, &layout.each, &record)?;
            if let (Ok(key), Ok(())) = (&key, &added) {
                added = self.add_record(reader, layout, Some(key), &record, span);
            }
            Ok(())
        })?;
        let inner = run.finish(text, &layout.each, group)?;
        if run.is_empty() {
            return Err(mismatch(&layout.each, "it finds no record in a group"));
        }
        let key = key?;
        let around = text.get(outer.start..inner.start).zip(text.get(inner.end..outer.end));
        let (head, tail) = around
            .ok_or_else(|| mismatch(&layout.each, "it must find records inside their group"))?;
        added?;
        self.claim.add(Group::memory(&key, head, tail))?;
        self.index.end_group(Group { key, head: head.into(), tail: tail.into() }, &self.claim)
    }

    fn add_record(
        &mut self,
        reader: &Reader,
        layout: &Layout,
        group: Option<&GroupKey>,
        record: &Part<'_>,
        span: Range<usize>,
    ) -> Result<(), Unkept> {
        // The rest of the reply probably has as many records for its size as what came before.
        let likely = (self.len() as u64 + 1) * reader.reply().len() as u64 / span.end.max(1) as u64;
        self.claim.expect_length((likely + likely / 64) as usize);

        let geometry = layout.geometry.as_ref();
        if let Some(geometry) = geometry {
            geometry.read(reader, record, &mut self.sketch)?;
            if self.sketch.is_empty() {
                self.add_null_geometry(layout, geometry)?;
            } else {
                self.add_geometry(geometry)?;
            }
        }
        let is_left = |axis: &usize| geometry.is_none_or(|it| !it.axes.contains(axis));
        for axis in (0..self.space.dimensions().len()).filter(is_left) {
            let ends = match layout.at[axis].as_ref().filter(|_| self.query.ranges.has(axis)) {
                Some(at) => {
                    let ends = self.place(reader, layout, axis, at, record)?;
                    self.check_position(axis, at, &ends)?;
                    ends
                }
                // Along any other dimension, all queries of the variant ask for the same.
                None => {
                    let asked = &self.query.outer().intervals()[axis].start;
                    (asked.clone(), asked.clone())
                }
            };
            self.index.set_ends(axis, ends, &self.claim)?;
        }
        let id = layout.id.as_ref().map(|id| reader.one(id, record)).transpose()?;
        if let Some(id) = id.as_ref().filter(|_| layout.id_rank().is_none()) {
            self.index.set_id(id_digest(group, id), &self.claim)?;
        }
        for (number, key) in layout.keys.iter().enumerate() {
            let rank = match &key.by {
                SortBy::Field(field, kind) => {
                    Sortable::Value(read_as(*kind, field, &reader.one(field, record)?)?)
                }
                SortBy::Time(field, times) => {
                    Sortable::Value(as_time(times.read_rank(&reader.one(field, record)?), field)?)
                }
                SortBy::Id => Sortable::of_id(id.as_deref().unwrap_or_default()),
            };
            self.index.set_rank(number, rank, &self.claim)?;
        }
        self.index.set_span(span, &self.claim)
    }

    /// Sets a record's shape, and its extent on the geometry's two dimensions.
    fn add_geometry(&mut self, geometry: &Geometry) -> Result<(), Unkept> {
        for (axis, (low, high)) in geometry.axes.into_iter().zip(self.sketch.extent()) {
            // Adding zero turns a negative zero into the plain one.
            let ends = (Value::Number(low + 0.0), Value::Number(high + 0.0));
            self.check_position(axis, &geometry.from, &ends)?;
            self.index.set_ends(axis, ends, &self.claim)?;
        }
        let shape = self.sketch.shape(&self.claim)?;
        shape.map_or(Ok(()), |shape| self.index.set_shape(shape, &self.claim))
    }

    fn add_null_geometry(&mut self, layout: &Layout, geometry: &Geometry) -> Result<(), Unkept> {
        if !layout.has_unplaced {
            let why = "a record has no geometry; \
                set `unplaced = \"everywhere\"` if every reply has the records with none";
            return Err(mismatch(&geometry.from, why));
        }
        for axis in geometry.axes {
            let dimension = &self.space.dimensions()[axis];
            let ends = dimension.stated(&dimension.extent(), Default::default());
            self.index.set_ends(axis, ends, &self.claim)?;
        }
        let shape = Shape::everywhere();
        self.claim.add(shape.memory())?;
        self.index.set_shape(shape.into(), &self.claim)
    }

    /// Whether a row of a table is a record, as far as its position tells.
    pub(super) fn is_record(&self, reader: &Reader, layout: &Layout, row: &Part<'_>) -> bool {
        let placed =
            self.query.ranges.iter().filter_map(|axis| Some((axis, layout.at[axis].as_ref()?)));
        let mut results =
            placed.map(|(axis, at)| self.place(reader, layout, axis, at, row)).peekable();
        results.peek().is_none() || results.any(|ends| ends.is_ok())
    }

    /// The least and the greatest of a record's values on one dimension.
    fn place(
        &self,
        reader: &Reader,
        layout: &Layout,
        axis: usize,
        at: &Selector,
        record: &Part<'_>,
    ) -> Result<(Value, Value), Unkept> {
        let dimension = &self.space.dimensions()[axis];
        let read = |text: &str| match &self.query.operation.times[axis] {
            Some(times) => as_time(times.read_position(text), at),
            None => read_as(dimension.kind(), at, text),
        };
        read_ends(reader, layout, &read, at, record).or_else(|why| {
            if !reader.finds_no_value(at, record)? {
                Err(why)
            } else if layout.has_unplaced {
                Ok(dimension.stated(&dimension.extent(), Default::default()))
            } else {
                let why = "it finds no value in a record; check its names, and in XML their namespaces, \
                    or set `unplaced = \"everywhere\"` if every reply has the records with no position";
                Err(mismatch(at, why))
            }
        })
    }

    fn check_position(
        &self,
        axis: usize,
        at: &Selector,
        (low, high): &(Value, Value),
    ) -> Result<(), Unkept> {
        let asked = &self.query.outer().intervals()[axis];
        let is_on_grid = self.query.buckets.as_ref().is_some_and(|it| !it.is_grouped)
            || self.query.step.is_none_or(|step| step.axis != axis || step.has_point(low));
        let is_stray = *low >= asked.end || *high < asked.start;
        if is_stray && self.strays == Strays::Refuse || !is_on_grid {
            let name = self.space.dimensions()[axis].name();
            let why = format!("a record lies outside the range of `{name}` that was asked for");
            return Err(mismatch(at, &why));
        }
        Ok(())
    }
}

fn as_time(nanos: Option<i64>, field: &Selector) -> Result<Value, Unkept> {
    let why = "a record's value is not a time such as 2024-05-01T12:00:00Z; \
        check the dimension's `record_format` and `zone`";
    nanos.map(Value::Time).ok_or_else(|| mismatch(field, why))
}

fn read_ends(
    reader: &Reader,
    layout: &Layout,
    read: &dyn Fn(&str) -> Result<Value, Unkept>,
    at: &Selector,
    record: &Part<'_>,
) -> Result<(Value, Value), Unkept> {
    if layout.extent.is_none() {
        let position = read(&reader.one(at, record)?)?;
        return Ok((position.clone(), position));
    }
    let mut ends: Option<Result<(Value, Value), Unkept>> = None;
    reader.all(at, record, &mut |text| {
        ends = Some(match ends.take() {
            None => read(&text).map(|value| (value.clone(), value)),
            Some(Ok((low, high))) => read(&text).map(|it| (low.min(it.clone()), high.max(it))),
            Some(Err(error)) => Err(error),
        });
    })?;
    ends.unwrap_or_else(|| Err(mismatch(at, "it finds no value in a record")))
}

/// A set of labels sorts by each name and value in turn.
fn group_key(id: &str, claim: &Claim) -> Result<GroupKey, Unkept> {
    claim.add(LABEL_OVERHEAD * id.len())?;
    if !id.starts_with('{') {
        return Ok(GroupKey::new([id]));
    }
    let labels = json::members(id).into_iter();
    Ok(GroupKey::new(labels.flat_map(|(name, value)| [name, json::text(value)])))
}

impl Run {
    /// Adds the next part that `selector` found, and gives its span.
    pub(super) fn extend(
        &mut self,
        reader: &Reader,
        selector: &Selector,
        part: &Part<'_>,
    ) -> Result<Range<usize>, Unkept> {
        let span = reader.span(part).ok_or_else(|| scattered(selector))?;
        let Some(all) = &mut self.span else {
            self.span = Some(span.clone());
            return Ok(span);
        };
        let gap = all.end..span.start;
        let separator = if let Part::Json(_) = part { "," } else { "" };
        if reader.reply().get(gap.clone()).map(str::trim) != Some(separator) {
            return Err(scattered(selector));
        }
        self.first_gap.get_or_insert(gap);
        all.end = span.end;
        Ok(span)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.span.is_none()
    }

    pub(super) fn first_gap(&self) -> Option<Range<usize>> {
        self.first_gap.clone()
    }

    /// The span of all that `selector` found from `context`, or its place if that is nothing.
    pub(super) fn finish(
        &self,
        text: &str,
        selector: &Selector,
        context: &Part<'_>,
    ) -> Result<Range<usize>, Unkept> {
        let (Source::Json(path), &Part::Json(value)) = (&selector.source, context) else {
            return Ok(self.span.clone().unwrap_or(text.len()..text.len()));
        };
        // Without the array, it is not a list with no records but some other reply.
        let array = path.container(value).ok_or(Unkept::Fault)?;
        let inside = json::span_of(&array[1..array.len() - 1], text);
        let span = self.span.clone().unwrap_or(inside.start..inside.start);
        let is_blank = |around| text.get(around).is_some_and(|it: &str| it.trim().is_empty());
        if is_blank(inside.start..span.start) && is_blank(span.end..inside.end) {
            Ok(span)
        } else {
            Err(scattered(selector))
        }
    }
}

fn scattered(selector: &Selector) -> Unkept {
    mismatch(selector, "it must find parts that follow one another")
}
