//! Attribute value templates (XSLT 1.0 §7.6.2): text with expressions in braces.

use std::collections::BTreeMap;

use super::eval::{Context, Evaluator};
use super::parser::parse;
use super::scope::{Scope, Standalone};
use super::syntax::Expr;
use crate::budget::Budget;
use crate::error::{Error, Result, excerpt};
use crate::node::Node;
use crate::value::Value;

/// A compiled attribute value template, such as `{$lat.low},{$lat.high + 1}`.
#[derive(Clone, Debug)]
pub struct ValueTemplate {
    parts: Vec<Expr>,
}

impl ValueTemplate {
    /// Compiles a template whose expressions may use `variables`, named without the `$`.
    pub fn compile(
        source: &str,
        namespaces: &BTreeMap<String, String>,
        variables: &[String],
    ) -> Result<ValueTemplate> {
        ValueTemplate::parse(source, &Standalone { namespaces, variables })
    }

    /// Fills in the template. `values` are strings, in the order of the
    /// variables it was compiled with. The result is not escaped.
    pub fn render(
        &self,
        context: roxmltree::Node<'_, '_>,
        values: &[String],
        budget: &mut Budget,
    ) -> Result<String> {
        let node = Node::Tree(context);
        let mut evaluator = Evaluator::new(node, budget);
        evaluator.locals = values.iter().map(|value| Value::String(value.into())).collect();
        self.expand(&mut evaluator, &Context::only(node))
    }

    pub(crate) fn parse(source: &str, scope: &dyn Scope) -> Result<ValueTemplate> {
        let mut parts = Vec::new();
        let mut rest = source;
        while !rest.is_empty() {
            let length = if rest.starts_with("{{") || rest.starts_with("}}") {
                push_text(&mut parts, &rest[..1]);
                2
            } else if rest.starts_with(['{', '}']) {
                let end = closing_brace(rest).ok_or_else(|| unbalanced(source))?;
                parts.push(parse(&rest[1..end], scope)?);
                end + 1
            } else {
                let end = rest.find(['{', '}']).unwrap_or(rest.len());
                push_text(&mut parts, &rest[..end]);
                end
            };
            rest = &rest[length..];
        }
        Ok(ValueTemplate { parts })
    }

    /// The text, if it is the same every time.
    pub(crate) fn constant(&self) -> Option<&str> {
        match self.parts.as_slice() {
            [] => Some(""),
            [Expr::Literal(text)] => Some(text),
            _ => None,
        }
    }

    pub(crate) fn expand<'a>(
        &self,
        evaluator: &mut Evaluator<'a, '_>,
        context: &Context<'a>,
    ) -> Result<String> {
        evaluator.concat(&self.parts, context)
    }
}

fn push_text(parts: &mut Vec<Expr>, text: &str) {
    match parts.last_mut() {
        Some(Expr::Literal(before)) => before.push_str(text),
        _ => parts.push(Expr::Literal(text.to_owned())),
    }
}

/// Where the brace that opens `text` is closed. Braces in string literals do not count.
fn closing_brace(text: &str) -> Option<usize> {
    let mut quote = None;
    for (at, c) in text.strip_prefix('{')?.char_indices() {
        match (quote, c) {
            (None, '}') => return Some(at + 1),
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            _ => {}
        }
    }
    None
}

fn unbalanced(source: &str) -> Error {
    Error::new(format!(
        "in `{}`: a brace has no partner; close the expression, or double the brace to mean \
         the character itself",
        excerpt(source)
    ))
}
