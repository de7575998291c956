//! Gives an operation the keys of the parts that it is `like`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use toml::{Spanned, Value};

use super::Mistake;
use super::schema::{Operation, Part};

/// For each dimension that a part names, the one that stands in its place.
type Names = BTreeMap<String, String>;

/// Adds each part's conditions, and those of its tables that the operation still lacks.
pub(super) fn inherit(
    mut table: Operation,
    parts: &BTreeMap<String, Part>,
) -> Result<Operation, Mistake> {
    let mut pending: VecDeque<_> = table.like.iter().map(|it| (it.clone(), Names::new())).collect();
    let mut seen = BTreeSet::new();
    while let Some((name, names)) = pending.pop_front() {
        let mut other = parts.get(name.get_ref()).cloned().ok_or_else(|| {
            Mistake::at(&name, "no [part.NAME] has this name; correct it, or add the part")
        })?;
        rename(&mut other, &names);
        if seen.insert(name.into_inner()) {
            let inner: Names = names.into_iter().chain(other.rename).collect();
            pending.extend(other.like.into_iter().map(|it| (it, inner.clone())));
            table.also_when.extend(other.when.into_iter().chain(other.base_when));
        }
        if table.region.is_empty() && table.stylesheet.is_none() {
            table.region = other.region;
        }
        table.records = table.records.or(other.records);
        table.ignore = table.ignore.or(other.ignore);
        table.paging = table.paging.or(other.paging);
        table.envelope = table.envelope.or(other.envelope);
    }
    Ok(table)
}

fn rename(part: &mut Part, names: &Names) {
    rename_keys(&mut part.region, names);
    part.rename.values_mut().for_each(|name| rename_word(name, names));
    if let Some(records) = &mut part.records {
        rename_keys(&mut records.at, names);
        let axes = records.geometry.iter_mut().flat_map(|it| &mut it.axes);
        axes.for_each(|axis| rename_word(axis.get_mut(), names));
        records.order.iter_mut().for_each(|order| rename_in(order.get_mut(), names));
    }
    if let Some(envelope) = &mut part.envelope {
        let boxes = envelope.bounds.iter_mut().chain(&mut envelope.asked);
        boxes.for_each(|numbers| rename_in(numbers.get_mut(), names));
    }
}

fn rename_keys<T>(table: &mut BTreeMap<Spanned<String>, T>, names: &Names) {
    let renamed = std::mem::take(table).into_iter().map(|(mut name, value)| {
        rename_word(name.get_mut(), names);
        (name, value)
    });
    *table = renamed.collect();
}

fn rename_in(value: &mut Value, names: &Names) {
    match value {
        Value::String(word) => rename_word(word, names),
        Value::Array(items) => items.iter_mut().for_each(|item| rename_in(item, names)),
        Value::Table(table) => {
            table.get_mut("numbers").into_iter().for_each(|ends| rename_in(ends, names));
        }
        _ => {}
    }
}

/// `word` is like `lat`, `-lat` or `lat.low`.
fn rename_word(word: &mut String, names: &Names) {
    let span = usize::from(word.starts_with('-'))..word.find('.').unwrap_or(word.len());
    if let Some(new) = names.get(&word[span.clone()]) {
        word.replace_range(span, new);
    }
}
