//! The index of a reply: where each record lies in the body, and what it is found and sorted by.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use cellway_space::Value;

use super::Unkept;
use super::columns::{Column, Ranks, Sortable, are_identical};
use super::digest::{END_OF_TEXT, ShortDigest};
use super::geometry::Shape;
use super::layout::Layout;
use super::memory::{Claim, list_bytes};

/// A column for each property of the records.
///
/// A record is added by setting each of its properties, positions first, and then its span.
#[derive(Clone, Debug, Default)]
pub(super) struct Index {
    spans: Vec<Range<u32>>,
    /// For each dimension, the positions or the low ends.
    lows: Vec<Column>,
    /// For each dimension, if records have extents, the high ends; `None` while they equal the low.
    highs: Vec<Option<Column>>,
    /// The lines and areas, up to the last record that has one.
    shapes: Vec<Option<Arc<Shape>>>,
    /// For each sort key.
    ranks: Vec<Ranks>,
    /// A digest of each record's id, if records have one and are not ranked by it.
    ids: Vec<u64>,
    /// Each record's place in `groups`, if records are grouped.
    group_numbers: Vec<u32>,
    groups: Vec<Group>,
}

/// What stands around a run of records, such as the points of one series.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Group {
    pub(super) key: GroupKey,
    pub(super) head: Box<str>,
    pub(super) tail: Box<str>,
}

/// The list of texts that a group sorts by, each followed by [`END_OF_TEXT`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct GroupKey {
    texts: Box<[u8]>,
    count: usize,
}

impl Index {
    pub(super) fn new(dimensions: usize, layout: Option<&Layout>) -> Self {
        let has_extents = layout.is_some_and(|layout| layout.extent.is_some());
        Self {
            lows: vec![Column::default(); dimensions],
            highs: vec![None; if has_extents { dimensions } else { 0 }],
            ranks: vec![Ranks::None; layout.map_or(0, |layout| layout.keys.len())],
            ..Self::default()
        }
    }

    pub(super) fn set_ends(
        &mut self,
        axis: usize,
        (low, high): (Value, Value),
        claim: &Claim,
    ) -> Result<(), Unkept> {
        let count = self.len();
        match self.highs.get_mut(axis) {
            Some(Some(highs)) => highs.push(count, high, claim)?,
            Some(unset) if !are_identical(&low, &high) => {
                let highs = unset.insert(Column::default());
                for record in 0..count {
                    highs.push(record, self.lows[axis].get(record), claim)?;
                }
                highs.push(count, high, claim)?;
            }
            _ => {}
        }
        self.lows[axis].push(count, low, claim)
    }

    pub(super) fn set_shape(&mut self, shape: Arc<Shape>, claim: &Claim) -> Result<(), Unkept> {
        let missing = self.len() + 1 - self.shapes.len();
        claim.make_space(&mut self.shapes, missing)?;
        self.shapes.resize(self.len(), None);
        self.shapes.push(Some(shape));
        Ok(())
    }

    pub(super) fn set_rank(
        &mut self,
        key: usize,
        rank: Sortable,
        claim: &Claim,
    ) -> Result<(), Unkept> {
        self.ranks[key].push(self.spans.len(), rank, &self.lows, claim)
    }

    pub(super) fn set_id(&mut self, digest: u64, claim: &Claim) -> Result<(), Unkept> {
        claim.push(&mut self.ids, digest)
    }

    pub(super) fn set_span(&mut self, span: Range<usize>, claim: &Claim) -> Result<(), Unkept> {
        claim.push(&mut self.spans, span.start as u32..span.end as u32)
    }

    /// Makes `group` the group of all the records that have none yet.
    pub(super) fn end_group(&mut self, group: Group, claim: &Claim) -> Result<(), Unkept> {
        let ungrouped = self.spans.len() - self.group_numbers.len();
        claim.make_space(&mut self.group_numbers, ungrouped)?;
        self.group_numbers.resize(self.spans.len(), self.groups.len() as u32);
        // There are fewer groups than the records that the claim expects.
        claim.expect_length(0);
        claim.push(&mut self.groups, group)
    }

    /// Adds a record of another index, whose text is now at `span`.
    pub(super) fn copy(
        &mut self,
        from: &Self,
        record: usize,
        span: Range<usize>,
        claim: &Claim,
    ) -> Result<(), Unkept> {
        for axis in 0..self.lows.len().min(from.lows.len()) {
            self.set_ends(axis, from.ends(record, axis), claim)?;
        }
        for key in 0..self.ranks.len().min(from.ranks.len()) {
            self.set_rank(key, from.rank(key, record), claim)?;
        }
        if let Some(shape) = from.shape(record) {
            self.set_shape(shape.clone(), claim)?;
        }
        if let Some(id) = from.id(record) {
            self.set_id(id, claim)?;
        }
        self.set_span(span, claim)?;
        let ends_group = from.group_numbers.get(record) != from.group_numbers.get(record + 1);
        match from.group(record) {
            Some(group) if ends_group => self.end_group(group.clone(), claim),
            _ => Ok(()),
        }
    }

    pub(super) fn move_record(&mut self, record: usize, span: Range<usize>) {
        self.spans[record] = span.start as u32..span.end as u32;
    }

    pub(super) fn replace_shape(&mut self, record: usize, shape: Option<Arc<Shape>>) {
        if let Some(own) = self.shapes.get_mut(record) {
            *own = shape;
        }
    }

    pub(super) fn shrink(&mut self, claim: &Claim) -> Result<(), Unkept> {
        claim.fit(&mut self.spans)?;
        for column in self.lows.iter_mut().chain(self.highs.iter_mut().flatten()) {
            column.shrink(claim)?;
        }
        self.ranks.iter_mut().try_for_each(|ranks| ranks.shrink(claim))?;
        claim.fit(&mut self.shapes)?;
        claim.fit(&mut self.ids)?;
        claim.fit(&mut self.group_numbers)?;
        claim.fit(&mut self.groups)
    }

    pub(super) fn len(&self) -> usize {
        self.spans.len()
    }

    pub(super) fn dimensions(&self) -> usize {
        self.lows.len()
    }

    pub(super) fn has_extents(&self) -> bool {
        !self.highs.is_empty()
    }

    pub(super) fn has_groups(&self) -> bool {
        !self.groups.is_empty()
    }

    #[inline]
    pub(super) fn span(&self, record: usize) -> Range<usize> {
        let span = &self.spans[record];
        span.start as usize..span.end as usize
    }

    #[inline]
    pub(super) fn low(&self, record: usize, axis: usize) -> Value {
        self.lows[axis].get(record)
    }

    #[inline]
    pub(super) fn ends(&self, record: usize, axis: usize) -> (Value, Value) {
        let lows = &self.lows[axis];
        let highs = self.highs.get(axis).and_then(Option::as_ref).unwrap_or(lows);
        (lows.get(record), highs.get(record))
    }

    #[inline]
    pub(super) fn rank(&self, key: usize, record: usize) -> Sortable {
        self.ranks[key].get(record, &self.lows)
    }

    pub(super) fn shape(&self, record: usize) -> Option<&Arc<Shape>> {
        self.shapes.get(record)?.as_ref()
    }

    pub(super) fn id(&self, record: usize) -> Option<u64> {
        self.ids.get(record).copied()
    }

    #[inline]
    pub(super) fn group(&self, record: usize) -> Option<&Group> {
        self.group_numbers.get(record).map(|&number| &self.groups[number as usize])
    }

    pub(super) fn memory(&self) -> usize {
        let lists = [
            list_bytes(&self.spans),
            list_bytes(&self.lows),
            list_bytes(&self.highs),
            list_bytes(&self.ranks),
            list_bytes(&self.shapes),
            list_bytes(&self.ids),
            list_bytes(&self.group_numbers),
            list_bytes(&self.groups),
        ];
        let columns = self.lows.iter().chain(self.highs.iter().flatten()).map(Column::memory);
        let ranks = self.ranks.iter().map(Ranks::memory);
        let groups =
            self.groups.iter().map(|group| Group::memory(&group.key, &group.head, &group.tail));
        let shapes = self.shapes.iter().flatten().map(|shape| shape.memory());
        columns.chain(shapes).chain(ranks).chain(groups).chain(lists).sum()
    }
}

impl Group {
    /// The memory of a group's three texts, with the allocator's rounding.
    pub(super) fn memory(key: &GroupKey, head: &str, tail: &str) -> usize {
        [key.texts.len(), head.len(), tail.len()].iter().map(|size| size.next_multiple_of(8)).sum()
    }
}

impl GroupKey {
    pub(super) fn new(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut joined = Vec::new();
        let mut count = 0;
        for text in texts {
            joined.extend_from_slice(text.as_ref().as_bytes());
            joined.push(END_OF_TEXT);
            count += 1;
        }
        Self { texts: joined.as_slice().into(), count }
    }

    /// Begins the digest of a record's id or position, which means nothing without its group.
    pub(super) fn digest(key: Option<&Self>) -> ShortDigest {
        ShortDigest::default()
            .optional(key, |digest, key| digest.number(key.count as u64).raw(&key.texts))
    }

    fn texts(&self) -> impl Iterator<Item = &[u8]> {
        self.texts.split(|&byte| byte == END_OF_TEXT).take(self.count)
    }
}

impl Ord for GroupKey {
    fn cmp(&self, other: &Self) -> Ordering {
        if self == other { Ordering::Equal } else { self.texts().cmp(other.texts()) }
    }
}

impl PartialOrd for GroupKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub(super) fn id_digest(group: Option<&GroupKey>, id: &str) -> u64 {
    GroupKey::digest(group).text(id.trim()).finish()
}
