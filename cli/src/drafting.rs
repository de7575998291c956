//! What `cellway init` and `cellway learn` share as they write a definition.

use std::collections::BTreeMap;
use std::fmt::Write;

/// Each list has a space between each two words.
const WRITING_VERBS: &str = "\
    activate add append apply approve assign cancel commit confirm create deactivate decrement \
    delete destroy disable edit enable erase execute increment insert logout merge modify publish \
    purge put reject remove rename replace reset revoke save send submit unsubscribe update upload \
    upsert withdraw write";
/// These are nouns as often as they are verbs.
const WRITING_NOUNS: &str = "\
    book buy change clear close drop heartbeat import login move patch pay place post purchase \
    refund register reserve set store subscribe transfer";
const READING_VERBS: &str =
    "convert count describe fetch find get list lookup query read retrieve search";
/// A comment's lines are at most this long.
const LINE: usize = 100;

/// What an operation's name says about whether it changes data. No name shows that it does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hint {
    None,
    /// It starts like a read but has a verb of writing, as `GetUpdateHistory` does.
    Doubtful,
    /// Its only sign is a word that may be a noun, as in `placeOrder`.
    MayWrite,
    Writes,
}

/// The prefixes that a definition's selectors use.
#[derive(Default)]
pub(crate) struct Namespaces(BTreeMap<String, String>);

impl Hint {
    pub(crate) fn of(name: &str) -> Self {
        let words = words(name);
        // A name in one letter case does not show where its words end.
        let has = |list: &str, word: &String| {
            list.split(' ').any(|it| word == it || words.len() == 1 && word.starts_with(it))
        };
        let starts_as_read = words.first().is_some_and(|first| has(READING_VERBS, first))
            && !words.iter().any(|word| matches!(&word[..], "and" | "or" | "then"));
        let has_any = |list| words.iter().any(|word| has(list, word));
        match (starts_as_read, has_any(WRITING_VERBS)) {
            (true, true) => Self::Doubtful,
            (false, true) => Self::Writes,
            (false, false) if has_any(WRITING_NOUNS) => Self::MayWrite,
            _ => Self::None,
        }
    }

    pub(crate) fn suggests_write(self) -> bool {
        matches!(self, Self::MayWrite | Self::Writes)
    }
}

impl Namespaces {
    /// The step of an XPath that finds an element or attribute with this name.
    pub(crate) fn step(&mut self, namespace: Option<&str>, name: &str) -> String {
        let Some(namespace) = namespace.filter(|it| !it.is_empty()) else { return name.to_owned() };
        let next = match self.0.len() {
            0 => "s".to_owned(),
            known => format!("s{}", known + 1),
        };
        format!("{}:{name}", self.0.entry(namespace.to_owned()).or_insert(next))
    }

    /// The table of those prefixes that `selectors` use, if they use any.
    pub(crate) fn table(&self, selectors: &str) -> String {
        let is_used = |prefix: &str| {
            [":", "/", "@"].iter().any(|it| selectors.contains(&format!("{it}{prefix}:")))
        };
        let mut used: Vec<_> = self.0.iter().filter(|(_, prefix)| is_used(prefix)).collect();
        used.sort_by_key(|(_, prefix)| (prefix.len(), *prefix));
        let mut table = String::from(if used.is_empty() { "" } else { "\n[namespaces]\n" });
        for (uri, prefix) in used {
            _ = writeln!(table, "{prefix} = {}", quoted(uri));
        }
        table
    }
}

/// The words of a name such as `getUserID` or `user_id`, in lower case.
pub(crate) fn words(name: &str) -> Vec<String> {
    let letters: Vec<_> = name.chars().collect();
    let mut spaced = String::new();
    for (at, &letter) in letters.iter().enumerate() {
        let follows_small = at > 0 && letters[at - 1].is_lowercase();
        let precedes_small = letters.get(at + 1).is_some_and(|next| next.is_lowercase());
        spaced.extend((letter.is_uppercase() && (follows_small || precedes_small)).then_some(' '));
        spaced.push(if letter.is_alphabetic() { letter.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

/// Whether `name` can go into an XPath as it is.
pub(crate) fn is_xml_name(name: &str) -> bool {
    name.len() <= 256
        && name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c))
}

/// A TOML string on one line, whatever a server put in the text.
pub(crate) fn quoted(text: &str) -> String {
    serde_json::Value::from(text.replace('\u{7F}', "")).to_string()
}

/// One TOML value as it is, or several as a list.
pub(crate) fn one_or_list(values: &[String]) -> String {
    match values {
        [one] => one.clone(),
        _ if values.iter().map(|it| it.len() + 2).sum::<usize>() < LINE - 16 => {
            format!("[{}]", values.join(", "))
        }
        _ => format!("[\n    {},\n]", values.join(",\n    ")),
    }
}

/// Lines of comment, whatever a server put in the text.
pub(crate) fn comment(text: &str) -> String {
    let mut lines = vec!["#".to_owned()];
    for word in
        text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|it| !it.is_empty())
    {
        match lines.last_mut() {
            Some(line) if line.len() == 1 || line.len() + word.len() < LINE => {
                *line += &format!(" {word}")
            }
            _ => lines.push(format!("# {word}")),
        }
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verb_of_writing_counts_anywhere_in_a_name() {
        for (name, hint) in [
            ("Invoice_Create", Hint::Writes),
            ("getOrCreateSession", Hint::Writes),
            ("XMLUpdate", Hint::Writes),
            ("deleteuser", Hint::Writes),
            ("placeBets", Hint::MayWrite),
            ("GetUpdateHistory", Hint::Doubtful),
            ("GetPlaceList", Hint::None),
            ("AddressLookup", Hint::None),
        ] {
            assert_eq!(Hint::of(name), hint, "{name}");
        }
    }
}
