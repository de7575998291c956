//! What is worked out about the input before any template runs: the white space
//! to ignore (XSLT 1.0 §3.4) and the tables behind `key()` (§12.2).

use std::borrow::Cow;
use std::iter::once;

use super::pattern::Matcher;
use super::program::{Key, SpaceRule};
use crate::error::Result;
use crate::name::is_space;
use crate::node::{Node, Tree, xml_attribute};
use crate::xpath::eval::{Context, Evaluator};
use crate::xpath::syntax::Axis;

/// Marks the text nodes to strip. The document is read-only, so the evaluator
/// passes over them instead.
pub(super) fn strip_space(
    rules: &[SpaceRule],
    root: Tree<'_>,
    evaluator: &mut Evaluator<'_, '_>,
) -> Result<()> {
    if !rules.iter().any(|rule| rule.strip) {
        return Ok(());
    }
    let count = root.descendants().len();
    evaluator.budget.allocate(2 * count)?;
    evaluator.stripped = vec![false; count];
    let mut preserved = vec![false; count];
    for node in root.descendants() {
        evaluator.budget.step(1 + node.attributes().len())?;
        let Some(parent) = node.parent() else { continue };
        let id = node.id().get_usize();
        let inherited = preserved[parent.id().get_usize()];
        preserved[id] = xml_attribute(node, "space").map_or(inherited, |space| space == "preserve");
        if let Some(text) = node.text().filter(|_| node.is_text() && !inherited) {
            evaluator.budget.read(text.len())?;
            if text.chars().all(is_space) {
                evaluator.budget.step(rules.len())?;
                let rule =
                    rules.iter().find(|rule| rule.test.accepts(Node::Tree(parent), Axis::Child));
                evaluator.stripped[id] = rule.is_some_and(|rule| rule.strip);
            }
        }
    }
    Ok(())
}

/// Fills the key tables in one pass, which leaves each entry in document order.
pub(super) fn index_keys<'a>(
    keys: &'a [Key],
    root: Tree<'a>,
    evaluator: &mut Evaluator<'a, '_>,
) -> Result<()> {
    let Some(highest) = keys.iter().map(|key| key.number).max() else { return Ok(()) };
    evaluator.keys.resize_with(highest + 1, Default::default);
    let mut matcher = Matcher::default();
    for tree in root.descendants() {
        if evaluator.is_stripped(tree) {
            continue;
        }
        let attributes = tree.attributes().map(|attribute| Node::Attribute(tree, attribute));
        for node in once(Node::Tree(tree)).chain(attributes) {
            for key in keys {
                index_node(key, node, &mut matcher, evaluator)
                    .map_err(|error| error.at(key.line))?;
            }
        }
    }
    Ok(())
}

fn index_node<'a>(
    key: &'a Key,
    node: Node<'a>,
    matcher: &mut Matcher<'a>,
    evaluator: &mut Evaluator<'a, '_>,
) -> Result<()> {
    for pattern in &key.patterns {
        if !matcher.matches(pattern, node, evaluator)? {
            continue;
        }
        evaluator.current = node;
        let value = evaluator.value(&key.value, &Context::only(node))?;
        for text in evaluator.strings_of(value)? {
            evaluator.budget.step(2)?;
            evaluator.budget.allocate(size_of::<(Cow<str>, Vec<Node>, Node)>())?;
            let nodes =
                evaluator.keys[key.number].entry(text).or_insert_with(|| Vec::with_capacity(1));
            if nodes.last().is_none_or(|last| last.order() != node.order()) {
                nodes.push(node);
            }
        }
        break;
    }
    Ok(())
}
