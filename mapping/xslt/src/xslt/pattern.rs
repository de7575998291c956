//! Patterns (XSLT 1.0 §5.2): the paths that `match` accepts, tested from the
//! node upwards.

use std::collections::HashMap;

use crate::error::Result;
use crate::node::{Node, Tree};
use crate::xpath::calls::Function;
use crate::xpath::eval::{Context, Evaluator};
use crate::xpath::paths::Wanted;
use crate::xpath::syntax::{Axis, Expr, NodeTest, Start, Step};

/// Matching recurses once per step.
const MAX_STEPS: usize = 32;

const NOT_A_PATTERN: &str = "is not a pattern; use only child and attribute steps, optionally \
     after id() or key() with literal arguments, and move other conditions into predicates";

/// One alternative of a pattern.
#[derive(Debug)]
pub(super) struct Pattern {
    start: Start,
    steps: Vec<Step>,
}

impl Pattern {
    pub(super) fn root() -> Pattern {
        Pattern { start: Start::Root, steps: Vec::new() }
    }

    /// The alternatives of an expression, or why it is not a pattern.
    pub(super) fn alternatives(expr: Expr) -> std::result::Result<Vec<Pattern>, &'static str> {
        let members = match expr {
            Expr::Union(members) => members,
            single => vec![single],
        };
        members.into_iter().map(Pattern::new).collect()
    }

    /// The test of an expression that is just `name`, `prefix:*` or `*`.
    pub(super) fn name_test(expr: Expr) -> Option<NodeTest> {
        let pattern = Pattern::new(expr).ok()?;
        let step = pattern.lone_step().filter(|step| step.axis == Axis::Child)?;
        matches!(step.test, NodeTest::Named(_) | NodeTest::InNamespace(_) | NodeTest::AnyName)
            .then(|| step.test.clone())
    }

    fn new(expr: Expr) -> std::result::Result<Pattern, &'static str> {
        let (start, steps) = match expr {
            Expr::Path(start, steps) => (start, steps),
            other => (Start::Nodes(Box::new(other)), Vec::new()),
        };
        let starts_well = match &start {
            Start::Nodes(expr) => {
                matches!(&**expr, Expr::Call(Function::Id | Function::Key(_), arguments)
                if matches!(arguments[..], [Expr::Literal(_)]))
            }
            Start::Root | Start::Context => true,
        };
        if !starts_well
            || steps.iter().any(|step| !matches!(step.axis, Axis::Child | Axis::Attribute))
        {
            return Err(NOT_A_PATTERN);
        }
        if steps.len() > MAX_STEPS {
            return Err("has too many steps for a pattern; shorten it with `//`");
        }
        Ok(Pattern { start, steps })
    }

    /// XSLT 1.0 §5.5.
    pub(super) fn default_priority(&self) -> f64 {
        self.lone_step().map_or(0.5, |step| test_priority(&step.test))
    }

    fn lone_step(&self) -> Option<&Step> {
        match (&self.start, self.steps.as_slice()) {
            (Start::Context, [step]) if step.predicates.is_empty() => Some(step),
            _ => None,
        }
    }
}

pub(super) fn test_priority(test: &NodeTest) -> f64 {
    match test {
        NodeTest::Named(_) | NodeTest::Instruction(Some(_)) => 0.0,
        NodeTest::InNamespace(_) => -0.25,
        _ => -0.5,
    }
}

/// Tests the nodes of one document against patterns.
#[derive(Default)]
pub(super) struct Matcher<'a> {
    /// What each positional step selects under each parent. Without this,
    /// `row[last()]` would look at every sibling for every row. Patterns have no
    /// variables and no `current()`, so the answer cannot change.
    selected: HashMap<(*const Step, Tree<'a>), Vec<Node<'a>>>,
}

impl<'a> Matcher<'a> {
    pub(super) fn matches(
        &mut self,
        pattern: &'a Pattern,
        node: Node<'a>,
        evaluator: &mut Evaluator<'a, '_>,
    ) -> Result<bool> {
        self.reaches(&pattern.start, &pattern.steps, node, evaluator)
    }

    /// Whether `steps` lead from `start` to `node`.
    fn reaches(
        &mut self,
        start: &Start,
        steps: &'a [Step],
        node: Node<'a>,
        evaluator: &mut Evaluator<'a, '_>,
    ) -> Result<bool> {
        evaluator.budget.step(1)?;
        let Some((last, earlier)) = steps.split_last() else {
            return Ok(match start {
                Start::Context => true,
                Start::Root => node.parent().is_none(),
                Start::Nodes(expr) => contains(&evaluator.nodes(expr, &Context::only(node))?, node),
            });
        };
        let Some(parent) = node.parent() else { return Ok(false) };
        if !self.selects(last, parent, node, evaluator)? {
            return Ok(false);
        }
        for origin in parent.ancestors().take(if last.at_any_depth { usize::MAX } else { 1 }) {
            if self.reaches(start, earlier, Node::Tree(origin), evaluator)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn selects(
        &mut self,
        step: &'a Step,
        parent: Tree<'a>,
        node: Node<'a>,
        evaluator: &mut Evaluator<'a, '_>,
    ) -> Result<bool> {
        let on_axis = matches!(
            (step.axis, node),
            (Axis::Child, Node::Tree(_)) | (Axis::Attribute, Node::Attribute(..))
        );
        if !on_axis || !step.test.accepts(node, step.axis) {
            return Ok(false);
        }
        evaluator.budget.step(step.predicates.len())?;
        if step.is_positional() {
            let key = (std::ptr::from_ref(step), parent);
            if let Some(selected) = self.selected.get(&key) {
                return Ok(contains(selected, node));
            }
            let selected = evaluator.along(step.axis, step, &[Node::Tree(parent)], Wanted::All)?;
            evaluator.budget.allocate(size_of_val(&key) + size_of_val(&selected))?;
            return Ok(contains(self.selected.entry(key).or_insert(selected), node));
        }
        for predicate in &step.predicates {
            if !evaluator.boolean(&predicate.expr, &Context::only(node))? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn contains(nodes: &[Node<'_>], node: Node<'_>) -> bool {
    nodes.binary_search_by_key(&node.order(), Node::order).is_ok()
}
