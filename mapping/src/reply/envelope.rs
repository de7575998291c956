//! What surrounds a reply's records, reduced to digests so that replies can be compared.

use std::fmt::{self, Write};
use std::ops::Range;

use cellway_xslt::roxmltree::{Document, Node};
use http::HeaderMap;

use super::Unkept;
use super::batches::Batch;
use super::digest::{END_OF_TEXT, ShortDigest, text_digest};
use super::holes::Hole;
use super::memory::{Claim, list_bytes};
use super::packing::is_array_type;
use super::volatile::{Apart, Parts, VolatilePlaces, place_in};
use crate::headers::is_constant_in_reply;
use crate::json;
use crate::xml::{SCHEMA_INSTANCE, content_span, is_blank};

/// The place that encloses the headers, as an element does its attributes.
const HEADERS: u64 = 1;

/// The elements and values of a reply outside its records and its declared holes.
///
/// A value there might depend on the query, as a count or an echoed box does. An envelope that is
/// bare, with only the structure that encloses the records, cannot.
#[derive(Clone, Debug, Default)]
pub(super) struct Envelope {
    /// Digests of its elements' names, or of its JSON tokens, sorted and each once.
    names: Vec<u64>,
    /// A digest of its text, attributes and unknown headers, if it has any.
    values: Option<u64>,
    /// It has something beside the records, which may be a flag such as `<truncated/>`.
    has_asides: bool,
    parts: Parts,
}

/// Makes an [`Envelope`] from a reply whose records and holes have been found.
pub(super) struct EnvelopeBuilder<'b> {
    records: Range<usize>,
    /// In the order of their places.
    holes: &'b [Hole],
    envelope: Envelope,
    /// The names and values so far, encoded for their digest, which must begin with their count.
    values: Vec<u8>,
    value_count: u64,
    claim: &'b Claim<'b>,
}

impl Envelope {
    /// Whether nothing in it could depend on the query.
    pub(super) fn is_bare(&self) -> bool {
        self.values.is_none() && !self.has_asides
    }

    /// Whether they are the same, apart from any volatile values.
    pub(super) fn agrees(&self, other: &Self, volatile: &VolatilePlaces) -> bool {
        let is_same = self.names == other.names
            && self.values == other.values
            && self.has_asides == other.has_asides;
        is_same || self.parts.agree(&other.parts, volatile)
    }

    /// Whether this could be `full` with its records, and perhaps their container, taken out.
    pub(super) fn is_emptied(&self, full: &Self, volatile: &VolatilePlaces) -> bool {
        let is_same = self.names.iter().all(|name| full.names.binary_search(name).is_ok())
            && (self.values.is_none() || self.values == full.values);
        is_same || self.parts.are_emptied(&full.parts, volatile)
    }

    /// `twin` came for the same request, around the same records.
    pub(super) fn find_volatile(&self, twin: &Self, apart: Apart, volatile: &VolatilePlaces) {
        self.parts.find_volatile(&twin.parts, apart, volatile);
    }

    /// Takes in the envelope of the document that has this one in a string.
    pub(super) fn add_outer(&mut self, outer: &Self) {
        self.parts = Parts::of_both([&*self, outer].map(|it| (&it.parts, it.digest())));
        self.names.extend(&outer.names);
        self.names.sort_unstable();
        self.names.dedup();
        self.values = match (self.values, outer.values) {
            (Some(own), Some(other)) => {
                Some(ShortDigest::default().number(own).number(other).finish())
            }
            (own, other) => own.or(other),
        };
        self.has_asides |= outer.has_asides;
    }

    fn digest(&self) -> u64 {
        let values = ShortDigest::default().optional(self.values, ShortDigest::number);
        self.names.iter().copied().fold(values, ShortDigest::number).finish()
    }

    pub(super) fn memory(&self) -> usize {
        list_bytes(&self.names) + self.parts.memory()
    }

    /// Writes, for example, `Envelope { names: {1, 2}, values: Some(3), has_asides: false }`.
    /// This goes into the digest of a reply, so it must not change.
    pub(super) fn describe(&self, out: &mut impl Write) -> fmt::Result {
        out.write_str("Envelope { names: {")?;
        for (at, name) in self.names.iter().enumerate() {
            write!(out, "{}{name}", if at == 0 { "" } else { ", " })?;
        }
        match self.values {
            Some(values) => write!(out, "}}, values: Some({values})")?,
            None => out.write_str("}, values: None")?,
        }
        write!(out, ", has_asides: {} }}", self.has_asides)
    }
}

impl<'b> EnvelopeBuilder<'b> {
    pub(super) fn new(
        headers: &HeaderMap,
        records: Range<usize>,
        holes: &'b [Hole],
        claim: &'b Claim<'b>,
    ) -> Result<Self, Unkept> {
        let envelope = Envelope::default();
        let mut builder =
            Self { records, holes, envelope, values: Vec::new(), value_count: 0, claim };
        let unknown = headers.iter().filter(|(name, _)| !is_constant_in_reply(name));
        let mut unknown: Vec<_> =
            unknown.map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        unknown.sort_unstable();
        for (name, value) in unknown {
            builder.envelope.parts.add_value(place_in(HEADERS, name), name, value);
            builder.add_value(name, value)?;
        }
        Ok(builder)
    }

    /// Where the records lie in the reply.
    pub(super) fn records(&self) -> Range<usize> {
        self.records.clone()
    }

    /// Reads the tree of the whole reply, or of its next batch.
    pub(super) fn read_xml(
        &mut self,
        document: &Document<'_>,
        batch: Option<Batch>,
    ) -> Result<(), Unkept> {
        let in_reply = |span: Range<usize>| batch.map_or(span.clone(), |it| it.in_reply(span));
        for node in document.descendants() {
            if !self.records.contains(&in_reply(node.range()).start)
                && batch.is_none_or(|batch| batch.owns(node))
            {
                self.add_node(node, &in_reply)?;
            }
        }
        Ok(())
    }

    fn add_node(
        &mut self,
        node: Node<'_, '_>,
        in_reply: &dyn Fn(Range<usize>) -> Range<usize>,
    ) -> Result<(), Unkept> {
        if node.is_element() {
            let place = place_of(node);
            self.envelope.parts.add_structure(place);
            let encloses =
                self.records.is_empty() || in_reply(node.range()).contains(&self.records.start);
            self.envelope.has_asides |= !encloses && !node.has_tag_name("Header");
            let name = node.tag_name();
            let namespace = ShortDigest::default().optional(name.namespace(), ShortDigest::text);
            self.add_name(namespace.text(name.name()).finish())?;
            for attribute in node.attributes() {
                // An array's type goes with its records, and some origins give an empty one another.
                if attribute.namespace() != Some(SCHEMA_INSTANCE)
                    && !is_array_type(attribute.value())
                    && attribute.name() != "encodingStyle"
                {
                    let is_hole = self.has_hole_in(in_reply(attribute.range()));
                    let value = if is_hole { "" } else { attribute.value() };
                    let name = attribute.name();
                    self.envelope.parts.add_value(place_in(place, name), name, value.as_bytes());
                    self.add_value(name, value.as_bytes())?;
                }
            }
        } else if let Some(text) = node.text().filter(|text| node.is_text() && !is_blank(text)) {
            let owner = node.parent().filter(|owner| owner.first_element_child().is_none());
            let content = owner.and_then(content_span);
            let is_hole = content.is_some_and(|content| self.has_hole_in(in_reply(content)));
            let value = if is_hole { b"" } else { text.as_bytes() };
            let name = node.parent().map_or("", |parent| parent.tag_name().name());
            self.envelope.parts.add_value(place_in(place_of(node), ""), name, value);
            self.add_value("", value)?;
        }
        Ok(())
    }

    pub(super) fn read_json(&mut self, text: &str) -> Result<(), Unkept> {
        let rest = self.squeezed(text)?;
        self.envelope.parts.read_json(&rest);
        for token in rest.split([',', '{', '}', '[', ']']) {
            self.add_name(text_digest(token))?;
        }
        // Brackets and the names of members are structure. Anything else is a value.
        let mut chars = json::outside_strings(&rest).peekable();
        while let Some(c) = chars.next() {
            let is_name = c == '"' && chars.next_if_eq(&':').is_some();
            if !is_name && !"[]{}".contains(c) {
                self.envelope.has_asides = true;
                break;
            }
        }
        Ok(())
    }

    pub(super) fn read_csv(&mut self, text: &str) -> Result<(), Unkept> {
        let rest = self.squeezed(text)?;
        let around = [&text[..self.records.start], &text[self.records.end..]];
        let lines = around.iter().flat_map(|it| it.lines()).filter(|it| !it.trim().is_empty());
        // A title or a comment may say something about the query.
        self.envelope.has_asides = lines.count() > 1;
        self.envelope.parts.add_structure(text_digest(&rest));
        self.add_name(text_digest(&rest))
    }

    /// The text without its records, its holes and its white space.
    fn squeezed(&self, text: &str) -> Result<String, Unkept> {
        let size = text.len() - self.records.len();
        self.claim.add(size)?;
        let mut rest = String::with_capacity(size);
        let before = self.holes.partition_point(|hole| hole.span().start < self.records.start);
        let (before, after) = self.holes.split_at(before);
        let left_out = (before.iter().map(Hole::span))
            .chain([self.records()])
            .chain(after.iter().map(Hole::span));
        let mut done = 0;
        for span in left_out {
            rest.extend(text[done..span.start].split_whitespace());
            done = span.end;
        }
        rest.extend(text[done..].split_whitespace());
        Ok(rest)
    }

    fn has_hole_in(&self, span: Range<usize>) -> bool {
        let next = self.holes.partition_point(|hole| hole.span().start < span.start);
        self.holes.get(next).is_some_and(|hole| hole.span().end <= span.end)
    }

    fn add_name(&mut self, name: u64) -> Result<(), Unkept> {
        let names = &mut self.envelope.names;
        // Most names are repeats, so the list is cleared of those before it grows.
        if names.len() == names.capacity() {
            names.sort_unstable();
            names.dedup();
            self.claim.make_space(names, names.len() / 2 + 16)?;
        }
        names.push(name);
        Ok(())
    }

    /// The name is a text, and the value a list of bytes.
    fn add_value(&mut self, name: &str, value: &[u8]) -> Result<(), Unkept> {
        let length = (value.len() as u64).to_le_bytes();
        let fields = [name.as_bytes(), &[END_OF_TEXT], &length, value];
        self.claim.make_space(&mut self.values, fields.iter().map(|field| field.len()).sum())?;
        fields.iter().for_each(|field| self.values.extend_from_slice(field));
        self.value_count += 1;
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Envelope, Unkept> {
        let mut envelope = self.envelope;
        envelope.parts.finish();
        envelope.names.sort_unstable();
        envelope.names.dedup();
        self.claim.fit(&mut envelope.names)?;
        envelope.values = (self.value_count > 0)
            .then(|| ShortDigest::default().number(self.value_count).raw(&self.values).finish());
        Ok(envelope)
    }
}

/// A digest of the names of an element and those around it, or of those around a text.
fn place_of(node: Node<'_, '_>) -> u64 {
    let names = node.ancestors().filter(Node::is_element).map(|element| element.tag_name());
    names.fold(0, |place, name| {
        place_in(place_in(place, name.namespace().unwrap_or_default()), name.name())
    })
}
