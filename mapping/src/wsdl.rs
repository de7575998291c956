//! Finds the addresses in a WSDL or schema.

use cellway_xslt::roxmltree::{Attribute, Node};

use crate::{Addresses, xml};

const WSDL_1: &str = "http://schemas.xmlsoap.org/wsdl/";
const WSDL_2: &str = "http://www.w3.org/ns/wsdl";
const SCHEMA: &str = "http://www.w3.org/2001/XMLSchema";

/// The edits that readdress `text`, if it is a WSDL or schema.
pub(crate) fn splices(text: &str, addresses: &Addresses<'_>) -> Option<Vec<xml::Splice>> {
    if ![WSDL_1, WSDL_2, SCHEMA].iter().any(|namespace| text.contains(namespace)) {
        return None;
    }
    let document = cellway_xslt::parse(text).ok()?;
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
        let (host, rest) = addresses.routed(link.url())?;
        let url = (addresses.is_origin(&host) || aliases.contains(&host))
            .then(|| format!("{}{rest}", addresses.public))?;
        Some(match link.attribute {
            Some(attribute) => xml::set_attribute(link.element, attribute, &url),
            None => xml::set_text(link.element, &url),
        })
    };
    Some(links.iter().filter_map(splice).collect())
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
