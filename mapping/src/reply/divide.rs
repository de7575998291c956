//! Finds the records, groups and holes of a parsed reply.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use cellway_space::Space;
use http::HeaderMap;

use super::columns::Sortable;
use super::envelope::digest;
use super::frame::{Frame, find_holes};
use super::layout::{Layout, Meaning, SortBy};
use super::part::{Part, Reader, mismatch, read_as};
use super::records::{Facts, Group, Table};
use super::{Envelope, Records, Unkept};
use crate::selector::{Selector, Source};
use crate::{Query, json};

/// Consecutive parts of a reply, and the span from the first to the last.
type Run<'a> = (Vec<(Part<'a>, Range<usize>)>, Range<usize>);

/// What to do about a record outside the region that was asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Strays {
    Refuse,
    Accept,
}

pub(super) fn divide<'a>(
    space: &Space,
    query: &Query,
    strays: Strays,
    headers: HeaderMap,
    text: &'a str,
    root: &Part<'a>,
) -> Result<Records, Unkept> {
    let mut divider = Divider {
        space,
        query,
        strays,
        reader: Reader::new(text),
        table: Table::new(space.dimensions().len(), query.operation.records.as_ref()),
    };
    let operation = &query.operation;
    for condition in &operation.envelope.expect {
        let found = divider.reader.find(&condition.selector, root)?;
        if !condition.holds(found.iter().map(Part::text)) {
            return Err(Unkept::Fault);
        }
    }
    let (outermost, span) = match &operation.records {
        Some(layout) => divider.read_records(layout, root)?,
        None => (Vec::new(), text.len()..text.len()),
    };
    let (holes, total) = find_holes(query, &mut divider.reader, root, &span)?;
    let facts = divider.facts(root, total)?;

    let spans: Vec<_> = holes.iter().map(|hole| hole.span.clone()).collect();
    let envelope = Envelope::of(root, text, &span, &spans, &headers);
    let mut frame = Frame::new(query, headers, text, span.clone(), holes, envelope);
    let head = &text[..span.start];
    frame.separator = match (&outermost[..], root) {
        ([(_, first), (_, second), ..], _) => text[first.end..second.start].to_owned(),
        (_, Part::Table(table)) => table.line_end(text).to_owned(),
        (_, Part::Json(_)) => ",".to_owned(),
        _ => head[head.trim_end().len()..].to_owned(),
    };
    frame.context = match (outermost.first(), root) {
        (Some((Part::Xml(cellway_xslt::Node::Tree(record)), _)), _) => {
            let bindings = record.parent().into_iter().flat_map(|parent| parent.namespaces());
            digest(
                bindings
                    .map(|binding| (binding.name(), binding.uri()))
                    .collect::<std::collections::BTreeSet<_>>(),
            )
        }
        (_, Part::Table(table)) => digest(table.header),
        _ => 0,
    };

    let mut table = divider.table;
    table.shrink();
    let mut records = Records {
        query: query.clone(),
        frame: Arc::new(frame),
        body: Bytes::copy_from_slice(text.as_bytes()),
        table,
        facts,
    };
    records.facts.disordered = !records.is_sorted();
    Ok(records)
}

struct Divider<'q, 'a> {
    space: &'q Space,
    query: &'q Query,
    strays: Strays,
    reader: Reader<'a>,
    table: Table,
}

impl<'a> Divider<'_, 'a> {
    /// Fills the table, and returns the records, or their groups.
    fn read_records(&mut self, layout: &Layout, root: &Part<'a>) -> Result<Run<'a>, Unkept> {
        if self.reader.finds(&layout.incomplete, root)? {
            return Err(Unkept::Incomplete);
        }
        if let Part::Table(table) = root {
            layout.at.iter().flatten().try_for_each(|at| table.check_column(at))?;
        }
        let Some((each_group, group_id)) = &layout.group else {
            let (records, span) = self.run(&layout.each, root)?;
            records.iter().try_for_each(|(record, span)| self.push(layout, record, span, None))?;
            return Ok((records, span));
        };
        let (groups, span) = self.run(each_group, root)?;
        for (part, outer) in &groups {
            let (records, inner) = self.run(&layout.each, part)?;
            if records.is_empty() {
                return Err(mismatch(&layout.each, "it finds no record in a group"));
            }
            let id = self.reader.one(group_id, part)?;
            // A set of labels sorts by each name and value in turn.
            let labels = json::members(&id)
                .into_iter()
                .flat_map(|(name, value)| [name.into_owned(), json::text(value).into_owned()]);
            let key = if id.starts_with('{') { labels.collect() } else { vec![id.clone()] };
            let text = self.reader.text;
            let around = text.get(outer.start..inner.start).zip(text.get(inner.end..outer.end));
            let (head, tail) = around
                .ok_or_else(|| mismatch(&layout.each, "it must find records inside their group"))?;
            let group = Arc::new(Group { key, head: head.to_owned(), tail: tail.to_owned() });
            records
                .iter()
                .try_for_each(|(record, span)| self.push(layout, record, span, Some(&group)))?;
        }
        Ok((groups, span))
    }

    /// What `selector` finds, which must follow one another with nothing else between.
    fn run(&mut self, selector: &Selector, context: &Part<'a>) -> Result<Run<'a>, Unkept> {
        let (text, scattered) =
            (self.reader.text, || mismatch(selector, "it must find parts that follow one another"));
        let mut run: Vec<(Part<'a>, Range<usize>)> = Vec::new();
        for part in self.reader.find(selector, context)? {
            let span = part.span(text).ok_or_else(scattered)?;
            let between = run.last().map(|(_, last)| text.get(last.end..span.start).map(str::trim));
            if between.is_some_and(|between| {
                between != Some(if matches!(part, Part::Json(_)) { "," } else { "" })
            }) {
                return Err(scattered());
            }
            run.push((part, span));
        }
        let mut span = run
            .first()
            .zip(run.last())
            .map_or(text.len()..text.len(), |(first, last)| first.1.start..last.1.end);
        if let (Source::Json(path), &Part::Json(value)) = (&selector.source, context) {
            // Without the array, it is not a list with no records but some other reply.
            let [array] = path.containers(value)[..] else { return Err(Unkept::Fault) };
            let inside = json::span_of(&array[1..array.len() - 1], text);
            if run.is_empty() {
                span = inside.start..inside.start;
            }
            if !(text[inside.start..span.start].trim().is_empty()
                && text[span.end..inside.end].trim().is_empty())
            {
                return Err(scattered());
            }
        }
        Ok((run, span))
    }

    fn push(
        &mut self,
        layout: &Layout,
        record: &Part<'a>,
        span: &Range<usize>,
        group: Option<&Arc<Group>>,
    ) -> Result<(), Unkept> {
        let query = self.query;
        self.table.spans.push(span.start as u32..span.end as u32);
        for (index, dimension) in self.space.dimensions().iter().enumerate() {
            let asked = &query.outer().intervals()[index];
            // Along any other dimension, all queries of the variant ask for the same.
            let (mut low, mut high) = (asked.start.clone(), asked.start.clone());
            if let Some(at) = layout.at[index].as_ref().filter(|_| query.ranges.has(index)) {
                let texts = if layout.extent.is_some() {
                    self.reader.all(at, record)?
                } else {
                    vec![self.reader.one(at, record)?]
                };
                let values: Vec<_> = texts
                    .iter()
                    .map(|text| read_as(dimension.kind(), at, text))
                    .collect::<Result<_, _>>()?;
                low = values.iter().min().cloned().unwrap_or(low);
                high = values.iter().max().cloned().unwrap_or(high);
                let on_grid =
                    query.step.is_none_or(|step| step.axis != index || step.has_point(&low));
                let is_stray = low >= asked.end || high < asked.start;
                if is_stray && self.strays == Strays::Refuse || !on_grid {
                    return Err(mismatch(
                        at,
                        &format!(
                            "a record lies outside the range of `{}` that was asked for",
                            dimension.name()
                        ),
                    ));
                }
            }
            self.table.lows[index].push(low);
            self.table.highs.get_mut(index).into_iter().for_each(|highs| highs.push(high.clone()));
        }
        let id = layout.id.as_ref().map(|id| self.reader.one(id, record)).transpose()?;
        self.table.ids.extend(
            id.as_ref()
                .filter(|_| layout.id_rank().is_none())
                .map(|id| id_digest(group.map(Arc::as_ref), id)),
        );
        self.table.groups.extend(group.cloned());
        for (index, key) in layout.keys.iter().enumerate() {
            let value = match &key.by {
                SortBy::Field(field, kind) => {
                    Sortable::Value(read_as(*kind, field, &self.reader.one(field, record)?)?)
                }
                SortBy::Id => Sortable::of_id(id.as_deref().unwrap_or_default()),
            };
            self.table.ranks[index].push(self.table.spans.len() - 1, value);
        }
        Ok(())
    }

    /// `total` is the count that the reply states: `Some(None)` if it has a word in its place.
    fn facts(&mut self, root: &Part<'a>, total: Option<Option<usize>>) -> Result<Facts, Unkept> {
        let (query, count) = (self.query, self.table.spans.len());
        let (operation, seen) = (&query.operation, query.page.offset + count);
        let learnt_cap =
            operation.records.as_ref().map_or(usize::MAX, |layout| layout.learnt_cap.load(Relaxed));
        let reaches_cap = count >= query.cap.unwrap_or(usize::MAX).min(learnt_cap);
        let more = operation.paging.as_ref().and_then(|paging| paging.more.as_ref());
        let points_on =
            more.map(|more| self.reader.finds(std::slice::from_ref(more), root)).transpose()?;
        // A count that is left out, with no link to say otherwise, is how some servers mark a full page.
        let declares_total =
            operation.envelope.values.iter().any(|(_, meaning)| *meaning == Meaning::Matched);
        let withholds_total =
            total == Some(None) || declares_total && total.is_none() && more.is_none();
        let total = total.flatten();

        let full = reaches_cap
            || withholds_total && count > 0
            || points_on == Some(true)
            || query.page.limit.is_some_and(|limit| count >= limit)
            || total.is_some_and(|total| total > seen);
        let last = points_on != Some(true) && total.map_or(!full, |total| total == seen);
        if !last && operation.paging.is_none() {
            return Err(Unkept::Incomplete);
        }
        Ok(Facts { total, full, more: points_on == Some(true), last, ..Facts::default() })
    }
}

pub(super) fn id_digest(group: Option<&Group>, id: &str) -> u64 {
    digest((group.map(|group| &group.key), id.trim()))
}
