//! Where a reply may have its records: in any list, in parallel lists, or in a document inside a
//! string.

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Format, Node, Values, shortened};
use crate::drafting::{Namespaces, one_or_list, quoted};

/// Of a reply's strings that may be documents, only so many are opened.
const MOST_STRINGS: usize = 4;

#[derive(Clone)]
pub(super) struct Shape {
    /// The format of the reply, and the path of the string that has the records.
    outer: Option<(Format, String)>,
    format: Format,
    /// The path of the records, or those of several parallel lists.
    lists: Vec<String>,
    /// Every path in the documents that it was found in.
    pub(super) paths: BTreeSet<String>,
}

/// A reply, divided as a shape says.
#[derive(Default)]
pub(super) struct Divided {
    pub(super) records: Vec<Values>,
    pub(super) envelope: Values,
}

impl Shape {
    /// All that these replies of one operation allow.
    pub(super) fn candidates(replies: &[&str], namespaces: &mut Namespaces) -> Vec<Self> {
        let (format, roots) = parse_all(replies, namespaces);
        let mut shapes = Self::of_documents(format, &roots);
        let mut outer_paths = BTreeSet::new();
        roots.iter().for_each(|root| root.survey("", &mut outer_paths, None));
        let is_document = |text: &str| {
            text.trim_start().starts_with(['<', '{', '[']) || text.trim().contains('\n')
        };
        let strings = outer_paths.iter().filter_map(|path| {
            let texts: Vec<_> = roots.iter().filter_map(|root| only_text(root, path)).collect();
            (format != Format::Csv
                && 2 * texts.iter().filter(|it| is_document(it)).count() > roots.len())
            .then_some((path, texts))
        });
        for (path, texts) in strings.take(MOST_STRINGS) {
            let (inner_format, inner_roots) = parse_all(&texts, namespaces);
            for mut shape in Self::of_documents(inner_format, &inner_roots) {
                shape.outer = Some((format, path.clone()));
                shape.paths.extend(outer_paths.iter().cloned());
                shapes.push(shape);
            }
        }
        shapes
    }

    /// Lists that are always equally long are taken to be parallel.
    fn of_documents(format: Format, roots: &[Node]) -> Vec<Self> {
        let mut paths = BTreeSet::new();
        let mut lists = BTreeSet::new();
        roots.iter().for_each(|root| root.survey("", &mut paths, Some(&mut lists)));
        let mut by_lengths = BTreeMap::<_, Vec<_>>::new();
        for list in lists {
            let lengths: Vec<_> = roots.iter().map(|root| root.find(&list).len()).collect();
            by_lengths.entry(lengths).or_default().push(list);
        }
        let shape = |lists| Self { outer: None, format, lists, paths: paths.clone() };
        let mut shapes = Vec::new();
        for (lengths, lists) in by_lengths.into_iter().rev() {
            if lengths.iter().all(|length| *length == lengths[0]) && lists.len() > 1 {
                shapes.extend(lists.iter().map(|list| shape(vec![list.clone()])));
            }
            shapes.push(shape(lists));
        }
        shapes
    }

    /// Gives `None` for a reply that is in another format, or is a fault.
    pub(super) fn divide(&self, reply: &str, namespaces: &mut Namespaces) -> Option<Divided> {
        let mut envelope = Values::new();
        let mut add = |format: Format, values: Values| {
            envelope.extend(
                values.into_iter().map(|(path, text)| (format!("{}{path}", format.root()), text)),
            );
        };
        let root = match &self.outer {
            Some((format, path)) => {
                let outer = Node::parse(reply, *format, namespaces)?;
                add(*format, outer.values(std::slice::from_ref(path)));
                Node::parse(only_text(&outer, path)?, self.format, namespaces)?
            }
            None => Node::parse(reply, self.format, namespaces)?,
        };
        add(self.format, root.values(&self.lists));
        let is_error = |(key, text): (&String, &String)| {
            key.starts_with("json:$.error") && !matches!(&text[..], "null" | "false")
                || key.contains(":Fault/")
        };
        if envelope.iter().any(is_error) {
            return None;
        }

        let lists: Vec<_> = self.lists.iter().map(|list| root.find(list)).collect();
        let count = lists.iter().map(Vec::len).min()?;
        let record = |number: usize| {
            let items = lists
                .iter()
                .enumerate()
                .map(|(list, items)| (self.step_to(list), items[number].values(&[])));
            let values = items.flat_map(|(step, values)| {
                values.into_iter().map(move |(path, text)| (format!("{step}{path}"), text))
            });
            values.map(|(path, text)| (self.format.in_record(&path), text)).collect()
        };
        Some(Divided { records: (0..count).map(record).collect(), envelope })
    }

    /// The step from a record to its item in one of several parallel lists.
    fn step_to(&self, list: usize) -> String {
        let last_step = |path: &'_ String| path[path.rfind('/').unwrap_or(0)..].to_owned();
        let own = last_step(&self.lists[list]);
        match self.format {
            _ if self.lists.len() == 1 => String::new(),
            Format::Xml if self.lists.iter().filter(|it| last_step(it) == own).count() == 1 => own,
            Format::Xml => format!("/*[{}]", list + 1),
            _ => format!("[{list}]"),
        }
    }

    /// The keys of `records` that state it.
    pub(super) fn keys(&self) -> String {
        let selector = |format: Format, path: &str| {
            quoted(&shortened(&format!("{}{path}", format.root()), &self.paths))
        };
        let inside = self
            .outer
            .as_ref()
            .map(|(format, path)| format!("inside = {}\n", selector(*format, path)));
        let lists: Vec<_> = self.lists.iter().map(|list| selector(self.format, list)).collect();
        let list = match (self.format, &lists[..]) {
            (Format::JsonLines, _) => "each = \"jsonl:*\"\n".to_owned(),
            (_, [one]) => format!("each = {one}\n"),
            _ => format!("arrays = {}\n", one_or_list(&lists)),
        };
        inside.unwrap_or_default() + &list
    }
}

fn parse_all(texts: &[&str], namespaces: &mut Namespaces) -> (Format, Vec<Node>) {
    let format = Format::of(texts.iter().copied());
    (format, texts.iter().filter_map(|text| Node::parse(text, format, namespaces)).collect())
}

fn only_text<'n>(root: &'n Node, path: &str) -> Option<&'n str> {
    match root.find(path)[..] {
        [only] => only.text(),
        _ => None,
    }
}
