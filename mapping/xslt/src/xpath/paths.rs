//! Location paths, predicates and unions (XPath 1.0 §2, §3.3). Every node-set
//! that leaves this module is in document order without duplicates.

use std::iter::once;

use roxmltree::NodeId;

use super::eval::{Context, Evaluator};
use super::syntax::{Axis, Expr, Kind, NodeTest, Predicate, Start, Step};
use crate::error::Result;
use crate::node::{Node, Tree};
use crate::value::Value;

/// How much of a node-set the caller will look at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    All,
    First,
    /// All that this batch has. The caller finds the rest in the other batches.
    InBatch,
}

/// A walk along one axis, which may stop once it has found `limit` nodes.
struct Search<'s> {
    axis: Axis,
    test: &'s NodeTest,
    limit: usize,
}

impl<'a> Evaluator<'a, '_> {
    pub(super) fn path(
        &mut self,
        start: &Start,
        steps: &[Step],
        wanted: Wanted,
        context: &Context<'a>,
    ) -> Result<Vec<Node<'a>>> {
        self.budget.step(1)?;
        let wanted_of = |index: usize| match wanted {
            Wanted::First if index + 1 < steps.len() => Wanted::All,
            wanted => wanted,
        };
        let (mut nodes, taken) = if let Start::Nodes(expr) = start {
            (self.nodes(expr, context)?, 0)
        } else {
            let origin = match start {
                Start::Root => Node::Tree(context.node.root()),
                _ => context.node,
            };
            match steps.first() {
                Some(step) => (self.step(step, &[origin], wanted_of(0))?, 1),
                None => (vec![origin], 0),
            }
        };
        for (index, step) in steps.iter().enumerate().skip(taken) {
            if nodes.is_empty() {
                break;
            }
            nodes = self.step(step, &nodes, wanted_of(index))?;
        }
        Ok(nodes)
    }

    pub(super) fn union(
        &mut self,
        members: &[Expr],
        context: &Context<'a>,
    ) -> Result<Vec<Node<'a>>> {
        let mut nodes = Vec::new();
        for member in members {
            nodes.append(&mut self.nodes(member, context)?);
        }
        self.in_document_order(nodes)
    }

    pub(super) fn filter(
        &mut self,
        expr: &Expr,
        predicates: &[Predicate],
        context: &Context<'a>,
    ) -> Result<Vec<Node<'a>>> {
        let mut nodes = self.nodes(expr, context)?;
        self.narrow(&mut nodes, 0, predicates)?;
        Ok(nodes)
    }

    pub(super) fn in_document_order(&mut self, mut nodes: Vec<Node<'a>>) -> Result<Vec<Node<'a>>> {
        self.budget.step(nodes.len() / 4)?;
        if !nodes.is_sorted_by(|a, b| a.order() < b.order()) {
            self.budget.sort(nodes.len())?;
            nodes.sort_by_key(Node::order);
            nodes.dedup_by_key(|node| node.order());
        }
        Ok(nodes)
    }

    /// The children of `parent`, less any stripped white space.
    pub(crate) fn children(&mut self, parent: Node<'a>) -> Result<Vec<Node<'a>>> {
        let mut nodes = Vec::new();
        self.walk(parent, &Search::every_node(Axis::Child), &mut nodes)?;
        Ok(nodes)
    }

    fn step(&mut self, step: &Step, origins: &[Node<'a>], wanted: Wanted) -> Result<Vec<Node<'a>>> {
        if !step.at_any_depth {
            return self.along(step.axis, step, origins, wanted);
        }
        // `//name[1]` counts among siblings, so only the other cases are one scan.
        if step.axis == Axis::Child && !step.is_positional() {
            return self.along(Axis::Descendant, step, origins, wanted);
        }
        let mut subtrees = Vec::new();
        for &origin in origins {
            if wanted != Wanted::InBatch {
                self.gap.note_walk(origin, Axis::DescendantOrSelf);
            }
            self.walk(origin, &Search::every_node(Axis::DescendantOrSelf), &mut subtrees)?;
        }
        let subtrees = self.in_document_order(subtrees)?;
        self.along(step.axis, step, &subtrees, wanted)
    }

    /// Applies the test and predicates of `step` along `axis` from each origin.
    pub(crate) fn along(
        &mut self,
        axis: Axis,
        step: &Step,
        origins: &[Node<'a>],
        wanted: Wanted,
    ) -> Result<Vec<Node<'a>>> {
        let limit = match step.predicates.first() {
            Some(Predicate { expr: Expr::Number(position), .. }) => *position as usize,
            None if wanted == Wanted::First && !axis.is_reverse() => 1,
            _ => usize::MAX,
        };
        let search = Search { axis, test: &step.test, limit };
        let mut nodes = Vec::new();
        for &origin in origins {
            let from = nodes.len();
            if wanted != Wanted::InBatch || step.is_positional() {
                self.gap.note_walk(origin, axis);
            }
            self.walk(origin, &search, &mut nodes)?;
            self.narrow(&mut nodes, from, &step.predicates)?;
            if axis.is_reverse() {
                nodes[from..].reverse();
            }
        }
        if origins.len() == 1 { Ok(nodes) } else { self.in_document_order(nodes) }
    }

    /// Keeps those of `nodes[from..]` that pass every predicate.
    fn narrow(
        &mut self,
        nodes: &mut Vec<Node<'a>>,
        from: usize,
        predicates: &[Predicate],
    ) -> Result<()> {
        for Predicate { expr, .. } in predicates {
            let size = nodes.len() - from;
            if size == 0 {
                break;
            }
            let mut end = from;
            for position in 1..=size {
                let node = nodes[from + position - 1];
                let context = Context { node, position, size };
                let passes = match expr.kind() {
                    Kind::Number | Kind::Unknown => match self.value(expr, &context)? {
                        Value::Number(number) => number == position as f64,
                        other => other.boolean(),
                    },
                    _ => self.boolean(expr, &context)?,
                };
                if passes {
                    nodes[end] = node;
                    end += 1;
                }
            }
            nodes.truncate(end);
        }
        Ok(())
    }

    /// Appends what the search finds from `origin`, nearest first.
    fn walk(
        &mut self,
        origin: Node<'a>,
        search: &Search<'_>,
        found: &mut Vec<Node<'a>>,
    ) -> Result<()> {
        self.budget.step(1)?;
        let tree = origin.anchor();
        let in_tree = matches!(origin, Node::Tree(_));
        let ancestors = || origin.parent().into_iter().flat_map(|p| p.ancestors()).map(Node::Tree);
        match search.axis {
            Axis::Child if in_tree => self.gather(tree.children().map(Node::Tree), search, found),
            Axis::Descendant if in_tree => {
                self.gather(tree.descendants().skip(1).map(Node::Tree), search, found)
            }
            Axis::DescendantOrSelf if in_tree => {
                self.gather(tree.descendants().map(Node::Tree), search, found)
            }
            Axis::Itself | Axis::DescendantOrSelf => self.gather(once(origin), search, found),
            Axis::Attribute if in_tree => {
                self.gather(tree.attributes().map(|a| Node::Attribute(tree, a)), search, found)
            }
            Axis::Namespace if in_tree && tree.is_element() => {
                self.gather(namespaces(tree), search, found)
            }
            Axis::Parent => self.gather(ancestors().take(1), search, found),
            Axis::Ancestor => self.gather(ancestors(), search, found),
            Axis::AncestorOrSelf => self.gather(once(origin).chain(ancestors()), search, found),
            Axis::FollowingSibling if in_tree => {
                self.gather(tree.next_siblings().skip(1).map(Node::Tree), search, found)
            }
            Axis::PrecedingSibling if in_tree => {
                self.gather(tree.prev_siblings().skip(1).map(Node::Tree), search, found)
            }
            Axis::Following => {
                // What follows an attribute includes the content of its element.
                let first = if in_tree { subtree_end(tree) } else { tree.id().get_usize() + 1 };
                self.gather(
                    tree.document().descendants().skip(first).map(Node::Tree),
                    search,
                    found,
                )
            }
            Axis::Preceding => {
                self.budget.step(ancestors().count())?;
                self.gather(preceding(tree), search, found)
            }
            _ => Ok(()),
        }
    }

    fn gather(
        &mut self,
        candidates: impl Iterator<Item = Node<'a>>,
        search: &Search<'_>,
        found: &mut Vec<Node<'a>>,
    ) -> Result<()> {
        let from = found.len();
        for node in candidates {
            self.budget.step(1)?;
            if search.test.accepts(node, search.axis) && !self.is_stripped(node.anchor()) {
                self.budget.allocate(size_of::<Node>())?;
                found.push(node);
                if found.len() - from >= search.limit {
                    break;
                }
            }
        }
        Ok(())
    }
}

impl Search<'_> {
    fn every_node(axis: Axis) -> Self {
        Search { axis, test: &NodeTest::AnyNode, limit: usize::MAX }
    }
}

impl NodeTest {
    /// Names select only the principal node type of the axis (XPath 1.0 §2.3).
    #[inline]
    pub(crate) fn accepts(&self, node: Node<'_>, axis: Axis) -> bool {
        let principal = || match node {
            Node::Tree(tree) => tree.is_element(),
            Node::Attribute(..) => axis == Axis::Attribute,
            Node::Namespace(..) => axis == Axis::Namespace,
        };
        match (self, node) {
            (NodeTest::Named(name), _) => {
                principal() && node.local_name() == name.local && node.namespace_uri() == name.uri
            }
            (NodeTest::InNamespace(uri), _) => principal() && node.namespace_uri() == uri,
            (NodeTest::AnyName, _) => principal(),
            (NodeTest::AnyNode, _) => true,
            (NodeTest::Text, Node::Tree(tree)) => tree.is_text(),
            (NodeTest::Comment, Node::Tree(tree)) => tree.is_comment(),
            (NodeTest::Instruction(target), Node::Tree(tree)) => {
                tree.pi().is_some_and(|pi| target.as_ref().is_none_or(|target| target == pi.target))
            }
            _ => false,
        }
    }
}

/// roxmltree numbers nodes in document order; this is the first id past a subtree.
fn subtree_end(tree: Tree<'_>) -> usize {
    tree.id().get_usize() + tree.descendants().len()
}

fn preceding(tree: Tree<'_>) -> impl Iterator<Item = Node<'_>> {
    (0..tree.id().get())
        .rev()
        .filter_map(move |id| tree.document().get_node(NodeId::new(id)))
        .filter(move |&earlier| subtree_end(earlier) <= tree.id().get_usize())
        .map(Node::Tree)
}

fn namespaces(element: Tree<'_>) -> impl Iterator<Item = Node<'_>> {
    // `xmlns=""` removes the default namespace and is no node.
    let declared = element
        .namespaces()
        .enumerate()
        .filter(|(_, ns)| !ns.uri().is_empty() && ns.name() != Some("xml"));
    declared
        .map(|(index, _)| index)
        .chain(once(element.namespaces().len()))
        .map(move |index| Node::Namespace(element, index))
}
