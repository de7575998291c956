//! Points the addresses in a WSDL or schema at the router, so that clients do not go around it.

use cellway_xslt::roxmltree::{Attribute, Node};
use http::Uri;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG};
use http::uri::Authority;

use crate::headers::MediaType;
use crate::message::decompress;
use crate::{MAX_REPLY_BYTES, Reply, charset, xml};

const WSDL_1: &str = "http://schemas.xmlsoap.org/wsdl/";
const WSDL_2: &str = "http://www.w3.org/ns/wsdl";
const SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";

/// Which addresses to rewrite, and to what.
pub struct Addresses<'a> {
    pub origin: &'a Authority,
    /// The scheme, host and port by which the client reached the router.
    pub public: &'a str,
    /// Whether the router passes this path on to that origin.
    pub is_routed: &'a dyn Fn(&str) -> bool,
}

impl Addresses<'_> {
    /// The router's address for `url`, if it names the origin.
    pub fn rewrite(&self, url: &str) -> Option<String> {
        self.rewrite_among(url, &[])
    }

    fn rewrite_among(&self, url: &str, aliases: &[Authority]) -> Option<String> {
        let (host, rest) = self.routed(url)?;
        (self.is_origin(&host) || aliases.contains(&host)).then(|| format!("{}{rest}", self.public))
    }

    /// The host of an absolute URL whose path the router serves, and all that follows it.
    fn routed<'u>(&self, url: &'u str) -> Option<(Authority, &'u str)> {
        let url = url.trim();
        let parsed = url.parse::<Uri>().ok().filter(|parsed| (self.is_routed)(parsed.path()))?;
        let host = parsed.authority()?;
        let rest = url.split_once("://")?.1.get(host.as_str().len()..)?;
        Some((host.clone(), rest))
    }

    /// A server often knows itself by another name than the router does, but its own port gives it away.
    fn is_origin(&self, host: &Authority) -> bool {
        let port = |host: &Authority| host.port_u16().unwrap_or(80);
        port(host) == port(self.origin)
            && (port(host) != 80 || host.host().eq_ignore_ascii_case(self.origin.host()))
    }
}

/// `reply` with its addresses rewritten, if it is a WSDL or schema that has any. Namespace URIs stay.
pub fn rewrite_wsdl(reply: &Reply, addresses: &Addresses<'_>) -> Option<Reply> {
    let body = decompress(&reply.headers, &reply.body, MAX_REPLY_BYTES).ok()?;
    let text = charset::decode_xml(&body, MediaType::of(&reply.headers).charset.as_deref()).ok()?;
    if ![WSDL_1, WSDL_2, SCHEMA].iter().any(|namespace| text.contains(namespace)) {
        return None;
    }
    let document = cellway_xslt::parse(&text).ok()?;
    if !matches!(document.root_element().tag_name().namespace(), Some(WSDL_1 | WSDL_2 | SCHEMA)) {
        return None;
    }
    let links: Vec<_> = document.descendants().filter_map(link).collect();

    // If no endpoint looks like the origin, it advertises a public name: the one at its own path.
    let endpoints = links.iter().filter(|link| link.is_endpoint);
    let mut aliases: Vec<_> =
        endpoints.filter_map(|link| Some(addresses.routed(link.url())?.0)).collect();
    if aliases.iter().any(|host| addresses.is_origin(host)) {
        aliases.clear();
    }
    let splice = |link: &Link<'_>| {
        let url = addresses.rewrite_among(link.url(), &aliases)?;
        Some(match link.attribute {
            Some(attribute) => xml::set_attribute(link.element, attribute, &url),
            None => xml::set_text(link.element, &url),
        })
    };
    let splices: Vec<_> = links.iter().filter_map(splice).collect();
    if splices.is_empty() {
        return None;
    }

    let mut headers = reply.headers.clone();
    for stale in [CONTENT_ENCODING, CONTENT_LENGTH, ETAG] {
        headers.remove(stale);
    }
    charset::declare_utf8(&mut headers);
    Some(Reply { status: reply.status, headers, body: xml::apply(&text, splices).into() })
}

/// A URL in an attribute, or else in the element's text.
struct Link<'a> {
    element: Node<'a, 'a>,
    attribute: Option<Attribute<'a, 'a>>,
    is_endpoint: bool,
}

impl Link<'_> {
    fn url(&self) -> &str {
        self.attribute
            .map_or_else(|| self.element.text().unwrap_or_default(), |attribute| attribute.value())
    }
}

fn link<'a>(element: Node<'a, 'a>) -> Option<Link<'a>> {
    let (attribute, is_endpoint) =
        match (element.tag_name().namespace()?, element.tag_name().name()) {
            (binding, "address") if binding.starts_with(WSDL_1) => ("location", true),
            (WSDL_2, "endpoint") => ("address", true),
            (WSDL_1 | WSDL_2, "import" | "include") => ("location", false),
            (SCHEMA, "import" | "include" | "redefine") => ("schemaLocation", false),
            // WS-Addressing repeats a port's address.
            (_, "Address") if element.parent()?.has_tag_name("EndpointReference") => {
                return Some(Link { element, attribute: None, is_endpoint: true });
            }
            _ => return None,
        };
    Some(Link { element, attribute: Some(element.attribute_node(attribute)?), is_endpoint })
}
