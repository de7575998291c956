//! A document that stands, escaped, in a string of another.

use std::ops::Range;

use bytes::Bytes;

use crate::reply::frame::{Frame, Page};
use crate::reply::held::Excerpt;

const CDATA_START: &str = "<![CDATA[";
const CDATA_END: &str = "]]>";

/// The document around the string.
#[derive(Debug)]
pub(in crate::reply) struct Outer {
    /// It has the string in the place of records.
    frame: Box<Frame>,
    /// What came before the string and after it.
    head: Vec<u8>,
    tail: Vec<u8>,
    escaping: Escaping,
}

#[derive(Clone, Copy, Debug)]
enum Escaping {
    Json,
    Cdata,
    Xml { escapes_quotes: bool },
}

impl Outer {
    /// `string` is where `text` has the string, with its quotes if it is JSON.
    pub(in crate::reply) fn new(
        frame: Frame,
        text: &str,
        string: Range<usize>,
        is_json: bool,
    ) -> Self {
        let written = &text[string.clone()];
        let escaping = if is_json {
            Escaping::Json
        } else if written.starts_with(CDATA_START) {
            Escaping::Cdata
        } else {
            Escaping::Xml { escapes_quotes: written.contains("&quot;") }
        };
        let head = text[..string.start].into();
        let tail = text[string.end..].into();
        Self { frame: Box::new(frame), head, tail, escaping }
    }

    pub(in crate::reply) fn frame(&self) -> &Frame {
        &self.frame
    }

    pub(super) fn pack(&self, inner: &str, page: Option<&Page<'_>>) -> Option<Bytes> {
        let string = self.escaping.apply(inner);
        let Some(page) = page else {
            return Some([&self.head, string.as_bytes(), &self.tail].concat().into());
        };
        let excerpt = Excerpt::unsearched(string.as_bytes());
        Some(self.frame.fill_plain(page, string.len(), |body| body.write(excerpt))?.reply.body)
    }

    pub(super) fn memory(&self) -> usize {
        self.frame.memory() + self.head.len() + self.tail.len()
    }
}

impl Escaping {
    fn apply(self, text: &str) -> String {
        let escapes_quotes = match self {
            Self::Json => return serde_json::Value::from(text).to_string(),
            Self::Cdata if !text.contains(CDATA_END) && !text.contains('\r') => {
                return [CDATA_START, text, CDATA_END].concat();
            }
            Self::Cdata => false,
            Self::Xml { escapes_quotes } => escapes_quotes,
        };
        let mut escaped = String::with_capacity(text.len() + text.len() / 2);
        for c in text.chars() {
            match c {
                '<' => escaped.push_str("&lt;"),
                '>' => escaped.push_str("&gt;"),
                '&' => escaped.push_str("&amp;"),
                '\r' => escaped.push_str("&#xD;"),
                '"' if escapes_quotes => escaped.push_str("&quot;"),
                c => escaped.push(c),
            }
        }
        escaped
    }
}
