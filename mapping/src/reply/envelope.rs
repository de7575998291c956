//! What surrounds a reply's records, boiled down so that replies can be compared.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use cellway_xslt::roxmltree::Node;
use http::HeaderMap;

use super::part::Part;
use crate::headers::is_constant_in_reply;
use crate::json;
use crate::xml::{SCHEMA_INSTANCE, is_blank};

/// The elements and values of a reply outside its records and its declared holes.
///
/// A value there might depend on the query, as a count or an echoed box does. An envelope that is
/// bare, with only the structure that encloses the records, cannot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Envelope {
    names: BTreeSet<u64>,
    /// A digest of its text, attributes and unknown headers, if it has any.
    values: Option<u64>,
    /// It has something beside the records, which may be a flag such as `<truncated/>`.
    has_asides: bool,
}

impl Envelope {
    pub(super) fn of(
        root: &Part<'_>,
        text: &str,
        records: &Range<usize>,
        holes: &[Range<usize>],
        headers: &HeaderMap,
    ) -> Self {
        let mut envelope = Self::default();
        let unknown = headers.iter().filter(|(name, _)| !is_constant_in_reply(name));
        let mut values: Vec<(&str, &[u8])> =
            unknown.map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        values.sort_unstable();

        let rest: String;
        if let Part::Xml(cellway_xslt::Node::Tree(root)) = root {
            let is_hole = |span: Range<usize>| {
                holes.iter().any(|hole| span.start <= hole.start && hole.end <= span.end)
            };
            for node in root.descendants().filter(|node| !records.contains(&node.range().start)) {
                envelope.add(node, records, &is_hole, &mut values);
            }
        } else {
            let mut spans: Vec<_> = holes.iter().chain([records]).cloned().collect();
            spans.sort_by_key(|span| span.start);
            let starts = [0].into_iter().chain(spans.iter().map(|span| span.end));
            let ends = spans.iter().map(|span| span.start).chain([text.len()]);
            rest = starts
                .zip(ends)
                .flat_map(|(start, end)| text[start..end].split_whitespace())
                .collect();
            if let Part::Json(_) = root {
                envelope.names.extend(rest.split([',', '{', '}', '[', ']']).map(digest));
                let structure: String = json::outside_strings(&rest).collect();
                envelope.has_asides =
                    structure.replace("\":", "").contains(|c| !"[]{}".contains(c));
            } else {
                envelope.names.insert(digest(&rest));
            }
        }
        Self { values: (!values.is_empty()).then(|| digest(&values)), ..envelope }
    }

    fn add<'a>(
        &mut self,
        node: Node<'a, 'a>,
        records: &Range<usize>,
        is_hole: &dyn Fn(Range<usize>) -> bool,
        values: &mut Vec<(&'a str, &'a [u8])>,
    ) {
        if node.is_element() {
            let encloses = records.is_empty() || node.range().contains(&records.start);
            self.has_asides |= !encloses && !node.has_tag_name("Header");
            self.names.insert(digest((node.tag_name().namespace(), node.tag_name().name())));
            for attribute in node.attributes() {
                if attribute.namespace() != Some(SCHEMA_INSTANCE)
                    && attribute.name() != "encodingStyle"
                {
                    let value = if is_hole(attribute.range()) { "" } else { attribute.value() };
                    values.push((attribute.name(), value.as_bytes()));
                }
            }
        } else if let Some(text) = node.text().filter(|text| node.is_text() && !is_blank(text)) {
            let owner = node.parent().filter(|owner| owner.first_element_child().is_none());
            let content = owner.and_then(crate::xml::content_span);
            values.push(("", if content.is_some_and(is_hole) { b"" } else { text.as_bytes() }));
        }
    }

    /// Whether nothing in it could depend on the query.
    pub(super) fn is_bare(&self) -> bool {
        self.values.is_none() && !self.has_asides
    }

    /// Whether this could be `full` with its records, and perhaps their container, taken out.
    pub(super) fn is_emptied(&self, full: &Self) -> bool {
        self.names.is_subset(&full.names) && (self.values.is_none() || self.values == full.values)
    }
}

pub(crate) fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
