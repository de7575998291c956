//! Puts the text of a definition together, one operation at a time.

use std::collections::BTreeSet;
use std::fmt::Write;

use cellway_mapping::{BaseUrl, CACHE_CONTROL_REMEDY, COOKIE_REMEDY, is_valid_name};

use super::changes::Headers;
use super::operations::Operation;
use super::slicing::Slicing;
use crate::drafting::{Namespaces, comment, one_or_list, quoted};

#[derive(Clone)]
pub(super) struct Draft {
    origin: BaseUrl,
    /// The segments of the service's path.
    path: Vec<String>,
    document_param: Option<String>,
    headers: Headers,
    /// The name and the other keys of each.
    dimensions: Vec<(String, String)>,
    names: BTreeSet<String>,
    operations: String,
}

impl Draft {
    pub(super) fn new(origin: BaseUrl, path: Vec<String>) -> Self {
        Self {
            origin,
            path,
            document_param: None,
            headers: Headers::default(),
            dimensions: Vec::new(),
            names: BTreeSet::new(),
            operations: String::new(),
        }
    }

    pub(super) fn add_sliced(&mut self, operation: &Operation, slicing: &Slicing, note: &str) {
        let mut names = Vec::new();
        for range in &slicing.ranges {
            names.push(self.dimension(&range.guess.name(), &range.keys, &names));
        }
        self.headers.add(&slicing.changes.headers);
        self.document_param = self.document_param.take().or(operation.document_param.clone());
        self.add(operation, note, &slicing.keys(&names));
    }

    /// Adds a read that is reused for exact repeats.
    pub(super) fn add_repeated(&mut self, operation: &Operation, headers: &Headers, note: &str) {
        self.headers.add(headers);
        let echo = "envelope.echo = { at = \"json:$.id\", from = \"json:$.id\" }\n";
        self.add(operation, note, if operation.is_json_rpc() { echo } else { "" });
    }

    pub(super) fn add_write(&mut self, operation: &Operation, note: &str) {
        self.add(operation, note, "writes = true\n");
    }

    pub(super) fn add_comment(&mut self, note: &str) {
        _ = write!(self.operations, "\n{}", comment(note));
    }

    fn add(&mut self, operation: &Operation, note: &str, keys: &str) {
        let label = operation
            .label()
            .rsplit('/')
            .find(|it| !matches!(*it, "" | "*"))
            .unwrap_or("root")
            .to_owned();
        let name =
            numbered(&label).find(|name| self.names.insert(name.clone())).unwrap_or_default();
        let when = one_or_list(&operation.when(self.path.len()));
        let method = quoted(operation.method());
        _ = write!(
            self.operations,
            "\n{}[[operation]]\nname = {}\nwhen = {when}\nmethod = {method}\n{keys}",
            comment(note),
            quoted(&name)
        );
    }

    /// The name of a dimension with these keys, other than those that are `taken`.
    fn dimension(&mut self, wanted: &str, keys: &str, taken: &[String]) -> String {
        let is_usable = |name: &String| {
            !taken.contains(name) && self.dimensions.iter().all(|it| it.0 != *name || it.1 == keys)
        };
        let name = numbered(wanted).find(is_usable).unwrap_or_default();
        if self.dimensions.iter().all(|(known, _)| *known != name) {
            self.dimensions.push((name.clone(), keys.to_owned()));
        }
        name
    }

    /// The same, for an origin that is believed not to mean its `no-store`.
    pub(super) fn storing(mut self) -> Self {
        self.headers.are_private |= std::mem::take(&mut self.headers.forbid_storing);
        self
    }

    /// What the user should know of the defaults that would stop all reuse.
    pub(super) fn obstacles(&self) -> Vec<String> {
        let Headers { cookies, are_private, forbid_storing, .. } = &self.headers;
        let marked = if *forbid_storing {
            Some(format!(
                "Replies are marked `no-store`, so none is held unless you add a key: {CACHE_CONTROL_REMEDY}."
            ))
        } else {
            are_private.then(|| format!("Replies are marked as private or stale, so none would be held. {CACHE_CONTROL_REMEDY}."))
        };
        let cookie = (!cookies.is_empty())
            .then(|| format!("Replies set a cookie, so none would be held. {COOKIE_REMEDY}."));
        marked.into_iter().chain(cookie).collect()
    }

    pub(super) fn text(&self, namespaces: &Namespaces) -> String {
        let last =
            self.path.last().map(|it| it.split('.').next().unwrap_or(it).to_ascii_lowercase());
        let mut text = format!(
            "# Learnt from recorded calls.\nname = \"{}\"\norigin = \"{}\"\npath = {}\nttl = \"1m\"  # how old an answer may be\n\
             target_latency = \"0ms\"  # hot regions are replicated at the routers that clients use\n",
            last.filter(|name| is_valid_name(name)).as_deref().unwrap_or("service"),
            self.origin,
            quoted(&format!("/{}", self.path.join("/"))),
        );
        self.document_param
            .as_ref()
            .inspect(|name| _ = writeln!(text, "document_param = {}", quoted(name)));
        text.extend(self.obstacles().iter().map(|it| comment(it)));
        if self.headers.are_private && !self.headers.forbid_storing {
            text += "ignore_cache_control = true\n";
        }
        let ignored: Vec<_> = self
            .headers
            .cookies
            .iter()
            .chain(&self.headers.changing)
            .map(|it| quoted(it))
            .collect();
        if !ignored.is_empty() {
            _ = writeln!(text, "ignore_headers = [{}]", ignored.join(", "));
        }
        text += &namespaces.table(&self.operations);
        for (name, keys) in &self.dimensions {
            _ = write!(text, "\n[[dimension]]\nname = \"{name}\"\n{keys}");
        }
        text + &self.operations
    }
}

/// `name`, `name2`, `name3` and so on.
fn numbered(name: &str) -> impl Iterator<Item = String> {
    [name.to_owned()].into_iter().chain((2..).map(move |number| format!("{name}{number}")))
}
