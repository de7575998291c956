//! Replaces the addresses that the scanners find, and passes on all that can no longer change.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::outline::{Kind, Outline};
use super::text::TextScanner;
use super::wsdl::WsdlScanner;
use super::{AddressHoles, Addresses};

/// New text for some bytes of a body.
pub(super) struct Edit {
    pub(super) range: Range<usize>,
    pub(super) text: Arc<str>,
}

/// Edits one body, whose charset extends ASCII. A piece with no edit is passed on without a copy.
#[derive(Default)]
pub(super) struct Editor {
    stage: Stage,
    scanner: TextScanner,
    is_xml: bool,
    is_signed: bool,
    /// Where the head ends, once that is known.
    head_end: Option<usize>,
    /// Edits that have not been made yet, in order.
    edits: Vec<Edit>,
    has_edited: bool,
    /// How many bytes of the body have been passed on, and those that have come since.
    sent: usize,
    held: BytesMut,
}

enum Stage {
    /// Edits wait, as the document may turn out to be signed, or of a kind that needs none.
    Head(Outline),
    Text,
    Wsdl(Box<WsdlScanner>),
    /// The rest passes as it is.
    Done,
}

impl Default for Stage {
    fn default() -> Self {
        Self::Head(Outline::default())
    }
}

impl Editor {
    /// For text that is no document, even if it starts with `<`.
    pub(super) fn for_plain_text() -> Self {
        Self { stage: Stage::Text, head_end: Some(0), ..Self::default() }
    }

    /// Spares the search of a body that will come in one piece.
    pub(super) fn look_only_at(&mut self, holes: AddressHoles) {
        self.scanner = TextScanner::for_holes(holes);
    }

    pub(super) fn push(&mut self, piece: Bytes, addresses: &Addresses<'_>) -> Bytes {
        let settled = self.scan(&piece, false, addresses);
        self.send(piece, settled)
    }

    pub(super) fn finish(&mut self, last: Bytes, addresses: &Addresses<'_>) -> Bytes {
        self.scan(&last, true, addresses);
        self.send(last, None)
    }

    pub(super) fn has_edited(&self) -> bool {
        self.has_edited
    }

    /// Whether a signature has ended the editing.
    pub(super) fn is_signed(&self) -> bool {
        self.is_signed
    }

    /// Whether nothing that follows will be edited.
    pub(super) fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done)
    }

    /// Notes the edits that `piece` calls for. Gives the offset from which the body must be held.
    fn scan(&mut self, piece: &[u8], is_last: bool, addresses: &Addresses<'_>) -> Option<usize> {
        let after_head = self.read_head(piece, is_last, addresses.everywhere);
        let settled = match &mut self.stage {
            Stage::Done => None,
            Stage::Wsdl(scanner) => {
                self.edits.extend(scanner.scan(after_head, is_last, addresses));
                scanner.settled()
            }
            Stage::Head(_) | Stage::Text => self.scan_text(piece, is_last, addresses),
        };
        if settled.is_none() && !matches!(self.stage, Stage::Head(_)) {
            self.stage = Stage::Done;
        }
        settled
    }

    /// Moves to the next stage if the head ends in `piece`. Gives what follows the head.
    fn read_head<'p>(&mut self, piece: &'p [u8], is_last: bool, everywhere: bool) -> &'p [u8] {
        let Stage::Head(outline) = &mut self.stage else { return piece };
        let mut rest = piece;
        let kind = outline.read(&mut rest, everywhere);
        self.is_xml = outline.is_xml();
        let Some(kind) = kind.or(is_last.then_some(Kind::Other)) else { return rest };
        self.head_end = Some(self.sent + self.held.len() + piece.len() - rest.len());
        self.stage = match kind {
            Kind::Wsdl(scanner) => Stage::Wsdl(scanner),
            Kind::Other if !everywhere => Stage::Done,
            Kind::Capabilities | Kind::Other => Stage::Text,
        };
        if !matches!(self.stage, Stage::Text) {
            self.edits.clear();
        }
        rest
    }

    fn scan_text(
        &mut self,
        piece: &[u8],
        is_last: bool,
        addresses: &Addresses<'_>,
    ) -> Option<usize> {
        let found = self.scanner.scan(piece, self.is_xml, is_last, addresses.hosts());
        let routed = found.into_iter().filter(|address| addresses.is_rewritable(address.route()));
        let mut replacement = None;
        for address in routed {
            let text =
                replacement.get_or_insert_with(|| address.replacement(addresses.public).into());
            self.edits.push(Edit { range: address.base(), text: Arc::clone(text) });
        }

        let is_in_head = |offset| self.head_end.is_none_or(|end| offset < end);
        if let Some(signature) = self.scanner.signature() {
            if is_in_head(signature) {
                self.edits.clear();
            }
            // The root's tag may yet show a WSDL, which names that namespace without being signed.
            self.is_signed = matches!(self.stage, Stage::Text);
            return None;
        }
        let settled = self.scanner.settled()?;
        let waiting = self.edits.first().filter(|_| is_in_head(settled));
        Some(waiting.map_or(settled, |edit| edit.range.start))
    }

    /// Gives the body up to the offset `settled`, or all of it, with its edits made.
    fn send(&mut self, mut piece: Bytes, settled: Option<usize>) -> Bytes {
        let start = self.sent;
        let available = self.held.len() + piece.len();
        let length = settled.map_or(available, |settled| settled - start);
        self.sent += length;
        let original = if self.held.is_empty() {
            self.held = BytesMut::from(&piece[length..]);
            piece.truncate(length);
            piece
        } else {
            self.held.extend_from_slice(&piece);
            if length == 0 {
                return Bytes::new();
            }
            let rest = BytesMut::from(&self.held[length..]);
            mem::replace(&mut self.held, rest).freeze().slice(..length)
        };

        let due = self.edits.partition_point(|edit| edit.range.end <= self.sent);
        if due == 0 {
            return original;
        }
        self.has_edited = true;
        let mut edited = Vec::with_capacity(original.len());
        let mut copied = 0;
        for Edit { range, text } in self.edits.drain(..due) {
            edited.extend_from_slice(&original[copied..range.start - start]);
            edited.extend_from_slice(text.as_bytes());
            copied = range.end - start;
        }
        edited.extend_from_slice(&original[copied..]);
        edited.into()
    }
}
