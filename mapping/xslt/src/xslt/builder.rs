//! Builds a result tree in document order (XSLT 1.0 §7).
//!
//! The tree is well-formed at every moment: each prefix in use is declared, no
//! attribute is repeated, and the depth is limited, so walks of it may recurse.

use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::name::{is_space, split};
use crate::node::{Node, Tree};
use crate::output::{Attribute, Binding, Element, Item, Output};
use crate::xpath::eval::Evaluator;

/// Twice what an input may have, so that a copy can be wrapped.
const MAX_DEPTH: usize = 256;

#[derive(Default)]
pub(super) struct Builder {
    /// The elements begun and not yet ended, outermost first.
    open: Vec<Element>,
    output: Output,
}

impl Builder {
    pub(super) fn finish(self) -> Output {
        self.output
    }

    pub(super) fn open(&mut self, name: &str, uri: &str, budget: &mut Budget) -> Result<()> {
        if self.open.len() == MAX_DEPTH {
            return Err(Error::new(format!(
                "the output is nested more than {MAX_DEPTH} deep; look for runaway recursion"
            )));
        }
        self.pay_for_item(name.len() + uri.len(), budget)?;
        self.open.push(Element {
            name: name.to_owned(),
            uri: uri.to_owned(),
            declarations: Vec::new(),
            attributes: Vec::new(),
            children: Vec::new(),
        });
        let prefix = split(name).0;
        if self.uri_of(prefix, budget)? != uri {
            self.declare(prefix, uri, budget)?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self) {
        if let Some(mut element) = self.open.pop() {
            // The budget paid for the items, not for spare capacity.
            element.children.shrink_to_fit();
            element.attributes.shrink_to_fit();
            element.declarations.shrink_to_fit();
            self.items().push(Item::Element(element));
        }
    }

    pub(super) fn namespace(&mut self, prefix: &str, uri: &str, budget: &mut Budget) -> Result<()> {
        self.start_tag()?;
        if self.uri_of(prefix, budget)? == uri {
            return Ok(());
        }
        if self.is_taken(prefix, budget)? {
            return Err(Error::new(format!(
                "the prefix `{prefix}` would have two meanings on one element; do not copy that \
                 namespace node"
            )));
        }
        self.declare(prefix, uri, budget)
    }

    /// Adds an attribute, replacing any of the same name.
    pub(super) fn attribute(
        &mut self,
        name: &str,
        uri: &str,
        value: String,
        budget: &mut Budget,
    ) -> Result<()> {
        budget.step(1 + self.start_tag()?.attributes.len() / 2)?;
        budget.allocate(size_of::<Attribute>() + name.len() + uri.len() + value.len())?;
        let local = split(name).1;
        let attributes = &mut self.start_tag()?.attributes;
        budget.read(attributes.iter().map(|other| other.name.len()).sum())?;
        if let Some(same) =
            attributes.iter_mut().find(|other| other.uri == uri && split(&other.name).1 == local)
        {
            same.value = value;
            return Ok(());
        }
        let name =
            if uri.is_empty() { local.to_owned() } else { self.prefixed(name, uri, budget)? };
        self.start_tag()?.attributes.push(Attribute { name, uri: uri.to_owned(), value });
        Ok(())
    }

    pub(super) fn text(&mut self, text: &str, budget: &mut Budget) -> Result<()> {
        if let Some(Item::Text(before)) = self.items().last_mut() {
            return budget.append(before, text);
        }
        if !text.is_empty() {
            self.pay_for_item(text.len(), budget)?;
            self.items().push(Item::Text(text.to_owned()));
        }
        Ok(())
    }

    /// Adds a comment, spacing out any hyphens that would end it (§7.4).
    pub(super) fn comment(&mut self, text: &str, budget: &mut Budget) -> Result<()> {
        budget.step(text.len() / 4)?;
        let mut text = text.replace("--", "- -").replace("--", "- -");
        if text.ends_with('-') {
            text.push(' ');
        }
        self.pay_for_item(text.len(), budget)?;
        self.items().push(Item::Comment(text));
        Ok(())
    }

    /// Adds a processing instruction, spacing out any `?>` (§7.3).
    pub(super) fn instruction(
        &mut self,
        target: &str,
        data: &str,
        budget: &mut Budget,
    ) -> Result<()> {
        budget.step(data.len() / 4)?;
        let data = data.trim_start_matches(is_space).replace("?>", "? >");
        self.pay_for_item(target.len() + data.len(), budget)?;
        self.items().push(Item::Instruction { target: target.to_owned(), data });
        Ok(())
    }

    /// Copies a node without its attributes or children. An element is left open.
    pub(super) fn copy_shallow(&mut self, node: Node<'_>, budget: &mut Budget) -> Result<()> {
        match node {
            Node::Attribute(_, attribute) => self.attribute(
                node.qualified_name(),
                node.namespace_uri(),
                attribute.value().to_owned(),
                budget,
            ),
            Node::Namespace(..) => self.namespace(node.local_name(), &node.string_value(), budget),
            Node::Tree(tree) if tree.is_root() => Ok(()),
            Node::Tree(tree) if tree.is_text() => self.text(&node.string_value(), budget),
            Node::Tree(tree) if tree.is_comment() => self.comment(&node.string_value(), budget),
            Node::Tree(tree) if tree.is_pi() => {
                self.instruction(node.local_name(), &node.string_value(), budget)
            }
            Node::Tree(element) => {
                self.open(node.qualified_name(), node.namespace_uri(), budget)?;
                element
                    .namespaces()
                    .try_for_each(|ns| self.namespace(ns.name().unwrap_or(""), ns.uri(), budget))
            }
        }
    }

    /// Copies a node with everything in it.
    pub(super) fn copy_deep(
        &mut self,
        node: Node<'_>,
        evaluator: &mut Evaluator<'_, '_>,
    ) -> Result<()> {
        self.copy_shallow(node, evaluator.budget)?;
        match node {
            Node::Tree(tree) => self.copy_content(tree, evaluator),
            _ => Ok(()),
        }
    }

    /// Completes the shallow copy of `tree`.
    fn copy_content(&mut self, tree: Tree<'_>, evaluator: &mut Evaluator<'_, '_>) -> Result<()> {
        for attribute in tree.attributes() {
            self.copy_shallow(Node::Attribute(tree, attribute), evaluator.budget)?;
        }
        for child in tree.children() {
            let node = Node::Tree(child);
            evaluator.budget.step(1 + child.namespaces().len() / 8)?;
            // Most elements declare nothing, and then need no look-ups.
            let same_namespaces = child
                .namespaces()
                .map(std::ptr::from_ref)
                .eq(tree.namespaces().map(std::ptr::from_ref));
            if child.is_element() && same_namespaces {
                self.open(node.qualified_name(), node.namespace_uri(), evaluator.budget)?;
                self.copy_content(child, evaluator)?;
            } else if !evaluator.is_stripped(child) {
                self.copy_deep(node, evaluator)?;
            }
        }
        if tree.is_element() {
            self.close();
        }
        Ok(())
    }

    /// Copies the items of a result tree fragment.
    pub(super) fn copy_items(&mut self, items: &[Item], budget: &mut Budget) -> Result<()> {
        for item in items {
            match item {
                Item::Text(text) => self.text(text, budget),
                Item::Comment(text) => self.comment(text, budget),
                Item::Instruction { target, data } => self.instruction(target, data, budget),
                Item::Element(element) => self.copy_element(element, budget),
            }?;
        }
        Ok(())
    }

    fn copy_element(&mut self, element: &Element, budget: &mut Budget) -> Result<()> {
        self.open(&element.name, &element.uri, budget)?;
        for Binding { prefix, uri } in &element.declarations {
            self.namespace(prefix, uri, budget)?;
        }
        for Attribute { name, uri, value } in &element.attributes {
            self.attribute(name, uri, value.clone(), budget)?;
        }
        self.copy_items(&element.children, budget)?;
        self.close();
        Ok(())
    }

    fn items(&mut self) -> &mut Vec<Item> {
        self.open.last_mut().map_or(&mut self.output.items, |element| &mut element.children)
    }

    fn pay_for_item(&mut self, text: usize, budget: &mut Budget) -> Result<()> {
        self.output.size += 1;
        budget.step(1)?;
        budget.allocate(size_of::<Item>() + text)
    }

    /// The element that can still take attributes and namespaces.
    fn start_tag(&mut self) -> Result<&mut Element> {
        self.open.last_mut().filter(|element| element.children.is_empty()).ok_or_else(|| {
            Error::new(
                "an attribute or namespace node has no start tag to join; add it inside an \
                 element, before any children",
            )
        })
    }

    fn declare(&mut self, prefix: &str, uri: &str, budget: &mut Budget) -> Result<()> {
        budget.allocate(size_of::<Binding>() + prefix.len() + uri.len())?;
        let binding = Binding { prefix: prefix.to_owned(), uri: uri.to_owned() };
        self.start_tag()?.declarations.push(binding);
        Ok(())
    }

    /// What `prefix` means at this point; empty if nothing.
    fn uri_of(&self, prefix: &str, budget: &mut Budget) -> Result<&str> {
        let declared: usize = self.open.iter().map(|element| element.declarations.len()).sum();
        budget.step(1 + (self.open.len() + declared) / 8)?;
        let mut bindings = self.open.iter().rev().flat_map(|element| &element.declarations);
        Ok(match bindings.find(|binding| binding.prefix == prefix) {
            Some(binding) => &binding.uri,
            None if prefix == "xml" => roxmltree::NS_XML_URI,
            None => "",
        })
    }

    /// Whether the open start tag depends on the present meaning of `prefix`.
    fn is_taken(&mut self, prefix: &str, budget: &mut Budget) -> Result<bool> {
        let element = self.start_tag()?;
        budget.step(element.attributes.len())?;
        let has_prefix =
            |name: &str| name.strip_prefix(prefix).is_some_and(|rest| rest.starts_with(':'));
        Ok(split(&element.name).0 == prefix
            || element.declarations.iter().any(|binding| binding.prefix == prefix)
            || element.attributes.iter().any(|attribute| has_prefix(&attribute.name)))
    }

    /// An attribute's name with a prefix that means `uri`: its own if that is free.
    fn prefixed(&mut self, name: &str, uri: &str, budget: &mut Budget) -> Result<String> {
        let (wanted, local) = split(name);
        let mut prefix = wanted.to_owned();
        for attempt in 1_u64.. {
            if !prefix.is_empty() {
                if self.uri_of(&prefix, budget)? == uri {
                    break;
                }
                if !self.is_taken(&prefix, budget)? {
                    self.declare(&prefix, uri, budget)?;
                    break;
                }
            }
            prefix = format!("{}_{attempt}", if wanted.is_empty() { "ns" } else { wanted });
        }
        Ok([&prefix, ":", local].concat())
    }
}
