//! The XPath data model (XPath 1.0 §5) over a roxmltree document, which has no
//! attribute or namespace nodes and keeps prefixes only in its source text.

use std::borrow::Cow;

use crate::name::is_space;

pub(crate) type Tree<'a> = roxmltree::Node<'a, 'a>;

/// A node as XPath sees it.
#[derive(Clone, Copy, Debug)]
pub enum Node<'a> {
    /// The root, an element, text, a comment or a processing instruction.
    Tree(roxmltree::Node<'a, 'a>),
    /// An element and one of its attributes.
    Attribute(roxmltree::Node<'a, 'a>, roxmltree::Attribute<'a, 'a>),
    /// An element and an index into its `namespaces()`; one past the end is `xml`.
    Namespace(roxmltree::Node<'a, 'a>, usize),
}

impl<'a> Node<'a> {
    /// The node's text; for an element, that of all its descendants.
    pub fn string_value(&self) -> Cow<'a, str> {
        self.string_value_of(|text| text.text().unwrap_or("").into())
    }

    /// The string-value, with each text node as `read` gives it.
    pub(crate) fn string_value_of(&self, read: impl Fn(Tree<'a>) -> Cow<'a, str>) -> Cow<'a, str> {
        match *self {
            Node::Attribute(_, attribute) => attribute.value().into(),
            Node::Namespace(element, index) => binding(element, index).1.into(),
            Node::Tree(tree) if tree.has_children() => {
                let mut value = Cow::Borrowed("");
                for piece in tree.descendants().filter(Tree::is_text) {
                    value += read(piece);
                }
                value
            }
            Node::Tree(tree) if tree.is_text() => read(tree),
            Node::Tree(tree) => tree.pi().map_or(tree.text(), |pi| pi.value).unwrap_or("").into(),
        }
    }

    /// The node itself if it is in the tree, otherwise the element it belongs to.
    pub fn anchor(self) -> roxmltree::Node<'a, 'a> {
        match self {
            Node::Tree(tree) | Node::Attribute(tree, _) | Node::Namespace(tree, _) => tree,
        }
    }

    pub(crate) fn root(self) -> Tree<'a> {
        self.anchor().document().root()
    }

    pub(crate) fn parent(self) -> Option<Tree<'a>> {
        match self {
            Node::Tree(tree) => tree.parent(),
            _ => Some(self.anchor()),
        }
    }

    /// Identifies the node within its document, and sorts in document order.
    pub(crate) fn order(&self) -> (u32, u8, usize) {
        match self {
            Node::Tree(tree) => (tree.id().get(), 0, 0),
            Node::Namespace(element, index) => (element.id().get(), 1, *index),
            Node::Attribute(element, attribute) => (element.id().get(), 2, attribute.range().start),
        }
    }

    pub(crate) fn local_name(self) -> &'a str {
        match self {
            Node::Tree(tree) => tree.pi().map_or(tree.tag_name().name(), |pi| pi.target),
            Node::Attribute(_, attribute) => attribute.name(),
            Node::Namespace(element, index) => binding(element, index).0,
        }
    }

    pub(crate) fn namespace_uri(self) -> &'a str {
        match self {
            Node::Tree(tree) => tree.tag_name().namespace().unwrap_or(""),
            Node::Attribute(_, attribute) => attribute.namespace().unwrap_or(""),
            Node::Namespace(..) => "",
        }
    }

    /// The name as written, with its prefix.
    pub(crate) fn qualified_name(self) -> &'a str {
        let source = self.anchor().document().input_text();
        let written = match self {
            Node::Tree(tree) if tree.is_element() => source
                .get(tree.range().start + 1..)
                .and_then(|tag| tag.split(|c| is_space(c) || c == '/' || c == '>').next()),
            Node::Attribute(_, attribute) => source.get(attribute.range_qname()),
            _ => None,
        };
        written.unwrap_or(self.local_name())
    }
}

/// The prefix and URI of a namespace node.
fn binding(element: Tree<'_>, index: usize) -> (&str, &str) {
    match element.namespaces().nth(index) {
        Some(namespace) => (namespace.name().unwrap_or(""), namespace.uri()),
        None => ("xml", roxmltree::NS_XML_URI),
    }
}

/// The value of `xml:<local>` on this element.
pub(crate) fn xml_attribute<'a>(element: Tree<'a>, local: &str) -> Option<&'a str> {
    element.attribute((roxmltree::NS_XML_URI, local))
}
