//! What surrounds a reply's records, with holes where a value depends on the query.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::envelope::Envelope;
use super::held::{BodyWriter, Excerpt, HeldReply};
use super::holes::Hole;
use super::memory::list_bytes;
use super::packing::{Outer, Packing};
use super::{Records, Unkept};
use crate::addresses::OriginHosts;
use crate::{AddressHoles, Query, Reply};

/// A thread writes its next reply of such a size over its last one.
const REUSED_SIZES: Range<usize> = 4096..1 << 17;
/// What a header map takes for each header, beside its name and value.
const HEADER_BYTES: usize = 112;

thread_local!(static LAST_BODY: Cell<BytesMut> = Cell::default());

/// One real reply, ready to take other records.
#[derive(Debug)]
pub(super) struct Frame {
    headers: HeaderMap,
    head: Vec<Piece>,
    tail: Vec<Piece>,
    /// Where each piece may name the origin. It is empty unless they have been searched.
    address_holes: Box<[AddressHoles]>,
    /// With no records to leave out, the pieces are slices of the reply's body, not copies.
    shares_body: bool,
    /// What stands between two records.
    pub(super) separator: String,
    pub(super) envelope: Envelope,
    /// A digest of what records need in order to be read: namespace bindings, or a header line.
    pub(super) context: u64,
    /// It has a link that cannot be written for another query.
    pub(super) has_foreign_link: bool,
    /// Its reply had two records or more, so that `separator` is the origin's own.
    pub(super) has_own_separator: bool,
    pub(super) packing: Packing,
}

#[derive(Debug)]
enum Piece {
    Text(Bytes),
    Hole(Hole),
}

/// What a reply says about its records.
pub(super) struct Page<'a> {
    pub(super) query: &'a Query,
    pub(super) records: Selection<'a>,
    /// Unknown only while an origin's own reply is being checked.
    pub(super) matched: Option<usize>,
    /// How many records a full page has.
    pub(super) size: Option<usize>,
    /// How long ago the frame was written.
    pub(super) age: Duration,
}

/// The records that go into a reply, in order.
#[derive(Clone, Copy)]
pub(super) enum Selection<'a> {
    /// Each is a reply and the number of one of its records.
    Listed(&'a [(&'a Records, usize)]),
    AllOf(&'a Records),
}

impl<'a> Selection<'a> {
    pub(super) fn len(self) -> usize {
        match self {
            Self::Listed(list) => list.len(),
            Self::AllOf(records) => records.len(),
        }
    }

    pub(super) fn iter(self) -> impl Iterator<Item = (&'a Records, usize)> {
        (0..self.len()).map(move |at| match self {
            Self::Listed(list) => list[at],
            Self::AllOf(records) => (records, at),
        })
    }
}

impl Frame {
    /// `holes` are in the order of their places.
    pub(super) fn new(
        query: &Query,
        headers: HeaderMap,
        body: &Bytes,
        records: Range<usize>,
        holes: Vec<Hole>,
        envelope: Envelope,
    ) -> Self {
        let has_foreign_link = holes.iter().any(|hole| hole.is_foreign_link(query));
        let shares_body = records.is_empty();
        let text = |span: Range<usize>| {
            let text = if shares_body { body.slice(span) } else { body[span].to_vec().into() };
            Piece::Text(text)
        };
        let before = holes.partition_point(|hole| hole.span().start < records.start);
        let after = holes.len() - before;
        let mut holes = holes.into_iter();
        let mut pieces = |span: Range<usize>, hole_count: usize| {
            let mut pieces = Vec::with_capacity(2 * hole_count + 1);
            let mut done = span.start;
            for hole in holes.by_ref().take(hole_count) {
                pieces.push(text(done..hole.span().start));
                done = hole.span().end;
                pieces.push(Piece::Hole(hole));
            }
            pieces.push(text(done..span.end));
            pieces
        };
        Self {
            headers,
            head: pieces(0..records.start, before),
            tail: pieces(records.end..body.len(), after),
            address_holes: Box::default(),
            shares_body,
            separator: String::new(),
            envelope,
            context: 0,
            has_foreign_link,
            has_own_separator: false,
            packing: Packing::default(),
        }
    }

    pub(super) fn set_packing(&mut self, packing: Packing) {
        if let Some(outer) = packing.outer().map(Outer::frame) {
            self.envelope.add_outer(&outer.envelope);
            self.has_foreign_link |= outer.has_foreign_link;
        }
        self.packing = packing;
    }

    fn outer(&self) -> Option<&Self> {
        self.packing.outer().map(Outer::frame)
    }

    /// What [`Self::new`] allocates.
    pub(super) fn memory_needed(body: &Bytes, records: &Range<usize>, holes: usize) -> usize {
        let copied = if records.is_empty() { 0 } else { body.len() - records.len() };
        copied + (2 * holes + 2) * size_of::<Piece>()
    }

    pub(super) fn find_address_holes(
        &mut self,
        hosts: OriginHosts<'_>,
        reserve: &dyn Fn(usize) -> bool,
    ) {
        let count = self.head.len() + self.tail.len();
        if !reserve(count * size_of::<AddressHoles>()) {
            return;
        }
        let mut all = Vec::with_capacity(count);
        for piece in self.pieces() {
            let text = match piece {
                Piece::Text(text) => &text[..],
                Piece::Hole(_) => &[],
            };
            let Some(holes) = AddressHoles::find(text, hosts, reserve) else { return };
            all.push(holes);
        }
        self.address_holes = all.into();
    }

    /// Whether the replies that are made from it come with their address holes.
    pub(super) fn has_address_holes(&self) -> bool {
        !self.address_holes.is_empty()
    }

    pub(super) fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    pub(super) fn has_holes(&self) -> bool {
        self.head.len() + self.tail.len() > 2
            || self.packing.has_padding()
            || self.outer().is_some_and(Self::has_holes)
    }

    pub(super) fn shares_body(&self) -> bool {
        self.shares_body
    }

    fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.head.iter().chain(&self.tail)
    }

    /// All the memory that it keeps alive, with any body that it shares.
    pub(super) fn memory(&self) -> usize {
        let piece = |piece: &Piece| match piece {
            Piece::Text(text) => text.len(),
            Piece::Hole(hole) => hole.span().len() + hole.memory(),
        };
        let header = |(name, value): (&HeaderName, &HeaderValue)| name.as_str().len() + value.len();
        size_of::<Self>()
            + list_bytes(&self.head)
            + list_bytes(&self.tail)
            + self.pieces().map(piece).sum::<usize>()
            + HEADER_BYTES * self.headers.capacity().max(self.headers.len())
            + self.headers.iter().map(header).sum::<usize>()
            + size_of_val(&*self.address_holes)
            + self.address_holes.iter().map(AddressHoles::memory).sum::<usize>()
            + self.separator.capacity()
            + self.envelope.memory()
            + self.packing.memory()
    }

    /// Checks that filling the holes for the origin's own page gives what the origin wrote.
    pub(super) fn check(&self, page: &Page<'_>) -> Result<(), Unkept> {
        self.outer().map_or(Ok(()), |outer| outer.check(page))?;
        self.pieces().try_for_each(|piece| match piece {
            Piece::Text(_) => Ok(()),
            Piece::Hole(hole) => hole.check(page),
        })
    }

    /// The reply for `page`, whose records `write_records` puts in. Gives `None` if a hole cannot
    /// be filled.
    pub(super) fn fill(
        &self,
        page: &Page<'_>,
        record_bytes: usize,
        write_records: impl FnOnce(&mut BodyWriter),
    ) -> Option<HeldReply> {
        let mut held = self.fill_plain(page, record_bytes, write_records)?;
        if !self.packing.is_plain(page.query) {
            held.reply.body = self.packing.pack(page.query, &held.reply.body, Some(page))?;
            held.address_holes = None;
        }
        Some(held)
    }

    /// Like [`Self::fill`], but leaves the reply in its [plain form](super::packing).
    pub(super) fn fill_plain(
        &self,
        page: &Page<'_>,
        record_bytes: usize,
        write_records: impl FnOnce(&mut BodyWriter),
    ) -> Option<HeldReply> {
        let size = |piece: &Piece| match piece {
            Piece::Text(text) => text.len(),
            Piece::Hole(hole) => 2 * hole.span().len(),
        };
        let mut body = BodyWriter {
            bytes: buffer(record_bytes + self.pieces().map(size).sum::<usize>()),
            address_holes: self.has_address_holes().then(AddressHoles::default),
        };
        let mut searched = self.address_holes.iter();
        let mut write = |pieces: &[Piece], body: &mut BodyWriter| {
            for piece in pieces {
                let source = searched.next().map(|holes| (holes, 0));
                match piece {
                    Piece::Text(text) => body.write(Excerpt { text, source }),
                    Piece::Hole(hole) => {
                        body.write(Excerpt::unsearched(hole.write(page)?.as_bytes()))
                    }
                }
            }
            Some(())
        };
        write(&self.head, &mut body)?;
        write_records(&mut body);
        write(&self.tail, &mut body)?;
        let filled = body.bytes.split().freeze();
        if REUSED_SIZES.contains(&filled.len()) {
            LAST_BODY.set(body.bytes);
        }
        let reply = Reply { status: StatusCode::OK, headers: self.headers.clone(), body: filled };
        Some(HeldReply { reply, address_holes: body.address_holes })
    }
}

/// The last reply's memory, if that has been sent by now: it is still in the processor's cache.
fn buffer(size: usize) -> BytesMut {
    if !REUSED_SIZES.contains(&size) {
        return BytesMut::with_capacity(size);
    }
    let mut last = LAST_BODY.take();
    if last.try_reclaim(size) && last.capacity() <= 2 * size {
        last
    } else {
        BytesMut::with_capacity(size + size / 4)
    }
}
