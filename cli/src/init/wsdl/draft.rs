//! Writes the tables of a definition for a WSDL's operations.

use std::collections::{BTreeSet, VecDeque};
use std::fmt::Write;

use super::operations::Operation;
use super::ranges::{self, Axis, Leaf, Range};
use super::schema::{Declarations, Field};
use crate::drafting::{Hint, Namespaces, comment, quoted};

/// A definition has at most 256 operations, 16 dimensions and 256 KiB. Operations past these
/// limits share a table.
const MOST_WRITES: usize = 100;
const MOST_READS: usize = 150;
const MOST_READ_BYTES: usize = 96 << 10;
const MOST_DIMENSIONS: usize = 16;
const MOST_NAMED_BYTES: usize = 64 << 10;
/// Records are looked for among this many of a reply's fields.
const MOST_SEARCHED: usize = 128;
const LIMITS: [&str; 7] =
    ["limit", "maxitems", "maxresults", "maxrecords", "maxrows", "pagesize", "recordcount"];
const OFFSETS: [&str; 5] = ["offset", "skip", "startindex", "startrecord", "firstresult"];

pub(super) struct Draft<'d, 'a> {
    declarations: &'d Declarations<'a>,
    namespaces: Namespaces,
    /// Each with its name.
    dimensions: Vec<(String, Axis)>,
    names: BTreeSet<String>,
}

impl<'d, 'a> Draft<'d, 'a> {
    pub(super) fn new(declarations: &'d Declarations<'a>) -> Self {
        Self {
            declarations,
            namespaces: Namespaces::default(),
            dimensions: Vec::new(),
            names: BTreeSet::new(),
        }
    }

    /// `have_urls` says that operations can also be called by their names in a URL.
    pub(super) fn tables(mut self, operations: &[Operation<'a>], have_urls: bool) -> String {
        let (writes, reads): (Vec<_>, Vec<_>) =
            operations.iter().partition(|it| Hint::of(it.name).suggests_write());
        let operations = self.writes(&writes, have_urls) + &self.reads(&reads);
        let mut text = self.namespaces.table(&operations);
        for (name, axis) in &self.dimensions {
            _ = write!(
                text,
                "\n[[dimension]]             # CONFIRM its limits\nname = \"{name}\"\n{}\n",
                axis.keys()
            );
        }
        text + &operations
    }

    fn writes(&mut self, writes: &[&Operation<'a>], have_urls: bool) -> String {
        let mut text = String::new();
        let (own, others) = writes.split_at(writes.len().min(MOST_WRITES));
        for write in own {
            let note = "# CONFIRM: this looks like a write. Each call invalidates the service.";
            _ = write!(text, "\n{note}\n{}writes = true\n", self.head(write));
        }
        if !others.is_empty() {
            let head = shared_head("other writes", others);
            _ = write!(text, "\n# CONFIRM: these look like writes too.\n{head}writes = true\n");
        }
        if have_urls && !own.is_empty() {
            let names: Vec<_> = own.iter().map(|it| quoted(it.name)).collect();
            _ = write!(
                text,
                "\n# The same writes, called by GET or by a form.\n[[operation]]\nname = \"writes by URL\"\n\
                 when = {{ from = \"path:-1\", equals = [{}] }}\nwrites = true\n",
                names.join(", ")
            );
        }
        text
    }

    /// Those with ranges come first, so that they keep their own tables in a large service.
    fn reads(&mut self, reads: &[&Operation<'a>]) -> String {
        let ranges_of =
            |read: &Operation<'a>| ranges::find(&Leaf::all(self.declarations, &read.arguments));
        let mut ranged: Vec<_> = reads.iter().map(|&read| (read, ranges_of(read))).collect();
        ranged.sort_by_key(|(_, ranges)| ranges.is_empty());
        let mut text = String::new();
        let mut others = Vec::new();
        for (number, (read, ranges)) in ranged.into_iter().enumerate() {
            if number >= MOST_READS || text.len() > MOST_READ_BYTES {
                others.push(read);
                continue;
            }
            let warning = match Hint::of(read.name) {
                Hint::Doubtful => "Its name has a verb of writing.",
                _ => "",
            };
            let note = format!(
                "CONFIRM that this only reads. {warning} If it writes, keep three lines and add `writes = true`."
            );
            let table = self.head(read) + &self.slicing(read, ranges);
            _ = write!(text, "\n{}{}", comment(&note), proposed(&table));
        }
        if !others.is_empty() {
            let note = "# CONFIRM that these only read, and take out those that do not.";
            _ = write!(text, "\n{note}\n{}", proposed(&shared_head("other reads", &others)));
        }
        text
    }

    fn head(&mut self, operation: &Operation<'a>) -> String {
        let call = match operation.call {
            Some((namespace, name)) => self.namespaces.step(namespace, name),
            None => format!("*[local-name() = '{}']", operation.name),
        };
        let numbered = (2..).map(|number| format!("{}-{number}", operation.name));
        let name = [operation.name.to_owned()]
            .into_iter()
            .chain(numbered)
            .find(|it| self.names.insert(it.clone()));
        format!(
            "[[operation]]\nname = \"{}\"\nwhen = \"xpath:/*/*/{call}\"\n",
            name.unwrap_or_default()
        )
    }

    /// The keys `region` and `records`, as far as they can be guessed.
    fn slicing(&mut self, read: &Operation<'a>, ranges: Vec<Range<'a>>) -> String {
        let arguments = Leaf::all(self.declarations, &read.arguments);
        let named: Vec<_> =
            ranges.into_iter().filter_map(|it| Some((self.dimension(&it.axis)?, it))).collect();
        let mut text = String::new();
        for (dimension, Range { low, high, .. }) in &named {
            let [low, high] = [low, high].map(|end| self.argument(end, &arguments));
            _ = writeln!(
                text,
                "region.{dimension} = {{ low = {low}, high = {high} }}  # CONFIRM that both ends are inclusive"
            );
        }
        if named.is_empty() {
            return text;
        }
        let Some((each, columns)) = self.records(&read.results, &named) else {
            return text
                + "# The WSDL does not show its records. `cellway learn` finds them in recorded calls.\n";
        };
        let positions: Vec<_> =
            named.iter().filter_map(|(name, it)| Some((name, it.position(&columns)?))).collect();
        let at: Vec<_> = positions
            .iter()
            .map(|(name, leaf)| format!("{name} = \"xpath:{}\"", self.path(&leaf.0)))
            .collect();
        _ = write!(
            text,
            "\n[operation.records]  # CONFIRM that replies are never capped, or add `limit`\n\
             each = \"xpath:{each}\"\nat = {{ {} }}\n",
            at.join(", ")
        );
        let id = columns
            .iter()
            .find(|it| it.name() == "id")
            .or(columns.iter().find(|it| it.name().ends_with("id")));
        match (id, &positions[..]) {
            (Some(id), _) => {
                _ = write!(text, "id = \"xpath:{}\"\norder = \"id\"  # CONFIRM\n", self.path(&id.0))
            }
            (None, [(name, leaf)]) if named[0].1.axis.is_time() => {
                _ = write!(
                    text,
                    "id = \"xpath:{}\"\norder = \"{name}\"  # CONFIRM\n",
                    self.path(&leaf.0)
                );
            }
            _ => {}
        }
        let ends = named.iter().map(|(_, range)| &range.low);
        if ends.chain(positions.iter().map(|(_, leaf)| *leaf)).any(|it| it.field().kind == "float")
        {
            text += "margin = 2e-5  # how far a 32-bit float of up to 256 may be off\n";
        }
        for (key, names) in [("limit", &LIMITS[..]), ("offset", &OFFSETS[..])] {
            if let Some(leaf) = arguments.iter().find(|it| names.contains(&&it.name()[..])) {
                _ = writeln!(text, "{key} = {}  # CONFIRM", self.argument(leaf, &arguments));
            }
        }
        text
    }

    /// The first field that repeats and has a position for each range, and its own leaves.
    fn records(
        &mut self,
        results: &[Field<'a>],
        ranges: &[(String, Range<'a>)],
    ) -> Option<(String, Vec<Leaf<'a>>)> {
        let mut pending: VecDeque<_> =
            results.iter().map(|field| (None::<Field<'a>>, *field)).collect();
        for _ in 0..MOST_SEARCHED {
            let (parent, field) = pending.pop_front()?;
            let children = self.declarations.children(&field);
            let columns = Leaf::all(self.declarations, &children);
            if field.repeats && ranges.iter().all(|(_, it)| it.position(&columns).is_some()) {
                // The items of an encoded array are known only by their parent, whose name they
                // may share.
                let each = match parent.filter(|_| field.name == "*") {
                    Some(parent) if results.iter().any(|it| it.name == parent.name) => {
                        format!("/*/*/*/{}/*", self.path(&[parent]))
                    }
                    Some(parent) => format!("//{}/*", self.path(&[parent])),
                    None => format!("//{}", self.path(&[field])),
                };
                return Some((each, columns));
            }
            pending.extend(children.into_iter().map(|child| (Some(field), child)));
        }
        None
    }

    /// The name of the dimension for `axis`, if there is room for it.
    fn dimension(&mut self, axis: &Axis) -> Option<String> {
        if let Some((name, _)) = self.dimensions.iter().find(|(_, known)| known == axis) {
            return Some(name.clone());
        }
        let is_taken =
            axis.name() == "id" || self.dimensions.iter().any(|(name, _)| name == axis.name());
        let name = if is_taken {
            format!("{}{}", axis.name(), self.dimensions.len() + 1)
        } else {
            axis.name().to_owned()
        };
        (self.dimensions.len() < MOST_DIMENSIONS).then(|| {
            self.dimensions.push((name.clone(), axis.clone()));
            name
        })
    }

    /// The selector for one of a call's `arguments`. It is short if the name alone tells which.
    fn argument(&mut self, leaf: &Leaf<'a>, arguments: &[Leaf<'a>]) -> String {
        let is_unique =
            arguments.iter().filter(|it| it.field().name == leaf.field().name).count() == 1;
        let path = self.path(if is_unique { &leaf.0[leaf.0.len() - 1..] } else { &leaf.0 });
        let start = if is_unique || leaf.0.len() > 1 { "//" } else { "/*/*/*/" };
        format!("\"xpath:{start}{path}\"")
    }

    fn path(&mut self, fields: &[Field<'a>]) -> String {
        let step = |field: &Field<'a>| {
            let step = self.namespaces.step(field.namespace, field.name);
            if field.is_attribute { format!("@{step}") } else { step }
        };
        fields.iter().map(step).collect::<Vec<_>>().join("/")
    }
}

/// One table for many operations. If their names are too long to list, it is for every call.
fn shared_head(name: &str, operations: &[&Operation<'_>]) -> String {
    let names: Vec<_> =
        operations.iter().map(|it| it.call.map_or(it.name, |(_, name)| name)).collect();
    let names = names.join(" ");
    let test = if names.len() > MOST_NAMED_BYTES {
        String::new()
    } else {
        format!("[contains(' {names} ', concat(' ', local-name(), ' '))]")
    };
    format!("[[operation]]\nname = \"{name}\"\nwhen = \"xpath:/*/*/*{test}\"\n")
}

/// Lines that count only once the user has taken the mark off them.
fn proposed(table: &str) -> String {
    table.lines().map(|line| format!("#> {line}").trim_end().to_owned() + "\n").collect()
}
