//! A request taken apart, so that selectors can find values in it.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use cellway_xslt::roxmltree::{self, Document};
use cellway_xslt::{Budget, Node, Value};
use http::HeaderName;
use percent_encoding::percent_decode;

use super::{Forward, Reason};
use crate::headers::MediaType;
use crate::message::decompress;
use crate::multipart::RootPart;
use crate::selector::{Item, Selector, Source};
use crate::service::Condition;
use crate::soap::Soap;
use crate::xml::is_blank;
use crate::{MAX_REQUEST_BYTES, Request, Service, charset, json};

const MAX_PARAMS: usize = 1024;

/// A request's body without its content coding, and the document in it or in a parameter.
pub(super) struct Body {
    pub(super) bytes: Bytes,
    pub(super) is_form: bool,
    pub(super) document: Option<Text>,
    /// The part that has the document, if the body is multipart.
    pub(super) root: Option<RootPart>,
}

pub(super) struct Text {
    pub(super) text: String,
    is_xml: bool,
    /// The parameter that it stands in, unless it is the body.
    pub(super) param: Option<usize>,
}

pub(super) struct View<'a> {
    pub(super) request: &'a Request,
    pub(super) body: &'a Body,
    pub(super) document: Option<&'a Document<'a>>,
    pub(super) json: Option<&'a str>,
    pub(super) soap: Option<Soap<'a>>,
    /// Those of the query string, then those of the form.
    pub(super) params: Vec<Param<'a>>,
    ignore_case: bool,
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
    Json(Slice<'a>),
    Param(usize),
    Header(&'a HeaderName),
    Segment(usize),
    Body,
}

/// New values for some places in a request.
#[derive(Default)]
pub(super) struct Edits<'a> {
    pub(super) changed: Vec<(Place<'a>, String)>,
    /// Counts to add as parameters.
    pub(super) added: Vec<(&'a str, usize)>,
    /// The parts of values that have been replaced, in order, and what stands for each.
    pub(super) splices: Vec<(Place<'a>, Range<usize>, String)>,
}

/// Marks a value that is left out of the variant, so that its absence makes no difference either.
const OMITTED: &str = "\u{2}";

/// Part of a text, told from an equal part by where it lies.
#[derive(Clone, Copy)]
pub(super) struct Slice<'a>(pub(super) &'a str);

impl PartialEq for Slice<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

/// A value that a selector found.
pub(super) struct Slot<'a> {
    pub(super) place: Place<'a>,
    whole: String,
    pub(super) value: String,
}

impl Body {
    pub(super) fn read(request: &Request, service: &Service) -> Result<Self, Forward> {
        let unreadable = |why: String| Reason::Unreadable.because(why);
        let bytes = decompress(&request.headers, &request.body, MAX_REQUEST_BYTES)
            .map_err(|error| unreadable(error.to_string()))?;
        if service.has_text_bodies {
            Self::check_param_count(request, &[])?;
            return Ok(Self { bytes, ..Self::unread() });
        }
        let media = MediaType::of(&request.headers);
        // The content decides: clients send documents under many media types.
        let root = RootPart::find(&media, &bytes).map_err(unreadable)?;
        let mut document = match &root {
            Some(root) => Some(Text::of_part(root, &bytes).map_err(unreadable)?),
            None => Text::read(&bytes, media.charset.as_deref(), None).map_err(unreadable)?,
        };
        let is_form = document.is_none() && media.essence == "application/x-www-form-urlencoded";
        if document.is_none() && !is_form && !bytes.is_empty() && reads_documents(service) {
            return Err(unreadable(format!(
                "the body, of type {:?}, is neither XML nor JSON",
                media.essence
            )));
        }
        let form = if is_form { &bytes[..] } else { &[] };
        Self::check_param_count(request, form)?;
        if let Some(name) = service.document_param.as_ref().filter(|_| document.is_none()) {
            let params = Param::all(request, form);
            let mut named = params
                .iter()
                .enumerate()
                .filter(|(_, param)| param.is_named(name, service.ignore_param_case));
            if let (Some((index, Param { value: Some(value), .. })), None) =
                (named.next(), named.next())
            {
                // One that cannot be read is no document, and the request then matches no
                // operation.
                document = Text::read(value, None, Some(index)).unwrap_or_default();
            }
        }
        Ok(Self { bytes, is_form, document, root })
    }

    fn check_param_count(request: &Request, form: &[u8]) -> Result<(), Forward> {
        let all = form.iter().chain(request.target.as_str().as_bytes());
        if all.filter(|&&byte| byte == b'&').count() >= MAX_PARAMS {
            let why = format!("there are more than {MAX_PARAMS} parameters");
            return Err(Reason::Unreadable.because(why));
        }
        Ok(())
    }

    /// Stands for a body that cannot be read.
    pub(super) fn unread() -> Self {
        Self { bytes: Bytes::new(), is_form: false, document: None, root: None }
    }

    pub(super) fn parse(&self) -> Result<Option<Document<'_>>, Forward> {
        let Some(Text { text, is_xml: true, .. }) = &self.document else { return Ok(None) };
        cellway_xslt::parse(text).map(Some).map_err(|error| Reason::Unreadable.because(error))
    }
}

impl Text {
    /// Only UTF-8 is taken, since the part's own headers are never rewritten.
    fn of_part(root: &RootPart, body: &[u8]) -> Result<Self, String> {
        let bytes = &body[root.span.clone()];
        let text = Self::read(bytes, root.media.charset.as_deref(), None)?;
        let is_utf8 = |text: &Self| text.is_xml && bytes.ends_with(text.text.as_bytes());
        text.filter(is_utf8).ok_or_else(|| "the root part is not XML in UTF-8".to_owned())
    }

    pub(super) fn read(
        bytes: &[u8],
        charset: Option<&str>,
        param: Option<usize>,
    ) -> Result<Option<Self>, String> {
        let is_xml = charset::looks_like_xml(bytes);
        if !is_xml && !json::looks_like_json(bytes) {
            return Ok(None);
        }
        let text = charset::decode_xml(bytes, charset)?;
        let text = if is_xml { text.into_owned() } else { json::parse(&text)?.to_owned() };
        Ok(Some(Self { text, is_xml, param }))
    }
}

fn reads_documents(service: &Service) -> bool {
    let mut conditions = service.operations.iter().flat_map(|operation| &operation.when);
    conditions
        .any(|condition| matches!(condition.selector.source, Source::XPath(_) | Source::Json(_)))
}

impl<'a> View<'a> {
    pub(super) fn new(
        request: &'a Request,
        body: &'a Body,
        document: Option<&'a Document<'a>>,
        service: &Service,
    ) -> Self {
        Self {
            request,
            body,
            document,
            json: body
                .document
                .as_ref()
                .filter(|document| !document.is_xml)
                .map(|document| &document.text[..]),
            soap: document.and_then(Soap::of),
            params: Param::all(request, if body.is_form { &body.bytes } else { &[] }),
            ignore_case: service.ignore_param_case,
        }
    }

    /// Whether the request meets one of an operation's `when` conditions.
    pub(super) fn satisfies(
        &self,
        condition: &'a Condition,
        budget: &mut Budget,
    ) -> Result<bool, String> {
        let (Source::XPath(path), Some(document)) = (&condition.selector.source, self.document)
        else {
            let values = self.plain_values(&condition.selector.source);
            return Ok(
                condition.holds(values.iter().map(|(_, value)| String::from_utf8_lossy(value)))
            );
        };
        let any_value = !condition.reads_values();
        Ok(match path.evaluate(document.root(), budget).map_err(|error| error.message)? {
            Value::Nodes(nodes) => {
                // The body decides the operation, whatever a header block holds.
                let in_body = |node: &&Node<'a>| {
                    owner(node).is_some_and(|owner| {
                        !self.soap.is_some_and(|soap| soap.is_outside_body(owner))
                    })
                };
                condition.holds(
                    nodes
                        .iter()
                        .filter(in_body)
                        .map(|node| if any_value { "".into() } else { node.string_value() }),
                )
            }
            value => {
                condition.holds((!any_value || value.boolean()).then(|| value.string()).into_iter())
            }
        })
    }

    /// Whether what `condition` looks for may stand in a request's body.
    pub(super) fn needs_body(condition: &Condition) -> bool {
        !matches!(
            condition.selector.source,
            Source::Method | Source::Segment(_) | Source::Header(_)
        )
    }

    /// The names and values of the parameters that `edits` change; none if they change anything
    /// else.
    pub(super) fn params_of(&self, edits: &Edits<'a>) -> Vec<(String, String)> {
        let param = |(place, _): &(Place<'a>, String)| {
            let index = match *place {
                Place::Param(index) => index,
                Place::Header(_) | Place::Segment(_) | Place::Body => return None,
                _ => self.body.document.as_ref()?.param?,
            };
            let Param { name, value, .. } = &self.params[index];
            Some((String::from_utf8(name.clone()).ok()?, String::from_utf8(value.clone()?).ok()?))
        };
        let mut params =
            edits.changed.iter().map(param).collect::<Option<Vec<_>>>().unwrap_or_default();
        params.dedup();
        params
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
                [(Place::Json(Slice(value)), _)] if value.starts_with(['[', '{']) => {
                    return Err(several());
                }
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
            Source::XPath(_) | Source::Column(_) => Vec::new(),
            Source::Json(path) => {
                let found = self.json.into_iter().flat_map(|json| path.select(json));
                found
                    .map(|value| {
                        (
                            Place::Json(Slice(value)),
                            json::text(value).into_owned().into_bytes().into(),
                        )
                    })
                    .collect()
            }
            Source::Param(name) => {
                let named = self
                    .params
                    .iter()
                    .enumerate()
                    .filter(|(_, param)| param.is_named(name, self.ignore_case));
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
            Source::Body if self.body.bytes.is_empty() => Vec::new(),
            Source::Body => vec![(Place::Body, self.body.bytes[..].into())],
            Source::Method => {
                vec![(Place::Segment(0), self.request.method.as_str().as_bytes().into())]
            }
            &Source::Segment(at) => {
                let at = usize::try_from(at)
                    .unwrap_or_else(|_| self.segments().count().saturating_add_signed(at));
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
    fn all(request: &'a Request, form: &'a [u8]) -> Vec<Self> {
        Self::list(request.target.query().unwrap_or_default().as_bytes(), false)
            .chain(Self::list(form, true))
            .collect()
    }

    fn is_named(&self, name: &str, ignore_case: bool) -> bool {
        if ignore_case {
            self.name.eq_ignore_ascii_case(name.as_bytes())
        } else {
            self.name == name.as_bytes()
        }
    }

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
        if !selector.has_pattern() {
            let whole = selector.replace(self.get(slot.place).unwrap_or(&slot.whole), part);
            self.set_whole(slot.place, whole);
        } else if let Some(old) = Item::pick(selector.item.as_ref(), &slot.whole) {
            self.set_part(slot, json::span_of(old, &slot.whole), part);
        }
    }

    fn set_whole(&mut self, place: Place<'a>, whole: String) {
        match self.changed.iter_mut().find(|(edited, _)| *edited == place) {
            Some((_, old)) => *old = whole,
            None => self.changed.push((place, whole)),
        }
    }

    /// Replaces a part of the value in `slot`. Its `span` is that in the client's own text, whatever
    /// else has been replaced there.
    pub(super) fn set_part(&mut self, slot: &Slot<'a>, span: Range<usize>, part: &str) {
        self.splices.retain(|(place, other, _)| *place != slot.place || *other != span);
        self.splices.push((slot.place, span, part.to_owned()));
        self.splices.sort_by_key(|(_, span, _)| span.start);
        let mut whole = String::new();
        let mut copied = 0;
        for (place, span, part) in &self.splices {
            if *place == slot.place && span.start >= copied {
                whole.extend([&slot.whole[copied..span.start], part]);
                copied = span.end;
            }
        }
        self.set_whole(slot.place, whole + &slot.whole[copied..]);
    }

    pub(super) fn omit(&mut self, selector: &Selector, slot: &Slot<'a>) {
        self.set(selector, slot, OMITTED);
    }

    pub(super) fn omits(&self, place: Place<'a>) -> bool {
        self.get(place) == Some(OMITTED)
    }

    pub(super) fn get(&self, place: Place<'a>) -> Option<&str> {
        self.changed.iter().find(|(edited, _)| *edited == place).map(|(_, value)| value.as_str())
    }
}
