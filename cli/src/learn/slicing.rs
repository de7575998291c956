//! What was found out about a read with ranges, and the keys that say it.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::arguments::Roles;
use super::changes::Changes;
use super::edges::Range;
use super::envelope::Meaning;
use super::field::Field;
use super::identity::SortKey;
use crate::drafting::one_or_list;

#[derive(Clone)]
pub(super) struct Slicing {
    pub(super) ranges: Vec<Range>,
    /// The keys that select the records.
    pub(super) shape: String,
    pub(super) id: Option<Field>,
    pub(super) are_ids_whole: bool,
    pub(super) order: Vec<SortKey>,
    pub(super) has_unplaced: bool,
    pub(super) margin: Option<f64>,
    /// The most records that the origin gives.
    pub(super) cap: Option<usize>,
    /// What the capture suggests for that, before any proof.
    pub(super) suspected_cap: Option<usize>,
    /// Whether requests with different limits share held data.
    pub(super) has_pages: bool,
    pub(super) roles: Roles,
    pub(super) changes: Changes,
    /// The other values of the envelope that vary, with their meanings where those were found.
    pub(super) meanings: Vec<(Field, Option<Meaning>)>,
}

impl Slicing {
    /// The rest of an operation's table, and the tables in it. `names` are its ranges' dimensions.
    pub(super) fn keys(&self, names: &[String]) -> String {
        let mut text = String::new();
        for (name, Range { guess, is_low_exclusive, is_high_exclusive, .. }) in
            names.iter().zip(&self.ranges)
        {
            let low = if *is_low_exclusive { ", low_exclusive = true" } else { "" };
            let high = if *is_high_exclusive { ", high_exclusive = true" } else { "" };
            _ = writeln!(
                text,
                "region.{name} = {{ low = {}, high = {}{low}{high} }}",
                guess.low.toml(),
                guess.high.toml()
            );
        }
        let unechoed = self.roles.harmless.iter().filter(|(_, echoes)| echoes.is_empty());
        let ignored: Vec<_> = unechoed.map(|(argument, _)| argument.toml()).collect();
        if !ignored.is_empty() {
            _ = writeln!(
                text,
                "ignore = {}  # other values here changed nothing",
                one_or_list(&ignored)
            );
        }
        text + &self.records(names) + &self.paging() + &self.envelope(names)
    }

    fn records(&self, names: &[String]) -> String {
        let mut text = format!("\n[operation.records]\n{}", self.shape);
        for (name, range) in names.iter().zip(&self.ranges) {
            _ = writeln!(text, "at.{name} = {}", range.guess.position.toml());
        }
        self.id.as_ref().inspect(|id| _ = writeln!(text, "id = {}", id.toml()));
        let short_name = |key: &SortKey| {
            let dimension =
                names.iter().zip(&self.ranges).find(|(_, it)| it.guess.position == key.field);
            let is_id = self.are_ids_whole && self.id.as_ref() == Some(&key.field);
            if is_id { Some("id") } else { dimension.map(|(name, _)| &name[..]) }
        };
        let order: Vec<_> = self.order.iter().map(|key| key.toml(short_name(key))).collect();
        if self.changes.is_shuffled {
            text += "order = \"any\"  # the origin's own order changes from call to call\n";
        } else if !order.is_empty() {
            _ = writeln!(text, "order = {}", one_or_list(&order));
        }
        let asked = self
            .roles
            .limit
            .as_ref()
            .filter(|_| !self.has_pages)
            .map(|(argument, _)| argument.toml());
        let limits: Vec<_> = self.cap.map(|cap| cap.to_string()).into_iter().chain(asked).collect();
        if !limits.is_empty() {
            _ = writeln!(
                text,
                "limit = {}  # a reply this long may have been cut short",
                one_or_list(&limits)
            );
        }
        if let Some(offset) = self.roles.offset.as_ref().filter(|_| !self.has_pages) {
            _ = writeln!(text, "offset = {}", offset.toml());
        }
        if let Some(margin) = self.margin {
            _ = writeln!(
                text,
                "margin = {margin:.1e}  # the origin rounds, so it decides for a record this near an edge"
            );
        }
        if self.has_unplaced {
            text += "unplaced = \"everywhere\"  # records with no position come for every range\n";
        }
        text
    }

    fn paging(&self) -> String {
        let Some((limit, greatest)) = self.roles.limit.as_ref().filter(|_| self.has_pages) else {
            return String::new();
        };
        let offset = self.roles.offset.as_ref().map(|it| format!("offset = {}\n", it.toml()));
        format!(
            "\n[operation.paging]\nlimit = {}\n{}fill_size = {greatest}  # the greatest that a client asked for\n",
            limit.toml(),
            offset.unwrap_or_default()
        )
    }

    fn envelope(&self, names: &[String]) -> String {
        let echo = |at: &Field, from: &Field, format: Option<&String>| {
            let format = format.map(|it| format!(", format = \"{it}\"")).unwrap_or_default();
            format!("{{ at = {}, from = {}{format} }}", at.toml(), from.toml())
        };
        let mut entries = BTreeMap::<_, Vec<_>>::new();
        let mut add = |key, entry| entries.entry(key).or_default().push(entry);
        self.changes.values.iter().for_each(|(field, key)| add(*key, field.toml()));
        for (argument, echoes) in &self.roles.harmless {
            echoes.iter().for_each(|at| add("echo", echo(at, argument, None)));
        }
        for (field, meaning) in &self.meanings {
            match meaning {
                Some(Meaning::Returned) => add("returned", field.toml()),
                Some(Meaning::Link) => add("links", field.toml()),
                Some(Meaning::Matched) => add("matched", field.toml()),
                Some(Meaning::Echo(argument, format)) => {
                    add("echo", echo(field, argument, format.as_ref()))
                }
                Some(Meaning::Bounds { ends, decimals }) => {
                    let end = |&(range, is_high): &(usize, bool)| {
                        format!("\"{}.{}\"", names[range], if is_high { "high" } else { "low" })
                    };
                    let numbers = ends.iter().map(end).collect::<Vec<_>>().join(", ");
                    let decimals =
                        decimals.map(|it| format!(", decimals = {it}")).unwrap_or_default();
                    add(
                        "bounds",
                        format!("{{ at = {}, numbers = [{numbers}]{decimals} }}", field.toml()),
                    );
                }
                None => {}
            }
        }
        let lines: String = entries
            .iter()
            .map(|(key, entries)| format!("{key} = {}\n", one_or_list(entries)))
            .collect();
        if lines.is_empty() { lines } else { format!("\n[operation.envelope]\n{lines}") }
    }

    /// The selectors of the values in the envelope that vary for no reason that was found.
    pub(super) fn unexplained(&self) -> Vec<String> {
        self.meanings
            .iter()
            .filter(|(_, meaning)| meaning.is_none())
            .map(|(field, _)| field.whole_toml())
            .collect()
    }
}
