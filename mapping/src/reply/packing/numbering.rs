//! Numbers that say where a record stands in its reply, or how many there are.
//!
//! SOAP encoding states an array's length, as in `arrayType="t:Row[3]"` or `arraySize="3"`. A .NET
//! DataSet numbers each table's rows, as in `diffgr:id="Row1" msdata:rowOrder="0"`. A number that
//! is just what counting gives is replaced by a mark, and is counted again for each answer.

use std::collections::BTreeMap;

use super::contains;
use super::elements::{Elements, local_name};
use crate::json::span_of;
use crate::reply::Unkept;
use crate::reply::memory::Claim;
use crate::xml::{self, Splice};

/// Unicode keeps this character for a program's own use, and XML allows it.
const MARK: &str = "\u{FDD0}";
const DIFFGRAM: &str = "urn:schemas-microsoft-com:xml-diffgram-v1";
/// What a splice takes, with its text.
const SPLICE_BYTES: usize = 96;

/// An attribute's value that should end in a number.
struct Numbered<'t> {
    /// The value, as far as the end of that number.
    text: &'t str,
    number: usize,
    /// Whether the number is all of `text`.
    stands_alone: bool,
    is_row: bool,
}

pub(super) fn unpack(text: &str, claim: &Claim) -> Result<Option<String>, Unkept> {
    if !["arrayType", "arraySize", DIFFGRAM].iter().any(|word| contains(text, word)) {
        return Ok(None);
    }
    let elements = Elements::read(text, claim)?;
    claim.add(2 * SPLICE_BYTES * elements.all().len() + 2 * text.len())?;
    let numbered = find(&elements);
    // Rows that are numbered in some other way keep all their numbers.
    let are_rows_counted = numbered.iter().all(|it| !it.is_row || it.digits().is_some());
    let marks = numbered.iter().filter(|it| !it.is_row || are_rows_counted);
    let splices: Vec<Splice> =
        marks.filter_map(|it| Some((span_of(it.digits()?, text), MARK.to_owned()))).collect();
    Ok((!splices.is_empty()).then(|| xml::apply(text, splices)))
}

pub(super) fn pack(text: &str) -> Option<String> {
    let restore = |it: Numbered<'_>| {
        let stem = it.text.strip_suffix(MARK)?;
        Some((span_of(&it.text[stem.len()..], text), it.number.to_string()))
    };
    let splices = find(&Elements::read_answer(text)?).into_iter().filter_map(restore).collect();
    Some(xml::apply(text, splices))
}

/// Whether this attribute's value is the type of an array whose length was taken out.
pub(in crate::reply) fn is_array_type(value: &str) -> bool {
    value.strip_suffix(']').is_some_and(|rest| rest.ends_with(MARK))
}

fn find<'t>(elements: &Elements<'t>) -> Vec<Numbered<'t>> {
    let mut found = Vec::new();
    let mut rows_by_table = BTreeMap::new();
    for element in elements.all() {
        let name = elements.name(element);
        if local_name(name) == "diffgram" {
            rows_by_table.clear();
        }
        for attribute in elements.attributes(element).filter(|it| it.name.contains(':')) {
            let length = |text, stands_alone| {
                let number = elements.children(element).count();
                Numbered { text, number, stands_alone, is_row: false }
            };
            match local_name(attribute.name) {
                "arrayType" => {
                    found.extend(attribute.value.strip_suffix(']').map(|it| length(it, false)))
                }
                "arraySize" => found.push(length(attribute.value, true)),
                "rowOrder" => {
                    let rows = rows_by_table.entry(name).or_insert(0);
                    let row = |text, number, stands_alone| Numbered {
                        text,
                        number,
                        stands_alone,
                        is_row: true,
                    };
                    found.push(row(attribute.value, *rows, true));
                    *rows += 1;
                    let is_id = |name: &str| name.ends_with(":id");
                    let id = elements.attributes(element).find(|it| is_id(it.name));
                    found.extend(id.map(|id| row(id.value, *rows, false)));
                }
                _ => {}
            }
        }
    }
    found
}

impl<'t> Numbered<'t> {
    /// Where the number is written, if it is the right one.
    fn digits(&self) -> Option<&'t str> {
        let stem = self.text.strip_suffix(&self.number.to_string())?;
        let is_whole = match self {
            Self { stands_alone: true, .. } => stem.is_empty(),
            // A table's own name may end in a digit, as `Table1` does.
            Self { is_row: true, .. } => true,
            _ => stem.ends_with('['),
        };
        is_whole.then(|| &self.text[stem.len()..])
    }
}
