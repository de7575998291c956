//! A reply's bytes, with the place, position and rank of each record in them.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use cellway_space::Value;
use http::{HeaderMap, StatusCode};

use super::Unkept;
use super::columns::Sortable;
use super::envelope::Envelope;
use super::frame::Frame;
use super::held::Excerpt;
use super::index::{Group, Index, id_digest};
use super::large::LargeRecord;
use super::layout::Order;
use super::memory::{Meter, Unlimited};
use crate::addresses::OriginHosts;
use crate::{AddressHoles, Query, Reply};

/// One reply, or the pages of one, in UTF-8, with its records in the origin's order.
#[derive(Debug)]
pub struct Records {
    /// What was asked.
    pub query: Query,
    pub(super) frame: Arc<Frame>,
    pub(super) body: Bytes,
    pub(super) index: Index,
    pub(super) facts: Facts,
    /// Where the body may name the origin, if it has been searched.
    pub(super) address_holes: Option<Box<AddressHoles>>,
    /// The records that are shared with other replies and not in the body, in order of number.
    pub(super) large: Vec<(usize, Arc<LargeRecord>)>,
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
    /// The same, where the definition allows that: it is whole, and its order is loose.
    pub(super) shuffled: bool,
    /// It is several pages, so it is no reply that the origin gave.
    pub(super) joined: bool,
    /// The records' texts were [rearranged](Records::rearranged), and the body is only those.
    pub(super) moved: bool,
    /// It has records, which `repeat_only` kept from being read.
    pub(super) undivided: bool,
}

impl Records {
    /// A reply in no format that can be read, which can only be repeated.
    pub(super) fn opaque(query: &Query, headers: HeaderMap, body: Bytes) -> Self {
        let frame = Frame::new(query, headers, &body, 0..0, Vec::new(), Envelope::default());
        let facts = Facts { last: true, ..Facts::default() };
        Self {
            query: query.clone(),
            frame: Arc::new(frame),
            body,
            index: Index::default(),
            facts,
            address_holes: None,
            large: Vec::new(),
        }
    }

    /// A reply that `repeat_only` keeps in one piece. It shows nothing about its region.
    pub(super) fn undivided(query: &Query, headers: HeaderMap, body: Bytes) -> Self {
        Self {
            facts: Facts { undivided: true, ..Facts::default() },
            ..Self::opaque(query, headers, body)
        }
    }

    /// Whether the definition keeps it in one piece, though other replies of its kind are divided.
    pub fn is_undivided(&self) -> bool {
        self.facts.undivided
    }

    /// Searches a reply that has just been divided, so that its answers need no search.
    pub(super) fn find_address_holes(
        &mut self,
        hosts: OriginHosts<'_>,
        reserve: &dyn Fn(usize) -> bool,
    ) {
        if AddressHoles::suit(self.frame.headers(), &self.body)
            && let Some(frame) = Arc::get_mut(&mut self.frame)
        {
            frame.find_address_holes(hosts, reserve);
            self.address_holes = AddressHoles::find(&self.body, hosts, reserve).map(Box::new);
        }
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Why it does not prove that these are all of its region's records, in their order.
    pub fn flaw(&self) -> Option<Unkept> {
        if self.facts.undivided {
            return Some(Unkept::repeat_only());
        }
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
        self.index.has_extents()
    }

    /// A record's position on one axis, or the low end of its extent.
    #[inline]
    pub fn low(&self, record: usize, axis: usize) -> Value {
        self.index.low(record, axis)
    }

    #[inline]
    pub fn ends(&self, record: usize, axis: usize) -> (Value, Value) {
        self.index.ends(record, axis)
    }

    /// A record's position, or the low corner of its extent.
    pub fn position(&self, record: usize) -> Vec<Value> {
        (0..self.index.dimensions()).map(|axis| self.low(record, axis)).collect()
    }

    pub(super) fn id(&self, record: usize) -> Option<u64> {
        self.index.id(record).or_else(|| {
            let key = self.query.operation.records.as_ref()?.id_rank()?;
            Some(self.index.rank(key, record).as_id())
        })
    }

    /// The records with this id; `None` if records have none that they can be found by.
    pub fn with_id(&self, id: &str) -> Option<Vec<usize>> {
        let layout = self.query.operation.records.as_ref()?;
        let wanted = if layout.id_rank().is_some() {
            Sortable::of_id(id).as_id()
        } else {
            id_digest(None, id)
        };
        (layout.id.is_some() && layout.group.is_none())
            .then(|| (0..self.len()).filter(|&record| self.id(record) == Some(wanted)).collect())
    }

    pub(super) fn group(&self, record: usize) -> Option<&Group> {
        self.index.group(record)
    }

    /// Compares two records by their groups, then by the definition's sort keys.
    pub(super) fn compare(&self, record: usize, other: &Self, other_record: usize) -> Ordering {
        let by_group = self
            .group(record)
            .map(|group| &group.key)
            .cmp(&other.group(other_record).map(|group| &group.key));
        by_group.then_with(|| {
            let keys = self.query.operation.records.iter().flat_map(|layout| &layout.keys);
            let mut orders = keys.enumerate().map(|(number, key)| {
                let own = self.index.rank(number, record);
                let order = own.cmp(&other.index.rank(number, other_record));
                if key.descending { order.reverse() } else { order }
            });
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        })
    }

    pub(super) fn is_sorted(&self) -> bool {
        (1..self.len()).all(|index| self.compare(index - 1, self, index).is_le())
    }

    #[inline]
    pub fn text(&self, record: usize) -> &[u8] {
        self.large_text(record).unwrap_or_else(|| self.run(record, record))
    }

    #[inline]
    fn large_text(&self, record: usize) -> Option<&[u8]> {
        let at = self.large.binary_search_by_key(&record, |(number, _)| *number).ok()?;
        Some(&self.large[at].1.text)
    }

    /// The text from one record to a later one, with all that lies between.
    #[inline]
    pub(super) fn run(&self, first: usize, last: usize) -> &[u8] {
        &self.body[self.index.span(first).start..self.index.span(last).end]
    }

    /// The same as [`Self::run`], with what is known of its addresses.
    pub(super) fn excerpt(&self, first: usize, last: usize) -> Excerpt<'_> {
        if let Some(text) = self.large_text(first) {
            return Excerpt::unsearched(text);
        }
        let source =
            self.address_holes.as_deref().map(|holes| (holes, self.index.span(first).start));
        Excerpt { text: self.run(first, last), source }
    }

    /// Appends a record to a new body, and its address holes to those of that body.
    fn copy_text(&self, record: usize, body: &mut Vec<u8>, holes: &mut Option<AddressHoles>) {
        let excerpt = self.excerpt(record, record);
        body.extend_from_slice(excerpt.text);
        if let Some(holes) = holes {
            excerpt.append_holes_to(holes);
        }
    }

    /// Whether `between` is all that stands between this record and the next.
    pub(super) fn is_followed_by(&self, record: usize, between: &[u8]) -> bool {
        self.body[self.index.span(record).end..self.index.span(record + 1).start] == *between
    }

    /// The same records, with their texts lying in memory in `order`, which has each of them once.
    /// `None` if the reply could not be made again from them.
    pub fn rearranged(&self, order: impl Iterator<Item = usize>) -> Option<Self> {
        self.can_be_moved().then(|| self.moved(order, Vec::new()))
    }

    pub(super) fn can_be_moved(&self) -> bool {
        let separator = self.frame.separator.as_bytes();
        let is_regular = || (1..self.len()).all(|next| self.is_followed_by(next - 1, separator));
        !self.facts.moved && !self.index.has_groups() && (self.facts.joined || is_regular())
    }

    /// Copies the records' texts into a new body in `order`, except for those in `large`.
    pub(super) fn moved(
        &self,
        order: impl Iterator<Item = usize>,
        large: Vec<(usize, Arc<LargeRecord>)>,
    ) -> Self {
        let left_out: usize = large.iter().map(|(_, it)| it.text.len()).sum();
        let mut body = Vec::with_capacity(self.record_bytes() - left_out);
        let mut index = self.index.clone();
        let mut address_holes = self.address_holes.as_ref().map(|_| AddressHoles::default());
        for record in order {
            let start = body.len();
            match large.binary_search_by_key(&record, |(number, _)| *number) {
                Ok(at) => index.replace_shape(record, large[at].1.shape.clone()),
                Err(_) => self.copy_text(record, &mut body, &mut address_holes),
            }
            index.move_record(record, start..body.len());
        }
        Self {
            query: self.query.clone(),
            frame: self.frame.clone(),
            body: body.into(),
            index,
            facts: Facts { moved: true, ..self.facts },
            address_holes: address_holes.map(Box::new),
            large,
        }
    }

    /// Has the processor fetch the rearranged texts from one record to another. It does that much
    /// faster in the order in which they lie than in the order in which they are wanted.
    pub fn fetch_ahead(&self, first: usize, last: usize) {
        if self.facts.moved && self.large.is_empty() {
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
        (0..self.len()).map(|record| self.text(record).len()).sum()
    }

    /// The size of the reply's text.
    pub fn reply_bytes(&self) -> usize {
        self.body.len() + self.large.iter().map(|(_, it)| it.text.len()).sum::<usize>()
    }

    /// The memory that it keeps alive, with spare capacity, apart from its query and any
    /// [large records](super::LargeRecords) that it shares.
    pub fn memory(&self) -> usize {
        let is_in_frame = self.frame.shares_body() && self.is_verbatim();
        let body = if is_in_frame { 0 } else { self.body.len() };
        let holes =
            self.address_holes.as_deref().map_or(0, |holes| size_of_val(holes) + holes.memory());
        let shared = self.large.iter().filter_map(|(_, it)| it.shape.as_ref());
        let index = self.index.memory() - shared.map(|shape| shape.memory()).sum::<usize>();
        body + self.frame.memory() + index + holes + size_of_val(&self.large[..])
    }

    /// Roughly the size of all the records in its region, on this page or not.
    pub fn region_bytes(&self) -> usize {
        let all = match self.len().checked_sub(1) {
            Some(last) if self.is_verbatim() => self.run(0, last).len(),
            Some(_) => self.reply_bytes(),
            None => 0,
        };
        (all / self.len().max(1)).saturating_mul(self.total())
    }

    /// The reply as it was, unless it is several pages or was rearranged.
    pub fn whole(&self) -> Reply {
        let packing = &self.frame.packing;
        let is_plain = packing.is_plain(&self.query) || !self.is_verbatim();
        let packed = if is_plain { None } else { packing.pack(&self.query, &self.body, None) };
        let body = packed.unwrap_or_else(|| self.body.clone());
        Reply { status: StatusCode::OK, headers: self.frame.headers().clone(), body }
    }

    /// Makes one of consecutive pages, if they show no sign that the data changed between them.
    pub fn join(pages: &[Arc<Self>]) -> Result<Arc<Self>, Unkept> {
        let (Some(first), Some(last)) = (pages.first(), pages.last()) else {
            return Err(Unkept::Incomplete);
        };
        if pages.len() == 1 {
            return first.flaw().map_or_else(|| Ok(first.clone()), Err);
        }
        let count = pages.iter().map(|page| page.len()).sum();
        let is_steady = first
            .query
            .operation
            .records
            .as_ref()
            .is_some_and(|layout| layout.order == Order::Sorted)
            && pages.iter().all(|page| page.facts.total.is_none_or(|total| total == count))
            && pages
                .iter()
                .all(|page| page.is_empty() || page.frame.context == first.frame.context);
        let has_ended = last.facts.last || last.is_empty();
        if !is_steady || !has_ended || distinct_ids(pages, count) != count {
            return Err(Unkept::Incomplete);
        }
        let joined = first.with_records_of(pages, count)?;
        if joined.is_sorted() { Ok(Arc::new(joined)) } else { Err(Unkept::Incomplete) }
    }

    /// This reply's query and frame, with the `count` records that `pages` have.
    fn with_records_of(&self, pages: &[Arc<Self>], count: usize) -> Result<Self, Unkept> {
        let mut body = Vec::with_capacity(pages.iter().map(|page| page.record_bytes()).sum());
        let mut index = Index::new(self.index.dimensions(), self.query.operation.records.as_ref());
        let meter = Meter::new(&Unlimited);
        let claim = meter.empty_claim();
        let mut address_holes = self.address_holes.as_ref().map(|_| AddressHoles::default());
        for page in pages {
            for record in 0..page.len() {
                let start = body.len();
                page.copy_text(record, &mut body, &mut address_holes);
                claim.expect_length(count);
                index.copy(&page.index, record, start..body.len(), &claim)?;
            }
        }
        index.shrink(&claim)?;
        Ok(Self {
            query: self.query.clone(),
            frame: self.frame.clone(),
            body: body.into(),
            index,
            facts: Facts { total: Some(count), last: true, joined: true, ..Facts::default() },
            address_holes: address_holes.map(Box::new),
            large: Vec::new(),
        })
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
        let alike = self.frame.envelope.agrees(&other.frame.envelope, self.volatile())
            && self.facts.total == other.facts.total
            && (!is_opaque || self.body == other.body);
        (!alike).then(|| "the envelope differs".to_owned())
    }
}

/// How many different ids the `count` records of `pages` have.
fn distinct_ids(pages: &[Arc<Records>], count: usize) -> usize {
    let mut ids = Vec::with_capacity(count);
    for page in pages {
        ids.extend((0..page.len()).filter_map(|record| page.id(record)));
    }
    ids.sort_unstable();
    ids.dedup();
    ids.len()
}
