//! The string and rounding rules of XPath 1.0 §4.2 and §4.4 that differ from
//! Rust's. Positions count characters, from 1.

use std::ops::Range;

use crate::budget::Budget;
use crate::error::Result;
use crate::name::words;

/// Halves round up, and the sign of zero is kept.
pub(super) fn round(number: f64) -> f64 {
    let floor = number.floor();
    let rounded = if number - floor >= 0.5 { floor + 1.0 } else { floor };
    rounded.copysign(number)
}

/// The bytes of `text` that `substring()` keeps.
pub(super) fn substring(text: &str, start: f64, length: Option<f64>) -> Range<usize> {
    let start = round(start);
    let end = length.map_or(f64::INFINITY, |length| start + round(length));
    // The casts saturate, which is right for negative and infinite positions.
    let offset = |position: f64| {
        let found = text.char_indices().nth((position - 1.0) as usize);
        found.map_or(text.len(), |(at, _)| at)
    };
    if start < end { offset(start)..offset(end) } else { 0..0 }
}

pub(super) fn normalize_space(text: &str) -> String {
    let mut normal = String::with_capacity(text.len());
    for word in words(text) {
        if !normal.is_empty() {
            normal.push(' ');
        }
        normal.push_str(word);
    }
    normal
}

pub(super) fn translate(text: &str, from: &str, to: &str, budget: &mut Budget) -> Result<String> {
    let comparisons = from.len().max(2).ilog2() as usize;
    budget.step((text.len() + from.len()).saturating_mul(comparisons) / 8)?;
    let replacements = to.chars().map(Some).chain(std::iter::repeat(None));
    let mut table: Vec<_> = from.chars().zip(replacements).collect();
    // The sort is stable, so a repeated character keeps its first meaning.
    table.sort_by_key(|entry| entry.0);
    table.dedup_by_key(|entry| entry.0);
    let translated: String = text
        .chars()
        .filter_map(|c| {
            table.binary_search_by_key(&c, |entry| entry.0).map_or(Some(c), |at| table[at].1)
        })
        .collect();
    budget.allocate(translated.len())?;
    Ok(translated)
}
