//! Cuts a large XML reply into batches, so that it never needs a tree of the whole.
//!
//! The *container* is the innermost element that takes up more than half of the reply. A *batch*
//! is the reply with all but a run of the container's children left out. So it is a well-formed
//! document, in which each node has the ancestors and namespaces that it has in the reply.
//!
//! quick-xml only finds where to cut. Every byte is in some batch, and goes through the same
//! parser as a small reply does.

use std::ops::Range;

use cellway_xslt::Checked;
use cellway_xslt::roxmltree::{Document, Node, NodeId};
use quick_xml::events::Event;

use super::Unkept;
use super::memory::{Claim, Meter};
use crate::xml;

/// Up to this size, the text around the container is cheap to parse again for each batch.
const CHEAP_TO_REPEAT: usize = 4096;

pub(super) struct Batches<'t> {
    text: &'t str,
    /// Where the container's start tag begins.
    container: usize,
    /// Where the container's content begins, where each later batch begins, and where it ends.
    cuts: Vec<usize>,
}

/// How one batch's document lines up with the reply.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    container: NodeId,
    /// Where the container's content begins and ends in the batch's document.
    start: usize,
    end: usize,
    /// How many bytes are left out before the batch's children, and after them.
    skipped_before: usize,
    skipped_after: usize,
}

/// An element whose end tag is still to come.
struct OpenElement {
    tag: Range<usize>,
    /// Where its own cuts begin in the list of those of all open elements.
    first_cut: usize,
    /// Where the first child of its latest batch begins.
    batch_start: Option<usize>,
}

impl<'t> Batches<'t> {
    /// Plans batches of about `size` bytes. Gives `None` if there would be only one.
    pub(super) fn plan(text: &'t str, size: usize, claim: &Claim) -> Result<Option<Self>, Unkept> {
        // This bounds the depth and the names, and so the memory of the scan.
        Checked::new(text).map_err(unreadable)?;
        // quick-xml would skip a second byte-order mark without counting it.
        if text.starts_with('\u{FEFF}') {
            return Ok(None);
        }
        let mut reader = quick_xml::Reader::from_str(text);
        let mut open: Vec<OpenElement> = Vec::new();
        let mut cuts = Vec::new();
        loop {
            let start = reader.buffer_position() as usize;
            let event = reader.read_event().map_err(|error| ill_formed(&error.to_string()))?;
            let end = reader.buffer_position() as usize;
            match event {
                Event::Start(_) | Event::Empty(_) => {
                    if let Some(parent) = open.last_mut()
                        && start - *parent.batch_start.get_or_insert(start) >= size.max(1)
                    {
                        parent.batch_start = Some(start);
                        claim.push(&mut cuts, start)?;
                    }
                    if let Event::Start(_) = event {
                        let first_cut = cuts.len();
                        open.push(OpenElement { tag: start..end, first_cut, batch_start: None });
                    }
                }
                Event::End(_) => {
                    let Some(OpenElement { tag, first_cut, .. }) = open.pop() else { continue };
                    if start - tag.end > text.len() / 2 {
                        let content = tag.end..start;
                        return Self::new(text, tag.start, content, &cuts[first_cut..], claim);
                    }
                    cuts.truncate(first_cut);
                }
                Event::Eof if open.is_empty() => return Ok(None),
                Event::Eof => return Err(ill_formed("the root node was opened but never closed")),
                _ => {}
            }
        }
    }

    fn new(
        text: &'t str,
        container: usize,
        content: Range<usize>,
        possible_cuts: &[usize],
        claim: &Claim,
    ) -> Result<Option<Self>, Unkept> {
        // With batches as long as the text that they repeat, the work at most doubles.
        let repeated = text.len() - content.len();
        let shortest = if repeated > CHEAP_TO_REPEAT { repeated } else { 0 };
        let mut cuts = Vec::new();
        claim.push(&mut cuts, content.start)?;
        for &cut in possible_cuts {
            if cut - cuts[cuts.len() - 1] >= shortest {
                claim.push(&mut cuts, cut)?;
            }
        }
        claim.push(&mut cuts, content.end)?;
        Ok((cuts.len() > 2).then_some(Self { text, container, cuts }))
    }

    /// For each batch, the span of the reply that has its children.
    pub(super) fn spans(&self) -> impl Iterator<Item = Range<usize>> {
        self.cuts.array_windows().map(|&[start, end]| start..end)
    }

    /// The batches that have anything outside `records`.
    pub(super) fn spans_around(
        &self,
        records: &Range<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        let content = self.content();
        self.spans().filter(move |span| {
            let is_outermost = span.start == content.start || span.end == content.end;
            is_outermost || span.start < records.start || records.end < span.end
        })
    }

    fn content(&self) -> Range<usize> {
        self.cuts[0]..self.cuts[self.cuts.len() - 1]
    }

    /// Parses the batch with the children in `span`, and lends its tree to `read`.
    pub(super) fn read<T>(
        &self,
        span: Range<usize>,
        meter: &Meter,
        read: impl for<'d> FnOnce(&'d Document<'d>, Batch) -> T,
    ) -> Result<T, Unkept> {
        let content = self.content();
        let parts =
            [&self.text[..content.start], &self.text[span.clone()], &self.text[content.end..]];
        let claim = meter.claim(parts.iter().map(|part| part.len()).sum())?;
        let text = parts.concat();
        let document = parse(&text, &claim).map_err(|error| match error {
            Unkept::Unreadable(why) => Unkept::Unreadable(format!(
                "{why} (the position counts only bytes {} to {} of the largest element's content)",
                span.start - content.start,
                span.end - content.start,
            )),
            error => error,
        })?;

        let start = content.start;
        let end = start + span.len();
        // Ill-formed text could lead the two parsers to see different elements.
        let container = document
            .descendants()
            .find(|node| node.is_element() && node.range().start == self.container)
            .filter(|&node| xml::content_span(node) == Some(start..end))
            .ok_or_else(|| ill_formed("its tags do not nest"))?;
        let batch = Batch {
            container: container.id(),
            start,
            end,
            skipped_before: span.start - content.start,
            skipped_after: content.end - span.end,
        };
        Ok(read(&document, batch))
    }
}

impl Batch {
    pub(super) fn container<'d>(self, document: &'d Document<'d>) -> Node<'d, 'd> {
        document.get_node(self.container).unwrap_or_else(|| document.root())
    }

    pub(super) fn is_first(self) -> bool {
        self.skipped_before == 0
    }

    /// Whether `node` is read in this batch. Of the nodes that every batch repeats, the first
    /// reads those that begin before the container's content, and the last reads the rest.
    pub(super) fn owns(self, node: Node<'_, '_>) -> bool {
        match node.range().start {
            start if start < self.start => self.is_first(),
            start => start < self.end || self.skipped_after == 0,
        }
    }

    /// Whether `node` is the container or one of its ancestors, and so lacks some descendants.
    pub(super) fn is_partial(self, node: Node<'_, '_>) -> bool {
        node.range().start < self.start && self.end < node.range().end
    }

    /// Where a span of this batch's document lies in the reply.
    pub(super) fn in_reply(self, span: Range<usize>) -> Range<usize> {
        let moved = |at: usize| match at {
            _ if at < self.start => at,
            _ if at <= self.end => at + self.skipped_before,
            _ => at + self.skipped_before + self.skipped_after,
        };
        moved(span.start)..moved(span.end)
    }
}

/// Builds a tree, whose memory goes under `claim`.
pub(super) fn parse<'t>(text: &'t str, claim: &Claim) -> Result<Document<'t>, Unkept> {
    let checked = Checked::new(text).map_err(unreadable)?;
    claim.add(checked.memory())?;
    checked.parse().map_err(unreadable)
}

fn unreadable(error: cellway_xslt::Error) -> Unkept {
    Unkept::Unreadable(error.message)
}

fn ill_formed(cause: &str) -> Unkept {
    Unkept::Unreadable(format!("the XML is not well-formed: {cause:.200}; correct the markup"))
}
