//! Where each element of an XML document lies. This is much lighter than a tree, and is enough to
//! move elements and change their attributes.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::events::Event;
use quick_xml::events::attributes::Attributes;

use crate::json::span_of;
use crate::reply::Unkept;
use crate::reply::memory::{Claim, Meter, Unlimited};

pub(super) const DEEPEST: usize = 128;

/// The elements in document order. Each is known by its number in that order.
pub(super) struct Elements<'t> {
    text: &'t str,
    list: Vec<Element>,
}

struct Element {
    span: Range<usize>,
    /// What lies between its tags. With only one tag, this is empty and at its end.
    content: Range<usize>,
    /// The number of the first element that is not inside it.
    next: usize,
}

pub(super) struct Attribute<'t> {
    pub(super) name: &'t str,
    /// As it is written, with any references.
    pub(super) value: &'t str,
    /// All of it, from its name to its closing quote.
    pub(super) text: &'t str,
}

impl<'t> Elements<'t> {
    pub(super) fn read(text: &'t str, claim: &Claim) -> Result<Self, Unkept> {
        let ill_formed = || Unkept::Unreadable("the XML is not well-formed".to_owned());
        // The reader passes over a byte-order mark without counting it.
        let mark = text.len() - text.trim_start_matches('\u{FEFF}').len();
        let mut reader = Reader::from_str(&text[mark..]);
        let mut list: Vec<Element> = Vec::new();
        let mut open = Vec::new();
        loop {
            let start = mark + reader.buffer_position() as usize;
            let event = reader.read_event().map_err(|_| ill_formed())?;
            let end = mark + reader.buffer_position() as usize;
            match event {
                Event::Start(_) | Event::Empty(_) if open.len() < DEEPEST => {
                    let number = list.len();
                    open.extend(matches!(event, Event::Start(_)).then_some(number));
                    let element = Element { span: start..end, content: end..end, next: number + 1 };
                    claim.push(&mut list, element)?;
                }
                Event::End(_) => {
                    let next = list.len();
                    let element = &mut list[open.pop().ok_or_else(ill_formed)?];
                    element.content.end = start;
                    element.span.end = end;
                    element.next = next;
                }
                Event::Eof if open.is_empty() && !list.is_empty() => {
                    return Ok(Self { text, list });
                }
                Event::Start(_) | Event::Empty(_) | Event::Eof => return Err(ill_formed()),
                _ => {}
            }
        }
    }

    /// For an answer that was put together from documents that have been read already.
    pub(super) fn read_answer(text: &'t str) -> Option<Self> {
        Self::read(text, &Meter::new(&Unlimited).empty_claim()).ok()
    }

    pub(super) fn all(&self) -> Range<usize> {
        0..self.list.len()
    }

    pub(super) fn document(&self) -> &'t str {
        self.text
    }

    pub(super) fn span(&self, element: usize) -> Range<usize> {
        self.list[element].span.clone()
    }

    pub(super) fn content(&self, element: usize) -> Range<usize> {
        self.list[element].content.clone()
    }

    /// The element with its tags.
    pub(super) fn text(&self, element: usize) -> &'t str {
        &self.text[self.span(element)]
    }

    pub(super) fn has_end_tag(&self, element: usize) -> bool {
        self.content(element).end < self.span(element).end
    }

    /// The first element that follows this one and is not inside it.
    pub(super) fn after(&self, element: usize) -> usize {
        self.list[element].next
    }

    pub(super) fn children(&self, element: usize) -> impl Iterator<Item = usize> {
        let end = self.after(element);
        let inside = move |child: usize| (child < end).then_some(child);
        std::iter::successors(inside(element + 1), move |&child| inside(self.after(child)))
    }

    /// With its prefix.
    pub(super) fn name(&self, element: usize) -> &'t str {
        let tag = self.start_tag(element);
        &tag[..tag.find(|c: char| c.is_ascii_whitespace()).unwrap_or(tag.len())]
    }

    pub(super) fn attributes(
        &self,
        element: usize,
    ) -> impl Iterator<Item = Attribute<'t>> + use<'t> {
        let tag = self.start_tag(element);
        let mut attributes = Attributes::new(tag, self.name(element).len());
        attributes.with_checks(false);
        attributes.map_while(move |attribute| {
            let attribute = attribute.ok()?;
            let name = attribute.key.into_inner();
            let Cow::Borrowed(value) = attribute.value else { return None };
            let text = tag.get(span_of(name, tag).start..span_of(value, tag).end + 1)?;
            Some(Attribute { name, value, text })
        })
    }

    /// The first attribute with this name after any prefix.
    pub(super) fn attribute(&self, element: usize, name: &str) -> Option<Attribute<'t>> {
        self.attributes(element).find(|attribute| local_name(attribute.name) == name)
    }

    /// Without its angle brackets and any slash.
    fn start_tag(&self, element: usize) -> &'t str {
        let tag = &self.text[self.span(element).start + 1..self.content(element).start - 1];
        tag.strip_suffix('/').unwrap_or(tag)
    }
}

pub(super) fn local_name(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}
