//! Digests everything in a request except its region.
//!
//! Spelling does not count: prefixes, indentation, comments, the order of attributes and of
//! differently named parameters. Everything else does, unless it is known to be harmless.
//!
//! Variants cross the mesh and name stored data, so their encoding must never change. A request is
//! written as a series of parts. Each is one byte for its kind, its length as four little-endian
//! bytes, and its bytes, or their BLAKE3 hash if there are more than 256. The variant is the first
//! 16 bytes of the series' BLAKE3 hash, read as a big-endian number.

use cellway_space::Variant;
use cellway_xslt::roxmltree::Node;
use http::HeaderName;
use http::header::{ACCEPT, CONTENT_TYPE};

use super::query::Step;
use super::region::Found;
use super::view::{Edits, Place, Slice, View};
use crate::headers::{MediaType, is_harmless_in_request, names_caller, separating_part};
use crate::xml::is_blank;
use crate::{Operation, Service, json};

impl Service {
    /// Whether requests that differ in this header may get different answers.
    pub(crate) fn separates(&self, name: &HeaderName) -> bool {
        self.separating_headers.contains(name)
            || !is_harmless_in_request(name) && !self.ignores(name)
    }

    /// Whether only [a part](separating_part) of this header separates.
    pub(crate) fn separates_in_part(&self, name: &HeaderName) -> bool {
        names_caller(name) && !self.separates(name) && !self.ignores(name)
    }
}

pub(super) fn digest<'a>(
    service: &Service,
    operation: &Operation,
    view: &View<'a>,
    found: &Found<'a>,
    step: Option<Step>,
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

    if let Some(Step { size, phase, .. }) = step {
        digest.add(b'P', [size.to_le_bytes(), phase.to_le_bytes()].concat());
    }
    digest.add(b'M', view.request.method.as_str());
    for (index, segment) in view.segments().enumerate() {
        digest.value(Place::Segment(index), segment);
    }
    let holder = view.body.document.as_ref().and_then(|document| document.param);
    let spell = |name: &[u8]| {
        if service.ignore_param_case { name.to_ascii_lowercase() } else { name.to_vec() }
    };
    let params = view
        .params
        .iter()
        .enumerate()
        .filter(|&(index, _)| !found.blanks.omits(Place::Param(index)));
    let mut params: Vec<_> =
        params.map(|(index, param)| (param.in_form, spell(&param.name), index)).collect();
    params.sort();
    for (in_form, name, index) in params {
        digest.add(if in_form { b'F' } else { b'Q' }, name);
        if let Some(value) = view.params[index].value.as_ref().filter(|_| holder != Some(index)) {
            digest.value(Place::Param(index), value);
        }
    }
    digest.headers(service, view);
    view.document.inspect(|document| digest.node(document.root()));
    view.json.inspect(|json| digest.json(json));
    if !view.body.is_form && (view.body.document.is_none() || holder.is_some()) {
        digest.add(b'B', found.blanks.get(Place::Body).map_or(&view.body.bytes[..], str::as_bytes));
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
        let is_document =
            view.body.document.as_ref().is_some_and(|document| document.param.is_none());
        let counts = |name| service.separates(name) || service.separates_in_part(name);
        let mut headers: Vec<_> = all.iter().filter(|(name, _)| counts(name)).collect();
        headers.sort_by_key(|(name, _)| name.as_str());
        for (name, value) in headers {
            if name == ACCEPT && value == "*/*" || self.blanks.omits(Place::Header(name)) {
                continue;
            }
            self.add(b'H', name);
            if service.separates_in_part(name) {
                self.add(b'=', separating_part(name, value.as_bytes()));
            } else if let Some(root) = view.body.root.as_ref().filter(|_| name == CONTENT_TYPE) {
                // The boundary and the parts' ids are new in each request.
                let media = MediaType::of(all);
                for parameter in ["type", "start-info", "action"] {
                    self.add(b'=', media.parameter(parameter).unwrap_or_default());
                }
                self.add(b'=', [&root.media.essence[..], &root.media.parameters].concat());
            } else if name == CONTENT_TYPE && is_document && all.get(name) == Some(value) {
                // The charset has been applied already.
                let media = MediaType::of(all);
                self.add(b'=', media.essence + &media.parameters);
            } else {
                self.value(Place::Header(name), value);
            }
        }
    }

    fn json(&mut self, value: &'a str) {
        let mut members = json::members(value);
        members.sort_by(|a, b| a.0.cmp(&b.0));
        let kind = value.as_bytes().first().copied().unwrap_or_default();
        if !matches!(kind, b'{' | b'[') {
            // An id may be a number in one request and a string in the next.
            let place = Place::Json(Slice(value));
            self.add(b'J', [u8::from(kind == b'"' && !self.blanks.omits(place))]);
            return self.value(place, json::text(value).as_bytes());
        }
        self.add(kind, "");
        for (name, member) in members {
            self.add(b':', name.as_bytes());
            self.json(member);
        }
        json::items(value).into_iter().for_each(|item| self.json(item));
        self.add(b'>', "");
    }

    fn node(&mut self, node: Node<'a, 'a>) {
        let name = node.tag_name();
        self.add(b'<', name.namespace().unwrap_or_default());
        self.add(b':', name.name());
        let mut attributes: Vec<_> = node.attributes().enumerate().collect();
        attributes.sort_by_key(|(_, attribute)| (attribute.namespace(), attribute.name()));
        attributes.retain(|&(index, _)| !self.blanks.omits(Place::Attribute(node, index)));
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
