//! A value that stands at the same place in many requests, records or envelopes.

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Values, shortened};
use super::scale::looks_like_value;
use crate::drafting::{quoted, words};

const SEPARATORS: [&str; 6] = [",", ";", "..", "/", "|", " "];
const LONGEST_LIST: usize = 8;
const MOST_FIELDS: usize = 256;
/// So many texts are enough to show that a value is a list.
const SAMPLED: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Field {
    /// Its key in [`Values`].
    key: String,
    /// The same selector, as short as it can be.
    selector: String,
    /// For one item of a list: which, counted from 0, and what stands between them.
    item: Option<(usize, &'static str)>,
}

impl Field {
    /// Those that at least half of `all` have. A list gives a field for each item too. `paths` has
    /// every path of their documents.
    pub(super) fn common_to(all: &[&Values], paths: &BTreeSet<String>) -> Vec<Self> {
        let mut counts = BTreeMap::<_, usize>::new();
        all.iter()
            .flat_map(|values| values.keys())
            .for_each(|key| *counts.entry(key).or_default() += 1);
        let mut fields = Vec::new();
        for (key, _) in
            counts.into_iter().filter(|&(_, count)| 2 * count >= all.len()).take(MOST_FIELDS)
        {
            let whole = Self { key: key.clone(), selector: shortened(key, paths), item: None };
            let texts: Vec<_> = all.iter().filter_map(|it| whole.read(it)).take(SAMPLED).collect();
            let items = list_of(&texts)
                .into_iter()
                .flat_map(|(length, it)| (0..length).map(move |at| (at, it)));
            fields.extend(items.map(|item| Self { item: Some(item), ..whole.clone() }));
            fields.push(whole);
        }
        fields
    }

    /// Gives `None` for a value that is blank or null too.
    pub(super) fn read<'v>(&self, values: &'v Values) -> Option<&'v str> {
        let whole = values.get(&self.key)?;
        let text = match self.item {
            Some((at, separator)) => split(whole, separator).nth(at)?,
            None => whole,
        };
        Some(text.trim()).filter(|text| !matches!(*text, "" | "null" | "NULL" | "NA" | "NaN"))
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }

    pub(super) fn is_item(&self) -> bool {
        self.item.is_some()
    }

    pub(super) fn is_item_of(&self, list: &Self) -> bool {
        self.is_item() && !list.is_item() && self.key == list.key
    }

    /// The words of its last name, in lower case.
    pub(super) fn words(&self) -> Vec<String> {
        let (_, path) = self.key.split_once(':').unwrap_or_default();
        let names = path.rsplit(['/', '.', ':', '[']).map(words);
        names.into_iter().find(|words| !words.is_empty()).unwrap_or_default()
    }

    /// Its selector, as a TOML value.
    pub(super) fn toml(&self) -> String {
        let from = quoted(&self.selector);
        match self.item {
            None => from,
            Some((at, ",")) => format!("{{ from = {from}, item = {} }}", at + 1),
            Some((at, separator)) => {
                format!("{{ from = {from}, item = {}, separator = \"{separator}\" }}", at + 1)
            }
        }
    }

    /// The selector of its whole value, as a TOML value.
    pub(super) fn whole_toml(&self) -> String {
        quoted(&self.selector)
    }
}

/// How many items each text has and what stands between them, if they are lists of values.
fn list_of(texts: &[&str]) -> Option<(usize, &'static str)> {
    if texts.iter().all(|text| looks_like_value(text) && !text.contains(',')) {
        return None;
    }
    SEPARATORS.into_iter().find_map(|separator| {
        let length = split(texts.first()?, separator).count();
        let is_list = |text: &&str| {
            split(text, separator).count() == length
                && split(text, separator).filter(|it| looks_like_value(it)).count() >= 2
        };
        (length <= LONGEST_LIST && texts.iter().all(is_list)).then_some((length, separator))
    })
}

fn split<'t>(text: &'t str, separator: &'t str) -> impl Iterator<Item = &'t str> {
    text.split(separator).filter(move |item| separator != " " || !item.is_empty())
}
