//! Evaluates expressions on a large document, one batch at a time.
//!
//! One element of the document, the *container*, has many children. A *batch* is the document with
//! all but a run of those children left out. The evaluator notes whenever it looks where a child
//! that was left out might be, and then gives no result rather than a wrong one.

use super::XPath;
use super::eval::{Context, Evaluator, into_nodes};
use super::paths::Wanted;
use super::syntax::{Axis, Expr, Start, Step};
use crate::budget::Budget;
use crate::error::Result;
use crate::node::{Node, Tree};
use crate::value::Value;

impl XPath {
    /// What the expression gives at `context` in the whole document, if a batch can show that.
    /// `container` is the element that lacks some of its children.
    pub fn evaluate_in_batch<'a>(
        &self,
        context: roxmltree::Node<'a, 'a>,
        container: roxmltree::Node<'a, 'a>,
        budget: &mut Budget,
    ) -> Result<Option<Value<'a>>> {
        let context = Context::only(Node::Tree(context));
        let mut evaluator = Evaluator::new(context.node, budget);
        evaluator.gap.container = Some(container);
        let value = evaluator.value(&self.expr, &context);
        if evaluator.gap.matters { Ok(None) } else { value.map(Some) }
    }

    /// Like [`Self::evaluate_in_batch`] at the root, but a node-set may have only the nodes that
    /// are in this batch. If every batch gives a result, they add up to the whole document's.
    pub fn search_batch<'a>(
        &self,
        container: roxmltree::Node<'a, 'a>,
        budget: &mut Budget,
    ) -> Result<Option<Value<'a>>> {
        let context = Context::only(Node::Tree(container.document().root()));
        let mut evaluator = Evaluator::new(context.node, budget);
        evaluator.gap.container = Some(container);
        let value = evaluator.search(&self.expr, &context);
        if evaluator.gap.matters { Ok(None) } else { value.map(Some) }
    }
}

impl<'a> Evaluator<'a, '_> {
    fn search(&mut self, expr: &Expr, context: &Context<'a>) -> Result<Value<'a>> {
        match expr {
            Expr::Union(members) => {
                let mut nodes = Vec::new();
                for member in members {
                    nodes.append(&mut into_nodes(self.search(member, context)?)?);
                }
                self.in_document_order(nodes).map(Value::Nodes)
            }
            // A path that only goes down reaches a node by way of its ancestors alone, and any
            // batch that has the node has those.
            Expr::Path(start @ (Start::Root | Start::Context), steps)
                if steps.iter().all(goes_down) =>
            {
                self.path(start, steps, Wanted::InBatch, context).map(Value::Nodes)
            }
            _ => self.value(expr, context),
        }
    }
}

fn goes_down(step: &Step) -> bool {
    use Axis::{Attribute, Child, Descendant, DescendantOrSelf, Itself, Namespace};
    matches!(step.axis, Attribute | Child | Descendant | DescendantOrSelf | Itself | Namespace)
}

/// The place where a batch lacks nodes. A whole document has none.
#[derive(Default)]
pub(crate) struct Gap<'a> {
    container: Option<Tree<'a>>,
    /// The missing nodes could have changed the result.
    matters: bool,
}

impl Gap<'_> {
    #[inline]
    pub(super) fn note_walk(&mut self, origin: Node<'_>, axis: Axis) {
        let Some(container) = self.container else { return };
        self.matters |= match (axis, origin) {
            (Axis::Following | Axis::Preceding, _) => true,
            (Axis::Child, Node::Tree(node)) => node.id() == container.id(),
            (Axis::Descendant | Axis::DescendantOrSelf, Node::Tree(node)) => {
                let (outer, inner) = (node.range(), container.range());
                outer.start <= inner.start && inner.end <= outer.end
            }
            (Axis::FollowingSibling | Axis::PrecedingSibling, Node::Tree(node)) => {
                node.parent().is_some_and(|parent| parent.id() == container.id())
            }
            _ => false,
        };
    }

    #[inline]
    pub(super) fn note_string_value(&mut self, node: Node<'_>) {
        self.note_walk(node, Axis::Descendant);
    }

    /// Notes a function that searches or numbers all of the document's nodes.
    pub(super) fn note_whole_document(&mut self) {
        self.matters |= self.container.is_some();
    }
}
