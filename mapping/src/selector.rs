//! Selectors: where in a message a value stands.

use std::collections::BTreeMap;

use cellway_xslt::XPath;
use http::HeaderName;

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
    /// In the query string or a form body.
    Param(String),
    Header(HeaderName),
    /// A path segment, counted from 1.
    Segment(usize),
}

/// One member of a list such as `1,2,3,4`.
#[derive(Debug)]
pub(crate) struct Item {
    /// Counted from 0.
    pub(crate) index: usize,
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
                Source::Segment(number.parse().ok().filter(|&n| n > 0).ok_or_else(|| {
                    format!(
                        "{text:?} names no path segment; count from 1, so path:2 is `b` in /a/b"
                    )
                })?)
            }
            Some(("json", _)) => {
                return Err("this version does not read JSON bodies; remove the operation to have it relayed".into());
            }
            _ => {
                return Err(format!(
                    "{text:?} is not a selector; write xpath:EXPRESSION, param:NAME, header:NAME or path:NUMBER"
                ));
            }
        };
        Ok(Self { text: text.to_owned(), source, item: None })
    }

    /// The whole value with the selected part replaced.
    pub(crate) fn replace(&self, value: &str, part: &str) -> String {
        let Some(item) = &self.item else { return part.to_owned() };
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
        item.map_or(Some(value), |item| item.split(value).get(item.index).copied())
    }

    fn split<'a>(&self, list: &'a str) -> Vec<&'a str> {
        if self.separator == " " {
            list.split_ascii_whitespace().collect()
        } else {
            list.split(self.separator.as_str()).collect()
        }
    }
}
