//! Evaluates compiled expressions, charging every visit, read and copy.
//!
//! This module holds the state, the operators and the conversions; `paths`,
//! `compare` and `functions` add the rest.

use std::borrow::Cow;
use std::collections::HashMap;

use super::batch::Gap;
use super::paths::Wanted;
use super::syntax::{Arithmetic, Expr, Kind, Operator, Slot};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::node::{Node, Tree};
use crate::value::{Value, number_to_string, string_to_number};

/// Printing a number costs about this many steps.
const STEPS_TO_PRINT: usize = 8;

/// The state of one evaluation or transformation. Outside a stylesheet its
/// tables are empty, and cost nothing to make.
pub(crate) struct Evaluator<'a, 'b> {
    pub(crate) budget: &'b mut Budget,
    /// What `current()` gives.
    pub(crate) current: Node<'a>,
    /// The local variables of all running templates.
    pub(crate) locals: Vec<Value<'a>>,
    /// Where the innermost template's variables begin in `locals`.
    pub(crate) frame: usize,
    pub(crate) globals: Vec<Option<Value<'a>>>,
    /// Set when evaluation failed only because this global has no value yet.
    pub(crate) awaited: Option<usize>,
    /// For each key, the nodes with each value, in document order.
    pub(crate) keys: Vec<HashMap<Cow<'a, str>, Vec<Node<'a>>>>,
    /// By node id, the text nodes that `xsl:strip-space` removes.
    pub(crate) stripped: Vec<bool>,
    /// Text nodes that are read as other text.
    pub(crate) substitutes: &'b [(roxmltree::NodeId, &'b str)],
    /// Where nodes are left out, if the document is one batch of a larger one.
    pub(crate) gap: Gap<'a>,
}

/// The context node, position and size (XPath 1.0 §1).
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) node: Node<'a>,
    pub(crate) position: usize,
    pub(crate) size: usize,
}

impl<'a> Context<'a> {
    pub(crate) fn only(node: Node<'a>) -> Context<'a> {
        Context { node, position: 1, size: 1 }
    }
}

impl<'a, 'b> Evaluator<'a, 'b> {
    pub(crate) fn new(current: Node<'a>, budget: &'b mut Budget) -> Self {
        Evaluator {
            budget,
            current,
            locals: Vec::new(),
            frame: 0,
            globals: Vec::new(),
            awaited: None,
            keys: Vec::new(),
            stripped: Vec::new(),
            substitutes: &[],
            gap: Gap::default(),
        }
    }

    pub(crate) fn value(&mut self, expr: &Expr, context: &Context<'a>) -> Result<Value<'a>> {
        self.budget.step(1)?;
        match expr {
            Expr::Literal(text) => self.owned(text.clone()).map(Value::String),
            Expr::Number(number) => Ok(Value::Number(*number)),
            Expr::Variable(Slot::Local(slot), _) => self.local(self.frame + slot),
            Expr::Variable(Slot::Global(index), _) => self.global(*index),
            Expr::Chain(first, rest) => self.chain(first, rest, context),
            Expr::Negate(operand) => self.number(operand, context).map(|n| Value::Number(-n)),
            Expr::Union(members) => self.union(members, context).map(Value::Nodes),
            Expr::Filter(nodes, predicates) => {
                self.filter(nodes, predicates, context).map(Value::Nodes)
            }
            Expr::Path(start, steps) => {
                self.path(start, steps, Wanted::All, context).map(Value::Nodes)
            }
            Expr::Call(function, arguments) => self.call(*function, arguments, context),
        }
    }

    /// As `value`, but a node-set may lack nodes after its first.
    pub(super) fn leading(&mut self, expr: &Expr, context: &Context<'a>) -> Result<Value<'a>> {
        match expr {
            Expr::Path(start, steps) => {
                self.path(start, steps, Wanted::First, context).map(Value::Nodes)
            }
            _ => self.value(expr, context),
        }
    }

    pub(crate) fn nodes(&mut self, expr: &Expr, context: &Context<'a>) -> Result<Vec<Node<'a>>> {
        into_nodes(self.value(expr, context)?)
    }

    pub(crate) fn boolean(&mut self, expr: &Expr, context: &Context<'a>) -> Result<bool> {
        Ok(self.leading(expr, context)?.boolean())
    }

    pub(crate) fn number(&mut self, expr: &Expr, context: &Context<'a>) -> Result<f64> {
        let value = self.leading(expr, context)?;
        self.number_of(value)
    }

    /// The expression as a string, with one reading of it paid for.
    pub(crate) fn string<'e>(
        &mut self,
        expr: &'e Expr,
        context: &Context<'a>,
    ) -> Result<Cow<'e, str>>
    where
        'a: 'e,
    {
        let value = match expr {
            Expr::Literal(_) => self.operand(expr, context)?,
            _ => self.leading(expr, context)?,
        };
        self.string_of(value)
    }

    pub(super) fn concat(&mut self, parts: &[Expr], context: &Context<'a>) -> Result<String> {
        let mut text = String::new();
        for part in parts {
            let part = self.string(part, context)?;
            self.budget.append(&mut text, &part)?;
        }
        Ok(text)
    }

    pub(crate) fn string_of<'v>(&mut self, value: Value<'v>) -> Result<Cow<'v, str>> {
        let text = match value {
            Value::Nodes(nodes) => {
                return nodes.first().map_or(Ok("".into()), |&n| self.string_value(n));
            }
            Value::String(text) => text,
            Value::Boolean(truth) => Cow::Borrowed(if truth { "true" } else { "false" }),
            Value::Number(number) => {
                self.budget.step(STEPS_TO_PRINT)?;
                self.owned(number_to_string(number).into_owned())?
            }
            Value::Fragment(fragment) => {
                self.budget.step(fragment.size)?;
                self.owned(fragment.text())?
            }
        };
        self.budget.read(text.len())?;
        Ok(text)
    }

    pub(super) fn number_of(&mut self, value: Value<'_>) -> Result<f64> {
        Ok(match value {
            Value::Number(number) => number,
            Value::Boolean(truth) => f64::from(truth),
            _ => {
                let text = self.string_of(value)?;
                self.parse_number(&text)?
            }
        })
    }

    /// Past 19 significant digits, rounding correctly can take long arithmetic,
    /// which grows with the digits and the exponent.
    pub(crate) fn parse_number(&mut self, text: &str) -> Result<f64> {
        let number = string_to_number(text);
        let significant = || text.bytes().filter(u8::is_ascii_digit).skip_while(|&d| d == b'0');
        if text.len() > 19 && !number.is_nan() && significant().nth(19).is_some() {
            let distance = exponent(number).abs_diff(exponent(1.0));
            self.budget.step((1 + distance / 64) * (text.len().min(768) + distance) / 16)?;
        }
        Ok(number)
    }

    pub(super) fn number_value(&mut self, node: Node<'_>) -> Result<f64> {
        let text = self.string_value(node)?;
        self.parse_number(&text)
    }

    pub(crate) fn string_value<'v>(&mut self, node: Node<'v>) -> Result<Cow<'v, str>> {
        self.budget.step(match node {
            Node::Tree(tree) => tree.descendants().len(),
            _ => 1,
        })?;
        self.gap.note_string_value(node);
        let text = node.string_value_of(|text| {
            match self.substitutes.iter().find(|(id, _)| *id == text.id()) {
                Some(&(_, other)) => other.to_owned().into(),
                None => text.text().filter(|_| !self.is_stripped(text)).unwrap_or("").into(),
            }
        });
        self.budget.read(text.len())?;
        if let Cow::Owned(joined) = &text {
            self.budget.allocate(joined.len())?;
        }
        Ok(text)
    }

    /// The string-value of each node of a node-set, or the one string of any other value.
    pub(crate) fn strings_of<'v>(&mut self, value: Value<'v>) -> Result<Vec<Cow<'v, str>>> {
        match value {
            Value::Nodes(nodes) => nodes.into_iter().map(|node| self.string_value(node)).collect(),
            _ => Ok(vec![self.string_of(value)?]),
        }
    }

    pub(crate) fn is_stripped(&self, node: Tree<'_>) -> bool {
        self.stripped.get(node.id().get_usize()) == Some(&true)
    }

    /// Pays for a string just made from text that was already in memory.
    pub(super) fn owned<'v>(&mut self, text: String) -> Result<Cow<'v, str>> {
        self.budget.allocate(text.len())?;
        Ok(Cow::Owned(text))
    }

    /// A copy of the local at this index, counted from the outermost frame.
    pub(crate) fn local(&mut self, index: usize) -> Result<Value<'a>> {
        copy_variable(self.locals.get(index), self.budget)
    }

    fn global(&mut self, index: usize) -> Result<Value<'a>> {
        let value = self.globals.get(index).and_then(Option::as_ref);
        if value.is_none() {
            self.awaited = Some(index);
        }
        copy_variable(value, self.budget)
    }

    /// As `value`, but borrowing a literal instead of copying it.
    fn operand<'e>(&mut self, expr: &'e Expr, context: &Context<'a>) -> Result<Value<'e>>
    where
        'a: 'e,
    {
        match expr {
            Expr::Literal(text) => self.budget.step(1).map(|()| Value::String(text.into())),
            _ => self.value(expr, context),
        }
    }

    fn chain(
        &mut self,
        first: &Expr,
        rest: &[(Operator, Expr)],
        context: &Context<'a>,
    ) -> Result<Value<'a>> {
        let mut left = match rest.first() {
            Some((Operator::Compare(_), _)) => self.operand(first, context),
            _ => self.leading(first, context),
        }?;
        for (operator, right) in rest {
            self.budget.step(1)?;
            left = self.apply(left, *operator, right, context)?;
        }
        Ok(match left {
            Value::Number(number) => Value::Number(number),
            other => Value::Boolean(other.boolean()),
        })
    }

    fn apply(
        &mut self,
        left: Value<'_>,
        operator: Operator,
        right: &Expr,
        context: &Context<'a>,
    ) -> Result<Value<'a>> {
        Ok(match operator {
            Operator::Or => Value::Boolean(left.boolean() || self.boolean(right, context)?),
            Operator::And => Value::Boolean(left.boolean() && self.boolean(right, context)?),
            Operator::Compare(comparison) => {
                let right = self.operand(right, context)?;
                Value::Boolean(self.compare(left, comparison, right)?)
            }
            Operator::Arithmetic(arithmetic) => {
                let (left, right) = (self.number_of(left)?, self.number(right, context)?);
                Value::Number(self.calculate(left, arithmetic, right)?)
            }
        })
    }

    fn calculate(&mut self, left: f64, arithmetic: Arithmetic, right: f64) -> Result<f64> {
        Ok(match arithmetic {
            Arithmetic::Add => left + right,
            Arithmetic::Subtract => left - right,
            Arithmetic::Multiply => left * right,
            Arithmetic::Divide => left / right,
            Arithmetic::Modulo => {
                // A remainder takes time in proportion to the gap between the exponents.
                self.budget.step(exponent(left).saturating_sub(exponent(right)) / 16)?;
                left % right
            }
        })
    }
}

/// The biased binary exponent.
fn exponent(number: f64) -> usize {
    (number.abs().to_bits() >> 52) as usize
}

fn copy_variable<'a>(value: Option<&Value<'a>>, budget: &mut Budget) -> Result<Value<'a>> {
    let value =
        value.ok_or_else(|| Error::new("a variable has no value; give one for each variable"))?;
    budget.allocate(match value {
        Value::Nodes(nodes) => size_of_val(nodes.as_slice()),
        Value::String(Cow::Owned(text)) => text.len(),
        _ => 0,
    })?;
    Ok(value.clone())
}

/// Only a parameter or global can get past the compiler's check and fail here.
pub(super) fn into_nodes(value: Value<'_>) -> Result<Vec<Node<'_>>> {
    let kind = match value {
        Value::Nodes(nodes) => return Ok(nodes),
        Value::String(_) => Kind::String,
        Value::Number(_) => Kind::Number,
        Value::Boolean(_) => Kind::Boolean,
        Value::Fragment(_) => Kind::Fragment,
    };
    Err(kind.is_not_nodes("the expression"))
}
