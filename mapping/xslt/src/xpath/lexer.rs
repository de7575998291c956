//! Splits an expression into tokens (XPath 1.0 §3.7).
//!
//! Whether `*` or `div` is an operator or a name is left to the parser, which
//! knows whether it has just read an operand.

use crate::error::{Error, Result};
use crate::name::{is_space, ncname_length};
use crate::value::string_to_number;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Token<'s> {
    Symbol(&'static str),
    /// `name`, `prefix:name` or `prefix:*`
    Name(&'s str),
    Variable(&'s str),
    Literal(&'s str),
    Number(f64),
    End,
}

/// Longer symbols come before their prefixes.
const SYMBOLS: [&str; 21] = [
    "//", "::", "..", "!=", "<=", ">=", "/", ".", "(", ")", "[", "]", "@", ",", "|", "+", "-", "=",
    "<", ">", "*",
];

/// Each token with the text it was read from.
pub(super) fn tokenize(source: &str) -> Result<Vec<(Token<'_>, &str)>> {
    let mut tokens = Vec::new();
    let mut rest = source.trim_start_matches(is_space);
    while let Some(first) = rest.chars().next() {
        let (token, length) = next_token(first, rest)?;
        tokens.push((token, &rest[..length]));
        rest = rest[length..].trim_start_matches(is_space);
    }
    Ok(tokens)
}

fn next_token(first: char, text: &str) -> Result<(Token<'_>, usize)> {
    if first == '"' || first == '\'' {
        let Some((literal, _)) = text[1..].split_once(first) else {
            return Err(Error::new(format!("a string is never closed; end it with {first}")));
        };
        return Ok((Token::Literal(literal), literal.len() + 2));
    }
    if first == '$' {
        return match name_length(&text[1..]) {
            0 => Err(Error::new("`$` stands alone; follow it with a variable's name")),
            length => Ok((Token::Variable(&text[1..=length]), length + 1)),
        };
    }
    if let length @ 1.. = number_length(text) {
        return Ok((Token::Number(string_to_number(&text[..length])), length));
    }
    if let length @ 1.. = name_length(text) {
        return Ok((Token::Name(&text[..length]), length));
    }
    match SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)) {
        Some(symbol) => Ok((Token::Symbol(symbol), symbol.len())),
        None => Err(Error::new(format!(
            "{first:?} has no meaning here in XPath 1.0; remove it or put it in quotes"
        ))),
    }
}

fn name_length(text: &str) -> usize {
    let prefix = ncname_length(text);
    let local = match text[prefix..].strip_prefix(':') {
        Some(rest) if rest.starts_with('*') => 1,
        Some(rest) => ncname_length(rest),
        None => 0,
    };
    if prefix > 0 && local > 0 { prefix + 1 + local } else { prefix }
}

fn number_length(text: &str) -> usize {
    let digits = |from: usize| text[from..].bytes().take_while(u8::is_ascii_digit).count();
    let mut end = digits(0);
    if text[end..].starts_with('.') && end + digits(end + 1) > 0 {
        end += 1 + digits(end + 1);
    }
    if end > 0 && text[end..].starts_with(['e', 'E']) {
        let exponent = end + 1 + usize::from(text[end + 1..].starts_with(['+', '-']));
        if digits(exponent) > 0 {
            end = exponent + digits(exponent);
        }
    }
    end
}
