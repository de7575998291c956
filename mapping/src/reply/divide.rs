//! Runs an operation's selectors over a reply, whole or in batches, and makes its [`Records`].

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use cellway_space::Space;
use http::HeaderMap;

use super::batches::Batch;
use super::csv::Table;
use super::digest::{ShortDigest, text_digest};
use super::envelope::EnvelopeBuilder;
use super::frame::Frame;
use super::holes::{HoleFinder, StatedTotal};
use super::indexer::{Indexer, Run, Strays};
use super::layout::{Layout, Meaning};
use super::memory::Meter;
use super::packing::{Outer, is_array_type};
use super::part::{Part, Reader, mismatch};
use super::records::Facts;
use super::{Records, Unkept};
use crate::Query;
use crate::selector::{Item, Selector, Source};
use crate::service::Condition;

/// Collects what the selectors find. Call [`Self::read`] for each batch, and then [`Self::finish`].
pub(super) struct Divider<'d> {
    query: &'d Query,
    reader: Reader<'d>,
    /// For each `expect` condition: whether a value met it, once its selector has found any.
    met: Vec<Option<bool>>,
    indexer: Indexer<'d>,
    /// The records, or their groups if they have any.
    run: Run,
    /// Where the run lies, or where it would if it were not empty.
    span: Range<usize>,
    /// What would stand between records, if the format has only one choice.
    usual_separator: Option<&'static str>,
    /// See [`Frame::context`].
    context: u64,
    holes: HoleFinder<'d>,
    has_next_page: bool,
    failure: Option<(Check, Unkept)>,
    /// Set while a document is read whose records are in a string.
    inside: Option<&'d Selector>,
    /// That string's value.
    inner: Option<String>,
}

/// What the document around a string has said, which holds for the records in that string too.
pub(super) struct Said {
    met: Vec<Option<bool>>,
    total: StatedTotal,
    has_next_page: bool,
}

/// What a reply can fail. Of several failures the first in this order is reported, so the verdict
/// does not depend on where batches end. A number is that of a selector in its list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Check {
    NoError,
    Expect(usize),
    Complete(usize),
    Divisible,
    Run,
    Record,
    Hole(usize),
    NextPage,
}

impl<'d> Divider<'d> {
    pub(super) fn new(
        space: &'d Space,
        query: &'d Query,
        strays: Strays,
        text: &'d str,
        meter: &'d Meter<'d>,
    ) -> Self {
        Self {
            query,
            reader: Reader::new(text, meter),
            met: vec![None; query.operation.envelope.expect.len()],
            indexer: Indexer::new(space, query, strays, meter),
            run: Run::default(),
            span: text.len()..text.len(),
            usual_separator: None,
            context: 0,
            holes: HoleFinder::new(meter),
            has_next_page: false,
            failure: None,
            inside: None,
            inner: None,
        }
    }

    /// Makes it look for the string that `inside` selects, in place of records. Such a divider ends
    /// with [`Self::finish_outer`].
    pub(super) fn around(self, inside: &'d Selector) -> Self {
        Self { inside: Some(inside), ..self }
    }

    pub(super) fn after(mut self, said: &Said) -> Self {
        self.holes.assume_total(said.total);
        Self { met: said.met.clone(), has_next_page: said.has_next_page, ..self }
    }

    /// Leaves out the lines of `table` that are no records.
    pub(super) fn narrow(&self, table: &mut Table<'_>) {
        let Some(layout) = &self.query.operation.records else { return };
        table.narrow_to_records(|table, row| {
            self.indexer.is_record(&self.reader, layout, &Part::Row(table, row))
        });
    }

    pub(super) fn set_batch(&mut self, batch: Batch) {
        self.reader.set_batch(batch);
    }

    /// Whether some selector looked beyond its batch, so that this divider is of no use.
    pub(super) fn needs_whole_tree(&self) -> bool {
        self.reader.needs_whole_tree()
    }

    /// Notes that the reply is no answer at all, whatever the selectors find.
    pub(super) fn reject(&mut self, why: Unkept) {
        // A fault in any batch outranks what is wrong with the header, which each batch repeats.
        if self.is_due(Check::NoError) || why == Unkept::Fault {
            self.failure = Some((Check::NoError, why));
        }
    }

    /// Reads the whole reply, or its next batch.
    pub(super) fn read(&mut self, root: &Part<'_>) {
        let operation = &*self.query.operation;
        for (number, condition) in operation.envelope.expect.iter().enumerate() {
            self.check(Check::Expect(number), |it| it.read_expected(number, condition, root));
        }
        if let Some(layout) = &operation.records {
            for (number, flag) in layout.incomplete.iter().enumerate() {
                self.check(Check::Complete(number), |it| {
                    if it.reader.finds(flag, root)? { Err(Unkept::Incomplete) } else { Ok(()) }
                });
            }
            for condition in &layout.repeat_only {
                self.check(Check::Divisible, |it| it.read_repeat_only(condition, root));
            }
            self.check(Check::Run, |it| match it.inside {
                Some(inside) => it.read_string(inside, root),
                None => it.read_records(layout, root),
            });
        }
        for (number, value) in operation.envelope.values.iter().enumerate() {
            self.check(Check::Hole(number), |it| it.holes.read(&it.reader, number, value, root));
        }
        if let Some(more) = operation.paging.as_ref().and_then(|paging| paging.more.as_ref()) {
            self.check(Check::NextPage, |it| {
                it.has_next_page |= it.reader.finds(more, root)?;
                Ok(())
            });
        }
    }

    /// Runs one check, unless it or an earlier one has failed already.
    fn check(&mut self, check: Check, run: impl FnOnce(&mut Self) -> Result<(), Unkept>) {
        if self.is_due(check)
            && let Err(why) = run(self)
        {
            self.failure = Some((check, why));
        }
    }

    fn is_due(&self, check: Check) -> bool {
        self.failure.as_ref().is_none_or(|(failed, _)| check < *failed)
    }

    fn read_expected(
        &mut self,
        number: usize,
        condition: &Condition,
        root: &Part<'_>,
    ) -> Result<(), Unkept> {
        let met = &mut self.met[number];
        self.reader.find(&condition.selector, root, &mut |part| {
            let text = if condition.reads_values() { self.reader.text(&part)? } else { "".into() };
            if Item::pick(condition.selector.item.as_ref(), &text).is_some() {
                let is_met = condition.holds([text].iter()) != condition.not;
                *met = Some(is_met || *met == Some(true));
            }
            Ok(())
        })
    }

    fn read_repeat_only(&self, condition: &Condition, root: &Part<'_>) -> Result<(), Unkept> {
        self.reader.find(&condition.selector, root, &mut |part| {
            let is_null = matches!(part, Part::Json("null"));
            let is_met = !is_null && condition.holds([self.reader.text(&part)?].iter());
            if is_met { Err(Unkept::repeat_only()) } else { Ok(()) }
        })
    }

    fn read_string(&mut self, inside: &Selector, root: &Part<'_>) -> Result<(), Unkept> {
        self.reader.find(inside, root, &mut |part| {
            let is_string = matches!(part, Part::Xml(cellway_xslt::Node::Tree(_)))
                || matches!(part, Part::Json(value) if value.starts_with('"'));
            let span = self.reader.value_span(&part).filter(|_| is_string && self.inner.is_none());
            self.span = span.ok_or_else(|| mismatch(inside, "it must find one string"))?;
            self.inner = Some(self.reader.text(&part)?.into_owned());
            Ok(())
        })
    }

    /// Gives the document around the string, the string's value, and what the first said.
    pub(super) fn finish_outer(
        mut self,
        body: &Bytes,
        read_envelope: impl FnOnce(&mut EnvelopeBuilder) -> Result<(), Unkept>,
    ) -> Result<(Outer, String, Said), Unkept> {
        self.check_holes()?;
        let inner = self.inner.ok_or(Unkept::Fault)?;
        let said =
            Said { met: self.met, total: self.holes.total(), has_next_page: self.has_next_page };
        let frame = frame_around(
            self.query,
            &HeaderMap::new(),
            body,
            self.span.clone(),
            self.holes,
            read_envelope,
        )?;
        let is_json = self.inside.is_some_and(|it| matches!(it.source, Source::Json(_)));
        Ok((Outer::new(frame, self.reader.reply(), self.span, is_json), inner, said))
    }

    fn read_records(&mut self, layout: &Layout, root: &Part<'_>) -> Result<(), Unkept> {
        match root {
            Part::Table(table) => {
                layout.at.iter().flatten().try_for_each(|at| table.check_column(at))?;
                self.context = text_digest(table.header());
                self.usual_separator = Some(table.line_end());
            }
            Part::Json(_) => self.usual_separator = Some(","),
            _ => {}
        }
        let outermost = layout.group.as_ref().map_or(&layout.each, |(each_group, _)| each_group);
        let mut is_due = self.is_due(Check::Record);
        self.reader.find(outermost, root, &mut |part| {
            if self.run.is_empty()
                && let Part::Xml(cellway_xslt::Node::Tree(first)) = &part
            {
                self.context = context_digest(first.parent());
            }
            let span = self.run.extend(&self.reader, outermost, &part)?;
            if is_due && let Err(why) = self.indexer.add(&self.reader, layout, &part, span) {
                self.failure = Some((Check::Record, why));
                is_due = false;
            }
            Ok(())
        })?;
        self.span = self.run.finish(self.reader.reply(), outermost, root)?;
        Ok(())
    }

    /// Makes the records of `body`, which has the reply's text. `read_envelope` must show the
    /// builder all of the reply that lies outside the records.
    pub(super) fn finish(
        mut self,
        headers: &HeaderMap,
        body: &Bytes,
        read_envelope: impl FnOnce(&mut EnvelopeBuilder) -> Result<(), Unkept>,
    ) -> Result<Records, Unkept> {
        self.give_verdict()?;
        let facts = self.facts()?;
        let separator = self.separator();
        let (index, index_memory) = self.indexer.finish()?;
        index_memory.add(separator.len())?;
        let mut frame =
            frame_around(self.query, headers, body, self.span, self.holes, read_envelope)?;
        frame.has_own_separator = self.run.first_gap().is_some();
        frame.separator = separator.to_owned();
        frame.context = self.context;

        let query = self.query.clone();
        let mut records = Records {
            query,
            frame: Arc::new(frame),
            body: body.clone(),
            index,
            facts,
            address_holes: None,
            large: Vec::new(),
        };
        let is_sorted = records.is_sorted();
        records.facts.shuffled = !is_sorted && self.query.has_loose_order() && records.is_whole();
        records.facts.disordered = !is_sorted && !records.facts.shuffled;
        Ok(records)
    }

    /// Makes the checks that need all batches to have been read, and reports the first failure.
    fn give_verdict(&mut self) -> Result<(), Unkept> {
        let rules = &self.query.operation.envelope;
        for (number, condition) in rules.expect.iter().enumerate() {
            let holds = match self.met[number] {
                Some(is_met) => is_met != condition.not,
                None => condition.holds(std::iter::empty::<&str>()),
            };
            self.check(Check::Expect(number), |_| if holds { Ok(()) } else { Err(Unkept::Fault) });
        }
        self.check_holes()
    }

    fn check_holes(&mut self) -> Result<(), Unkept> {
        for (number, (selector, _)) in self.query.operation.envelope.values.iter().enumerate() {
            self.check(Check::Hole(number), |it| it.holes.check(number, selector, &it.span));
        }
        self.failure.take().map_or(Ok(()), |(_, why)| Err(why))
    }

    fn separator(&self) -> &'d str {
        let text = self.reader.reply();
        let head = &text[..self.span.start];
        let indentation = || &head[head.trim_end().len()..];
        let between = self.run.first_gap().map(|gap| &text[gap]);
        between.or(self.usual_separator).unwrap_or_else(indentation)
    }

    fn facts(&self) -> Result<Facts, Unkept> {
        let query = self.query;
        let operation = &query.operation;
        let count = self.indexer.len();
        let seen = query.page.offset + count;
        let learnt_cap =
            operation.records.as_ref().map_or(usize::MAX, |layout| layout.learnt_cap.load(Relaxed));
        let reaches_cap = count >= query.cap.unwrap_or(usize::MAX).min(learnt_cap);

        let declares_next_page =
            operation.paging.as_ref().is_some_and(|paging| paging.more.is_some());
        let declares_total =
            operation.envelope.values.iter().any(|(_, meaning)| *meaning == Meaning::Matched);
        let (total, withholds_total) = match self.holes.total() {
            StatedTotal::Number(total) => (Some(total), false),
            StatedTotal::Word => (None, true),
            // Some servers mark a full page by leaving the count out, if they have no links.
            StatedTotal::Missing => (None, declares_total && !declares_next_page),
        };

        let more = self.has_next_page;
        let full = reaches_cap
            || withholds_total && count > 0
            || more
            || query.page.limit.is_some_and(|limit| count >= limit)
            || total.is_some_and(|total| total > seen);
        let last = !more && total.map_or(!full, |total| total == seen);
        if !last && operation.paging.is_none() {
            return Err(Unkept::Incomplete);
        }
        Ok(Facts { total, full, more, last, ..Facts::default() })
    }
}

fn frame_around(
    query: &Query,
    headers: &HeaderMap,
    body: &Bytes,
    span: Range<usize>,
    holes: HoleFinder<'_>,
    read_envelope: impl FnOnce(&mut EnvelopeBuilder) -> Result<(), Unkept>,
) -> Result<Frame, Unkept> {
    let (holes, memory) = holes.finish()?;
    let mut envelope = EnvelopeBuilder::new(headers, span.clone(), &holes, &memory)?;
    read_envelope(&mut envelope)?;
    let envelope = envelope.finish()?;
    memory.add(Frame::memory_needed(body, &span, holes.len()))?;
    Ok(Frame::new(query, headers.clone(), body, span, holes, envelope))
}

/// A digest of the namespace bindings in scope at `element`, in the order of their prefixes, and of
/// the type of its items if it is an encoded array.
fn context_digest(element: Option<cellway_xslt::roxmltree::Node<'_, '_>>) -> u64 {
    let bindings = element.into_iter().flat_map(|element| element.namespaces());
    let bindings: BTreeSet<_> = bindings.map(|binding| (binding.name(), binding.uri())).collect();
    let mut digest = ShortDigest::default().number(bindings.len() as u64);
    for (prefix, uri) in bindings {
        digest = digest.optional(prefix, ShortDigest::text).text(uri);
    }
    let attributes = element.into_iter().flat_map(|element| element.attributes());
    attributes
        .map(|it| it.value())
        .filter(|it| is_array_type(it))
        .fold(digest, ShortDigest::text)
        .finish()
}
