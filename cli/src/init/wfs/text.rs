//! Edits the text of the ready definition, and keeps its comments.

use crate::drafting::quoted;

/// Parts are added before this heading, and operations after it.
const OPERATIONS: &str = "# --- The operations ---";

/// A definition's tables and comments. A blank line stands between each and the next.
#[derive(Clone)]
pub(super) struct Blocks {
    blocks: Vec<String>,
    added_operations: usize,
}

impl Blocks {
    pub(super) fn new(text: &str) -> Self {
        Self {
            blocks: text.trim_end().split("\n\n").map(str::to_owned).collect(),
            added_operations: 0,
        }
    }

    pub(super) fn text(&self) -> String {
        self.blocks.join("\n\n") + "\n"
    }

    pub(super) fn replace(&mut self, old: &str, new: &str) {
        self.blocks.iter_mut().for_each(|block| *block = block.replace(old, new));
    }

    /// Adds it after the others, unless it is among them.
    pub(super) fn add_dimension(&mut self, table: String) {
        let last = self.blocks.iter().rposition(|it| it.starts_with("[[dimension]]"));
        if !self.blocks.contains(&table) {
            self.blocks.insert(last.map_or(self.blocks.len(), |at| at + 1), table);
        }
    }

    /// It goes before the ready reads, so that it corrects any that claims the same requests.
    pub(super) fn add_operation(&mut self, table: String) {
        self.added_operations += 1;
        let at = self.heading() + self.added_operations;
        self.blocks.insert(at.min(self.blocks.len()), table);
    }

    /// Adds a part unless there is one of this name, and gives the name back.
    pub(super) fn add_part(&mut self, name: String, keys: &str) -> String {
        if !self.has_part(&name) {
            self.blocks.insert(self.heading(), format!("[part.{}]\n{keys}", quoted(&name)));
        }
        name
    }

    /// The same, with these `tables` of the part `ready` as `edit` changes them.
    pub(super) fn copy_part(
        &mut self,
        ready: &str,
        name: String,
        tables: &[&str],
        edit: impl Fn(&str) -> String,
    ) -> String {
        let copy = |block: &String| {
            let (header, keys) = block.split_once('\n')?;
            let (_, table) =
                part_of(header).filter(|(part, table)| *part == ready && tables.contains(table))?;
            let keys: Vec<_> = keys.lines().filter(|line| !line.starts_with('#')).collect();
            Some(format!("[part.{}{table}]\n{}", quoted(&name), edit(&keys.join("\n"))))
        };
        if !self.has_part(&name) {
            let copies: Vec<_> = self.blocks.iter().filter_map(copy).collect();
            let at = self.heading();
            self.blocks.splice(at..at, copies);
        }
        name
    }

    /// Removes the operations whose names start with `start`, and the parts that only they used.
    pub(super) fn remove_operations(&mut self, start: &str) {
        let first_lines = format!("[[operation]]\nname = \"{start}");
        self.blocks.retain(|block| !block.starts_with(&first_lines));
        while let Some(at) = self.blocks.iter().position(|block| self.is_unused_part(block)) {
            self.blocks.remove(at);
        }
    }

    fn is_unused_part(&self, block: &str) -> bool {
        let mut likes =
            self.blocks.iter().flat_map(|it| it.lines()).filter(|it| it.starts_with("like = "));
        let name = block.lines().find_map(part_of).map(|(name, _)| quoted(name));
        name.is_some_and(|name| !likes.any(|like| like.contains(&name)))
    }

    fn has_part(&self, name: &str) -> bool {
        self.blocks
            .iter()
            .flat_map(|it| it.lines())
            .filter_map(part_of)
            .any(|(part, _)| part == name)
    }

    fn heading(&self) -> usize {
        self.blocks.iter().position(|it| it == OPERATIONS).unwrap_or(self.blocks.len())
    }
}

/// The part's name, and the rest, in a header such as `[part."gml-1.1".records]`.
fn part_of(line: &str) -> Option<(&str, &str)> {
    let (path, _) = line.strip_prefix("[part.")?.split_once(']')?;
    match path.strip_prefix('"') {
        Some(rest) => rest.split_once('"'),
        None => Some(path.split_at(path.find('.').unwrap_or(path.len()))),
    }
}
