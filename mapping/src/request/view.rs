//! A request taken apart, so that selectors can find values in it.

use std::borrow::Cow;

use bytes::Bytes;
use cellway_xslt::roxmltree::{self, Document};
use cellway_xslt::{Budget, Node, Value};
use http::HeaderName;
use percent_encoding::percent_decode;

use super::{Forward, Reason};
use crate::headers::MediaType;
use crate::message::decompress;
use crate::selector::{Item, Selector, Source};
use crate::service::Condition;
use crate::soap::Soap;
use crate::xml::is_blank;
use crate::{MAX_REQUEST_BYTES, Request, Service, charset};

const MOST_PARAMS: usize = 1024;

/// A request's body without its content coding.
pub(super) enum Body {
    Xml(String),
    Form(Bytes),
    /// Nothing in it can be selected; it is compared byte for byte.
    Opaque(Bytes),
}

pub(super) struct View<'a> {
    pub(super) request: &'a Request,
    pub(super) body: &'a Body,
    pub(super) document: Option<&'a Document<'a>>,
    pub(super) soap: Option<Soap<'a>>,
    /// Those of the query string, then those of the form.
    pub(super) params: Vec<Param<'a>>,
}

pub(super) struct Param<'a> {
    pub(super) in_form: bool,
    /// `name=value`, as it was sent.
    pub(super) raw: &'a [u8],
    pub(super) name: Vec<u8>,
    pub(super) value: Option<Vec<u8>>,
}

/// Where one value stands in a request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place<'a> {
    Element(roxmltree::Node<'a, 'a>),
    /// An element, and the position of one of its attributes.
    Attribute(roxmltree::Node<'a, 'a>, usize),
    Param(usize),
    Header(&'a HeaderName),
    Segment(usize),
}

/// New values for some places in a request.
#[derive(Default)]
pub(super) struct Edits<'a>(pub(super) Vec<(Place<'a>, String)>);

/// A value that a selector found.
pub(super) struct Slot<'a> {
    place: Place<'a>,
    whole: String,
    pub(super) value: String,
}

impl Body {
    pub(super) fn read(request: &Request, service: &Service) -> Result<Self, Forward> {
        let unreadable = |why: String| Reason::Unreadable.because(why);
        let bytes = decompress(&request.headers, &request.body, MAX_REQUEST_BYTES)
            .map_err(|error| unreadable(error.to_string()))?;
        let media = MediaType::of(&request.headers);
        // The content decides: servers take XML under many media types.
        let body = if charset::looks_like_xml(&bytes) {
            Self::Xml(
                charset::decode_xml(&bytes, media.charset.as_deref())
                    .map_err(unreadable)?
                    .into_owned(),
            )
        } else if media.essence == "application/x-www-form-urlencoded" {
            Self::Form(bytes)
        } else if bytes.is_empty() || !reads_xml(service) {
            Self::Opaque(bytes)
        } else {
            return Err(unreadable(format!("the body, of type {:?}, is not XML", media.essence)));
        };
        let form = if let Self::Form(form) = &body { &form[..] } else { &[] };
        let all = form.iter().chain(request.target.as_str().as_bytes());
        if all.filter(|&&byte| byte == b'&').count() >= MOST_PARAMS {
            return Err(unreadable(format!("there are more than {MOST_PARAMS} parameters")));
        }
        Ok(body)
    }

    pub(super) fn parse(&self) -> Result<Option<Document<'_>>, Forward> {
        let Self::Xml(text) = self else { return Ok(None) };
        cellway_xslt::parse(text).map(Some).map_err(|error| Reason::Unreadable.because(error))
    }
}

fn reads_xml(service: &Service) -> bool {
    let mut conditions = service.operations.iter().flat_map(|operation| &operation.when);
    conditions.any(|condition| matches!(condition.selector.source, Source::XPath(_)))
}

impl<'a> View<'a> {
    pub(super) fn new(
        request: &'a Request,
        body: &'a Body,
        document: Option<&'a Document<'a>>,
    ) -> Self {
        let query = request.target.query().unwrap_or_default().as_bytes();
        let form = if let Body::Form(form) = body { &form[..] } else { &[] };
        let params = Param::list(query, false).chain(Param::list(form, true)).collect();
        Self { request, body, document, soap: document.and_then(Soap::of), params }
    }

    /// Whether the request meets one of an operation's `when` conditions.
    pub(super) fn satisfies(
        &self,
        condition: &'a Condition,
        budget: &mut Budget,
    ) -> Result<bool, String> {
        let Condition { selector, equals } = condition;
        let accepts = |value: &str| {
            let part = Item::pick(selector.item.as_ref(), value);
            part.is_some_and(|part| equals.as_ref().is_none_or(|wanted| part.trim() == wanted))
        };
        let Source::XPath(path) = &selector.source else {
            let values = self.plain_values(&selector.source);
            return Ok(values.iter().any(|(_, value)| accepts(&String::from_utf8_lossy(value))));
        };
        let Some(document) = self.document else { return Ok(false) };
        let any_value = equals.is_none() && selector.item.is_none();
        Ok(match path.evaluate(document.root(), budget).map_err(|error| error.message)? {
            // The body decides the operation, whatever a header block holds.
            Value::Nodes(nodes) => nodes.iter().any(|node| {
                let in_body = owner(node).is_some_and(|owner| {
                    !self.soap.is_some_and(|soap| soap.is_outside_body(owner))
                });
                in_body && (any_value || accepts(&node.string_value()))
            }),
            value if any_value => value.boolean(),
            value => accepts(&value.string()),
        })
    }

    /// The one value that `selector` finds, if it finds any.
    pub(super) fn select(
        &self,
        selector: &'a Selector,
        budget: &mut Budget,
    ) -> Result<Option<Slot<'a>>, String> {
        let name = &selector.text;
        let several = || format!("{name} finds more than one value");
        let (place, whole) = if let Source::XPath(path) = &selector.source {
            let Some(document) = self.document else { return Ok(None) };
            let Value::Nodes(nodes) =
                path.evaluate(document.root(), budget).map_err(|error| error.message)?
            else {
                return Err(format!("{name} selects no node"));
            };
            match &nodes[..] {
                [] => return Ok(None),
                [node] => xml_value(node)
                    .ok_or_else(|| format!("{name} finds more than a plain value"))?,
                _ => return Err(several()),
            }
        } else {
            match &self.plain_values(&selector.source)[..] {
                [] => return Ok(None),
                [(place, value)] => (
                    *place,
                    str::from_utf8(value).map_err(|_| format!("{name} is not UTF-8"))?.to_owned(),
                ),
                _ => return Err(several()),
            }
        };
        let value = Item::pick(selector.item.as_ref(), &whole).map(str::to_owned);
        Ok(value.map(|value| Slot { place, whole, value }))
    }

    /// The count that `selector` finds, if it finds any.
    pub(super) fn count(
        &self,
        selector: &'a Selector,
        budget: &mut Budget,
    ) -> Result<Option<usize>, String> {
        let count = |slot: Slot<'_>| {
            slot.value.trim().parse().map_err(|_| format!("{} is not a count", selector.text))
        };
        self.select(selector, budget)?.map(count).transpose()
    }

    /// The name of the SOAP call, or of the document's root, in words.
    pub(super) fn subject(&self) -> Option<String> {
        let element = match self.soap {
            Some(soap) => soap.body?.first_element_child()?,
            None => self.document?.root_element(),
        };
        let name = element.tag_name();
        Some(match name.namespace() {
            Some(namespace) => format!("`{}` in the namespace {namespace:?}", name.name()),
            None => format!("`{}` in no namespace", name.name()),
        })
    }

    /// The path's segments, as sent; the first is the empty one before the leading slash.
    pub(super) fn segments(&self) -> impl Iterator<Item = &'a str> {
        self.request.target.path().split('/')
    }

    fn plain_values(&self, source: &'a Source) -> Vec<(Place<'a>, Cow<'_, [u8]>)> {
        match source {
            Source::XPath(_) => Vec::new(),
            Source::Param(name) => {
                let named = self
                    .params
                    .iter()
                    .enumerate()
                    .filter(|(_, param)| param.name == name.as_bytes());
                named
                    .map(|(at, param)| {
                        (Place::Param(at), param.value.as_deref().unwrap_or_default().into())
                    })
                    .collect()
            }
            Source::Header(name) => {
                let values = self.request.headers.get_all(name).iter();
                values.map(|value| (Place::Header(name), value.as_bytes().into())).collect()
            }
            &Source::Segment(at) => {
                let segment = self.segments().nth(at).filter(|segment| !segment.is_empty());
                segment
                    .map(|segment| (Place::Segment(at), percent_decode(segment.as_bytes()).into()))
                    .into_iter()
                    .collect()
            }
        }
    }
}

fn owner<'a>(node: &Node<'a>) -> Option<roxmltree::Node<'a, 'a>> {
    match *node {
        Node::Tree(node) | Node::Attribute(node, _) => Some(node),
        _ => None,
    }
}

fn xml_value<'a>(node: &Node<'a>) -> Option<(Place<'a>, String)> {
    let element = match *node {
        Node::Attribute(owner, attribute) => {
            let position =
                owner.attributes().position(|other| other.range() == attribute.range())?;
            return Some((Place::Attribute(owner, position), attribute.value().to_owned()));
        }
        Node::Tree(text) if text.is_text() => text.parent()?,
        Node::Tree(element) if element.is_element() => element,
        _ => return None,
    };
    // Parsers disagree on a value that a comment cuts in two.
    let texts: Vec<_> = element
        .children()
        .filter(|child| child.is_text())
        .filter_map(|child| child.text())
        .collect();
    let is_plain = texts.iter().filter(|text| !is_blank(text)).count() <= 1
        && element.first_element_child().is_none();
    is_plain.then(|| (Place::Element(element), texts.concat()))
}

impl<'a> Param<'a> {
    fn list(encoded: &'a [u8], in_form: bool) -> impl Iterator<Item = Self> {
        let decode = |part: &[u8]| {
            let spaced: Vec<_> =
                part.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
            percent_decode(&spaced).collect()
        };
        encoded.split(|&byte| byte == b'&').filter(|raw| !raw.is_empty()).map(move |raw| {
            let mut parts = raw.splitn(2, |&byte| byte == b'=').map(decode);
            Self { in_form, raw, name: parts.next().unwrap_or_default(), value: parts.next() }
        })
    }
}

impl<'a> Edits<'a> {
    /// Replaces the part of a value that `selector` found as `slot`.
    pub(super) fn set(&mut self, selector: &Selector, slot: &Slot<'a>, part: &str) {
        match self.0.iter_mut().find(|(place, _)| *place == slot.place) {
            Some((_, whole)) => *whole = selector.replace(whole, part),
            None => self.0.push((slot.place, selector.replace(&slot.whole, part))),
        }
    }

    pub(super) fn get(&self, place: Place<'a>) -> Option<&str> {
        self.0.iter().find(|(edited, _)| *edited == place).map(|(_, value)| value.as_str())
    }
}
