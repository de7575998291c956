//! What a definition says about an operation's records.

use std::sync::atomic::AtomicUsize;

use cellway_space::Kind;
use cellway_xslt::roxmltree::Node;
use cellway_xslt::{Budget, Value, XPath};

use super::Unkept;
use crate::selector::{Item, Selector};

/// The `[operation.records]` table.
#[derive(Debug)]
pub(crate) struct Layout {
    pub(crate) each: Field,
    pub(crate) id: Option<Field>,
    /// By dimension.
    pub(crate) at: Vec<Option<Field>>,
    pub(crate) order: Order,
    pub(crate) keys: Vec<SortKey>,
    pub(crate) limits: Vec<Limit>,
    /// Where a request says which page it wants.
    pub(crate) offset: Option<Selector>,
    pub(crate) learnt_cap: AtomicUsize,
    pub(crate) incomplete: Option<Field>,
}

/// How the origin orders records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// In some fixed order, which only a single reply reveals.
    Unknown,
    /// Clients do not rely on it.
    Any,
    /// By the definition's sort keys.
    Sorted,
}

#[derive(Debug)]
pub(crate) struct SortKey {
    pub(crate) by: SortBy,
    pub(crate) descending: bool,
}

#[derive(Debug)]
pub(crate) enum SortBy {
    /// Whole numbers by value, anything else as text.
    Id,
    Field(Field, Kind),
}

/// The most records that the origin puts in one reply.
#[derive(Debug)]
pub(crate) enum Limit {
    Fixed(usize),
    /// As the request says.
    Requested(Selector),
}

/// A selector into a reply.
#[derive(Debug)]
pub(crate) struct Field {
    pub(crate) text: String,
    pub(crate) path: XPath,
    pub(crate) item: Option<Item>,
}

impl Field {
    pub(super) fn evaluate<'a>(
        &self,
        context: Node<'a, 'a>,
        budget: &mut Budget,
    ) -> Result<Value<'a>, Unkept> {
        self.path
            .evaluate(context, budget)
            .map_err(|error| Unkept::Mismatch(format!("{}: {error}", self.text)))
    }

    /// The one value that it finds in `record`.
    pub(super) fn read(&self, record: Node<'_, '_>, budget: &mut Budget) -> Result<String, Unkept> {
        let value = self.evaluate(record, budget)?;
        let mismatch = |what: String| Unkept::Mismatch(format!("{} finds {what}", self.text));
        if let Value::Nodes(nodes) = &value
            && nodes.len() != 1
        {
            return Err(mismatch(format!(
                "{} values in a record; make it find one, minding namespaces",
                nodes.len()
            )));
        }
        let whole = value.string();
        Item::pick(self.item.as_ref(), &whole)
            .map(str::to_owned)
            .ok_or_else(|| mismatch("too few items".to_owned()))
    }

    pub(super) fn read_as(
        &self,
        kind: Kind,
        record: Node<'_, '_>,
        budget: &mut Budget,
    ) -> Result<cellway_space::Value, Unkept> {
        let value = kind.parse(&self.read(record, budget)?);
        value.ok_or_else(|| {
            Unkept::Mismatch(format!("{} is not {} in a record", self.text, kind.expected()))
        })
    }
}
