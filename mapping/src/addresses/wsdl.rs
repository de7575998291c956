//! Finds the locations of endpoints and imports in a WSDL or schema.
//!
//! A server behind a proxy often advertises a public name that the definition does not list. So if
//! no endpoint names the origin, the hosts of the endpoints whose paths are routed count as its
//! names. Endpoints come last, so a link to an unknown host has to wait for them.

use std::ops::Range;

use http::Uri;
use http::uri::Authority;
use quick_xml::escape::unescape;
use quick_xml::events::BytesStart;
use quick_xml::name::{NamespaceResolver, ResolveResult};

use super::editor::Edit;
use super::tags::{Tag, TagReader};
use super::text::MAX_URL_BYTES;
use super::{Addresses, spell_public};

const WSDL_1: &str = "http://schemas.xmlsoap.org/wsdl/";
const WSDL_2: &str = "http://www.w3.org/ns/wsdl";
const SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";

/// A link waits for no more of the document than this. Then the endpoints so far decide.
const MAX_WAIT_BYTES: usize = 1 << 20;
const MAX_DEPTH: u16 = 128;
const MAX_NAMESPACES: usize = 1024;
const MAX_ADVERTISED_HOSTS: usize = 64;

/// Reads one document, from the end of its root's start tag on.
pub(super) struct WsdlScanner {
    tags: TagReader,
    namespaces: NamespaceResolver,
    /// The depth of the open `EndpointReference`, in which WS-Addressing repeats an address.
    reference_depth: Option<u16>,
    /// What has followed the start tag of that reference's `Address`, and where it starts.
    address: Option<(usize, Vec<u8>)>,
    /// The hosts of the endpoints. `None` once it is clear that no other host is the origin's.
    advertised: Option<Vec<Authority>>,
    /// The first link to an unknown host, and every link after it.
    waiting: Vec<Link>,
    has_ended: bool,
}

/// A URL whose path is routed.
struct Link {
    host: Authority,
    is_origin: bool,
    edit: Edit,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Endpoint,
    Import,
}

impl WsdlScanner {
    pub(super) fn is_root(tag: &Tag) -> bool {
        matches!(root_namespace(tag).as_deref(), Some(WSDL_1 | WSDL_2 | SCHEMA))
    }

    pub(super) fn new(tags: TagReader, root: &Tag) -> Self {
        let mut namespaces = resolver();
        let is_open = root.element().is_some_and(|element| namespaces.push(&element).is_ok());
        let has_endpoints = root_namespace(root).as_deref() != Some(SCHEMA);
        Self {
            tags,
            namespaces,
            reference_depth: None,
            address: None,
            advertised: has_endpoints.then(Vec::new),
            waiting: Vec::new(),
            has_ended: !is_open || root.closes(),
        }
    }

    /// Reads the next piece, and gives the edits that are now certain, in order.
    pub(super) fn scan(
        &mut self,
        mut input: &[u8],
        is_last: bool,
        addresses: &Addresses<'_>,
    ) -> Vec<Edit> {
        let mut edits = Vec::new();
        while !input.is_empty() && !self.has_ended {
            let before = input;
            let tag = self.tags.next(&mut input);
            self.collect_address(&before[..before.len() - input.len()]);
            let waited = self.waiting.first().map(|it| self.tags.offset() - it.edit.range.start);
            if waited.is_some_and(|bytes| bytes > MAX_WAIT_BYTES) {
                edits.extend(self.decide());
            }
            if let Some(tag) = tag {
                self.read_tag(&tag, addresses);
            }
            self.has_ended |= self.tags.has_given_up();
            if self.advertised.is_none() || self.waiting.first().is_some_and(|it| it.is_origin) {
                edits.extend(self.decide());
            }
        }
        self.has_ended |= is_last;
        if self.has_ended {
            edits.extend(self.decide());
        }
        edits
    }

    /// The offset before which there will be no more edits. `None` if there will be none at all.
    pub(super) fn settled(&self) -> Option<usize> {
        let link = self.waiting.first().map(|link| link.edit.range.start);
        let address = self.address.as_ref().map(|(start, _)| *start);
        (!self.has_ended).then(|| link.or(address).unwrap_or(self.tags.settled()))
    }

    fn decide(&mut self) -> impl Iterator<Item = Edit> {
        let advertised = self.advertised.as_deref().unwrap_or_default();
        let links = self.waiting.drain(..);
        links.filter(|link| link.is_origin || advertised.contains(&link.host)).map(|link| link.edit)
    }

    fn collect_address(&mut self, bytes: &[u8]) {
        self.address.take_if(|(_, text)| text.len() + bytes.len() > MAX_URL_BYTES);
        if let Some((_, text)) = &mut self.address {
            text.extend_from_slice(bytes);
        }
    }

    fn read_tag(&mut self, tag: &Tag, addresses: &Addresses<'_>) {
        if let Some((start, text)) = self.address.take()
            && let Ok(text) = str::from_utf8(&text[..tag.start - start])
        {
            let url = text.trim().trim_start_matches("<![CDATA[").trim_end_matches("]]>");
            let url = &url[..url.find('<').unwrap_or(url.len())];
            self.note_link(start + offset_in(text, url), url, Role::Endpoint, addresses);
        }
        if let Some(element) = tag.element() {
            if self.namespaces.level() == MAX_DEPTH || self.namespaces.push(&element).is_err() {
                self.has_ended = true;
                return;
            }
            self.read_element(tag, &element, addresses);
        }
        if tag.closes() {
            self.reference_depth.take_if(|depth| *depth == self.namespaces.level());
            self.namespaces.pop();
            self.has_ended |= self.namespaces.level() == 0;
        }
    }

    fn read_element(&mut self, tag: &Tag, element: &BytesStart<'_>, addresses: &Addresses<'_>) {
        let depth = self.namespaces.level();
        let (ResolveResult::Bound(namespace), name) =
            self.namespaces.resolve_element(element.name())
        else {
            return;
        };
        let (attribute, role) = match (namespace.into_inner(), name.into_inner()) {
            (binding, "address") if binding.starts_with(WSDL_1) => ("location", Role::Endpoint),
            (WSDL_2, "endpoint") => ("address", Role::Endpoint),
            (WSDL_1 | WSDL_2, "import" | "include") => ("location", Role::Import),
            (SCHEMA, "import" | "include" | "redefine") => ("schemaLocation", Role::Import),
            (_, "EndpointReference") => {
                self.reference_depth = Some(depth);
                return;
            }
            (_, "Address") if self.reference_depth == Some(depth - 1) && !tag.closes() => {
                self.address = Some((tag.end(), Vec::new()));
                return;
            }
            _ => return,
        };
        if let Ok(Some(found)) = element.try_get_attribute(attribute) {
            let start = tag.start + offset_in(&tag.text, &found.value);
            self.note_link(start, &found.value, role, addresses);
        }
    }

    /// `written` is a URL as the document has it at the offset `start`.
    fn note_link(&mut self, start: usize, written: &str, role: Role, addresses: &Addresses<'_>) {
        let Some((host, range)) = routed_host(written, addresses) else { return };
        let is_origin = addresses.hosts().contains(&host);
        if role == Role::Endpoint && is_origin {
            self.advertised = None;
        } else if role == Role::Endpoint
            && let Some(hosts) = &mut self.advertised
            && hosts.len() < MAX_ADVERTISED_HOSTS
            && !hosts.contains(&host)
        {
            hosts.push(host.clone());
        }
        let range = start + range.start..start + range.end;
        let edit = Edit { range, text: spell_public(addresses.public, true).into() };
        self.waiting.push(Link { host, is_origin, edit });
    }
}

/// The host of an absolute URL whose path is routed, and where its scheme and host are written.
fn routed_host(written: &str, addresses: &Addresses<'_>) -> Option<(Authority, Range<usize>)> {
    let trimmed = written.trim();
    let url = unescape(trimmed).ok()?;
    let parsed = url.parse::<Uri>().ok()?;
    let prefix = addresses.hosts().prefix_length(parsed.path().as_bytes())?;
    let path =
        Some(&parsed.path()[prefix..]).filter(|it| prefix == 0 || !it.is_empty()).unwrap_or("/");
    let host = parsed.authority().filter(|_| addresses.is_rewritable(path))?;
    let base_length = url.find("://")? + 3 + host.as_str().len() + prefix;
    // Some writers escape even colons and slashes, and each reference stands for one character.
    let mut rest = trimmed;
    for _ in 0..base_length {
        rest = if rest.starts_with('&') { rest.split_once(';')?.1 } else { rest.get(1..)? };
    }
    Some((host.clone(), offset_in(written, trimmed)..offset_in(written, rest)))
}

/// Where `part`, which is a slice of `whole`, starts.
fn offset_in(whole: &str, part: &str) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

fn root_namespace(tag: &Tag) -> Option<String> {
    let element = tag.element()?;
    let mut namespaces = resolver();
    namespaces.push(&element).ok()?;
    match namespaces.resolve_element(element.name()).0 {
        ResolveResult::Bound(namespace) => Some(namespace.into_inner().to_owned()),
        _ => None,
    }
}

fn resolver() -> NamespaceResolver {
    let mut resolver = NamespaceResolver::default();
    resolver.set_max_namespace_bindings(MAX_NAMESPACES);
    resolver
}
