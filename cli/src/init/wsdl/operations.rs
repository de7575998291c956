//! The SOAP operations of a WSDL, in version 1.1 or 2.0.

use std::collections::{BTreeMap, HashMap};

use cellway_xslt::roxmltree::{Document, Node};

use super::schema::{Declarations, Field, target_namespace};
use crate::drafting::is_xml_name;

pub(super) struct Operation<'a> {
    pub(super) name: &'a str,
    /// The namespace and name of the element in a call's body, if the WSDL tells.
    pub(super) call: Option<(Option<&'a str>, &'a str)>,
    pub(super) arguments: Vec<Field<'a>>,
    pub(super) results: Vec<Field<'a>>,
}

/// In the order of their names. Ports often repeat an operation, and the first says what it is.
pub(super) fn read<'a>(
    documents: &'a [Document<'a>],
    declarations: &Declarations<'a>,
) -> Vec<Operation<'a>> {
    let all = |kind: &'a str| documents.iter().flat_map(|it| children(it.root_element(), kind));
    let mut operations = BTreeMap::new();
    let mut add = |node: Node<'a, 'a>, bound: Option<Node<'a, 'a>>| {
        if let Some(operation) = Operation::read(node, bound, declarations) {
            operations.entry((operation.name, operation.call)).or_insert(operation);
        }
    };
    let mut has_soap_binding = false;
    for binding in all("binding").filter(|it| soap_child(*it, "binding").is_some()) {
        let Some(port_type) = declarations.named_by(binding, "type", "portType") else { continue };
        has_soap_binding = true;
        let bound: HashMap<_, _> =
            children(binding, "operation").map(|it| (it.attribute("name"), it)).collect();
        for node in children(port_type, "operation") {
            add(node, bound.get(&node.attribute("name")).copied());
        }
    }
    let unbound = all("portType").filter(|_| !has_soap_binding).chain(all("interface"));
    unbound.flat_map(|it| children(it, "operation")).for_each(|node| add(node, None));
    operations.into_values().collect()
}

/// Whether operations can also be called by their names in a URL, as ASP.NET's and Axis2's can.
pub(super) fn have_http_binding(documents: &[Document<'_>]) -> bool {
    let is_http = |name: &str| name.trim_end_matches('/').ends_with("/wsdl/http");
    let mut bindings =
        documents.iter().flat_map(Document::descendants).filter(|it| it.has_tag_name("binding"));
    bindings
        .any(|it| it.tag_name().namespace().into_iter().chain(it.attribute("type")).any(is_http))
}

impl<'a> Operation<'a> {
    /// `bound` is the same operation in a SOAP binding.
    fn read(
        node: Node<'a, 'a>,
        bound: Option<Node<'a, 'a>>,
        declarations: &Declarations<'a>,
    ) -> Option<Self> {
        let name = node.attribute("name").filter(|name| is_xml_name(name))?;
        let style = |it: Node<'a, 'a>| soap_child(it, it.tag_name().name())?.attribute("style");
        let is_rpc = bound.and_then(|it| style(it).or_else(|| style(it.parent()?))) == Some("rpc");
        let parts = |direction| parts(node, bound, direction, declarations);
        if is_rpc {
            let body = bound.and_then(|it| soap_child(children(it, "input").next()?, "body"));
            let namespace =
                body.and_then(|it| it.attribute("namespace")).or(target_namespace(node));
            return Some(Self {
                name,
                call: Some((namespace, name)),
                arguments: parts("input"),
                results: parts("output"),
            });
        }
        let input = parts("input").first().copied();
        let inside =
            |it: Option<Field<'a>>| it.map(|it| declarations.children(&it)).unwrap_or_default();
        Some(Self {
            name,
            call: input.map(|it| (it.namespace, it.name)),
            arguments: inside(input),
            results: inside(parts("output").first().copied()),
        })
    }
}

/// What the body of an operation's input or output has.
fn parts<'a>(
    operation: Node<'a, 'a>,
    bound: Option<Node<'a, 'a>>,
    direction: &'a str,
    declarations: &Declarations<'a>,
) -> Vec<Field<'a>> {
    let Some(reference) = children(operation, direction).next() else { return Vec::new() };
    let Some(message) = declarations.named_by(reference, "message", "message") else {
        // Version 2.0 has no messages, and names the element itself.
        return declarations
            .field(reference)
            .filter(|_| reference.has_attribute("element"))
            .into_iter()
            .collect();
    };
    let extensions = bound.into_iter().flat_map(|it| children(it, direction));
    let in_header: Vec<_> = extensions
        .flat_map(|it| children(it, "header"))
        .filter(|it| it.attribute("message") == reference.attribute("message"))
        .map(|it| it.attribute("part"))
        .collect();
    let in_body =
        children(message, "part").filter(|part| !in_header.contains(&part.attribute("name")));
    // An element that no schema declares has no known name.
    let is_known = |part: &Node<'a, 'a>| {
        !part.has_attribute("element")
            || declarations.named_by(*part, "element", "element").is_some()
    };
    in_body.filter(is_known).filter_map(|part| declarations.field(part)).collect()
}

fn children<'a>(node: Node<'a, 'a>, name: &'a str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children().filter(move |child| child.has_tag_name(name))
}

fn soap_child<'a>(node: Node<'a, 'a>, name: &'a str) -> Option<Node<'a, 'a>> {
    children(node, name)
        .find(|it| it.tag_name().namespace().is_some_and(|it| it.contains("/wsdl/soap")))
}
