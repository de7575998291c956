//! Finds what tells one record from another, and the order in which records come.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use cellway_space::Value;

use super::document::Values;
use super::edges::Range;
use super::field::Field;
use super::scale::{number, time_readers};
use super::study::Observed;
use crate::drafting::quoted;

/// With fewer pairs of neighbours than this, records may be in order by chance.
const FEWEST_PAIRS: usize = 12;
const SAMPLED_RECORDS: usize = 200;

/// A value that records may be sorted by.
#[derive(Clone)]
pub(super) struct SortKey {
    pub(super) field: Field,
    /// The `type` and any `format` that it is read by, as TOML.
    reading: String,
    pub(super) is_descending: bool,
}

/// A key, and how each record compares by it with the next in its reply.
struct Candidate {
    key: SortKey,
    steps: Vec<Ordering>,
}

/// A field that differs between the records of each reply, and that each record keeps.
pub(super) fn id(observed: &Observed, ranges: &[Range]) -> Option<Field> {
    let is_position = |field: &Field| ranges.iter().any(|range| range.guess.position == *field);
    let is_id = |field: &&Field| {
        let mut places = BTreeMap::new();
        observed.calls.iter().all(|call| {
            let mut seen = BTreeSet::new();
            let variant = observed.variant(call, ranges);
            call.reply.records.iter().all(|record| {
                let place: Vec<_> =
                    ranges.iter().map(|it| it.guess.position.read(record)).collect();
                let mut keeps_its_place =
                    |id| *places.entry((variant.clone(), id)).or_insert(place.clone()) == place;
                field.read(record).is_some_and(|id| seen.insert(id) && keeps_its_place(id))
            })
        })
    };
    // Measurements too may all differ, but only by chance. So these tell the likeliest.
    let likelihood = |field: &&Field| {
        let is_named = field
            .words()
            .last()
            .is_some_and(|it| matches!(&it[..], "id" | "uuid" | "guid" | "key" | "code"));
        let texts =
            || observed.records().take(SAMPLED_RECORDS).filter_map(|record| field.read(record));
        let is_whole = texts().all(|text| text.parse::<u64>().is_ok());
        let is_only_position = ranges.len() == 1 && is_position(field);
        (
            is_named,
            is_whole && !is_position(field),
            is_only_position,
            texts().all(|text| number(text).is_none()),
        )
    };
    observed.columns.iter().rev().filter(is_id).max_by_key(likelihood).cloned()
}

/// One key, or one and a second that breaks its ties. It is empty if records are in no order that
/// their values show.
pub(super) fn order(observed: &Observed, ranges: &[Range], id: Option<&Field>) -> Vec<SortKey> {
    let mut candidates: Vec<_> =
        observed.columns.iter().flat_map(|field| candidates(observed, field)).collect();
    let is_position = |field: &Field| ranges.iter().any(|range| range.guess.position == *field);
    // Where several fit, the origin is likelier to sort by a position or the id than by a value.
    candidates.sort_by_key(|it| (!is_position(&it.key.field), id != Some(&it.key.field)));
    let rises = |steps: &[Ordering]| steps.iter().filter(|it| it.is_lt()).count();
    let fits = |it: &&Candidate| {
        it.steps.iter().all(|it| it.is_le())
            && rises(&it.steps) >= FEWEST_PAIRS.min(it.steps.len() / 2).max(3)
    };
    let Some(first) = candidates.iter().filter(fits).rev().max_by_key(|it| rises(&it.steps)) else {
        return Vec::new();
    };
    let breaks_ties = |second: &&Candidate| {
        first.steps.iter().zip(&second.steps).all(|(a, b)| a.then(*b).is_lt())
    };
    let has_ties = first.steps.iter().any(|it| it.is_eq());
    // A few ties say little, so only the id is believed to break them.
    let second =
        candidates.iter().filter(|it| has_ties && id == Some(&it.key.field)).find(breaks_ties);
    [first].into_iter().chain(second).map(|it| it.key.clone()).collect()
}

/// Rising and falling, by the first way in which all of a field's values can be read.
fn candidates(observed: &Observed, field: &Field) -> Vec<Candidate> {
    let Some(texts) =
        observed.records().map(|record| field.read(record)).collect::<Option<Vec<_>>>()
    else {
        return Vec::new();
    };
    let sample: Vec<_> =
        texts.iter().copied().step_by(texts.len().div_ceil(SAMPLED_RECORDS).max(1)).collect();
    let are_numbers = texts.iter().all(|text| number(text).is_some());
    let times = time_readers(&sample).next().filter(|_| !are_numbers);
    let reading = match times {
        _ if are_numbers => "type = \"number\"".to_owned(),
        Some((format, _)) if format.contains('%') => {
            format!("type = \"time\", format = {}", quoted(format))
        }
        Some(_) => "type = \"time\"".to_owned(),
        None => "type = \"text\"".to_owned(),
    };
    let rank = |record: &Values| {
        let text = field.read(record)?;
        match times {
            _ if are_numbers => number(text).map(Value::Number),
            Some((_, times)) => times.read_rank(text).map(Value::Time),
            None => Some(Value::Text(text.into())),
        }
    };
    let pairs = observed.calls.iter().flat_map(|call| call.reply.records.array_windows());
    let steps: Vec<_> = pairs.map(|[a, b]| rank(a).cmp(&rank(b))).collect();
    let candidate = |is_descending| Candidate {
        key: SortKey { field: field.clone(), reading: reading.clone(), is_descending },
        steps: steps
            .iter()
            .map(|step| if is_descending { step.reverse() } else { *step })
            .collect(),
    };
    vec![candidate(false), candidate(true)]
}

impl SortKey {
    /// `short_name` is what `order` may call its field, if anything.
    pub(super) fn toml(&self, short_name: Option<&str>) -> String {
        let descending = if self.is_descending { ", descending = true" } else { "" };
        match short_name {
            Some(name) => format!("\"{}{name}\"", if self.is_descending { "-" } else { "" }),
            None => format!("{{ by = {}, {}{descending} }}", self.field.toml(), self.reading),
        }
    }
}
