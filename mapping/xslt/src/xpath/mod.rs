//! XPath 1.0: text becomes tokens, then a typed tree with every name resolved,
//! which the evaluator walks.

mod batch;
pub(crate) mod calls;
mod compare;
pub(crate) mod eval;
mod functions;
mod lexer;
pub(crate) mod parser;
pub(crate) mod paths;
mod picture;
pub(crate) mod scope;
mod strings;
pub(crate) mod syntax;
mod template;

use std::collections::BTreeMap;

pub use template::ValueTemplate;

use crate::budget::Budget;
use crate::error::Result;
use crate::node::Node;
use crate::value::Value;
use eval::{Context, Evaluator};
use scope::Standalone;
use syntax::{Expr, Kind};

/// A compiled XPath 1.0 expression.
#[derive(Clone, Debug)]
pub struct XPath {
    expr: Expr,
}

impl XPath {
    /// Compiles an expression without variables. `namespaces` maps prefixes to URIs.
    pub fn compile(source: &str, namespaces: &BTreeMap<String, String>) -> Result<XPath> {
        let expr = parser::parse(source, &Standalone { namespaces, variables: &[] })?;
        Ok(XPath { expr })
    }

    /// Whether the result is always a node-set.
    pub fn selects_nodes(&self) -> bool {
        self.expr.kind() == Kind::Nodes
    }

    /// Whether its result rests on a document's names and shape alone, and on no text or
    /// attribute value.
    pub fn reads_no_values(&self) -> bool {
        self.expr.reads_no_values()
    }

    /// Evaluates the expression at `context`. Only running out of budget, or a
    /// faulty computed `format-number()` pattern, makes it fail.
    pub fn evaluate<'a>(
        &self,
        context: roxmltree::Node<'a, 'a>,
        budget: &mut Budget,
    ) -> Result<Value<'a>> {
        let node = Node::Tree(context);
        Evaluator::new(node, budget).value(&self.expr, &Context::only(node))
    }
}
