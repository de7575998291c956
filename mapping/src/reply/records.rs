//! A reply's bytes, with the place, position and rank of each record in them.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cellway_space::{Region, Value};
use http::StatusCode;

use super::Unkept;
use super::columns::{Column, Ranks, Sortable, fit};
use super::frame::Frame;
use super::layout::{Extent, Layout, Order};
use crate::{Query, Reply};

/// One reply, or the pages of one, in UTF-8, with its records in the origin's order.
#[derive(Debug)]
pub struct Records {
    /// What was asked.
    pub query: Query,
    pub(super) frame: Arc<Frame>,
    pub(super) body: Bytes,
    pub(super) table: Table,
    pub(super) facts: Facts,
}

/// A column for each property of the records.
#[derive(Clone, Debug, Default)]
pub(super) struct Table {
    pub(super) spans: Vec<Range<u32>>,
    /// For each dimension; and the high ends, if records have extents.
    pub(super) lows: Vec<Column>,
    pub(super) highs: Vec<Column>,
    /// For each sort key.
    pub(super) ranks: Vec<Ranks>,
    /// A digest of each record's id, if records have one and are not ranked by it.
    pub(super) ids: Vec<u64>,
    /// Each record's group, if records are grouped.
    pub(super) groups: Vec<Arc<Group>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Group {
    /// What it sorts by.
    pub(super) key: Vec<String>,
    pub(super) head: String,
    pub(super) tail: String,
}

/// What a reply shows about the rest of its region.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Facts {
    /// How many records the region has, if the reply says.
    pub(super) total: Option<usize>,
    /// It is a full page.
    pub(super) full: bool,
    /// It points to a next page.
    pub(super) more: bool,
    /// No record comes after it.
    pub(super) last: bool,
    /// Its records are not in the declared order.
    pub(super) disordered: bool,
    /// It is several pages, so it is no reply that the origin gave.
    pub(super) joined: bool,
    /// The records' texts were [rearranged](Records::rearranged), and the body is only those.
    pub(super) moved: bool,
}

impl Table {
    pub(super) fn new(dimensions: usize, layout: Option<&Layout>) -> Self {
        let columns = vec![Column::default(); dimensions];
        let highs = layout.and_then(|layout| layout.extent).map(|_| columns.clone());
        let ranks = layout.iter().flat_map(|layout| &layout.keys).map(|_| Ranks::None).collect();
        Self { lows: columns, highs: highs.unwrap_or_default(), ranks, ..Self::default() }
    }

    pub(super) fn shrink(&mut self) {
        fit(&mut self.spans);
        self.lows.iter_mut().chain(&mut self.highs).for_each(Column::shrink);
        self.ranks.iter_mut().for_each(Ranks::shrink);
        fit(&mut self.ids);
        fit(&mut self.groups);
    }

    /// Adds a record of another table, whose text is now at `span`.
    fn copy(&mut self, from: &Self, record: usize, span: Range<u32>) {
        let columns =
            self.lows.iter_mut().zip(&from.lows).chain(self.highs.iter_mut().zip(&from.highs));
        columns.for_each(|(own, other)| own.push(other.get(record)));
        for (own, other) in self.ranks.iter_mut().zip(&from.ranks) {
            own.push(self.spans.len(), other.get(record));
        }
        self.ids.extend(from.ids.get(record));
        self.groups.extend(from.groups.get(record).cloned());
        self.spans.push(span);
    }
}

impl Records {
    pub fn len(&self) -> usize {
        self.table.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.table.spans.is_empty()
    }

    /// Why it does not prove that these are all of its region's records, in their order.
    pub fn flaw(&self) -> Option<Unkept> {
        if self.facts.disordered {
            return Some(Unkept::Mismatch(
                "its records are not in the declared `order`".to_owned(),
            ));
        }
        (!self.is_whole()).then_some(Unkept::Incomplete)
    }

    /// Whether asking for the next page could bring more.
    pub fn has_next_page(&self) -> bool {
        !self.facts.last && !self.facts.disordered && !self.is_empty()
    }

    /// How many records its region has, as far as it shows.
    pub fn total(&self) -> usize {
        self.facts.total.unwrap_or(self.query.page.offset + self.len())
    }

    pub fn has_bare_envelope(&self) -> bool {
        self.query.operation.envelope.constant || self.frame.envelope.is_bare()
    }

    /// Whether records have extents rather than points.
    pub fn has_extents(&self) -> bool {
        !self.table.highs.is_empty()
    }

    /// A record's position on one axis, or the low end of its extent.
    #[inline]
    pub fn low(&self, record: usize, axis: usize) -> Value {
        self.table.lows[axis].get(record)
    }

    #[inline]
    pub fn ends(&self, record: usize, axis: usize) -> (Value, Value) {
        (
            self.low(record, axis),
            self.table.highs.get(axis).unwrap_or(&self.table.lows[axis]).get(record),
        )
    }

    /// A record's position, or the low corner of its extent.
    pub fn position(&self, record: usize) -> Vec<Value> {
        self.table.lows.iter().map(|column| column.get(record)).collect()
    }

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
        let (surely, possibly) =
            match query.operation.records.as_ref().and_then(|layout| layout.extent) {
                Some(Extent::Overlaps) => {
                    (self.touches(record, query.inner()), self.touches(record, query.outer()))
                }
                Some(Extent::Within) => {
                    (self.lies_in(record, query.inner()), self.lies_in(record, query.outer()))
                }
                _ => (self.lies_in(record, query.inner()), self.touches(record, query.outer())),
            };
        (surely == possibly).then_some(surely)
    }

    pub(super) fn id(&self, record: usize) -> Option<u64> {
        let ranked = || {
            Some(
                self.table.ranks[self.query.operation.records.as_ref()?.id_rank()?]
                    .get(record)
                    .as_id(),
            )
        };
        self.table.ids.get(record).copied().or_else(ranked)
    }

    /// The records with this id; `None` if records have none that they can be found by.
    pub fn with_id(&self, id: &str) -> Option<Vec<usize>> {
        let layout = self.query.operation.records.as_ref()?;
        let wanted = if layout.id_rank().is_some() {
            Sortable::of_id(id).as_id()
        } else {
            super::divide::id_digest(None, id)
        };
        (layout.id.is_some() && layout.group.is_none())
            .then(|| (0..self.len()).filter(|&record| self.id(record) == Some(wanted)).collect())
    }

    /// Equal for two fetches of one region, if a client could be given either.
    pub fn digest(&self) -> u128 {
        let mut hasher = blake3::Hasher::new();
        let mut add = |part: &[u8]| _ = hasher.update(&part.len().to_le_bytes()).update(part);
        add(format!("{:?}{:?}", self.query.region, self.frame.envelope).as_bytes());
        for record in 0..self.len() {
            add(self.text(record));
            let group = self.group(record).into_iter();
            group
                .flat_map(|group| [&group.head, &group.tail])
                .for_each(|text| add(text.as_bytes()));
        }
        let mut short = [0; 16];
        hasher.finalize_xof().fill(&mut short);
        u128::from_le_bytes(short)
    }

    pub(super) fn group(&self, record: usize) -> Option<&Group> {
        self.table.groups.get(record).map(Arc::as_ref)
    }

    /// Compares two records by their groups, then by the definition's sort keys.
    pub(super) fn compare(&self, record: usize, other: &Self, other_record: usize) -> Ordering {
        let by_group = self
            .group(record)
            .map(|group| &group.key)
            .cmp(&other.group(other_record).map(|group| &group.key));
        by_group.then_with(|| {
            let keys = self.query.operation.records.iter().flat_map(|layout| &layout.keys);
            let mut orders = keys.zip(self.table.ranks.iter().zip(&other.table.ranks)).map(
                |(key, (own, others))| {
                    let order = own.get(record).cmp(&others.get(other_record));
                    if key.descending { order.reverse() } else { order }
                },
            );
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        })
    }

    pub(super) fn is_sorted(&self) -> bool {
        (1..self.len()).all(|index| self.compare(index - 1, self, index).is_le())
    }

    #[inline]
    pub fn text(&self, record: usize) -> &[u8] {
        self.run(record, record)
    }

    /// The text from one record to a later one, with all that lies between.
    #[inline]
    pub(super) fn run(&self, first: usize, last: usize) -> &[u8] {
        &self.body[self.table.spans[first].start as usize..self.table.spans[last].end as usize]
    }

    /// Whether `between` is all that stands between this record and the next.
    pub(super) fn is_followed_by(&self, record: usize, between: &[u8]) -> bool {
        self.body
            [self.table.spans[record].end as usize..self.table.spans[record + 1].start as usize]
            == *between
    }

    /// The same records, with their texts lying in memory in `order`, which has each of them once.
    /// `None` if the reply could not be made again from them.
    pub fn rearranged(&self, order: impl Iterator<Item = usize>) -> Option<Self> {
        let separator = self.frame.separator.as_bytes();
        let is_regular = self.facts.joined
            || (1..self.len()).all(|next| self.is_followed_by(next - 1, separator));
        if !is_regular || !self.table.groups.is_empty() {
            return None;
        }
        let (mut body, mut table) = (Vec::with_capacity(self.record_bytes()), self.table.clone());
        for record in order {
            let start = body.len() as u32;
            body.extend_from_slice(self.text(record));
            table.spans[record] = start..body.len() as u32;
        }
        let (query, frame, facts) =
            (self.query.clone(), self.frame.clone(), Facts { moved: true, ..self.facts });
        Some(Self { query, frame, body: body.into(), table, facts })
    }

    /// Has the processor fetch the rearranged texts from one record to another. It does that much
    /// faster in the order in which they lie than in the order in which they are wanted.
    pub fn fetch_ahead(&self, first: usize, last: usize) {
        if self.facts.moved {
            std::hint::black_box(
                self.run(first, last).iter().step_by(64).fold(0, |all, byte| all ^ byte),
            );
        }
    }

    /// Whether the body is a reply as the origin wrote it.
    pub(super) fn is_verbatim(&self) -> bool {
        !self.facts.joined && !self.facts.moved
    }

    /// The size of the records alone.
    pub fn record_bytes(&self) -> usize {
        self.table.spans.iter().map(ExactSizeIterator::len).sum()
    }

    /// Roughly the memory that all of this takes.
    pub fn memory(&self) -> usize {
        let Table { spans, lows, highs, ranks, ids, groups } = &self.table;
        let group_text =
            groups.chunk_by(Arc::ptr_eq).map(|run| 3 * run[0].head.len() + run[0].tail.len());
        let columns =
            lows.iter().chain(highs).map(Column::memory).chain(ranks.iter().map(Ranks::memory));
        let plain = [size_of_val(&spans[..]), size_of_val(&ids[..]), size_of_val(&groups[..])];
        self.body.len()
            + self.frame.memory()
            + columns.chain(group_text).chain(plain).sum::<usize>()
    }

    /// Roughly the size of all the records in its region, on this page or not.
    pub fn region_bytes(&self) -> usize {
        let all = match self.len().checked_sub(1) {
            Some(last) if self.is_verbatim() => self.run(0, last).len(),
            Some(_) => self.body.len(),
            None => 0,
        };
        (all / self.len().max(1)).saturating_mul(self.total())
    }

    /// The reply as it was, unless it is several pages or was rearranged.
    pub fn whole(&self) -> Reply {
        Reply {
            status: StatusCode::OK,
            headers: self.frame.headers().clone(),
            body: self.body.clone(),
        }
    }

    /// Makes one of consecutive pages, if they show no sign that the data changed between them.
    pub fn join(pages: &[Arc<Self>]) -> Result<Arc<Self>, Unkept> {
        let (Some(first), Some(last)) = (pages.first(), pages.last()) else {
            return Err(Unkept::Incomplete);
        };
        if pages.len() == 1 {
            return first.flaw().map_or_else(|| Ok(first.clone()), Err);
        }
        let mut body = Vec::with_capacity(pages.iter().map(|page| page.record_bytes()).sum());
        let mut table = Table::new(first.table.lows.len(), first.query.operation.records.as_ref());
        let mut ids = HashSet::new();
        for (page, record) in
            pages.iter().flat_map(|page| (0..page.len()).map(move |record| (page, record)))
        {
            let start = body.len() as u32;
            body.extend_from_slice(page.text(record));
            table.copy(&page.table, record, start..body.len() as u32);
            ids.extend(page.id(record));
        }
        table.shrink();
        let count = table.spans.len();
        let is_steady = first
            .query
            .operation
            .records
            .as_ref()
            .is_some_and(|layout| layout.order == Order::Sorted)
            && ids.len() == count
            && pages.iter().all(|page| page.facts.total.is_none_or(|total| total == count))
            && pages
                .iter()
                .all(|page| page.is_empty() || page.frame.context == first.frame.context);
        let facts = Facts { total: Some(count), last: true, joined: true, ..Facts::default() };
        let joined = Self {
            query: first.query.clone(),
            frame: first.frame.clone(),
            body: body.into(),
            table,
            facts,
        };
        let has_ended = last.facts.last || last.is_empty();
        if is_steady && has_ended && joined.is_sorted() {
            Ok(Arc::new(joined))
        } else {
            Err(Unkept::Incomplete)
        }
    }

    /// The first way in which this differs from another reply to the same query, beyond white
    /// space and values that change each time.
    pub fn difference(&self, other: &Self) -> Option<String> {
        if self.len() != other.len() {
            return Some(format!("{} records against {}", self.len(), other.len()));
        }
        let unequal = (0..self.len()).find(|&record| {
            self.text(record) != other.text(record) || self.group(record) != other.group(record)
        });
        if let Some(record) = unequal {
            return Some(format!("record {} of {} differs", record + 1, self.len()));
        }
        let is_opaque = !self.query.operation.has_records() && !self.frame.has_holes();
        let alike = self.frame.envelope == other.frame.envelope
            && self.facts.total == other.facts.total
            && (!is_opaque || self.body == other.body);
        (!alike).then(|| "the envelope differs".to_owned())
    }
}
