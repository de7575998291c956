//! Notes where a text names the origin, so that nothing copied from it is searched again.

use std::ops::Range;

use bytes::Bytes;
use http::HeaderMap;

use super::OriginHosts;
use super::outline::{Kind, Outline};
use super::text::possible_addresses;
use super::utf16::Utf16;
use crate::headers::MediaType;

/// The places in one body at which a client's address may have to be filled in.
///
/// Every address of the origin's starts at a hole, and so does the namespace that marks signed XML.
/// Whether a hole is filled depends on its surroundings and on the router's routes, so
/// [`Addresses::fill_holes`](super::Addresses::fill_holes) decides that for each answer.
#[derive(Clone, Debug, Default)]
pub struct AddressHoles {
    /// In rising order.
    starts: Vec<u32>,
    /// The length of the body.
    length: usize,
}

impl AddressHoles {
    /// Whether the body is sure to need no rewriting.
    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    /// The bytes that it has allocated.
    pub fn memory(&self) -> usize {
        self.starts.capacity() * size_of::<u32>()
    }

    /// Whether holes can stand for a search of this body. In UTF-16 they cannot, nor in a WSDL,
    /// whose addresses are known by their elements and not by their hosts.
    pub(crate) fn suit(headers: &HeaderMap, body: &Bytes) -> bool {
        let opening = body.slice(..body.len().min(16));
        let mut utf16 = Utf16::new(MediaType::of(headers).charset.as_deref());
        utf16.decode(opening.clone()) == opening
            && !matches!(Outline::default().read(&mut &body[..], false), Some(Kind::Wsdl(_)))
    }

    /// Searches `text`, whatever may follow it. Gives `None` if `reserve` refuses the memory.
    pub(crate) fn find(
        text: &[u8],
        hosts: OriginHosts<'_>,
        reserve: &dyn Fn(usize) -> bool,
    ) -> Option<Self> {
        let mut starts = Vec::new();
        for start in possible_addresses(text, Some(hosts)) {
            if starts.len() == starts.capacity() {
                let more = starts.len().max(4);
                // The old list and the new one are both in memory for a moment.
                reserve(2 * more * size_of::<u32>()).then(|| starts.reserve_exact(more))?;
            }
            starts.push(start as u32);
        }
        starts.shrink_to_fit();
        Some(Self { starts, length: text.len() })
    }

    /// Extends the body by a short text that has not been searched. Any URL in it is a hole.
    pub(crate) fn append_text(&mut self, text: &[u8]) {
        let starts = possible_addresses(text, None);
        self.starts.extend(starts.map(|start| (self.length + start) as u32));
        self.length += text.len();
    }

    /// Extends the body by the bytes at `span` of the one that `source` describes.
    pub(crate) fn append_part(&mut self, source: &Self, span: Range<usize>) {
        let first = source.starts.partition_point(|&start| (start as usize) < span.start);
        let inside = source.starts_from(first).take_while(|&start| start < span.end);
        self.starts.extend(inside.map(|start| (self.length + start - span.start) as u32));
        self.length += span.len();
    }

    /// The offsets of the holes, leaving out those before the one numbered `first`.
    pub(super) fn starts_from(&self, first: usize) -> impl Iterator<Item = usize> {
        self.starts[first..].iter().map(|&start| start as usize)
    }

    /// Whether these can be the holes of `body`.
    pub(super) fn fit(&self, body: &[u8]) -> bool {
        self.length == body.len() && u32::try_from(self.length).is_ok()
    }
}
