//! Maps a request without parsing it, when it differs from an earlier one only in plain values.
//!
//! A template is a request that was mapped in full, with holes where it stated its region, its
//! message id and other harmless values. A request that has the same bytes around the holes, and
//! only plain characters in them, parses to the same tree. So it has the same operation and
//! variant, provided that nothing but the holes' own selectors reads those values. A request for
//! which that cannot be shown gets a template with no holes, which knows exact repeats.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cellway_space::Notation;
use cellway_xslt::roxmltree::{Document, NodeId};
use cellway_xslt::{Budget, Node, Value};
use foldhash::fast::RandomState;
use http::HeaderName;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use parking_lot::RwLock;

use super::query::{Echo, Fringe, Query};
use super::region::{self, Found};
use super::renew;
use super::view::{Place, View};
use crate::headers::separating_part;
use crate::reply::Limit;
use crate::selector::{Selector, Source};
use crate::service::{Mapper, Stated};
use crate::{Operation, Request, Service};

const MAX_TEMPLATES: usize = 64;
const MAX_BODY_BYTES: usize = 32 << 10;
const MAX_KEPT_NODES: usize = 1024;
const MAX_HOLES: usize = 12;
const MAX_VALUE_BYTES: usize = 128;

/// One service's templates.
#[derive(Debug)]
pub(crate) struct Templates {
    /// Each template, with the hash of its target and headers. No hash here leaves the process.
    known: RwLock<Vec<(u64, Arc<Template>)>>,
    /// Hashes of what was lately mapped in full. A template is made at the second sight.
    seen: [AtomicU64; 256],
    hasher: RandomState,
    /// The headers that selectors read, or that say how to read the body.
    read_headers: Vec<HeaderName>,
}

#[derive(Debug)]
struct Template {
    request: Request,
    /// The headers that can change the mapping, each cut down to the part that can.
    headers: Vec<(HeaderName, Vec<u8>)>,
    /// The holes, in the order of the body.
    holes: Vec<Hole>,
    query: Query,
    /// The parsed body for a stylesheet to run on, with the text node of each hole.
    parsed: Option<(Parsed, Vec<NodeId>)>,
}

self_cell::self_cell!(
    struct Parsed {
        owner: String,
        #[covariant]
        dependent: Document,
    }
    impl {Debug}
);

#[derive(Debug)]
struct Hole {
    span: Range<usize>,
    role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// The low end of the range on this dimension.
    Low(usize),
    High(usize),
    Echo(usize),
    /// The end of a WS-Security timestamp.
    Expiry,
    /// Ignored, or read by the stylesheet.
    Other,
}

impl Templates {
    pub(crate) fn new(operations: &[Arc<Operation>]) -> Self {
        let selectors = operations.iter().flat_map(|operation| {
            let conditions = operation.when.iter().map(|condition| &condition.selector);
            conditions.chain(roles(operation).into_iter().map(|(selector, _)| selector))
        });
        let header = |selector: &Selector| {
            if let Source::Header(name) = &selector.source { Some(name.clone()) } else { None }
        };
        Self {
            known: RwLock::default(),
            seen: [const { AtomicU64::new(0) }; 256],
            hasher: RandomState::default(),
            read_headers: selectors
                .filter_map(header)
                .chain([CONTENT_TYPE, CONTENT_ENCODING])
                .collect(),
        }
    }

    /// Says whether this was also noted lately.
    fn note(&self, sight: impl Hash) -> bool {
        let hash = self.hasher.hash_one(sight);
        self.seen[hash as usize % self.seen.len()].swap(hash, Relaxed) == hash
    }
}

impl Service {
    pub(super) fn map_by_template(&self, request: &Request) -> Option<Query> {
        let head = self.hash_head(request);
        let mut values = [""; MAX_HOLES];
        let template = {
            let known = self.templates.known.read();
            let mut fitting = known.iter().filter(|(hash, template)| {
                *hash == head && template.fits(&request.body, &mut values)
            });
            fitting.next()?.1.clone()
        };
        let old = &template.request;
        let query = &template.query;
        let old_headers = template.headers.iter().map(|(name, part)| (name, Cow::from(part)));
        if old.method != request.method
            || old.target != request.target
            || !self.headers_that_matter(request).eq(old_headers)
        {
            return None;
        }
        if template.holes.is_empty() {
            return Some(query.clone());
        }
        self.fill_in(&template, &values, request)
    }

    /// `None` if the values would not make the same kind of read; mapping in full then says why.
    fn fill_in(
        &self,
        Template { holes, query, parsed, .. }: &Template,
        values: &[&str],
        request: &Request,
    ) -> Option<Query> {
        let value =
            |role| holes.iter().position(|hole| hole.role == role).map(|index| values[index]);
        let mut query = query.clone();
        query.notation = Notation::default();
        match &query.operation.mapper {
            Mapper::Selectors(dimensions) => {
                for (axis, stated) in dimensions {
                    if let Stated::Range { low, high } = stated {
                        let ends = [
                            (value(Role::Low(*axis))?, low.1),
                            (value(Role::High(*axis))?, high.1),
                        ];
                        let asked = region::interval(&self.space, *axis, ends, &mut query.notation);
                        query.region.set(*axis, asked.ok()?);
                    }
                }
            }
            Mapper::Statement(_) => return None,
            Mapper::Stylesheet { stylesheet, .. } => {
                let run = |document: &Document<'_>, substitutes: &[_]| {
                    region::transform(
                        &self.space,
                        stylesheet,
                        document,
                        substitutes,
                        &mut Budget::default(),
                    )
                    .ok()
                };
                let on_kept = parsed.as_ref().and_then(|(parsed, nodes)| {
                    let substitutes: Vec<_> =
                        nodes.iter().copied().zip(values.iter().copied()).collect();
                    run(parsed.borrow_dependent(), &substitutes)
                });
                // Its shape is known to be within the limits.
                let stated = on_kept.or_else(|| {
                    run(&Document::parse(str::from_utf8(&request.body).ok()?).ok()?, &[])
                })?;
                let Found { region, ranges, points, notation, .. } =
                    region::assemble(&self.space, &stated).ok()?;
                let is_same = |axis| region.intervals()[axis] == query.region.intervals()[axis];
                if (ranges, points) != (query.ranges, query.points) || !points.iter().all(is_same) {
                    return None;
                }
                query.region = region;
                query.notation = notation;
            }
        }
        for (index, echo) in query.echoes.iter_mut().enumerate() {
            if let Some(text) = value(Role::Echo(index)) {
                *echo = Some(Echo { text: text.to_owned(), json: None });
            }
        }
        query.expires = value(Role::Expiry).and_then(renew::read_time);
        query.fringe = Fringe::of(&self.space, &query);
        Some(query)
    }

    /// Takes note of a request that was mapped in full.
    pub(super) fn learn_template<'a>(&'a self, view: &View<'a>, query: &'a Query) {
        let request = view.request;
        let templates = &self.templates;
        let is_unfit = query.private || query.is_floating || request.body.len() > MAX_BODY_BYTES;
        if is_unfit || !templates.note(query.variant) {
            return;
        }
        let holes = self.holes(view, query).unwrap_or_default();
        let head = self.hash_head(request);
        if holes.is_empty() && !templates.note((head, &request.body)) {
            return;
        }
        let copy = |(name, part): (&HeaderName, Cow<'_, [u8]>)| (name.clone(), part.into_owned());
        let headers = self.headers_that_matter(request).map(copy).collect();
        let request = self.sample(request);
        let is_transformed =
            matches!(query.operation.mapper, Mapper::Stylesheet { .. }) && !holes.is_empty();
        let parsed = is_transformed.then(|| parse(&request.body, &holes)).flatten();
        let mut known = templates.known.write();
        if known.len() == MAX_TEMPLATES {
            known.swap_remove(rand::random_range(0..MAX_TEMPLATES));
        }
        let template = Template { request, headers, holes, query: query.clone(), parsed };
        known.push((head, Arc::new(template)));
    }

    /// `None` unless it is sure that each value is read only in its own role.
    fn holes<'a>(&'a self, view: &View<'a>, query: &'a Query) -> Option<Vec<Hole>> {
        let document = view.document?;
        let budget = &mut Budget::default();
        if document.input_text().as_bytes() != view.request.body
            || query.step.is_some()
            || query.overhang.is_some()
            || !query.operation.rounding.is_empty()
            || query.translated_grain.is_some()
            || query.operation.times.iter().flatten().any(|it| !it.takes_standard_form())
            || query.ranges.is_empty()
        {
            return None;
        }
        let mut holes = Vec::new();
        let mut places = Vec::new();
        let mut fixed = Vec::new();
        for (selector, role) in roles(&query.operation) {
            let is_xml = matches!(selector.source, Source::XPath(_));
            if matches!(&selector.source, Source::XPath(path) if !path.reads_no_values()) {
                return None;
            }
            match (view.select(selector, budget).ok()?, role) {
                (None, _) if selector.item.is_none() || !is_xml => {}
                (Some(slot), Some(role)) if is_xml && selector.item.is_none() => {
                    holes.push(Hole { span: span(slot.place, &slot.value)?, role });
                    places.push(slot.place);
                }
                (Some(slot), None | Some(Role::Echo(_) | Role::Other)) => fixed.push(slot.place),
                _ => return None,
            }
        }
        for condition in self.operations.iter().flat_map(|operation| &operation.when) {
            let Source::XPath(path) = &condition.selector.source else { continue };
            let found =
                path.reads_no_values().then(|| path.evaluate(document.root(), budget))?.ok()?;
            if let Value::Nodes(nodes) = found
                && condition.reads_values()
                && nodes.iter().any(|node| has_hole(node, &holes))
            {
                return None;
            }
        }
        holes.sort_by_key(|hole| hole.span.start);
        let are_apart = holes.array_windows().all(|[a, b]| a.span.end < b.span.start);
        (are_apart && holes.len() <= MAX_HOLES && !places.iter().any(|place| fixed.contains(place)))
            .then_some(holes)
    }

    fn headers_that_matter<'r>(
        &'r self,
        request: &'r Request,
    ) -> impl Iterator<Item = (&'r HeaderName, Cow<'r, [u8]>)> {
        request.headers.iter().filter_map(|(name, value)| {
            if self.templates.read_headers.contains(name) || self.separates(name) {
                return Some((name, value.as_bytes().into()));
            }
            self.separates_in_part(name).then(|| (name, separating_part(name, value.as_bytes())))
        })
    }

    fn hash_head(&self, request: &Request) -> u64 {
        let mut hasher = self.templates.hasher.build_hasher();
        request.target.as_str().hash(&mut hasher);
        self.headers_that_matter(request).for_each(|(_, part)| part.hash(&mut hasher));
        hasher.finish()
    }
}

impl Template {
    /// Whether `body` is this template's with other plain values, which it then puts in `values`.
    fn fits<'b>(&self, mut body: &'b [u8], values: &mut [&'b str]) -> bool {
        let own = &self.request.body[..];
        let mut done = 0;
        for (hole, value) in self.holes.iter().zip(values) {
            let Some(rest) = body.strip_prefix(&own[done..hole.span.start]) else { return false };
            let (text, after) = rest.split_at(
                rest.iter().take(MAX_VALUE_BYTES).take_while(|&&byte| is_plain(byte)).count(),
            );
            if text.is_empty() || prefix(text) != prefix(&own[hole.span.clone()]) {
                return false;
            }
            *value = str::from_utf8(text).unwrap_or_default();
            body = after;
            done = hole.span.end;
        }
        body == &own[done..]
    }
}

/// `None` if it is large, or a hole is in an attribute.
fn parse(body: &[u8], holes: &[Hole]) -> Option<(Parsed, Vec<NodeId>)> {
    let parsed =
        Parsed::try_new(str::from_utf8(body).ok()?.to_owned(), |text| Document::parse(text))
            .ok()?;
    let nodes = Some(parsed.borrow_dependent().descendants())
        .filter(|nodes| nodes.len() <= MAX_KEPT_NODES)?;
    let find = |hole: &Hole| {
        nodes.clone().find(|node| node.is_text() && node.range() == hole.span).map(|node| node.id())
    };
    let ids = holes.iter().map(find).collect::<Option<_>>()?;
    Some((parsed, ids))
}

impl Operation {
    pub(crate) fn reads_body_as_text(&self) -> bool {
        let conditions = self.when.iter().map(|condition| &condition.selector);
        let mut selectors = conditions.chain(roles(self).into_iter().map(|(selector, _)| selector));
        selectors.any(|selector| matches!(selector.source, Source::Body))
    }
}

/// Every selector that reads a value of the request. Those with no role read a part of the variant
/// or the page.
fn roles(operation: &Operation) -> Vec<(&Selector, Option<Role>)> {
    let mut roles = Vec::new();
    match &operation.mapper {
        Mapper::Selectors(dimensions) => {
            for (axis, stated) in dimensions {
                match stated {
                    Stated::Point(point) => roles.push((point, None)),
                    Stated::Range { low, high } => roles.extend([
                        (&low.0, Some(Role::Low(*axis))),
                        (&high.0, Some(Role::High(*axis))),
                    ]),
                }
            }
        }
        Mapper::Statement(statement) => roles.push((&statement.selector, None)),
        Mapper::Stylesheet { template: values, .. } => {
            roles.extend(values.iter().map(|(selector, _)| (selector, Some(Role::Other))))
        }
    }
    roles.extend(
        operation
            .envelope
            .echoes
            .iter()
            .enumerate()
            .map(|(index, echo)| (echo, Some(Role::Echo(index)))),
    );
    roles.extend(operation.ignore.iter().map(|ignored| (ignored, Some(Role::Other))));
    let [created, expires] = &operation.timestamp;
    roles.extend([(created, Some(Role::Other)), (expires, Some(Role::Expiry))]);
    let paging = operation
        .paging
        .iter()
        .flat_map(|paging| [&paging.limit].into_iter().chain(&paging.offset));
    let limits = operation.records.iter().flat_map(|layout| {
        let requested = layout.limits.iter().filter_map(|limit| {
            if let Limit::Requested(selector) = limit { Some(selector) } else { None }
        });
        requested.chain(&layout.offset)
    });
    let step = operation.stepping.iter().map(|stepping| &stepping.selector);
    roles.extend(paging.chain(limits).chain(step).map(|selector| (selector, None)));
    roles
}

/// Where `value` stands in the request, if it stands there as plain characters and alone.
fn span(place: Place<'_>, value: &str) -> Option<Range<usize>> {
    let (node, span) = match place {
        Place::Element(element) => (
            element,
            element.first_child().filter(|text| text.is_text() && !text.has_siblings())?.range(),
        ),
        // An `xsi:type` is part of the variant, whatever selects it.
        Place::Attribute(element, index) => (
            element,
            element.attributes().nth(index).filter(|it| it.name() != "type")?.range_value(),
        ),
        _ => return None,
    };
    let text = node.document().input_text();
    let is_whole =
        text.get(span.clone()) == Some(value) && text[span.end..].starts_with(['<', '"', '\'']);
    (is_whole && (1..=MAX_VALUE_BYTES).contains(&value.len()) && value.bytes().all(is_plain))
        .then_some(span)
}

fn has_hole(node: &Node<'_>, holes: &[Hole]) -> bool {
    let range = match node {
        Node::Tree(node) if node.is_root() => 0..usize::MAX,
        Node::Tree(node) => node.range(),
        Node::Attribute(_, attribute) => attribute.range(),
        _ => 0..0,
    };
    holes.iter().any(|hole| range.contains(&hole.span.start))
}

/// Such characters mean the same in every encoding that is read this way, and are never markup.
fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'+' | b'_' | b':')
}

/// What would be its namespace prefix, were it a qualified name. The variant depends on that.
fn prefix(value: &[u8]) -> Option<&[u8]> {
    let could_be_name =
        value.first().is_some_and(|first| first.is_ascii_alphabetic() || *first == b'_');
    Some(&value[..could_be_name.then(|| value.iter().position(|&byte| byte == b':'))??])
}
