//! Learns how the origin wraps one variant's records, and wraps held records the same way.
//!
//! Origins write an empty reply, a full page and a later page each in its own way. None of these
//! is ever made up: each kind of page is answered only in a frame that the origin has used for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use cellway_space::Region;
use foldhash::{HashMap, HashMapExt};

use super::columns::Sortable;
use super::frame::{Frame, Page, Selection};
use super::held::{Excerpt, HeldReply};
use super::layout::{Layout, Order};
use super::{Records, Unkept};
use crate::{Query, Reply};

const MOST_FORMS: usize = 64;
const LARGEST_FRAME: usize = 64 << 10;

/// Times are durations since a start of the caller's choosing.
#[derive(Clone, Debug, Default)]
pub struct Forms {
    /// The most records in a page that was full.
    fullest_page: usize,
    known: BTreeMap<Kind, Form>,
    /// For requests without a limit, and with one.
    sizes: [PageSizes; 2],
    /// Until when nothing but exact repeats may be answered.
    doubted_until: Duration,
    /// Someone who has seen more replies vouches for every frame.
    pub vouched: bool,
}

/// Why held records cannot be made into a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswerable {
    /// The envelope has values that may depend on the query.
    EnvelopeVaries,
    /// There are no records in the region, and no empty reply has been seen.
    EmptyReplyUnseen,
    /// The origin has not been seen to give a page of this kind or size.
    PageUnseen,
    /// Records of several replies cannot be put in the origin's order.
    CannotMerge,
    /// A record lies on an edge of the region, or its extent crosses one.
    OnTheEdge,
}

/// A kind of page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    empty: bool,
    /// 0 for the first page, 1 if the page before is the first, and otherwise 2.
    place: u8,
    full: bool,
    more: bool,
    limited: bool,
    spelling: u64,
}

#[derive(Clone, Debug)]
struct Form {
    frame: Arc<Frame>,
    written: Duration,
    region: Region,
    count: usize,
    /// It is bare or declared constant, or came unchanged around other records for another region.
    constant: bool,
    /// Two replies of this kind differed; the doubt lasts as long as either could.
    doubted_until: Duration,
    /// How many volatile values were known then. One that is found later may explain the doubt.
    volatile_known: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct PageSizes {
    longest: usize,
    /// The length at which the origin cut a page short of what was asked.
    cap: Option<usize>,
    highest_limit: usize,
}

impl Unanswerable {
    /// Its name in `Cache-Status` and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::EnvelopeVaries => "envelope-varies",
            Self::EmptyReplyUnseen => "empty-reply-unseen",
            Self::PageUnseen => "page-unseen",
            Self::CannotMerge => "cannot-merge",
            Self::OnTheEdge => "on-the-edge",
        }
    }
}

impl Forms {
    /// Learns from a reply that came at `now` and lasts until `expires`.
    pub fn learn(
        &mut self,
        records: &Records,
        now: Duration,
        expires: Duration,
    ) -> Result<(), Unkept> {
        let query = &records.query;
        let facts = records.facts;
        let count = records.len();
        if facts.full {
            self.fullest_page = self.fullest_page.max(count);
        }
        // With a loose order, a page in another order is a matter for the evidence on pages.
        if facts.disordered && !query.has_loose_order() {
            self.doubted_until = self.doubted_until.max(expires);
        }
        if facts.joined
            || facts.disordered
            || records.is_empty() && (query.page.offset > 0 || !facts.last)
        {
            return Ok(());
        }
        let sizes = &mut self.sizes[usize::from(query.page.limit.is_some())];
        sizes.longest = sizes.longest.max(count);
        sizes.highest_limit = sizes.highest_limit.max(query.page.limit.unwrap_or(0));
        sizes.cap = if facts.full && query.page.limit.is_none_or(|limit| count < limit) {
            Some(count)
        } else {
            sizes.cap.filter(|&cap| count <= cap)
        };

        let size = self.page_size(query);
        let frame = &records.frame;
        if !frame.has_foreign_link {
            frame.check(&Page {
                query,
                records: Selection::AllOf(records),
                matched: facts.total,
                size,
                age: Duration::ZERO,
            })?;
        }
        if !query.operation.has_records()
            || frame.has_foreign_link
            || frame.memory() > LARGEST_FRAME
        {
            return Ok(());
        }
        self.check_emptiness(records, expires)?;

        let kind = Kind::of(query, count, size, facts.more);
        let mut form = Form {
            frame: frame.clone(),
            written: now,
            region: query.region.clone(),
            count,
            constant: self.vouched || records.has_bare_envelope(),
            doubted_until: Duration::ZERO,
            volatile_known: records.volatile().count(),
        };
        if let Some(old) = self.known.remove(&kind) {
            let differs = |axis: usize| {
                let then = &old.region.intervals()[axis];
                let now = &query.region.intervals()[axis];
                then.start != now.start && then.end != now.end
            };
            // All empty or full pages have as many records as each other.
            let is_proof =
                (old.count != count || kind.empty || kind.full) && query.ranges.iter().all(differs);
            let agrees = old.frame.envelope.agrees(&frame.envelope, records.volatile());
            form.constant |= agrees && (old.constant || is_proof);
            form.doubted_until = match agrees {
                true if form.volatile_known > old.volatile_known => Duration::ZERO,
                true => old.doubted_until,
                false => old.doubted_until.max(expires),
            };
            // Inside a string, the white space between records is a part of the value.
            let shows_less = old.frame.has_own_separator && !frame.has_own_separator;
            if agrees
                && shows_less
                && frame.packing.outer().is_some()
                && old.frame.context == frame.context
            {
                form.frame = old.frame;
                form.written = old.written;
            }
            if agrees && !form.constant {
                (form.region, form.count) = (old.region, old.count);
            }
        } else if self.known.len() >= MOST_FORMS {
            self.known.pop_last();
        }
        self.known.insert(kind, form);
        Ok(())
    }

    /// A reply in which no record was found may be an error in disguise, or the definition may
    /// look for records in the wrong place. So it must resemble a reply with records.
    fn check_emptiness(&mut self, records: &Records, expires: Duration) -> Result<(), Unkept> {
        let envelope = &records.frame.envelope;
        if self.vouched || records.query.operation.envelope.constant {
            return Ok(());
        } else if !records.is_empty() {
            let had_records = self.known.keys().any(|kind| !kind.empty);
            let is_false = |kind: &Kind, form: &mut Form| {
                kind.empty
                    && !had_records
                    && !form.frame.envelope.is_emptied(envelope, records.volatile())
            };
            if self.known.extract_if(.., is_false).count() > 0 {
                self.doubted_until = self.doubted_until.max(expires);
            }
            return Ok(());
        }
        let mut full = self.known.iter().filter(|(kind, _)| !kind.empty).peekable();
        let is_plain = full.peek().is_none() && envelope.is_bare()
            || full.any(|(_, form)| envelope.is_emptied(&form.frame.envelope, records.volatile()));
        if is_plain { Ok(()) } else { Err(Unkept::NotPlainlyEmpty) }
    }

    /// Whether some frame may be put around another query's records.
    pub fn are_reusable(&self, query: &Query, now: Duration) -> bool {
        let is_declared = self.vouched || query.operation.envelope.constant;
        let has_form = self
            .known
            .iter()
            .any(|(kind, form)| !kind.empty && form.constant && now >= form.doubted_until);
        now >= self.doubted_until && (is_declared || has_form)
    }

    /// Whether replies have shown that none of them can answer for a part of its region just now.
    pub fn are_doubted(&self, now: Duration) -> bool {
        let mut full = self.known.iter().filter(|(kind, _)| !kind.empty).peekable();
        now < self.doubted_until
            || full.peek().is_some() && full.all(|(_, form)| now < form.doubted_until)
    }

    /// Whether the origin has been seen to cut pages short for requests like this.
    pub fn is_paged(&self, query: &Query) -> bool {
        self.page_size(query).is_some() || query.page.offset > 0
    }

    /// Whether its answer is likely to be one page of several. Many clients send a limit that is
    /// far above what any of their requests finds.
    pub fn is_likely_paged(&self, query: &Query) -> bool {
        query.page.offset > 0 || self.page_size(query).is_some_and(|size| size <= self.fullest_page)
    }

    /// The origin's reply for a region with no records, if it has been seen. It has holes unless
    /// the query [is plain](Query::is_plain).
    pub fn empty_reply(&self, query: &Query) -> Option<Reply> {
        self.wrap(query, &[], Duration::ZERO).ok().map(|held| held.reply)
    }

    /// The reply to `query`, from all held records that touch its outer region.
    pub fn answer(
        &self,
        query: &Query,
        found: Vec<(&Records, usize)>,
        now: Duration,
    ) -> Result<Reply, Unanswerable> {
        self.answer_counting(query, found, now).map(|(reply, _)| reply)
    }

    /// Like [`Self::answer`], with the number of records in the region, on whatever page.
    pub fn answer_counting(
        &self,
        query: &Query,
        found: Vec<(&Records, usize)>,
        now: Duration,
    ) -> Result<(Reply, usize), Unanswerable> {
        self.answer_with_holes(query, found, now).map(|(held, count)| (held.reply, count))
    }

    /// Like [`Self::answer_counting`], with the places at which the reply may name the origin.
    pub fn answer_with_holes(
        &self,
        query: &Query,
        mut found: Vec<(&Records, usize)>,
        now: Duration,
    ) -> Result<(HeldReply, usize), Unanswerable> {
        let has_extents =
            query.operation.records.as_ref().is_some_and(|layout| layout.extent.is_some());
        let mut is_sure = true;
        // A point that touches the region is in it.
        if has_extents || query.fringe.is_some() {
            found.retain(|(records, record)| {
                let answers = records.answers(*record, query);
                is_sure &= answers.is_some();
                answers == Some(true)
            });
        }
        if !is_sure {
            return Err(Unanswerable::OnTheEdge);
        }
        if !merge_by_number(query, &mut found) {
            found.sort_unstable_by_key(|&(records, record)| (std::ptr::from_ref(records), record));
            found.dedup_by_key(|&mut (records, record)| (std::ptr::from_ref(records), record));
            if ends_differ(&found) {
                merge(query, &mut found)?;
            } else if found.first().is_some_and(|(records, _)| records.facts.shuffled) {
                found.sort_by(|a, b| a.0.compare(a.1, b.0, b.1));
            }
        }
        Ok((self.wrap(query, &found, now)?, found.len()))
    }

    fn wrap(
        &self,
        query: &Query,
        found: &[(&Records, usize)],
        now: Duration,
    ) -> Result<HeldReply, Unanswerable> {
        let size = self.page_size(query);
        let rest = found.get(query.page.offset..).unwrap_or_default();
        let records = &rest[..rest.len().min(size.unwrap_or(usize::MAX))];
        let paging = query.operation.paging.as_ref();
        let sizes = self.sizes[usize::from(query.page.limit.is_some())];
        // An origin may have a cap, or refuse a limit, beyond what it has been seen to do.
        let is_seen =
            records.len() <= sizes.longest && query.page.limit.unwrap_or(0) <= sizes.highest_limit;
        if paging.is_some() && !is_seen
            || paging.is_none() && query.cap.is_some_and(|cap| found.len() >= cap)
        {
            return Err(Unanswerable::PageUnseen);
        }
        // The origin's next page, for a client that goes on, would be cut from another order.
        if records.len() < found.len() && query.has_any_order() {
            return Err(Unanswerable::PageUnseen);
        }
        let more = paging.is_some_and(|paging| paging.more.is_some()) && records.len() < rest.len();
        let form = self.known.get(&Kind::of(query, records.len(), size, more));
        let form = form.ok_or(if found.is_empty() {
            Unanswerable::EmptyReplyUnseen
        } else {
            Unanswerable::PageUnseen
        })?;
        // An empty reply has been held against one with records already.
        if !form.constant && !records.is_empty() || now < form.doubted_until {
            return Err(Unanswerable::EnvelopeVaries);
        }
        if records.iter().any(|(source, _)| source.frame.context != form.frame.context) {
            return Err(Unanswerable::CannotMerge);
        }
        let page = Page {
            query,
            records: Selection::Listed(records),
            matched: Some(found.len()),
            size,
            age: now.saturating_sub(form.written),
        };
        render(&form.frame, &page, records).ok_or(Unanswerable::EnvelopeVaries)
    }

    /// Whether the answer to `query` is one page of several, if its region has `count` records.
    pub fn is_one_page(&self, query: &Query, count: usize) -> bool {
        query.page.offset > 0 || self.page_size(query).is_some_and(|size| size < count)
    }

    /// Whether no reply made from these has a value that changes each time.
    pub fn are_fixed(&self) -> bool {
        self.known.values().all(|form| !form.frame.has_holes())
    }

    fn page_size(&self, query: &Query) -> Option<usize> {
        let cap = self.sizes[usize::from(query.page.limit.is_some())].cap;
        query
            .operation
            .paging
            .as_ref()
            .and([query.page.limit, cap, query.cap].into_iter().flatten().min())
    }
}

impl Kind {
    fn of(query: &Query, count: usize, size: Option<usize>, more: bool) -> Self {
        let offset = query.page.offset;
        let place = u8::from(offset > 0) + u8::from(size.is_some_and(|size| offset > size));
        Self {
            empty: count == 0,
            place,
            full: Some(count) == size,
            more,
            limited: query.page.limit.is_some(),
            spelling: query.spelling,
        }
    }
}

impl Records {
    /// This reply again, if `query` asks for just the same. It needs no trust in the envelope.
    pub fn repeat(&self, query: &Query, age: Duration) -> Option<Reply> {
        self.repeat_with_holes(query, age).map(|held| held.reply)
    }

    /// Like [`Self::repeat`], with the places at which the reply may name the origin.
    pub fn repeat_with_holes(&self, query: &Query, age: Duration) -> Option<HeldReply> {
        let asked = &self.query;
        if self.facts.joined
            || (&asked.region, asked.page, asked.spelling, asked.notation)
                != (&query.region, query.page, query.spelling, query.notation)
            || asked.ends_digest() != query.ends_digest()
        {
            return None;
        } else if !self.frame.has_holes() && self.is_verbatim() {
            let holes =
                self.address_holes.as_deref().filter(|_| self.frame.packing.is_plain(query));
            return Some(HeldReply { reply: self.whole(), address_holes: holes.cloned() });
        }
        let records = Selection::AllOf(self);
        let page = Page { query, records, matched: self.facts.total, size: query.page.limit, age };
        if self.is_verbatim() && !self.is_empty() && !self.index.has_groups() {
            let all = self.excerpt(0, self.len() - 1);
            return self.frame.fill(&page, all.text.len(), |body| body.write(all));
        }
        render(&self.frame, &page, &records.iter().collect::<Vec<_>>())
    }
}

/// Puts `records`, which are those of `page`, into `frame`.
fn render(frame: &Frame, page: &Page<'_>, records: &[(&Records, usize)]) -> Option<HeldReply> {
    let separator = frame.separator.as_bytes();
    // Neighbours in the origin's reply are copied as one, with what it put between them.
    let are_neighbours = |a: &(&Records, usize), b: &(&Records, usize)| {
        std::ptr::eq(a.0, b.0) && a.0.is_verbatim() && a.1 + 1 == b.1
    };
    let is_grouped =
        records.first().is_some_and(|(source, record)| source.group(*record).is_some());
    let groups = records.chunk_by(|a, b| !is_grouped || a.0.group(a.1) == b.0.group(b.1));
    // Reading ahead in a loop that waits for nothing lets the cache misses overlap.
    let texts: Vec<_> = records.iter().map(|(source, record)| source.text(*record)).collect();
    let ahead = |text: &&[u8]| {
        [0, 1, 2, 3]
            .map(|third| {
                text.get(text.len().saturating_sub(1) * third / 3)
                    .map_or(0, |&byte| u32::from(byte))
            })
            .iter()
            .sum::<u32>()
    };
    if !records.first().is_some_and(|(source, _)| source.facts.moved) {
        std::hint::black_box(texts.iter().map(ahead).fold(0, u32::wrapping_add));
    }
    // Usually there are no groups, and only the separator stands between neighbours.
    if !is_grouped
        && !frame.has_address_holes()
        && !records
            .array_windows()
            .any(|[a, b]| are_neighbours(a, b) && !a.0.is_followed_by(a.1, separator))
    {
        let size = texts.iter().map(|text| text.len() + separator.len()).sum();
        return frame.fill(page, size, |writer| {
            let body = &mut writer.bytes;
            for (at, text) in texts.iter().enumerate() {
                match separator {
                    _ if at == 0 => {}
                    &[byte] => body.put_u8(byte),
                    _ => body.extend_from_slice(separator),
                }
                body.extend_from_slice(text);
            }
        });
    }
    let separator = Excerpt::unsearched(separator);
    let mut parts = Vec::with_capacity(2 * texts.len());
    for records in groups {
        let group = records[0].0.group(records[0].1);
        parts.extend(group.map(|group| Excerpt::unsearched(group.head.as_bytes())));
        for run in records.chunk_by(are_neighbours) {
            parts.extend([run[0].0.excerpt(run[0].1, run[run.len() - 1].1), separator]);
        }
        parts.pop();
        parts.extend(group.map(|group| Excerpt::unsearched(group.tail.as_bytes())));
        parts.push(separator);
    }
    parts.pop();
    frame.fill(page, parts.iter().map(|part| part.text.len()).sum(), |body| {
        parts.iter().for_each(|&part| body.write(part))
    })
}

/// Whether the first and the last record come from different replies.
fn ends_differ(found: &[(&Records, usize)]) -> bool {
    found.first().zip(found.last()).is_some_and(|(first, last)| !std::ptr::eq(first.0, last.0))
}

/// The usual case of [`merge`], which is much quicker: ids that are whole numbers, each met once.
fn merge_by_number(query: &Query, found: &mut Vec<(&Records, usize)>) -> bool {
    let is_by_id = |layout: &Layout| {
        layout.order != Order::Unknown && layout.id_rank() == Some(0) && !layout.keys[0].descending
    };
    if !ends_differ(found) || !query.operation.records.as_ref().is_some_and(is_by_id) {
        return false;
    }
    let mut ranked = Vec::with_capacity(found.len());
    let mut common = None;
    for (at, (records, record)) in found.iter().enumerate() {
        match records.index.rank(0, *record) {
            Sortable::Counted(prefix, number) if *common.get_or_insert(prefix) == prefix => {
                ranked.push((number, at))
            }
            _ => return false,
        }
    }
    ranked.sort_by_key(|&(number, _)| number);
    let are_distinct = ranked.array_windows().all(|[a, b]| a.0 != b.0);
    if are_distinct {
        *found = ranked.iter().map(|&(_, at)| found[at]).collect();
    }
    are_distinct
}

/// Puts records from several replies in the origin's order, if that is beyond doubt.
fn merge(query: &Query, found: &mut Vec<(&Records, usize)>) -> Result<(), Unanswerable> {
    let order = query.operation.records.as_ref().map_or(Order::Unknown, |layout| layout.order);
    // A record with an extent is in each reply that it touches. One that differs has changed
    // between them.
    let mut seen = HashMap::with_capacity(found.len());
    let mut is_sound = order != Order::Unknown;
    found.retain(|&(records, record)| {
        if query.has_buckets() {
            return true;
        }
        let twin = records.id(record).map(|id| seen.insert(id, records.text(record)));
        is_sound &= twin.is_some_and(|twin| {
            twin.is_none_or(|text| records.has_extents() && text == records.text(record))
        });
        twin == Some(None)
    });
    let compare = |a: &(&Records, usize), b: &(&Records, usize)| a.0.compare(a.1, b.0, b.1);
    found.sort_by(compare);
    // Only the origin knows how it breaks a tie between two replies, or what a changed group is
    // now.
    let is_doubtful = |[a, b]: &[(&Records, usize); 2]| {
        let is_torn =
            a.0.group(a.1).zip(b.0.group(b.1)).is_some_and(|(a, b)| a.key == b.key && a != b);
        !std::ptr::eq(a.0, b.0) && (is_torn || order == Order::Sorted && compare(a, b).is_eq())
    };
    if is_sound && !found.array_windows().any(is_doubtful) {
        Ok(())
    } else {
        Err(Unanswerable::CannotMerge)
    }
}
