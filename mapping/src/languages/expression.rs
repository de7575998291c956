//! Parses the expressions that InfluxQL and SQL have in common, and notes where each stands.

use std::ops::Range;

use super::tokens::{Cursor, Kind};

/// From the loosest to the tightest. `not` has the place after `and`.
const OPERATORS: [&[&str]; 5] = [
    &["or"],
    &["and"],
    &[
        "<=",
        ">=",
        "<>",
        "!=",
        "==",
        "=~",
        "!~",
        "=",
        "<",
        ">",
        "between",
        "in",
        "not in",
        "like",
        "not like",
        "ilike",
        "not ilike",
        "is not",
        "is",
    ],
    &["+", "-", "||"],
    &["*", "/", "%"],
];
const COMPARISONS: usize = 2;

#[derive(Debug)]
pub(super) struct Expression<'t> {
    pub(super) form: Form<'t>,
    /// Its operands, arguments or items.
    pub(super) parts: Vec<Self>,
    /// Where it stands in the query, with any brackets around it.
    pub(super) span: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Form<'t> {
    /// Without its quotes.
    Name(&'t str),
    Number(&'t str),
    /// Without its quotes.
    Text(&'t str),
    Regex(&'t str),
    Star,
    Call(&'t str),
    /// In lower case.
    Operator(&'static str),
    /// As in `INTERVAL 5 minute`.
    Interval(&'t str, &'t str),
    List,
}

impl<'t> Expression<'t> {
    pub(super) fn parse(cursor: &mut Cursor<'t>) -> Option<Self> {
        Self::at_level(0, cursor)
    }

    fn at_level(level: usize, cursor: &mut Cursor<'t>) -> Option<Self> {
        let start = cursor.start();
        let Some(operators) = OPERATORS.get(level) else { return cursor.nested(Self::operand) };
        if level == COMPARISONS && cursor.take("not") {
            let inner = cursor.nested(|cursor| Self::at_level(level, cursor))?;
            return Some(Self::new(Form::Operator("not"), vec![inner], start, cursor));
        }
        let mut left = Self::at_level(level + 1, cursor)?;
        while let Some(operator) = cursor.take_any(operators) {
            let mut parts = vec![left, Self::at_level(level + 1, cursor)?];
            if operator == "between" {
                cursor.expect("and")?;
                parts.push(Self::at_level(level + 1, cursor)?);
            }
            left = Self::new(Form::Operator(operator), parts, start, cursor);
        }
        Some(left)
    }

    fn operand(cursor: &mut Cursor<'t>) -> Option<Self> {
        let start = cursor.start();
        let token = cursor.advance()?;
        let (form, parts) = match token.kind {
            Kind::Number => (Form::Number(token.text), Vec::new()),
            Kind::Text => (Form::Text(unquoted(token.text)), Vec::new()),
            Kind::Regex => (Form::Regex(token.text), Vec::new()),
            Kind::QuotedName => (Form::Name(unquoted(token.text)), Vec::new()),
            Kind::Word => Self::after_word(token.text, cursor)?,
            _ if token.is("*") => (Form::Star, Vec::new()),
            _ if token.is("-") => (Form::Operator("-"), vec![cursor.nested(Self::operand)?]),
            _ if token.is("[") => (Form::List, cursor.list("]", Self::parse)?),
            _ if token.is("(") => match <[Self; 1]>::try_from(cursor.list(")", Self::parse)?) {
                Ok([only]) => (only.form, only.parts),
                Err(items) => (Form::List, items),
            },
            _ => return None,
        };
        // InfluxQL's hints at the kind of a name change no value.
        cursor.take_any(&[":: tag", ":: field"]);
        let mut operand = Self::new(form, parts, start, cursor);
        while cursor.take("[") {
            let parts = [operand].into_iter().chain(cursor.list("]", Self::parse)?).collect();
            operand = Self::new(Form::Operator("["), parts, start, cursor);
        }
        Some(operand)
    }

    fn after_word(word: &'t str, cursor: &mut Cursor<'t>) -> Option<(Form<'t>, Vec<Self>)> {
        if word.eq_ignore_ascii_case("interval")
            && let Some(count) = cursor.take_kind(&[Kind::Number])
        {
            return Some((Form::Interval(count, cursor.take_kind(&[Kind::Word])?), Vec::new()));
        }
        let mut form = Form::Name(word);
        let mut arguments = Vec::new();
        // Some functions have two lists, as `quantile(0.9)(wait)` does.
        while cursor.take("(") {
            form = Form::Call(word);
            arguments.extend(cursor.list(")", Self::parse)?);
        }
        Some((form, arguments))
    }

    fn new(form: Form<'t>, parts: Vec<Self>, start: usize, cursor: &Cursor<'t>) -> Self {
        Self { form, parts, span: start..cursor.end() }
    }

    /// Its form and its parts, to match against.
    pub(super) fn open(&self) -> (Form<'t>, &[Self]) {
        (self.form, &self.parts)
    }

    /// Its arguments, if it calls the function with this name in any letter case.
    pub(super) fn call_of(&self, function: &str) -> Option<&[Self]> {
        matches!(self.form, Form::Call(name) if name.eq_ignore_ascii_case(function))
            .then_some(&self.parts)
    }

    pub(super) fn name(&self) -> Option<&'t str> {
        if let Form::Name(name) = self.form { Some(name) } else { None }
    }

    pub(super) fn whole_number(&self) -> Option<i64> {
        if let Form::Number(text) = self.form { text.parse().ok() } else { None }
    }

    /// Whether it, or anything within it, has a form that passes `test`.
    pub(super) fn has(&self, test: &impl Fn(Form<'t>) -> bool) -> bool {
        test(self.form) || self.parts.iter().any(|part| part.has(test))
    }

    /// Whether the two differ only in spacing and brackets.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.form == other.form
            && self.parts.len() == other.parts.len()
            && self.parts.iter().zip(&other.parts).all(|(own, other)| own.is_like(other))
    }

    /// Adds to `all` the conditions that must each hold for this one to.
    pub(super) fn split_into(self, all: &mut Vec<Self>) {
        if self.form == Form::Operator("and") {
            self.parts.into_iter().for_each(|part| part.split_into(all));
        } else {
            all.push(self);
        }
    }
}

pub(super) fn unquoted(quoted: &str) -> &str {
    &quoted[1..quoted.len() - 1]
}
