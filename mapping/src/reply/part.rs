//! Parts of an XML, JSON or CSV reply, and how selectors find them.

use std::borrow::Cow;
use std::ops::Range;

use cellway_space::{Kind, Value};
use cellway_xslt::{Budget, Node};

use super::Unkept;
use crate::selector::{Item, Selector, Source};
use crate::{json, xml};

#[derive(Clone)]
pub(super) enum Part<'a> {
    Xml(Node<'a>),
    Json(&'a str),
    Table(&'a Table<'a>),
    Row(&'a Table<'a>, &'a str),
    /// A value with no place of its own in the reply.
    Computed(String),
}

/// CSV with a header line (RFC 4180), separated by commas, semicolons or tabs.
pub(super) struct Table<'a> {
    pub(super) header: &'a str,
    columns: Vec<String>,
    delimiter: char,
    rows: Vec<&'a str>,
}

/// Evaluates selectors over one reply, within a budget.
pub(super) struct Reader<'a> {
    pub(super) text: &'a str,
    budget: Budget,
}

impl<'a> Table<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Unkept> {
        let lines = split_unquoted(text.trim_start_matches('\u{FEFF}'), '\n');
        let mut lines = lines
            .map(|line| line.strip_suffix('\r').unwrap_or(line))
            .filter(|line| !line.is_empty());
        let header = lines.next().unwrap_or(&text[..0]);
        if header.contains('\r') {
            return Err(Unkept::Unreadable("its lines must end in LF or CRLF".to_owned()));
        }
        let delimiter = ['\t', ';', ',']
            .into_iter()
            .max_by_key(|&c| split_unquoted(header, c).count())
            .unwrap_or(',');
        Ok(Self { header, columns: fields(header, delimiter)?, delimiter, rows: lines.collect() })
    }

    /// Text that lacks a column is some other reply, not a table with no rows.
    pub(super) fn check_column(&self, selector: &Selector) -> Result<(), Unkept> {
        match &selector.source {
            Source::Column(name) if !self.columns.contains(name) => Err(mismatch(
                selector,
                &format!(
                    "the first line has no such column, only {:.200}",
                    format!("{:?}", self.columns)
                ),
            )),
            _ => Ok(()),
        }
    }

    /// The line ending that follows the header in `text`.
    pub(super) fn line_end(&self, text: &str) -> &'static str {
        if text[json::span_of(self.header, text).end..].starts_with('\r') { "\r\n" } else { "\n" }
    }
}

fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |c| {
        quoted ^= c == '"';
        c == separator && !quoted
    })
}

/// Readers disagree on a quote anywhere but around a field, or doubled inside it.
fn fields(row: &str, delimiter: char) -> Result<Vec<String>, Unkept> {
    let unquote =
        |field: &str| match field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) if !quoted.replace("\"\"", "").contains('"') => {
                Ok(quoted.replace("\"\"", "\""))
            }
            None if !field.contains('"') => Ok(field.to_owned()),
            _ => Err(Unkept::Unreadable("a field has a stray quote".to_owned())),
        };
    split_unquoted(row, delimiter).map(unquote).collect()
}

impl<'a> Part<'a> {
    pub(super) fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Xml(node) => node.string_value(),
            Self::Json(value) => json::text(value),
            Self::Table(table) => table.header.into(),
            Self::Row(_, row) => (*row).into(),
            Self::Computed(text) => text.into(),
        }
    }

    /// Where it lies in `whole`, if it can be a record.
    pub(super) fn span(&self, whole: &str) -> Option<Range<usize>> {
        match self {
            Self::Xml(Node::Tree(element))
                if element.is_element() && element.parent_element().is_some() =>
            {
                Some(element.range())
            }
            Self::Json(part) | Self::Row(_, part) => Some(json::span_of(part, whole)),
            _ => None,
        }
    }

    /// Where its value lies in `whole`, if it is a plain one that can be replaced.
    pub(super) fn value_span(&self, whole: &str) -> Option<Range<usize>> {
        match self {
            Self::Xml(Node::Attribute(owner, attribute)) => {
                Some(xml::attribute_span(*owner, *attribute))
            }
            Self::Xml(Node::Tree(element))
                if element.is_element() && element.first_element_child().is_none() =>
            {
                xml::content_span(*element)
            }
            Self::Json(value) if !value.starts_with(['[', '{']) => {
                Some(json::span_of(value, whole))
            }
            _ => None,
        }
    }
}

impl<'a> Reader<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        // Honest selectors do a little work for each byte.
        Self {
            text,
            budget: Budget::new(100_000 + 32 * text.len() as u64, (1 << 20) + 64 * text.len()),
        }
    }

    /// What `selector` finds from `context`.
    pub(super) fn find(
        &mut self,
        selector: &Selector,
        context: &Part<'a>,
    ) -> Result<Vec<Part<'a>>, Unkept> {
        Ok(match (&selector.source, context) {
            (Source::XPath(path), &Part::Xml(Node::Tree(node))) => {
                match path
                    .evaluate(node, &mut self.budget)
                    .map_err(|error| mismatch(selector, &error.message))?
                {
                    cellway_xslt::Value::Nodes(nodes) => nodes.into_iter().map(Part::Xml).collect(),
                    cellway_xslt::Value::Boolean(false) => Vec::new(),
                    value => vec![Part::Computed(value.string().into_owned())],
                }
            }
            (Source::Json(path), &Part::Json(value)) => {
                path.select(value).into_iter().map(Part::Json).collect()
            }
            (Source::Column(_), &Part::Table(table)) => {
                table.rows.iter().map(|row| Part::Row(table, row)).collect()
            }
            (Source::Column(name), &Part::Row(table, row)) => {
                let fields = fields(row, table.delimiter)?;
                if fields.len() != table.columns.len() {
                    return Err(Unkept::Unreadable(
                        "a row has more or fewer fields than the header".to_owned(),
                    ));
                }
                table
                    .columns
                    .iter()
                    .zip(fields)
                    .filter(|(column, _)| *column == name)
                    .map(|(_, field)| Part::Computed(field))
                    .collect()
            }
            _ => Vec::new(),
        })
    }

    /// Whether any of `selectors` finds something other than false or null.
    pub(super) fn finds(
        &mut self,
        selectors: &[Selector],
        context: &Part<'a>,
    ) -> Result<bool, Unkept> {
        selectors.iter().try_fold(false, |found, selector| {
            Ok(found
                || self
                    .find(selector, context)?
                    .iter()
                    .any(|part| !matches!(part, Part::Json("null" | "false"))))
        })
    }

    /// The values that `selector` picks in `record`: at least one.
    pub(super) fn all(
        &mut self,
        selector: &Selector,
        record: &Part<'a>,
    ) -> Result<Vec<String>, Unkept> {
        let mut values = Vec::new();
        for part in self
            .find(selector, record)?
            .into_iter()
            .filter(|part| !matches!(part, Part::Json("null")))
        {
            match (&selector.item, &part) {
                (Some(item), &Part::Json(value)) if value.starts_with('[') => {
                    nth_of_innermost(value, item.index, &mut values)
                }
                (item, part) => {
                    let text = part.text();
                    values.extend(
                        Item::pick_all(item.as_ref(), &text).into_iter().map(str::to_owned),
                    );
                }
            }
        }
        if values.is_empty() {
            return Err(mismatch(
                selector,
                "it finds no value in a record; check its names, and in XML their namespaces",
            ));
        }
        Ok(values)
    }

    /// The one value that `selector` picks in `record`.
    pub(super) fn one(&mut self, selector: &Selector, record: &Part<'a>) -> Result<String, Unkept> {
        let values: Result<[String; 1], _> = self.all(selector, record)?.try_into();
        let several = |values: Vec<_>| {
            mismatch(
                selector,
                &format!("it finds {} values in a record; make it find one", values.len()),
            )
        };
        values.map(|[value]| value).map_err(several)
    }
}

/// Coordinates are the innermost arrays, however deep a geometry nests them.
fn nth_of_innermost(array: &str, index: usize, values: &mut Vec<String>) {
    let items = json::items(array);
    if items.first().is_some_and(|item| item.starts_with('[')) {
        items.into_iter().for_each(|item| nth_of_innermost(item, index, values));
    } else {
        values.extend(items.get(index).map(|item| json::text(item).into_owned()));
    }
}

pub(super) fn read_as(kind: Kind, selector: &Selector, text: &str) -> Result<Value, Unkept> {
    kind.parse(text)
        .ok_or_else(|| mismatch(selector, &format!("a record's value is not {}", kind.expected())))
}

pub(super) fn mismatch(selector: &Selector, why: &str) -> Unkept {
    Unkept::Mismatch(format!("{}: {why}", selector.text))
}
