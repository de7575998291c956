//! The declarations of a WSDL and its schemas, and the fields that its messages have.

use std::collections::HashMap;

use cellway_xslt::roxmltree::{Document, Node};

use crate::drafting::is_xml_name;

/// Types may contain themselves, so every walk has a limit.
const DEEPEST: u8 = 8;
const MOST_FIELDS: usize = 256;

/// The top-level declarations, by their kind and name.
pub(super) struct Declarations<'a>(HashMap<(&'a str, &'a str), Vec<Node<'a, 'a>>>);

/// An element or attribute of a message, or a part of one in rpc style.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    /// `*` for the items of an encoded array, whose name means nothing.
    pub(super) name: &'a str,
    pub(super) namespace: Option<&'a str>,
    pub(super) is_attribute: bool,
    pub(super) repeats: bool,
    /// The name of its simple type, such as `double`. It is empty for a complex one.
    pub(super) kind: &'a str,
    complex_type: Option<Node<'a, 'a>>,
}

impl<'a> Declarations<'a> {
    pub(super) fn new(documents: &'a [Document<'a>]) -> Self {
        let mut all = HashMap::<_, Vec<_>>::new();
        let is_top = |it: &Node<'_, '_>| {
            matches!(it.tag_name().name(), "schema" | "definitions" | "description")
        };
        let tops = documents.iter().flat_map(Document::descendants).filter(is_top);
        for node in tops.flat_map(|top| top.children()) {
            if let Some(name) = node.attribute("name") {
                all.entry((node.tag_name().name(), name)).or_default().push(node);
            }
        }
        Self(all)
    }

    /// The declaration of this kind that `node` names in an attribute.
    pub(super) fn named_by(
        &self,
        node: Node<'a, 'a>,
        attribute: &str,
        kind: &'a str,
    ) -> Option<Node<'a, 'a>> {
        self.find(node, node.attribute(attribute)?, kind)
    }

    /// WSDLs often get a namespace wrong, so one in another namespace will do.
    fn find(&self, scope: Node<'a, 'a>, name: &'a str, kind: &'a str) -> Option<Node<'a, 'a>> {
        let (prefix, local) =
            name.split_once(':').map_or((None, name), |(prefix, it)| (Some(prefix), it));
        let namespace = scope.lookup_namespace_uri(prefix);
        let candidates = self.0.get(&(kind, local))?;
        let is_built_in =
            prefix.is_some() && namespace.is_some_and(|it| it.ends_with("/XMLSchema"));
        let exact = candidates.iter().find(|it| target_namespace(**it) == namespace);
        exact.or(candidates.first().filter(|_| !is_built_in)).copied()
    }

    /// The field that an `element`, an `attribute` or a message's `part` declares.
    pub(super) fn field(&self, node: Node<'a, 'a>) -> Option<Field<'a>> {
        let is_attribute = node.has_tag_name("attribute");
        let referred = ["ref", "element"].iter().find_map(|it| {
            self.named_by(node, it, if is_attribute { "attribute" } else { "element" })
        });
        let declaration = referred.unwrap_or(node);
        let repeats = |it: Node<'_, '_>| {
            it.attribute("maxOccurs").is_some_and(|most| !matches!(most, "0" | "1"))
        };
        let typed = match declaration.attribute("type") {
            Some(name) => self.of_type(declaration, name),
            None => self.of_own_type(declaration),
        };
        Some(Field {
            name: declaration.attribute("name").filter(|name| is_xml_name(name))?,
            namespace: namespace_of(declaration),
            is_attribute,
            repeats: repeats(node) || node.parent().is_some_and(repeats),
            ..typed
        })
    }

    /// The fields directly inside `field`, with those that its type inherits.
    pub(super) fn children(&self, field: &Field<'a>) -> Vec<Field<'a>> {
        let mut fields = Vec::new();
        field.complex_type.inspect(|it| self.collect(*it, DEEPEST, &mut fields));
        fields
    }

    fn collect(&self, node: Node<'a, 'a>, depth: u8, fields: &mut Vec<Field<'a>>) {
        let Some(depth) = depth.checked_sub(1) else { return };
        let inherited = match node.tag_name().name() {
            "extension" => self.named_by(node, "base", "complexType"),
            kind @ ("group" | "attributeGroup") => self.named_by(node, "ref", kind),
            _ => None,
        };
        inherited.inspect(|it| self.collect(*it, depth, fields));
        for child in node.children().filter(Node::is_element).take(MOST_FIELDS) {
            let item_type =
                child.attributes().find(|it| it.name() == "arrayType").map(|it| it.value());
            match (child.tag_name().name(), item_type) {
                _ if fields.len() >= MOST_FIELDS => return,
                (_, Some(name)) => {
                    let item = self.of_type(child, name.trim_end_matches("[]"));
                    fields.push(Field { repeats: true, ..item });
                }
                ("element" | "attribute", _) => fields.extend(self.field(child)),
                _ => self.collect(child, depth, fields),
            }
        }
    }

    fn of_type(&self, scope: Node<'a, 'a>, name: &'a str) -> Field<'a> {
        if let Some(complex_type) = self.find(scope, name, "complexType") {
            return Field::unnamed("", Some(complex_type));
        }
        let simple_type = self.find(scope, name, "simpleType");
        Field::unnamed(simple_type.map_or(local(name), base_of), None)
    }

    fn of_own_type(&self, declaration: Node<'a, 'a>) -> Field<'a> {
        let child = |kind| declaration.children().find(|it| it.has_tag_name(kind));
        Field::unnamed(child("simpleType").map_or("", base_of), child("complexType"))
    }
}

impl<'a> Field<'a> {
    fn unnamed(kind: &'a str, complex_type: Option<Node<'a, 'a>>) -> Self {
        Self { name: "*", namespace: None, is_attribute: false, repeats: false, kind, complex_type }
    }
}

pub(super) fn target_namespace<'a>(node: Node<'a, 'a>) -> Option<&'a str> {
    let is_top = |it: &Node<'_, '_>| {
        matches!(it.tag_name().name(), "schema" | "definitions" | "description")
    };
    node.ancestors().find(is_top)?.attribute("targetNamespace")
}

fn namespace_of<'a>(declaration: Node<'a, 'a>) -> Option<&'a str> {
    let schema = declaration.ancestors().find(|node| node.has_tag_name("schema"))?;
    let default = if declaration.has_tag_name("attribute") {
        "attributeFormDefault"
    } else {
        "elementFormDefault"
    };
    let form = declaration.attribute("form").or(schema.attribute(default));
    let is_qualified = declaration.parent() == Some(schema) || form == Some("qualified");
    schema.attribute("targetNamespace").filter(|_| is_qualified)
}

fn base_of<'a>(simple_type: Node<'a, 'a>) -> &'a str {
    simple_type.descendants().find_map(|it| it.attribute("base")).map_or("string", local)
}

fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}
