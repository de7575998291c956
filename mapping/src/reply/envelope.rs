//! What surrounds a reply's records, boiled down so that replies can be compared.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use cellway_xslt::roxmltree::{Document, Node};
use http::HeaderMap;

use crate::headers::is_constant_in_reply;
use crate::xml::{SCHEMA_INSTANCE, is_blank};

/// The elements and values of a reply outside its records.
///
/// A value there might depend on the query, as a count or an echoed box does. An envelope that is
/// bare, with only the elements that enclose the records, cannot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Envelope {
    names: BTreeSet<u64>,
    /// A digest of its text, attributes and unknown headers, if it has any.
    values: Option<u64>,
    /// It has an element beside the records, which may be a flag such as `<truncated/>`.
    has_asides: bool,
}

impl Envelope {
    pub(super) fn of(document: &Document<'_>, records: Range<usize>, headers: &HeaderMap) -> Self {
        let (mut names, mut has_asides) = (BTreeSet::new(), false);
        let mut values: Vec<(&str, &[u8])> = Vec::new();
        let unknown = headers.iter().filter(|(name, _)| !is_constant_in_reply(name));
        values.extend(unknown.map(|(name, value)| (name.as_str(), value.as_bytes())));
        values.sort_unstable();

        let outside = |node: &Node<'_, '_>| !records.contains(&node.range().start);
        for node in document.descendants().filter(outside) {
            if node.is_element() {
                let encloses = records.is_empty() || node.range().contains(&records.start);
                has_asides |= !encloses && !node.has_tag_name("Header");
                names.insert(digest((node.tag_name().namespace(), node.tag_name().name())));
                let telling = node.attributes().filter(|attribute| {
                    attribute.namespace() != Some(SCHEMA_INSTANCE)
                        && attribute.name() != "encodingStyle"
                });
                values.extend(
                    telling.map(|attribute| (attribute.name(), attribute.value().as_bytes())),
                );
            } else if let Some(text) = node.text().filter(|text| node.is_text() && !is_blank(text))
            {
                values.push(("", text.as_bytes()));
            }
        }
        Self { names, values: (!values.is_empty()).then(|| digest(&values)), has_asides }
    }

    /// Whether nothing in it could depend on the query.
    pub fn is_bare(&self) -> bool {
        self.values.is_none() && !self.has_asides
    }

    /// Whether this could be `full` with its records, and perhaps their container, taken out.
    pub fn is_emptied(&self, full: &Self) -> bool {
        self.names.is_subset(&full.names) && (self.is_bare() || self.values == full.values)
    }
}

pub(super) fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
