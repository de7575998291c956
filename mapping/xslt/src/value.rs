//! The types of XPath and the conversions between them (XPath 1.0 §4.2 to §4.4).

use std::borrow::Cow;
use std::sync::Arc;

use crate::name::is_space;
use crate::node::Node;
use crate::output::Output;

/// The result of an expression.
#[derive(Clone, Debug)]
pub enum Value<'a> {
    /// In document order, without duplicates.
    Nodes(Vec<Node<'a>>),
    String(Cow<'a, str>),
    Number(f64),
    Boolean(bool),
    /// A result tree fragment. Only variables inside a stylesheet hold one.
    Fragment(Arc<Output>),
}

impl Value<'_> {
    /// As XPath's `boolean()`.
    pub fn boolean(&self) -> bool {
        match self {
            Value::Nodes(nodes) => !nodes.is_empty(),
            Value::String(text) => !text.is_empty(),
            Value::Number(number) => *number != 0.0 && !number.is_nan(),
            Value::Boolean(truth) => *truth,
            // A fragment counts as a set of one root node, even when empty.
            Value::Fragment(_) => true,
        }
    }

    /// As XPath's `string()`.
    pub fn string(&self) -> Cow<'_, str> {
        match self {
            Value::Nodes(nodes) => nodes.first().map(Node::string_value).unwrap_or_default(),
            Value::String(text) => Cow::Borrowed(text),
            Value::Number(number) => number_to_string(*number),
            Value::Boolean(truth) => Cow::Borrowed(if *truth { "true" } else { "false" }),
            Value::Fragment(fragment) => fragment.text().into(),
        }
    }
}

/// The fewest digits that identify the number, never with an exponent.
pub(crate) fn number_to_string(number: f64) -> Cow<'static, str> {
    match number {
        f64::INFINITY => "Infinity".into(),
        f64::NEG_INFINITY => "-Infinity".into(),
        0.0 => "0".into(),
        _ => number.to_string().into(),
    }
}

/// XPath's rule, plus exponents: SOAP clients send `1e-07`, and libxslt reads it.
pub(crate) fn string_to_number(text: &str) -> f64 {
    let text = text.trim_matches(is_space);
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    // Rust would also take `+1`, `inf` and `infinity`.
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return f64::NAN;
    }
    text.parse().unwrap_or(f64::NAN)
}
