//! Parts of an XML, JSON or CSV reply, and how selectors find them, one at a time.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::Range;

use cellway_space::{Kind, Value};
use cellway_xslt::roxmltree;
use cellway_xslt::{Budget, Node, XPath};

use super::Unkept;
use super::batches::Batch;
use super::csv::{self, Table};
use super::memory::{Claim, Meter, list_bytes};
use crate::selector::{Item, Selector, Source};
use crate::{json, xml};

/// What an XPath evaluation may allocate at first. One that needs more is run again.
const FIRST_XPATH_BYTES: usize = 16 << 10;
/// An evaluation counts the items of its lists. Spare capacity, sorting and moving come on top.
const XPATH_OVERHEAD: usize = 4;
/// At most this many copies of a value are in memory at once, with the buffers that made them.
const VALUE_COPIES: usize = 6;

#[derive(Clone)]
pub(super) enum Part<'a> {
    Xml(Node<'a>),
    Json(&'a str),
    Table(&'a Table<'a>),
    Row(&'a Table<'a>, &'a str),
    /// A line above a table's header.
    Line(&'a str),
    /// A field of a row, with any quotes.
    Field(&'a str),
    /// A value with no place of its own in the reply.
    Computed(Cow<'a, str>),
}

/// Takes each part or value that a selector finds. An error ends the search.
type Visit<'v, T> = &'v mut dyn FnMut(T) -> Result<(), Unkept>;

/// Evaluates selectors over one reply, within a budget of work and an allowance of memory.
pub(super) struct Reader<'r> {
    text: &'r str,
    meter: &'r Meter<'r>,
    /// The memory for copies of the longest value so far.
    values: Claim<'r>,
    steps_left: Cell<u64>,
    bytes_left: Cell<usize>,
    /// What one XPath evaluation may allocate.
    xpath_bytes: Cell<usize>,
    /// The batch that XML parts come from, unless they come from a tree of the whole reply.
    batch: Option<Batch>,
    needs_whole_tree: Cell<bool>,
}

impl<'a> Part<'a> {
    pub(super) fn root_of(document: &'a roxmltree::Document<'a>) -> Self {
        Self::Xml(Node::Tree(document.root()))
    }
}

impl<'r> Reader<'r> {
    pub(super) fn new(text: &'r str, meter: &'r Meter<'r>) -> Self {
        Self {
            text,
            meter,
            values: meter.empty_claim(),
            // Honest selectors do a little work for each byte.
            steps_left: Cell::new(100_000 + 32 * text.len() as u64),
            bytes_left: Cell::new((1 << 20) + 64 * text.len()),
            xpath_bytes: Cell::new(FIRST_XPATH_BYTES),
            batch: None,
            needs_whole_tree: Cell::new(false),
        }
    }

    /// The whole text of the reply.
    pub(super) fn reply(&self) -> &'r str {
        self.text
    }

    pub(super) fn set_batch(&mut self, batch: Batch) {
        self.batch = Some(batch);
    }

    /// Whether some selector looked beyond its batch. Nothing that was found counts then.
    pub(super) fn needs_whole_tree(&self) -> bool {
        self.needs_whole_tree.get()
    }

    fn give_up_on_batches(&self) -> Unkept {
        self.needs_whole_tree.set(true);
        Unkept::TooLarge
    }

    /// Visits what `selector` finds from `context`. From the root of a batch, that is the batch's
    /// share of what it finds in the reply.
    pub(super) fn find<'a>(
        &self,
        selector: &Selector,
        context: &Part<'a>,
        visit: Visit<'_, Part<'a>>,
    ) -> Result<(), Unkept> {
        match (&selector.source, context) {
            (Source::XPath(path), &Part::Xml(Node::Tree(node))) => {
                self.find_in_xml(selector, path, node, visit)
            }
            (Source::Json(path), &Part::Json(value)) => {
                path.visit(value, &mut |found| visit(Part::Json(found)))
            }
            (Source::Column(name), &Part::Table(table)) => {
                match name.strip_prefix('#').and_then(|number| number.parse().ok()) {
                    Some(number) => {
                        table.title_line(number).map_or(Ok(()), |it| visit(Part::Line(it)))
                    }
                    None => table.rows().try_for_each(|row| visit(Part::Row(table, row))),
                }
            }
            (Source::Column(name), &Part::Row(table, row)) => {
                table.fields(row, name)?.try_for_each(|field| visit(Part::Field(field)))
            }
            _ => Ok(()),
        }
    }

    fn find_in_xml<'a>(
        &self,
        selector: &Selector,
        path: &XPath,
        context: roxmltree::Node<'a, 'a>,
        visit: Visit<'_, Part<'a>>,
    ) -> Result<(), Unkept> {
        let shared_out = self.batch.filter(|_| context.is_root());
        match self.evaluate(selector, path, context)? {
            cellway_xslt::Value::Nodes(nodes) => {
                let _list = self.meter.claim(list_bytes(&nodes))?;
                let is_ours =
                    |node: &Node<'a>| shared_out.is_none_or(|batch| batch.owns(node.anchor()));
                nodes.into_iter().filter(is_ours).try_for_each(|node| visit(Part::Xml(node)))
            }
            cellway_xslt::Value::Boolean(false) => Ok(()),
            _ if shared_out.is_some_and(|batch| !batch.is_first()) => Ok(()),
            cellway_xslt::Value::String(text) => {
                self.values.raise_to(VALUE_COPIES * text.len())?;
                visit(Part::Computed(text))
            }
            value => visit(Part::Computed(value.string().into_owned().into())),
        }
    }

    fn evaluate<'a>(
        &self,
        selector: &Selector,
        path: &XPath,
        context: roxmltree::Node<'a, 'a>,
    ) -> Result<cellway_xslt::Value<'a>, Unkept> {
        loop {
            let bytes = self.xpath_bytes.get().min(self.bytes_left.get());
            let _working = self.meter.claim(XPATH_OVERHEAD * bytes)?;
            let mut budget = Budget::new(self.steps_left.get(), bytes);
            let result = match self.batch.map(|batch| batch.container(context.document())) {
                None => path.evaluate(context, &mut budget).map(Some),
                Some(container) if context.is_root() => path.search_batch(container, &mut budget),
                Some(container) => path.evaluate_in_batch(context, container, &mut budget),
            };
            if result.is_err() && budget.bytes_left() == 0 && bytes < self.bytes_left.get() {
                self.xpath_bytes.set(4 * bytes);
                continue;
            }
            self.steps_left.set(budget.steps_left());
            self.bytes_left.update(|left| left - (bytes - budget.bytes_left()));
            let value = result.map_err(|error| mismatch(selector, &error.message))?;
            return value.ok_or_else(|| self.give_up_on_batches());
        }
    }

    /// Whether `selector` finds something other than false or null.
    pub(super) fn finds(&self, selector: &Selector, context: &Part<'_>) -> Result<bool, Unkept> {
        let mut found = false;
        self.find(selector, context, &mut |part| {
            found |= !matches!(part, Part::Json("null" | "false"));
            Ok(())
        })?;
        Ok(found)
    }

    /// Visits the values that `selector` picks in `record`: at least one.
    pub(super) fn all<'a>(
        &self,
        selector: &Selector,
        record: &Part<'a>,
        visit: &mut dyn FnMut(Cow<'a, str>),
    ) -> Result<(), Unkept> {
        let mut found = false;
        let mut visit = |value| {
            found = true;
            visit(value);
            Ok(())
        };
        self.find(selector, record, &mut |part| match (&selector.item, &part) {
            (_, Part::Json("null")) => Ok(()),
            (Some(Item { pattern: None, member: Some(member) }), &Part::Json(array))
                if array.starts_with('[') =>
            {
                self.nth_of_innermost(array, member.index, &mut visit)
            }
            (item, part) => match self.text(part)? {
                Cow::Borrowed(text) => {
                    Item::pick_all(item.as_ref(), text).try_for_each(|value| visit(value.into()))
                }
                Cow::Owned(text) => Item::pick_all(item.as_ref(), &text)
                    .try_for_each(|value| visit(value.to_owned().into())),
            },
        })?;
        if !found {
            let why = "it finds no value in a record; check its names, and in XML their namespaces";
            return Err(mismatch(selector, why));
        }
        Ok(())
    }

    /// Whether all that `selector` finds in `record`, if anything, is null or blank.
    pub(super) fn finds_no_value(
        &self,
        selector: &Selector,
        record: &Part<'_>,
    ) -> Result<bool, Unkept> {
        let mut has_value = false;
        self.find(selector, record, &mut |part| {
            let text = self.text(&part)?;
            has_value |= !matches!(text.trim(), "" | "null" | "NULL" | "NA" | "NaN" | "[]");
            Ok(())
        })?;
        Ok(!has_value)
    }

    /// The one value that `selector` picks in `record`.
    pub(super) fn one<'a>(
        &self,
        selector: &Selector,
        record: &Part<'a>,
    ) -> Result<Cow<'a, str>, Unkept> {
        let mut first = None;
        let mut count = 0;
        self.all(selector, record, &mut |value| {
            first.get_or_insert(value);
            count += 1;
        })?;
        first.filter(|_| count == 1).ok_or_else(|| {
            mismatch(selector, &format!("it finds {count} values in a record; make it find one"))
        })
    }

    /// Coordinates are the innermost arrays, however deep a geometry nests them.
    fn nth_of_innermost<'a>(
        &self,
        array: &'a str,
        index: usize,
        visit: Visit<'_, Cow<'a, str>>,
    ) -> Result<(), Unkept> {
        let mut items = json::each_item(array);
        if array.strip_prefix('[').is_some_and(|inside| inside.trim_ascii_start().starts_with('['))
        {
            return items.try_for_each(|item| self.nth_of_innermost(item, index, visit));
        }
        items.nth(index).map_or(Ok(()), |item| visit(self.text(&Part::Json(item))?))
    }

    /// The value of a part. Memory is claimed for the copies that are made of it.
    pub(super) fn text<'a>(&self, part: &Part<'a>) -> Result<Cow<'a, str>, Unkept> {
        // An XML tree's claim covers making one string-value, and a JSON reply's one unescaping.
        let text = match part {
            Part::Xml(Node::Tree(node)) if self.is_partial(*node) => {
                return Err(self.give_up_on_batches());
            }
            Part::Xml(node) => node.string_value(),
            Part::Json(value) => json::text(value),
            Part::Table(table) => table.header().into(),
            Part::Row(_, row) | Part::Line(row) => (*row).into(),
            Part::Field(field) => {
                self.values.raise_to(VALUE_COPIES * field.len())?;
                csv::unquote(field)
            }
            Part::Computed(text) => text.clone(),
        };
        self.values.raise_to(VALUE_COPIES * text.len())?;
        Ok(text)
    }

    /// Where a part lies in the reply, if it can be a record.
    pub(super) fn span(&self, part: &Part<'_>) -> Option<Range<usize>> {
        match part {
            Part::Xml(Node::Tree(element))
                if element.is_element() && element.parent_element().is_some() =>
            {
                Some(self.in_reply(element.range()))
            }
            Part::Json(part) | Part::Row(_, part) => Some(json::span_of(part, self.text)),
            _ => None,
        }
    }

    /// Where a part's value lies in the reply, if it is a plain one that can be replaced.
    pub(super) fn value_span(&self, part: &Part<'_>) -> Option<Range<usize>> {
        match part {
            Part::Xml(Node::Attribute(owner, attribute)) => {
                Some(self.in_reply(xml::attribute_span(*owner, *attribute)))
            }
            Part::Xml(Node::Tree(element))
                if element.is_element() && element.first_element_child().is_none() =>
            {
                xml::content_span(*element).map(|span| self.in_reply(span))
            }
            Part::Line(line) => Some(json::span_of(line, self.text)),
            Part::Json(value) if !value.starts_with(['[', '{']) => {
                Some(json::span_of(value, self.text))
            }
            _ => None,
        }
    }

    fn is_partial(&self, node: roxmltree::Node<'_, '_>) -> bool {
        self.batch.is_some_and(|batch| batch.is_partial(node))
    }

    fn in_reply(&self, span: Range<usize>) -> Range<usize> {
        self.batch.map_or(span.clone(), |batch| batch.in_reply(span))
    }
}

pub(super) fn read_as(kind: Kind, selector: &Selector, text: &str) -> Result<Value, Unkept> {
    let with_decimal_comma =
        || kind.parse(&text.replacen(',', ".", 1)).filter(|_| kind == Kind::Number);
    kind.parse(text)
        .or_else(with_decimal_comma)
        .ok_or_else(|| mismatch(selector, &format!("a record's value is not {}", kind.expected())))
}

pub(super) fn mismatch(selector: &Selector, why: &str) -> Unkept {
    Unkept::Mismatch(format!("{}: {why}", selector.text))
}
