//! The text of a definition that adds to the built-in one for WFS.

use crate::drafting::quoted;

#[derive(Clone)]
pub(super) struct Draft {
    /// The service's own keys.
    head: String,
    /// The name of each dimension, and its other keys.
    dimensions: Vec<(String, String)>,
    /// The lines of the `[part]` table.
    parts: Vec<String>,
    envelopes: Vec<String>,
    operations: Vec<String>,
}

impl Draft {
    /// `ready` is the ready definition with the server's address.
    pub(super) fn new(ready: &str) -> Self {
        let keys = ready.lines().skip_while(|line| line.starts_with('#'));
        let keys: Vec<_> = keys.take_while(|line| !line.is_empty()).collect();
        let head = format!(
            "# A WFS. `cellway export wfs` prints the base, which has what all servers share.\n\
             base = \"wfs\"\n{}",
            keys.join("\n")
        );
        let none = Vec::new;
        Self { head, dimensions: Vec::new(), parts: none(), envelopes: none(), operations: none() }
    }

    pub(super) fn text(&self) -> String {
        let dimensions = self.dimensions.iter();
        let dimensions =
            dimensions.map(|(name, keys)| format!("[[dimension]]\nname = \"{name}\"\n{keys}"));
        let parts = (!self.parts.is_empty()).then(|| format!("[part]\n{}", self.parts.join("\n")));
        let heading =
            "# This server reads these ways of writing a box otherwise than the base does.";
        let heading = (!self.operations.is_empty()).then(|| heading.to_owned());
        let blocks = [self.head.clone()].into_iter().chain(dimensions).chain(parts);
        let blocks =
            blocks.chain(self.envelopes.clone()).chain(heading).chain(self.operations.clone());
        blocks.collect::<Vec<_>>().join("\n\n") + "\n"
    }

    pub(super) fn set_paths(&mut self, quoted_paths: &[String]) {
        if let [first, _, ..] = quoted_paths {
            let all = format!("path = [{}]", quoted_paths.join(", "));
            self.head = self.head.replace(&format!("path = {first}"), &all);
        }
    }

    pub(super) fn add_comment(&mut self, text: &str) {
        self.head += &format!("\n# {text}");
    }

    /// Adds it after the others, unless it is among them.
    pub(super) fn add_dimension(&mut self, name: &str, keys: String) {
        if self.dimensions.iter().all(|(known, _)| known != name) {
            self.dimensions.push((name.to_owned(), keys));
        }
    }

    pub(super) fn add_operation(&mut self, table: String) {
        self.operations.push(table);
    }

    /// Adds a line of `keys` at a time to a part, and gives its name back.
    pub(super) fn add_part(&mut self, name: String, keys: &str) -> String {
        for line in keys.lines().map(|key| format!("{}.{key}", quoted(&name))) {
            if !self.parts.contains(&line) {
                self.parts.push(line);
            }
        }
        name
    }

    /// Adds a part with the envelope of the base's part `ready`, as `edit` changes it.
    pub(super) fn copy_envelope(
        &mut self,
        ready: &str,
        name: String,
        edit: impl Fn(&str) -> String,
    ) -> String {
        let header = format!("[part.{ready}.envelope]");
        let lines = super::READY.lines().skip_while(|it| !it.replace('"', "").starts_with(&header));
        let keys: Vec<_> = lines.skip(1).take_while(|line| !line.is_empty()).collect();
        let table = format!("[part.{}.envelope]\n{}", quoted(&name), edit(&keys.join("\n")));
        if !self.envelopes.contains(&table) {
            self.envelopes.push(table);
        }
        name
    }
}
