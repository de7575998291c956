//! Proposes a definition from a WSDL. Names are only hints, so every read is left commented out.

use std::collections::BTreeMap;
use std::fmt::Write;

use cellway_xslt::roxmltree::{Document, Node};
use http::Uri;

use super::{Proposal, quoted};
use crate::origin::{self, Origin};

const MAX_IMPORTS: usize = 16;
/// Words that tell the low end of a range from the high one.
const ENDS: [(&str, &str); 9] = [
    ("south", "north"),
    ("west", "east"),
    ("min", "max"),
    ("from", "to"),
    ("from", "until"),
    ("start", "end"),
    ("begin", "end"),
    ("low", "high"),
    ("since", "until"),
];
/// With a space between each two.
const WRITING_VERBS: &str = "\
    activate add append apply approve assign book cancel change clear close commit confirm \
    create deactivate delete disable drop edit enable erase execute import insert merge modify \
    move patch pay place post publish purge put refund register reject remove rename replace \
    reserve reset revoke save send set store submit transfer update upload upsert write";
const READING_VERBS: &str = "count describe fetch find get list lookup query read retrieve search";

/// A child element in a message.
struct Field<'a> {
    name: &'a str,
    /// The local name of its type.
    kind: &'a str,
    declaration: Node<'a, 'a>,
}

/// The WSDL and what it imports, and the definition's tables so far.
struct Draft<'a> {
    documents: &'a [Document<'a>],
    /// From URI to prefix.
    namespaces: BTreeMap<&'a str, String>,
    dimensions: BTreeMap<String, &'static str>,
}

pub(super) async fn propose(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    let given = url.path_and_query().map_or("/", |target| target.as_str());
    let is_wsdl = |found: &origin::Document| {
        cellway_xslt::parse(&found.text)
            .is_ok_and(|document| document.root_element().has_tag_name("definitions"))
    };
    let mut found = origin.probe(given).await?.filter(is_wsdl);
    if found.is_none() {
        found = origin.probe(&format!("{}?wsdl", url.path())).await?.filter(is_wsdl);
    }
    let Some(wsdl) = found else { return Ok(None) };
    let texts = with_imports(&wsdl).await?;
    let documents: Vec<_> =
        texts.iter().filter_map(|text| cellway_xslt::parse(text).ok()).collect();
    let mut draft =
        Draft { documents: &documents, namespaces: BTreeMap::new(), dimensions: BTreeMap::new() };

    let paths: Vec<_> = draft
        .all("address")
        .filter_map(|address| address.attribute("location")?.parse::<Uri>().ok())
        .collect();
    // A redirect may mean that the service has moved, or only that its WSDL is kept elsewhere.
    let is_endpoint = |url: &Uri| paths.iter().any(|address| address.path() == url.path());
    let has_moved = wsdl.url.path() == url.path() || is_endpoint(&wsdl.url);
    let (origin, url) = if has_moved { (&wsdl.origin, &wsdl.url) } else { (origin, url) };
    let path = paths.first().filter(|_| !is_endpoint(url)).unwrap_or(url).path();
    let service = draft
        .all("service")
        .find_map(|service| service.attribute("name"))
        .filter(|name| cellway_mapping::is_valid_name(name));
    let declared = draft
        .all("portType")
        .flat_map(|port| port.children())
        .filter(|node| node.has_tag_name("operation"));
    let declared: BTreeMap<_, _> =
        declared.filter_map(|node| Some((word(node.attribute("name")?)?, node))).collect();
    let operations: String =
        declared.into_iter().map(|(name, node)| draft.operation(name, node)).collect();

    let mut text = format!(
        "# Proposed from the WSDL. As it stands it relays every call and caches nothing.\n\
         # Check each line marked CONFIRM, remove the `#> ` before the reads that are right,\n\
         # and prove each with `cellway verify`.\n\
         name = \"{}\"\norigin = \"{}\"\npath = {}\n\
         ttl = \"1m\"                # CONFIRM: how old an answer may be\n\
         target_latency = \"500ms\"  # what clients should see\n\n[namespaces]\n",
        service.unwrap_or("service").to_ascii_lowercase(),
        origin.url,
        quoted(path),
    );
    for (uri, prefix) in &draft.namespaces {
        _ = writeln!(text, "{prefix} = {}", quoted(uri));
    }
    for (name, keys) in draft.dimensions.iter().take(16) {
        _ = write!(
            text,
            "\n[[dimension]]             # CONFIRM its limits\nname = \"{name}\"\n{keys}\n"
        );
    }
    eprintln!(
        "Nothing will be reused yet, and nothing was tried: \
         a WSDL does not say which calls only read.\n\
         Confirm each read, mark each write that is not marked, and run `cellway verify`."
    );
    Ok(Some(Proposal { origin: origin.clone(), text: text + &operations, offers: Vec::new() }))
}

/// Imports are fetched from the same server, whatever host they name.
async fn with_imports(wsdl: &origin::Document) -> anyhow::Result<Vec<String>> {
    let base = ::url::Url::parse(&wsdl.url.to_string())?;
    let mut texts = vec![wsdl.text.clone()];
    let mut seen = Vec::new();
    let mut next = 0;
    while let Some(text) = texts.get(next).cloned() {
        next += 1;
        let Ok(document) = cellway_xslt::parse(&text) else { continue };
        let imports = document
            .descendants()
            .filter(|node| node.has_tag_name("import") || node.has_tag_name("include"));
        for location in imports.filter_map(|node| {
            base.join(node.attribute("schemaLocation").or(node.attribute("location"))?).ok()
        }) {
            let target = location
                .query()
                .map_or(location.path().to_owned(), |query| format!("{}?{query}", location.path()));
            if seen.len() < MAX_IMPORTS && !seen.contains(&target) {
                texts.extend(wsdl.origin.probe(&target).await?.map(|import| import.text));
                seen.push(target);
            }
        }
    }
    Ok(texts)
}

impl<'a> Draft<'a> {
    fn operation(&mut self, name: &str, operation: Node<'a, 'a>) -> String {
        let input = self.message(operation, "input");
        let output = self.message(operation, "output");
        let call = input
            .and_then(|element| self.qualified(element))
            .unwrap_or_else(|| format!("*[local-name() = '{name}']"));
        let head = format!("[[operation]]\nname = \"{name}\"\nwhen = \"xpath:/*/*/{call}\"\n");
        if suggests_write(name) {
            return format!(
                "\n# CONFIRM: this looks like a write. Each call invalidates the service.\n\
                 {head}writes = true\n"
            );
        }

        let fields = input.map(|element| self.fields(element)).unwrap_or_default();
        let record = output.and_then(|element| self.repeated(element, 4));
        let columns = record.map(|record| self.fields(record)).unwrap_or_default();
        let mut region = String::new();
        let mut at = Vec::new();
        for (low, high, dimension, keys) in ranges(&fields) {
            let is_position = |column: &&Field<'_>| {
                let name = column.name.to_ascii_lowercase();
                name.starts_with(&dimension)
                    || dimension == "lon" && name == "lng"
                    || column.kind == low.kind && low.kind.starts_with("date")
            };
            let low = self.qualified(low.declaration).unwrap_or_default();
            let high = self.qualified(high.declaration).unwrap_or_default();
            _ = writeln!(
                region,
                "region.{dimension} = {{ low = \"xpath://{low}\", high = \"xpath://{high}\" }}  \
                 # CONFIRM that both ends are inclusive"
            );
            at.push(columns.iter().find(is_position).and_then(|column| {
                Some(format!("{dimension} = \"xpath:{}\"", self.qualified(column.declaration)?))
            }));
            self.dimensions.entry(dimension).or_insert(keys);
        }

        let mut body = head + &region;
        let at: Option<Vec<_>> = at.into_iter().collect();
        if let Some((record, at)) =
            record.and_then(|record| self.qualified(record)).zip(at.filter(|at| !at.is_empty()))
        {
            _ = write!(
                body,
                "\n[operation.records]  # CONFIRM that replies are never capped, or add `limit`\n\
                 each = \"xpath://{record}\"\nat = {{ {} }}\n",
                at.join(", ")
            );
            let id = columns.iter().find(|column| column.name.to_ascii_lowercase().ends_with("id"));
            if let Some(id) = id.and_then(|id| self.qualified(id.declaration)) {
                _ = write!(body, "id = \"xpath:{id}\"\norder = \"id\"  # CONFIRM\n");
            }
        }
        let commented: String =
            body.lines().map(|line| format!("#> {line}").trim_end().to_owned() + "\n").collect();
        format!(
            "\n# CONFIRM that this only reads. \
             If it changes data, keep its first three lines and add `writes = true`.\n{commented}"
        )
    }

    fn all(&self, tag: &'a str) -> impl Iterator<Item = Node<'a, 'a>> + use<'a> {
        self.documents
            .iter()
            .flat_map(Document::descendants)
            .filter(move |node| node.has_tag_name(tag))
    }

    /// A top-level declaration, by a name that may have a prefix.
    fn declared(&self, tag: &'a str, name: &str) -> Option<Node<'a, 'a>> {
        let is_top = |node: &Node<'_, '_>| {
            node.parent().is_some_and(|parent| {
                parent.has_tag_name("schema") || parent.has_tag_name("definitions")
            })
        };
        self.all(tag).filter(is_top).find(|node| node.attribute("name") == name.rsplit(':').next())
    }

    /// The element of an operation's input or output.
    fn message(&self, operation: Node<'a, 'a>, direction: &str) -> Option<Node<'a, 'a>> {
        let message = self.declared(
            "message",
            operation.children().find(|node| node.has_tag_name(direction))?.attribute("message")?,
        )?;
        self.declared("element", message.children().find_map(|part| part.attribute("element"))?)
    }

    fn fields(&self, element: Node<'a, 'a>) -> Vec<Field<'a>> {
        let holder = element
            .attribute("type")
            .map_or(Some(element), |name| self.declared("complexType", name));
        let is_direct = |node: &Node<'a, 'a>| {
            node.ancestors().skip(1).find(|up| Some(*up) == holder || up.has_tag_name("element"))
                == holder
        };
        let children = holder
            .into_iter()
            .flat_map(|holder| holder.descendants().skip(1))
            .filter(|node| node.has_tag_name("element"));
        let field = |declaration: Node<'a, 'a>| {
            let kind = declaration
                .attribute("type")
                .and_then(|name| name.rsplit(':').next())
                .unwrap_or_default();
            Some(Field { name: word(declaration.attribute("name")?)?, kind, declaration })
        };
        children.filter(is_direct).take(64).filter_map(field).collect()
    }

    /// The first element under this one that may repeat.
    fn repeated(&self, element: Node<'a, 'a>, depth: u8) -> Option<Node<'a, 'a>> {
        let children: Vec<_> =
            self.fields(element).into_iter().map(|field| field.declaration).collect();
        let repeats = children
            .iter()
            .find(|child| child.attribute("maxOccurs").is_some_and(|most| most != "1"));
        repeats.copied().or_else(|| {
            children.iter().take(8).find_map(|&child| self.repeated(child, depth.checked_sub(1)?))
        })
    }

    /// An element's name as a selector has it.
    fn qualified(&mut self, element: Node<'a, 'a>) -> Option<String> {
        let name = word(element.attribute("name")?)?;
        let schema = element.ancestors().find(|node| node.has_tag_name("schema"))?;
        let form = element.attribute("form").or(schema.attribute("elementFormDefault"));
        let Some(uri) = schema
            .attribute("targetNamespace")
            .filter(|_| element.parent() == Some(schema) || form == Some("qualified"))
        else {
            return Some(name.to_owned());
        };
        let next = if self.namespaces.is_empty() {
            "s".to_owned()
        } else {
            format!("s{}", self.namespaces.len() + 1)
        };
        Some(format!("{}:{name}", self.namespaces.entry(uri).or_insert(next)))
    }
}

/// Whether any word of an operation's name is a verb of writing, unless it starts with one of
/// reading.
fn suggests_write(name: &str) -> bool {
    let mut spaced = String::new();
    for (before, letter) in "_".chars().chain(name.chars()).zip(name.chars()) {
        spaced.extend((before.is_lowercase() && letter.is_uppercase()).then_some(' '));
        spaced.push(if letter.is_alphabetic() { letter.to_ascii_lowercase() } else { ' ' });
    }
    let words: Vec<_> = spaced.split_whitespace().collect();
    let is_among = |verbs: &str, word: &str| verbs.split_whitespace().any(|verb| verb == word);
    let (is_read, is_write) = match words[..] {
        // A name in one letter case does not show where its words end.
        [only] => {
            let starts_with = |verbs: &str| verbs.split_whitespace().any(|it| only.starts_with(it));
            (starts_with(READING_VERBS), starts_with(WRITING_VERBS))
        }
        _ => (
            words.first().is_some_and(|first| is_among(READING_VERBS, first))
                && !words.iter().any(|word| matches!(*word, "and" | "or")),
            words.iter().any(|word| is_among(WRITING_VERBS, word)),
        ),
    };
    is_write && !is_read
}

/// Pairs of fields that look like the ends of a range, with a name and keys for its dimension.
fn ranges<'f, 'a>(
    fields: &'f [Field<'a>],
) -> Vec<(&'f Field<'a>, &'f Field<'a>, String, &'static str)> {
    let pair = |low: &'f Field<'a>| {
        let name = low.name.to_ascii_lowercase();
        let (word, high) =
            ENDS.iter().filter(|(word, _)| name.contains(word)).find_map(|(word, other)| {
                let wanted = name.replacen(word, other, 1);
                Some((
                    *word,
                    fields.iter().find(|high| {
                        high.kind == low.kind && high.name.eq_ignore_ascii_case(&wanted)
                    })?,
                ))
            })?;
        let stem: String =
            name.replacen(word, "", 1).chars().filter(char::is_ascii_alphabetic).collect();
        let named =
            |otherwise: &str| if stem.is_empty() { otherwise.to_owned() } else { stem.clone() };
        let (dimension, keys) = match (word, low.kind) {
            (_, "dateTime") => {
                (named("time"), "type = \"time\"\nmin = 1970-01-01\nmax = 2100-01-01")
            }
            (_, "date") => (
                named("date"),
                "type = \"time\"\nformat = \"date\"\nmin = 1970-01-01\nmax = 2100-01-01",
            ),
            (_, "int" | "long" | "short" | "integer") => {
                (named("number"), "type = \"integer\"\nmin = 0\nmax = 1000000000")
            }
            (_, "string") => (named("text"), "type = \"text\""),
            (_, kind) if !matches!(kind, "double" | "float" | "decimal") => return None,
            _ if word == "south" || stem.starts_with("lat") => {
                ("lat".to_owned(), "min = -90\nmax = 90")
            }
            _ if word == "west" || stem.starts_with("lon") => {
                ("lon".to_owned(), "min = -180\nmax = 180")
            }
            _ => (named("value"), "min = -1e9\nmax = 1e9"),
        };
        Some((low, high, dimension, keys))
    };
    fields.iter().filter_map(pair).collect()
}

/// `name`, if it can go into a selector and a TOML string as it is.
fn word(name: &str) -> Option<&str> {
    let is_plain = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    is_plain.then_some(name)
}
