//! A reply that is made from held data, and the writer that keeps track of its address holes.

use bytes::BytesMut;

use crate::{AddressHoles, Reply};

/// A reply that was made from held data.
#[derive(Clone, Debug)]
pub struct HeldReply {
    pub reply: Reply,
    /// Where its body may name the origin. It is `None` if only a search can tell, as for every
    /// service without `rewrite_addresses`.
    pub address_holes: Option<AddressHoles>,
}

/// A text, and where it came from if that has been searched for addresses.
#[derive(Clone, Copy)]
pub(super) struct Excerpt<'a> {
    pub(super) text: &'a [u8],
    /// The holes of the text that this is a part of, and the offset of the part.
    pub(super) source: Option<(&'a AddressHoles, usize)>,
}

impl<'a> Excerpt<'a> {
    pub(super) fn unsearched(text: &'a [u8]) -> Self {
        Self { text, source: None }
    }

    /// Adds its holes to those of a body that it is appended to.
    pub(super) fn append_holes_to(self, holes: &mut AddressHoles) {
        match self.source {
            Some((source, start)) => holes.append_part(source, start..start + self.text.len()),
            None => holes.append_text(self.text),
        }
    }
}

/// A body that is being put together.
pub(super) struct BodyWriter {
    pub(super) bytes: BytesMut,
    /// `None` if they are not wanted. Only then may `bytes` be written to directly.
    pub(super) address_holes: Option<AddressHoles>,
}

impl BodyWriter {
    #[inline]
    pub(super) fn write(&mut self, excerpt: Excerpt<'_>) {
        self.bytes.extend_from_slice(excerpt.text);
        if let Some(holes) = &mut self.address_holes {
            excerpt.append_holes_to(holes);
        }
    }
}
