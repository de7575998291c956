//! Edits XML text in place, leaving every other byte as it was.

use std::ops::Range;

use cellway_xslt::roxmltree::{Attribute, Node};

/// New text for a span of a document.
pub(crate) type Splice = (Range<usize>, String);

/// Gives `element` the text `value` as its only content.
pub(crate) fn set_text(element: Node<'_, '_>, value: &str) -> Splice {
    if let Some(content) = content_span(element) {
        return (content, escape(value));
    }
    let span = element.range();
    let source = &element.document().input_text()[span.clone()];
    let name = source[1..].split([' ', '\t', '\r', '\n', '/']).next().unwrap_or_default();
    (span.end - 2..span.end, format!(">{}</{name}>", escape(value)))
}

/// What lies between an element's tags, unless it has only one.
pub(crate) fn content_span(element: Node<'_, '_>) -> Option<Range<usize>> {
    let span = element.range();
    let source = &element.document().input_text()[span.clone()];
    if source.ends_with("/>") {
        return None;
    }
    let mut quote = None;
    let closes_tag = |c: char| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        quote.is_none() && c == '>'
    };
    let start = source.find(closes_tag).map_or(0, |at| at + 1);
    let end = source.rfind('<').unwrap_or(start);
    Some(span.start + start..span.start + end)
}

/// What lies between an attribute's quotes.
pub(crate) fn attribute_span(owner: Node<'_, '_>, attribute: Attribute<'_, '_>) -> Range<usize> {
    let span = attribute.range();
    let quote = owner.document().input_text()[span.clone()].find(['"', '\'']).unwrap_or(0);
    span.start + quote + 1..span.end - 1
}

pub(crate) fn set_attribute(
    owner: Node<'_, '_>,
    attribute: Attribute<'_, '_>,
    value: &str,
) -> Splice {
    let span = attribute.range();
    let equals = owner.document().input_text()[span.clone()].find('=').unwrap_or(0);
    (span.start + equals..span.end, format!("=\"{}\"", escape(value)))
}

/// Applies splices that do not overlap.
pub(crate) fn apply(text: &str, mut splices: Vec<Splice>) -> String {
    splices.sort_by_key(|(span, _)| span.start);
    let mut edited = String::with_capacity(text.len());
    let mut copied = 0;
    for (span, replacement) in splices {
        edited.push_str(text.get(copied..span.start).unwrap_or_default());
        edited.push_str(&replacement);
        copied = span.end;
    }
    edited + &text[copied..]
}

/// Escapes text for element content or a double-quoted attribute.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '"' => escaped.push_str("&quot;"),
            '\t' | '\n' | '\r' => escaped.push_str(&format!("&#{};", u32::from(c))),
            // XML 1.0 has no way to write these.
            '\0'..' ' | '\u{FFFE}' | '\u{FFFF}' => escaped.push(char::REPLACEMENT_CHARACTER),
            c => escaped.push(c),
        }
    }
    escaped
}

pub(crate) fn is_blank(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_whitespace())
}

pub(crate) const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";
