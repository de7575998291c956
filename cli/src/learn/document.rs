//! XML, JSON, JSON Lines and CSV as one kind of tree, in which each value is known by its selector.

use std::collections::{BTreeMap, BTreeSet};

use cellway_xslt::roxmltree;
use serde_json::value::RawValue;

use crate::drafting::{Namespaces, is_xml_name};

const DEEPEST: usize = 32;
/// Values past this many in one record, request or envelope are not looked at.
const MOST_VALUES: usize = 256;
/// A router deals with these SOAP headers by itself.
const KNOWN_HEADERS: [&str; 3] = ["MessageID", "RelatesTo", "Security"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Format {
    Csv,
    Json,
    JsonLines,
    Xml,
}

/// Texts by their selectors.
pub(super) type Values = BTreeMap<String, String>;

#[derive(Default)]
pub(super) struct Node {
    /// What it adds to a selector, as `/s:lat`, `.lat` or `[*]` do.
    step: String,
    text: Option<String>,
    children: Vec<Node>,
}

impl Format {
    /// The format of most of these texts. One line of JSON is also JSON, so lines outrank that.
    pub(super) fn of<'t>(texts: impl Iterator<Item = &'t str>) -> Self {
        let mut counts = BTreeMap::<_, usize>::new();
        for text in texts.map(|it| it.trim_start_matches('\u{FEFF}').trim_start()) {
            let format = match text.as_bytes().first() {
                Some(b'<') => Self::Xml,
                Some(b'{' | b'[') if serde_json::from_str::<&RawValue>(text).is_ok() => Self::Json,
                Some(b'{' | b'[') if Node::of_lines(text).is_some() => return Self::JsonLines,
                _ => Self::Csv,
            };
            *counts.entry(format).or_default() += 1;
        }
        counts.into_iter().max_by_key(|&(_, count)| count).map_or(Self::Csv, |(format, _)| format)
    }

    /// The selector of a whole document.
    pub(super) fn root(self) -> &'static str {
        match self {
            Self::Xml => "xpath:",
            Self::Json | Self::JsonLines => "json:$",
            Self::Csv => "csv:",
        }
    }

    /// The selector that takes these `steps` from a record.
    pub(super) fn in_record(self, steps: &str) -> String {
        match self {
            Self::Xml => format!("xpath:{}", steps.strip_prefix('/').unwrap_or(".")),
            Self::Json | Self::JsonLines => format!("json:@{steps}"),
            Self::Csv => format!("csv:{steps}"),
        }
    }
}

impl Node {
    pub(super) fn parse(text: &str, format: Format, namespaces: &mut Namespaces) -> Option<Self> {
        let text = text.trim_start_matches('\u{FEFF}');
        match format {
            Format::Xml => {
                let document = cellway_xslt::parse(text.trim_start()).ok()?;
                let root = Self::of_element(document.root_element(), namespaces, 0)?;
                Some(Self { children: vec![root], ..Self::default() })
            }
            Format::Json => Self::of_json(String::new(), serde_json::from_str(text).ok()?, 0),
            Format::JsonLines => Self::of_lines(text),
            Format::Csv => super::table::read(text),
        }
    }

    pub(super) fn leaf(step: String, text: &str) -> Self {
        Self { step, text: Some(text.to_owned()), children: Vec::new() }
    }

    pub(super) fn branch(step: &str, children: Vec<Self>) -> Self {
        Self { step: step.to_owned(), text: None, children }
    }

    fn of_element(
        element: roxmltree::Node<'_, '_>,
        namespaces: &mut Namespaces,
        depth: usize,
    ) -> Option<Self> {
        let name = element.tag_name();
        let is_in =
            |outer: &str| depth == 2 && element.parent().is_some_and(|it| it.has_tag_name(outer));
        if depth == DEEPEST
            || !is_xml_name(name.name())
            || is_in("Header") && KNOWN_HEADERS.contains(&name.name())
        {
            return None;
        }
        let step = match (depth, name.name(), element.attribute("id")) {
            (0, "Envelope", _) | (1, "Body", _) => "/*".to_owned(),
            (1, "Header", _) => "/*[local-name()='Header']".to_owned(),
            // The values that an encoded call refers to come in any order.
            (_, _, Some(id))
                if is_in("Body") && is_xml_name(id) && element.prev_sibling_element().is_some() =>
            {
                format!("/*[@id='{id}']")
            }
            _ => format!("/{}", namespaces.step(name.namespace(), name.name())),
        };
        let mut children = Vec::new();
        for attribute in element.attributes().filter(is_data) {
            let step = format!("/@{}", namespaces.step(attribute.namespace(), attribute.name()));
            children.push(Self::leaf(step, attribute.value()));
        }
        let elements = element.children().filter(|it| it.is_element());
        children.extend(elements.filter_map(|it| Self::of_element(it, namespaces, depth + 1)));
        let texts = element.children().filter(|it| it.is_text()).filter_map(|it| it.text());
        Some(Self {
            step,
            text: element.first_element_child().is_none().then(|| texts.collect()),
            children,
        })
    }

    fn of_json(step: String, value: &RawValue, depth: usize) -> Option<Self> {
        let text = Some(value.get()).filter(|_| depth < DEEPEST)?;
        let children = match text.as_bytes().first()? {
            b'[' => {
                let items: Vec<&RawValue> = serde_json::from_str(text).ok()?;
                items
                    .into_iter()
                    .filter_map(|it| Self::of_json("[*]".to_owned(), it, depth + 1))
                    .collect()
            }
            b'{' => {
                let members: BTreeMap<String, &RawValue> = serde_json::from_str(text).ok()?;
                members
                    .into_iter()
                    .filter_map(|(name, it)| Self::of_json(member(&name)?, it, depth + 1))
                    .collect()
            }
            b'"' => return Some(Self::leaf(step, &serde_json::from_str::<String>(text).ok()?)),
            _ => return Some(Self::leaf(step, text)),
        };
        Some(Self { step, text: None, children })
    }

    fn of_lines(text: &str) -> Option<Self> {
        let line = |line| Self::of_json("[*]".to_owned(), serde_json::from_str(line).ok()?, 1);
        let lines = text.lines().filter(|line| !line.trim().is_empty());
        Some(Self::branch("", lines.map(line).collect::<Option<_>>()?))
    }

    /// Its values by the steps that lead to them, apart from those in the `lists`.
    pub(super) fn values(&self, lists: &[String]) -> Values {
        let mut values = Values::new();
        self.collect("", "", lists, &mut values);
        values
    }

    /// `path` says which of several siblings each step takes, and `plain_path` does not.
    fn collect(&self, path: &str, plain_path: &str, lists: &[String], values: &mut Values) {
        values.extend(self.text.clone().map(|text| (path.to_owned(), text)));
        let counts = self.step_counts();
        let mut seen = BTreeMap::<_, usize>::new();
        for child in &self.children {
            let number = *seen.entry(&child.step).and_modify(|it| *it += 1).or_default();
            let plain_path = format!("{plain_path}{}", child.step);
            if lists.contains(&plain_path) || values.len() >= MOST_VALUES {
                continue;
            }
            let path = match &child.step[..] {
                "[*]" => format!("{path}[{number}]"),
                step if counts[step] > 1 => format!("{path}{step}[{}]", number + 1),
                step => format!("{path}{step}"),
            };
            child.collect(&path, &plain_path, lists, values);
        }
    }

    /// Adds the path of every node to `all`, and those of the outermost that repeat to `lists`.
    pub(super) fn survey(
        &self,
        path: &str,
        all: &mut BTreeSet<String>,
        mut lists: Option<&mut BTreeSet<String>>,
    ) {
        let counts = self.step_counts();
        for child in &self.children {
            let path = format!("{path}{}", child.step);
            let repeats = counts[&child.step[..]] > 1;
            if let Some(lists) = lists.as_mut().filter(|_| repeats) {
                lists.insert(path.clone());
            }
            child.survey(&path, all, lists.as_deref_mut().filter(|_| !repeats));
            all.insert(path);
        }
    }

    /// The nodes at `path`.
    pub(super) fn find(&self, path: &str) -> Vec<&Self> {
        if path.is_empty() {
            return vec![self];
        }
        let below =
            self.children.iter().filter_map(|it| Some(it.find(path.strip_prefix(&it.step)?)));
        below.flatten().collect()
    }

    pub(super) fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }

    fn step_counts(&self) -> BTreeMap<&str, usize> {
        let mut counts = BTreeMap::new();
        self.children.iter().for_each(|child| *counts.entry(&child.step[..]).or_default() += 1);
        counts
    }
}

/// Types, encodings and the marks of a reply's plain form are no data.
fn is_data(attribute: &roxmltree::Attribute<'_, '_>) -> bool {
    let namespace = attribute.namespace().unwrap_or_default();
    !["XMLSchema-instance", "soap/", "soap-", "schemas-microsoft-com", "/XML/1998"]
        .iter()
        .any(|it| namespace.contains(it))
        && !attribute.name().starts_with("cellway-")
        && is_xml_name(attribute.name())
}

/// The step to a JSON member, if a selector can name it.
fn member(name: &str) -> Option<String> {
    if !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_') {
        return Some(format!(".{name}"));
    }
    (!name.contains([']', '\''])).then(|| format!("['{name}']"))
}

/// An XPath from the root, cut down to the fewest last steps that no other of `all` paths ends in.
pub(super) fn shortened(selector: &str, all: &BTreeSet<String>) -> String {
    let Some(path) = selector.strip_prefix("xpath:").filter(|it| it.starts_with('/')) else {
        return selector.to_owned();
    };
    let without_numbers = |steps: &str| -> String {
        let is_number =
            |it: &str| it.strip_suffix(']').is_some_and(|it| it.parse::<usize>().is_ok());
        let plain = |step: &'_ str| {
            step.rsplit_once('[')
                .filter(|(_, it)| is_number(it))
                .map_or(step, |(name, _)| name)
                .to_owned()
        };
        steps.split('/').map(plain).collect::<Vec<_>>().join("/")
    };
    // A step that picks one of several siblings has to stay.
    let first_pick = path
        .match_indices('/')
        .map(|(at, _)| at)
        .rfind(|&at| without_numbers(&path[..at]) == path[..at]);
    let ends = path
        .rmatch_indices('/')
        .filter(|(at, _)| *at > 0 && Some(*at) <= first_pick)
        .map(|(at, _)| &path[at..]);
    let is_unique = |end: &&str| {
        let end = without_numbers(end);
        all.iter().filter(|other| other.ends_with(&end)).count() == 1
    };
    ends.into_iter().find(is_unique).map_or(selector.to_owned(), |end| format!("xpath:/{end}"))
}
