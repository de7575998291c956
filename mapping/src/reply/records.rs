//! A reply's bytes, with the place, position and rank of each record in them.

use std::cmp::{Ordering, Reverse};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use cellway_space::{Space, Value};
use cellway_xslt::roxmltree::{Document, Node};
use cellway_xslt::{Budget, Value as Selected};
use http::{HeaderMap, StatusCode};

use super::envelope::digest;
use super::{Envelope, Layout, Order, SortBy, Unkept};
use crate::xml::is_blank;
use crate::{Query, Reply};

/// A whole reply, in UTF-8 if it is XML, and its records in the origin's order.
#[derive(Debug)]
pub struct Records {
    headers: HeaderMap,
    body: Bytes,
    envelope: Envelope,
    order: Order,
    spans: Vec<Range<u32>>,
    /// A row of one value per dimension for each record.
    positions: Vec<Value>,
    /// A row of one rank per sort key for each record.
    ranks: Vec<Rank>,
    /// A digest of each record's id, if records have one.
    ids: Vec<u64>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Ascending(Sortable),
    Descending(Reverse<Sortable>),
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Sortable {
    Whole(i64),
    Value(Value),
}

impl Records {
    pub(super) fn undivided(headers: HeaderMap, body: Bytes) -> Self {
        Self {
            headers,
            body,
            envelope: Envelope::default(),
            order: Order::Unknown,
            spans: Vec::new(),
            positions: Vec::new(),
            ranks: Vec::new(),
            ids: Vec::new(),
        }
    }

    pub(super) fn divide(
        space: &Space,
        layout: &Layout,
        query: &Query,
        headers: HeaderMap,
        document: &Document<'_>,
    ) -> Result<Self, Unkept> {
        let text = document.input_text();
        // Honest selectors do a little work for each byte.
        let budget =
            &mut Budget::new(100_000 + 16 * text.len() as u64, (1 << 20) + 32 * text.len());
        let elements = elements(layout, document, budget)?;
        let flagged = layout
            .incomplete
            .as_ref()
            .map(|flag| flag.evaluate(document.root(), budget))
            .transpose()?;
        if elements.len() >= query.limit.unwrap_or(usize::MAX).min(layout.learnt_cap.load(Relaxed))
            || flagged.is_some_and(|flag| flag.boolean())
        {
            return Err(Unkept::Incomplete);
        }

        let all = elements
            .first()
            .zip(elements.last())
            .map_or(0..0, |(first, last)| first.range().start..last.range().end);
        let mut records = Self {
            envelope: Envelope::of(document, all, &headers),
            order: layout.order,
            ..Self::undivided(headers, Bytes::copy_from_slice(text.as_bytes()))
        };
        for element in elements {
            records.push(space, layout, query, element, budget)?;
        }
        if !(1..records.len()).all(|index| records.compare(index - 1, &records, index).is_le()) {
            return Err(Unkept::Mismatch("its records are not in the declared `order`".to_owned()));
        }
        records.spans.shrink_to_fit();
        records.positions.shrink_to_fit();
        records.ranks.shrink_to_fit();
        records.ids.shrink_to_fit();
        Ok(records)
    }

    fn push(
        &mut self,
        space: &Space,
        layout: &Layout,
        query: &Query,
        element: Node<'_, '_>,
        budget: &mut Budget,
    ) -> Result<(), Unkept> {
        self.spans.push(element.range().start as u32..element.range().end as u32);
        for (index, dimension) in space.dimensions().iter().enumerate() {
            let asked = &query.region.intervals()[index];
            // Along any other dimension, all queries of the variant ask for the same.
            let position = match layout.at[index].as_ref().filter(|_| query.ranges.has(index)) {
                Some(field) => field.read_as(dimension.kind(), element, budget)?,
                None => asked.start.clone(),
            };
            if !asked.holds(&position) {
                let name = dimension.name();
                return Err(Unkept::Mismatch(format!(
                    "a record lies outside the range of `{name}` that was asked for"
                )));
            }
            self.positions.push(position);
        }
        let id = layout.id.as_ref().map(|id| id.read(element, budget)).transpose()?;
        self.ids.extend(id.as_ref().map(digest));
        for key in &layout.keys {
            let value = match (&key.by, id.as_deref().unwrap_or_default()) {
                (SortBy::Field(field, kind), _) => {
                    Sortable::Value(field.read_as(*kind, element, budget)?)
                }
                (SortBy::Id, id) => id
                    .trim()
                    .parse()
                    .map_or_else(|_| Sortable::Value(Value::Text(id.into())), Sortable::Whole),
            };
            self.ranks.push(if key.descending {
                Rank::Descending(Reverse(value))
            } else {
                Rank::Ascending(value)
            });
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    pub fn order(&self) -> Order {
        self.order
    }

    pub fn position(&self, record: usize) -> &[Value] {
        self.row(&self.positions, record)
    }

    /// A digest of the record's id, if the definition gives records one.
    pub fn id(&self, record: usize) -> Option<u64> {
        self.ids.get(record).copied()
    }

    /// Compares two records by the definition's sort keys.
    pub fn compare(&self, record: usize, other: &Self, other_record: usize) -> Ordering {
        self.row(&self.ranks, record).cmp(other.row(&other.ranks, other_record))
    }

    pub fn record(&self, record: usize) -> &[u8] {
        let span = &self.spans[record];
        &self.body[span.start as usize..span.end as usize]
    }

    /// What comes before the first record and after the last, if there are any.
    pub fn frame(&self) -> Option<(&[u8], &[u8])> {
        let (first, last) = (self.spans.first()?, self.spans.last()?);
        Some((&self.body[..first.start as usize], &self.body[last.end as usize..]))
    }

    /// The size of the records alone.
    pub fn record_bytes(&self) -> usize {
        self.frame().map_or(0, |(head, tail)| self.body.len() - head.len() - tail.len())
    }

    /// Roughly the memory that all of this takes.
    pub fn memory(&self) -> usize {
        let text = |value: &Value| if let Value::Text(text) = value { 16 + text.len() } else { 0 };
        let rank_text = |rank: &Rank| match rank {
            Rank::Ascending(Sortable::Value(value))
            | Rank::Descending(Reverse(Sortable::Value(value))) => text(value),
            _ => 0,
        };
        self.body.len()
            + self.headers.values().map(|value| 128 + value.len()).sum::<usize>()
            + size_of_val(&self.spans[..])
            + size_of_val(&self.ids[..])
            + size_of_val(&self.positions[..])
            + size_of_val(&self.ranks[..])
            + self.positions.iter().map(text).sum::<usize>()
            + self.ranks.iter().map(rank_text).sum::<usize>()
    }

    /// The reply as it was.
    pub fn whole(&self) -> Reply {
        Reply { status: StatusCode::OK, headers: self.headers.clone(), body: self.body.clone() }
    }

    /// The reply with `records` in place of its own.
    pub fn refilled(&self, records: &[&[u8]]) -> Option<Reply> {
        let (head, tail) = self.frame()?;
        let separator = match &self.spans[..] {
            [first, second, ..] => &self.body[first.end as usize..second.start as usize],
            _ => &head[head.trim_ascii_end().len()..],
        };
        let size: usize = records.iter().map(|record| record.len() + separator.len()).sum();
        let mut body = Vec::with_capacity(head.len() + size + tail.len());
        body.extend_from_slice(head);
        for (index, record) in records.iter().enumerate() {
            if index > 0 {
                body.extend_from_slice(separator);
            }
            body.extend_from_slice(record);
        }
        body.extend_from_slice(tail);
        Some(Reply { body: body.into(), ..self.whole() })
    }

    fn row<'a, T>(&self, table: &'a [T], record: usize) -> &'a [T] {
        let width = table.len() / self.len();
        &table[record * width..][..width]
    }
}

/// The record elements, which must follow one another under one parent.
fn elements<'a>(
    layout: &Layout,
    document: &'a Document<'a>,
    budget: &mut Budget,
) -> Result<Vec<Node<'a, 'a>>, Unkept> {
    let scattered = || {
        Unkept::Mismatch(format!(
            "{} must select elements that follow one another",
            layout.each.text
        ))
    };
    let Selected::Nodes(nodes) = layout.each.evaluate(document.root(), budget)? else {
        return Err(scattered());
    };
    let mut elements: Vec<Node<'a, 'a>> = Vec::with_capacity(nodes.len());
    for node in nodes {
        let cellway_xslt::Node::Tree(element) = node else { return Err(scattered()) };
        let gap = elements.last().map_or(Some(""), |last| {
            document.input_text().get(last.range().end..element.range().start)
        });
        if element.parent_element().is_none() || !element.is_element() || !gap.is_some_and(is_blank)
        {
            return Err(scattered());
        }
        elements.push(element);
    }
    Ok(elements)
}
