//! The tree a stylesheet produces, and its serialisation.
//!
//! The builder has already bounded its depth and settled its namespace
//! declarations, so everything here is a plain recursive walk.

use crate::name::split;

/// The result of a transformation: any sequence of elements, text, comments and
/// processing instructions.
#[derive(Debug, Default)]
pub struct Output {
    pub(crate) items: Vec<Item>,
    /// How many items there are at all depths.
    pub(crate) size: usize,
}

/// An element of an [`Output`].
#[derive(Debug)]
pub struct Element {
    /// As written, with any prefix.
    pub(crate) name: String,
    pub(crate) uri: String,
    /// The namespaces that differ from those of the parent.
    pub(crate) declarations: Vec<Binding>,
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) children: Vec<Item>,
}

#[derive(Debug)]
pub(crate) enum Item {
    Element(Element),
    Text(String),
    Comment(String),
    Instruction { target: String, data: String },
}

#[derive(Debug)]
pub(crate) struct Attribute {
    /// As written, with any prefix.
    pub(crate) name: String,
    pub(crate) uri: String,
    pub(crate) value: String,
}

/// A namespace declaration. The default namespace has an empty prefix.
#[derive(Debug)]
pub(crate) struct Binding {
    pub(crate) prefix: String,
    pub(crate) uri: String,
}

impl Output {
    /// The elements at the top level.
    pub fn elements(&self) -> impl Iterator<Item = &Element> {
        elements(&self.items)
    }

    /// The output as XML, with no declaration and no added white space.
    pub fn to_xml(&self) -> String {
        let mut xml = String::new();
        write_items(&self.items, &mut xml);
        xml
    }

    /// The string-value: all text at any depth.
    pub(crate) fn text(&self) -> String {
        let mut text = String::new();
        collect_text(&self.items, &mut text);
        text
    }
}

impl Element {
    /// The name without its prefix.
    pub fn local_name(&self) -> &str {
        split(&self.name).1
    }

    /// The value of the attribute written `name`.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|attribute| attribute.name == name);
        found.map(|attribute| attribute.value.as_str())
    }

    /// The child elements.
    pub fn elements(&self) -> impl Iterator<Item = &Element> {
        elements(&self.children)
    }
}

fn elements(items: &[Item]) -> impl Iterator<Item = &Element> {
    items.iter().filter_map(|item| match item {
        Item::Element(element) => Some(element),
        _ => None,
    })
}

fn collect_text(items: &[Item], text: &mut String) {
    for item in items {
        match item {
            Item::Element(element) => collect_text(&element.children, text),
            Item::Text(piece) => text.push_str(piece),
            Item::Comment(_) | Item::Instruction { .. } => {}
        }
    }
}

fn write_items(items: &[Item], xml: &mut String) {
    for item in items {
        match item {
            Item::Element(element) => write_element(element, xml),
            Item::Text(text) => escape(text, false, xml),
            Item::Comment(text) => xml.extend(["<!--", text, "-->"]),
            Item::Instruction { target, data } => {
                let gap = if data.is_empty() { "" } else { " " };
                xml.extend(["<?", target, gap, data, "?>"]);
            }
        }
    }
}

fn write_element(element: &Element, xml: &mut String) {
    xml.extend(["<", &element.name]);
    for Binding { prefix, uri } in &element.declarations {
        xml.extend([if prefix.is_empty() { " xmlns" } else { " xmlns:" }, prefix]);
        write_value(uri, xml);
    }
    for attribute in &element.attributes {
        xml.extend([" ", &attribute.name]);
        write_value(&attribute.value, xml);
    }
    if element.children.is_empty() {
        xml.push_str("/>");
    } else {
        xml.push('>');
        write_items(&element.children, xml);
        xml.extend(["</", &element.name, ">"]);
    }
}

fn write_value(value: &str, xml: &mut String) {
    xml.push_str("=\"");
    escape(value, true, xml);
    xml.push('"');
}

/// Escapes markup, and the white space that a parser would normalise.
fn escape(text: &str, in_attribute: bool, xml: &mut String) {
    for c in text.chars() {
        match c {
            '&' => xml.push_str("&amp;"),
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            '\r' => xml.push_str("&#13;"),
            '"' if in_attribute => xml.push_str("&quot;"),
            '\n' if in_attribute => xml.push_str("&#10;"),
            '\t' if in_attribute => xml.push_str("&#9;"),
            _ => xml.push(c),
        }
    }
}
