//! What the names in an expression refer to, asked while it is compiled.

use std::collections::BTreeMap;

use super::syntax::{Kind, Slot};
use crate::error::Result;
use crate::name::{Name, split_checked, undeclared_prefix};

pub(crate) trait Scope {
    fn declared_namespace(&self, prefix: &str) -> Option<&str>;

    fn variable(&self, name: &Name) -> Option<(Slot, Kind)>;

    /// The number of the `xsl:key` with this name.
    fn key(&self, _name: &Name) -> Option<usize> {
        None
    }

    /// The answer for `element-available()`.
    fn has_instruction(&self, _name: &Name) -> bool {
        false
    }

    fn is_pattern(&self) -> bool {
        false
    }

    /// The URI for a prefix. Unprefixed names are in no namespace (XPath 1.0 §2.3).
    fn namespace(&self, prefix: &str) -> Result<&str> {
        match prefix {
            "" => Ok(""),
            "xml" => Ok(roxmltree::NS_XML_URI),
            _ => self.declared_namespace(prefix).ok_or_else(|| undeclared_prefix(prefix)),
        }
    }

    fn resolve(&self, qualified: &str) -> Result<Name> {
        let (prefix, local) = split_checked(qualified)?;
        Ok(Name { uri: self.namespace(prefix)?.to_owned(), local: local.to_owned() })
    }
}

/// The scope of an expression outside any stylesheet. Its variables are strings.
pub(super) struct Standalone<'s> {
    pub(super) namespaces: &'s BTreeMap<String, String>,
    pub(super) variables: &'s [String],
}

impl Scope for Standalone<'_> {
    fn declared_namespace(&self, prefix: &str) -> Option<&str> {
        self.namespaces.get(prefix).map(String::as_str)
    }

    fn variable(&self, name: &Name) -> Option<(Slot, Kind)> {
        let index = self.variables.iter().position(|known| *known == name.local)?;
        name.uri.is_empty().then_some((Slot::Local(index), Kind::String))
    }
}
