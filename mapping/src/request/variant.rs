//! Digests everything in a request except its region.
//!
//! Spelling does not count: prefixes, indentation, comments, the order of attributes and of
//! differently named parameters. Everything else does, unless it is known to be harmless.

use cellway_space::Variant;
use cellway_xslt::roxmltree::Node;
use http::HeaderName;
use http::header::{ACCEPT, CONTENT_TYPE};

use super::region::Found;
use super::view::{Body, Edits, Place, View};
use crate::headers::{MediaType, is_harmless_in_request};
use crate::xml::is_blank;
use crate::{Operation, Service};

impl Service {
    /// Whether requests that differ in this header may get different answers.
    pub(crate) fn separates(&self, name: &HeaderName) -> bool {
        self.separating_headers.contains(name)
            || !is_harmless_in_request(name) && !self.ignored_headers.contains(name)
    }
}

pub(super) fn digest<'a>(
    service: &Service,
    operation: &Operation,
    view: &View<'a>,
    found: &Found<'a>,
) -> Variant {
    let mut digest = Digest { bytes: Vec::with_capacity(1024), blanks: &found.blanks };
    digest.add(b'S', service.revision.as_bytes());
    digest.add(b'O', &operation.name);
    for (index, dimension) in service.space.dimensions().iter().enumerate() {
        let shape = [found.ranges.has(index), found.points.has(index)];
        digest.add(b'D', shape.map(u8::from));
        // One request fetches a range but only one point, so each point is its own variant.
        if found.points.has(index) && !found.ranges.is_empty() {
            digest.add(b'=', dimension.kind().format(&found.region.intervals()[index].start));
        }
    }

    digest.add(b'M', view.request.method.as_str());
    for (index, segment) in view.segments().enumerate() {
        digest.value(Place::Segment(index), segment);
    }
    let mut params: Vec<_> = view.params.iter().enumerate().collect();
    params.sort_by_key(|(_, param)| (param.in_form, &param.name));
    for (index, param) in params {
        digest.add(if param.in_form { b'F' } else { b'Q' }, &param.name);
        if let Some(value) = &param.value {
            digest.value(Place::Param(index), value);
        }
    }
    digest.headers(service, view);
    match (view.document, view.body) {
        (Some(document), _) => digest.node(document.root()),
        (None, Body::Opaque(bytes)) => digest.add(b'B', bytes),
        (None, _) => {}
    }

    let mut short = [0; 16];
    short.copy_from_slice(&blake3::hash(&digest.bytes).as_bytes()[..16]);
    Variant(u128::from_be_bytes(short))
}

struct Digest<'b, 'a> {
    bytes: Vec<u8>,
    blanks: &'b Edits<'a>,
}

impl<'a> Digest<'_, 'a> {
    /// Each part goes in with its kind and length, so no two requests run together alike.
    fn add(&mut self, kind: u8, part: impl AsRef<[u8]>) {
        let part = part.as_ref();
        self.bytes.push(kind);
        self.bytes.extend((part.len() as u32).to_le_bytes());
        // A long namespace repeated on every element would otherwise multiply the request's size.
        if part.len() > 256 {
            self.bytes.extend(blake3::hash(part).as_bytes());
        } else {
            self.bytes.extend(part);
        }
    }

    fn value(&mut self, place: Place<'a>, value: impl AsRef<[u8]>) {
        match self.blanks.get(place) {
            Some(blanked) => self.add(b'_', blanked),
            None => self.add(b'=', value),
        }
    }

    fn headers(&mut self, service: &Service, view: &View<'a>) {
        let all = &view.request.headers;
        let mut headers: Vec<_> = all.iter().filter(|(name, _)| service.separates(name)).collect();
        headers.sort_by_key(|(name, _)| name.as_str());
        for (name, value) in headers {
            if name == ACCEPT && value == "*/*" {
                continue;
            }
            self.add(b'H', name);
            if name == CONTENT_TYPE && view.document.is_some() && all.get(name) == Some(value) {
                // The charset has been applied already.
                let media = MediaType::of(all);
                self.add(b'=', media.essence + &media.parameters);
            } else {
                self.value(Place::Header(name), value);
            }
        }
    }

    fn node(&mut self, node: Node<'a, 'a>) {
        let name = node.tag_name();
        self.add(b'<', name.namespace().unwrap_or_default());
        self.add(b':', name.name());
        let mut attributes: Vec<_> = node.attributes().enumerate().collect();
        attributes.sort_by_key(|(_, attribute)| (attribute.namespace(), attribute.name()));
        for (index, attribute) in attributes {
            self.add(b'@', attribute.namespace().unwrap_or_default());
            self.add(b':', attribute.name());
            let is_type = attribute.name() == "type"
                && attribute.namespace() == Some(crate::xml::SCHEMA_INSTANCE);
            if is_type {
                let (prefix, local) = attribute
                    .value()
                    .split_once(':')
                    .map_or((None, attribute.value()), |(p, l)| (Some(p), l));
                self.add(b'N', node.lookup_namespace_uri(prefix).or(prefix).unwrap_or_default());
                self.add(b':', local);
            } else {
                self.text(node, Place::Attribute(node, index), attribute.value());
            }
        }

        let is_leaf = node.first_element_child().is_none();
        if is_leaf {
            // Where comments cut the text counts, since some parsers read the first piece only.
            let pieces: Vec<_> =
                node.children().filter(Node::is_text).filter_map(|text| text.text()).collect();
            self.text(node, Place::Element(node), &pieces.join("\u{1}"));
        }
        for child in node.children() {
            if child.is_element() {
                self.node(child);
            } else if let Some(instruction) = child.pi() {
                self.add(b'?', instruction.target);
                self.add(b'=', instruction.value.unwrap_or_default());
            } else if let Some(text) =
                child.text().filter(|text| child.is_text() && !is_blank(text))
                && !is_leaf
            {
                self.add(b'T', text);
            }
        }
        self.add(b'>', "");
    }

    /// A value may be a qualified name, whose meaning rests on what its prefix is bound to.
    fn text(&mut self, scope: Node<'a, 'a>, place: Place<'a>, text: &str) {
        self.value(place, text);
        if let Some((prefix, _)) = text.trim().split_once(':')
            && let Some(namespace) = scope.lookup_namespace_uri(Some(prefix))
        {
            self.add(b'N', namespace);
        }
    }
}
