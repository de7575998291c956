//! Selectors: where in a message a value stands.

use std::collections::BTreeMap;

use cellway_xslt::XPath;
use http::HeaderName;
use regex_lite::Regex;

use crate::json::JsonPath;

#[derive(Debug)]
pub(crate) struct Selector {
    /// As the definition wrote it.
    pub(crate) text: String,
    pub(crate) source: Source,
    pub(crate) item: Option<Item>,
}

#[derive(Debug)]
pub(crate) enum Source {
    XPath(XPath),
    Json(JsonPath),
    /// A CSV column, `*` for the rows, or `#2` for the second line above the header.
    Column(String),
    /// In the query string or a form body.
    Param(String),
    Header(HeaderName),
    /// A path segment, counted from 1, or from -1 at the end.
    Segment(isize),
    Method,
    /// All of the body, as text.
    Body,
}

/// A part of a text: what a pattern finds in it, a member of a list, or one within the other.
#[derive(Debug)]
pub(crate) struct Item {
    /// It runs in time that is linear in the text.
    pub(crate) pattern: Option<Regex>,
    pub(crate) member: Option<Member>,
}

/// One member of a list such as `1,2,3,4`.
#[derive(Debug)]
pub(crate) struct Member {
    /// Counted from 0.
    pub(crate) index: usize,
    /// Pick it again after each run of this many, as in a list of coordinate pairs.
    pub(crate) every: Option<usize>,
    /// A single space stands for any run of white space.
    pub(crate) separator: String,
}

impl Selector {
    pub(crate) fn parse(text: &str, namespaces: &BTreeMap<String, String>) -> Result<Self, String> {
        let source = match text.split_once(':') {
            Some(("xpath", path)) => Source::XPath(
                XPath::compile(path, namespaces)
                    .map_err(|error| format!("in {text:?}: {error}"))?,
            ),
            Some(("param", name)) if !name.is_empty() => Source::Param(name.to_owned()),
            Some(("header", name)) => Source::Header(
                name.parse()
                    .map_err(|_| format!("{name:?} is not a header name; write header:X-Name"))?,
            ),
            Some(("path", number)) => {
                Source::Segment(number.parse().ok().filter(|&n| n != 0).ok_or_else(|| {
                    format!(
                        "{text:?} names no path segment; count from 1, so path:2 and path:-1 are \
                         `b` in /a/b"
                    )
                })?)
            }
            Some(("method", "")) => Source::Method,
            Some(("body", "")) => Source::Body,
            Some(("json", path)) => Source::Json(JsonPath::parse(path)?),
            Some(("jsonl", "*")) => Source::Json(JsonPath::parse("$[*]")?),
            Some(("csv", column)) if !column.is_empty() => Source::Column(column.to_owned()),
            _ => {
                return Err(format!(
                    "{text:?} is not a selector; write xpath:EXPRESSION, json:PATH, csv:COLUMN, \
                     param:NAME, header:NAME, path:NUMBER or body:"
                ));
            }
        };
        Ok(Self { text: text.to_owned(), source, item: None })
    }

    /// The name of the parameter that it selects whole, if it does.
    pub(crate) fn param(&self) -> Option<&str> {
        match &self.source {
            Source::Param(name) if self.item.is_none() => Some(name),
            _ => None,
        }
    }

    pub(crate) fn column(&self) -> Option<&str> {
        if let Source::Column(name) = &self.source { Some(name) } else { None }
    }

    pub(crate) fn has_pattern(&self) -> bool {
        self.item.as_ref().is_some_and(|item| item.pattern.is_some())
    }

    /// The whole value with the selected part replaced, if it has no pattern.
    pub(crate) fn replace(&self, value: &str, part: &str) -> String {
        let Some(Item { member: Some(item), .. }) = &self.item else { return part.to_owned() };
        let mut items = item.split(value);
        if let Some(old) = items.get_mut(item.index) {
            *old = part;
        }
        items.join(&item.separator)
    }
}

impl Item {
    /// The part of `value` that `item` selects; all of it if there is no item.
    pub(crate) fn pick<'a>(item: Option<&Self>, value: &'a str) -> Option<&'a str> {
        let Some(item) = item else { return Some(value) };
        let value = item.narrow(value)?;
        match &item.member {
            None => Some(value),
            Some(it) if it.separator == " " => value.split_ascii_whitespace().nth(it.index),
            Some(it) => value.split(it.separator.as_str()).nth(it.index),
        }
    }

    /// Like [`Self::pick`], but with `every`. A list that does not divide evenly gives nothing.
    pub(crate) fn pick_all<'a>(
        item: Option<&Self>,
        value: &'a str,
    ) -> impl Iterator<Item = &'a str> {
        let (single, repeated) = match item {
            Some(item @ &Self { member: Some(Member { index, every: Some(every), .. }), .. }) => {
                let items = item
                    .narrow(value)
                    .unwrap_or_default()
                    .split(|c: char| c == ',' || c.is_ascii_whitespace())
                    .filter(|item| !item.is_empty());
                let is_even = items.clone().count().is_multiple_of(every);
                (None, is_even.then(|| items.skip(index).step_by(every)))
            }
            _ => (Self::pick(item, value), None),
        };
        single.into_iter().chain(repeated.into_iter().flatten())
    }

    /// What the pattern finds in `value`, at its first match.
    fn narrow<'a>(&self, value: &'a str) -> Option<&'a str> {
        let Some(pattern) = &self.pattern else { return Some(value) };
        let group = usize::from(pattern.captures_len() > 1);
        Some(pattern.captures(value)?.get(group)?.as_str())
    }
}

impl Member {
    fn split<'a>(&self, list: &'a str) -> Vec<&'a str> {
        if self.separator == " " {
            list.split_ascii_whitespace().collect()
        } else {
            list.split(self.separator.as_str()).collect()
        }
    }
}
