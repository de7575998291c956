//! XML names and white space (XML 1.0 §2.3, Namespaces in XML §3 and §4).

use crate::error::{Error, Result, excerpt};

pub(crate) const XSLT_URI: &str = "http://www.w3.org/1999/XSL/Transform";

/// A name whose prefix has been resolved. An empty `uri` is no namespace.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    pub(crate) uri: String,
    pub(crate) local: String,
}

/// Splits a written name into its prefix, which may be empty, and local part.
pub(crate) fn split(qualified: &str) -> (&str, &str) {
    qualified.split_once(':').unwrap_or(("", qualified))
}

/// As [`split`], for text that may not be a name at all.
pub(crate) fn split_checked(qualified: &str) -> Result<(&str, &str)> {
    if !qualified.splitn(2, ':').all(is_ncname) {
        return Err(Error::new(format!(
            "`{}` is not an XML name; write `name` or `prefix:name`, starting with a letter",
            excerpt(qualified)
        )));
    }
    Ok(split(qualified))
}

pub(crate) fn is_ncname(text: &str) -> bool {
    !text.is_empty() && ncname_length(text) == text.len()
}

/// The length of the colon-free name that `text` starts with, or 0.
pub(crate) fn ncname_length(text: &str) -> usize {
    if !text.starts_with(starts_name) {
        return 0;
    }
    text.find(|c| !continues_name(c)).unwrap_or(text.len())
}

fn starts_name(c: char) -> bool {
    matches!(c, 'a'..='z' | 'A'..='Z' | '_' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}'
        | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}' | '\u{37F}'..='\u{1FFF}'
        | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}' | '\u{2C00}'..='\u{2FEF}'
        | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}'
        | '\u{10000}'..='\u{EFFFF}')
}

fn continues_name(c: char) -> bool {
    starts_name(c)
        || matches!(c, '0'..='9' | '-' | '.' | '\u{B7}')
        || matches!(c, '\u{300}'..='\u{36F}' | '\u{203F}'..='\u{2040}')
}

pub(crate) fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\r' | '\n')
}

/// The pieces of `text` between runs of XML white space.
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_space).filter(|word| !word.is_empty())
}

pub(crate) fn undeclared_prefix(prefix: &str) -> Error {
    let prefix = excerpt(prefix);
    Error::new(format!("the prefix `{prefix}` is not declared; bind it to a namespace URI"))
}
