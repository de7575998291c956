//! Sorts a capture's calls into operations, and says how a request shows which one it is.

use std::collections::{BTreeMap, BTreeSet};

use cellway_mapping::Request;
use http::Method;
use percent_encoding::percent_decode_str;

use super::capture::Call;
use super::document::{Format, Node, Values};
use super::scale::looks_like_value;
use crate::drafting::{Hint, Namespaces, is_xml_name, quoted};

/// A parameter with one of these names says what to do, as a path usually does.
const VERB_PARAMS: [&str; 10] =
    ["action", "cmd", "command", "do", "fn", "function", "method", "op", "operation", "request"];
/// Paths that differ in one inner segment in this many ways have a name or an id there.
const MANY_SIBLINGS: usize = 3;
/// Of an operation's calls, at most this many are looked at.
const MOST_CALLS: usize = 120;

/// What all calls of one operation have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    method: String,
    /// `None` stands for a segment that has a value.
    segments: Vec<Option<String>>,
    /// The name of its SOAP or XML element or of its JSON-RPC method, and the condition for that.
    named: Option<(String, String)>,
    verbs: Vec<(String, String)>,
}

pub(super) struct Operation {
    key: Key,
    /// The path of its first call.
    path: String,
    /// Another operation has the same name, so only their paths tell them apart.
    has_namesake: bool,
    pub(super) examples: Vec<Example>,
    /// Every path in its requests' documents.
    pub(super) paths: BTreeSet<String>,
    /// The parameter that has a document, if one does.
    pub(super) document_param: Option<String>,
}

/// One call that brought data.
pub(super) struct Example {
    pub(super) request: Request,
    pub(super) arguments: Values,
    pub(super) reply: String,
}

/// A request, taken apart.
struct Parsed {
    key: Key,
    arguments: Values,
    paths: BTreeSet<String>,
    document_param: Option<String>,
}

pub(super) fn sort(calls: Vec<Call>, namespaces: &mut Namespaces) -> Vec<Operation> {
    let may_matter = |call: &Call| call.reply.is_some() || !call.request.method.is_safe();
    let mut parsed: Vec<_> = calls
        .into_iter()
        .filter(may_matter)
        .map(|call| (Parsed::of(&call.request, namespaces), call))
        .collect();
    generalise(&mut parsed.iter_mut().map(|(it, _)| &mut it.key).collect::<Vec<_>>());

    let mut operations = BTreeMap::new();
    for (Parsed { key, arguments, paths, document_param }, Call { request, reply }) in parsed {
        let operation = operations.entry(key.clone()).or_insert_with(|| Operation {
            key,
            path: request.target.path().to_owned(),
            has_namesake: false,
            examples: Vec::new(),
            paths: BTreeSet::new(),
            document_param,
        });
        operation.paths.extend(paths);
        if let Some(reply) = reply.filter(|_| operation.examples.len() < MOST_CALLS) {
            operation.examples.push(Example { request, arguments, reply });
        }
    }
    let names: Vec<_> = operations.keys().filter_map(|key| key.named.clone()).collect();
    let mut operations: Vec<_> = operations.into_values().collect();
    for operation in &mut operations {
        operation.has_namesake =
            names.iter().filter(|it| operation.key.named.as_ref() == Some(it)).count() > 1;
    }
    operations
}

/// Makes one key of those that differ only in an inner segment, if there are many.
fn generalise(keys: &mut [&mut Key]) {
    let longest = keys.iter().map(|key| key.segments.len()).max().unwrap_or(0);
    for at in 1..longest.min(16) {
        let blanked = |key: &Key| {
            let mut blanked =
                Some(key.clone()).filter(|it| it.named.is_none() && at + 1 < it.segments.len())?;
            blanked.segments[at] = None;
            Some(blanked)
        };
        let mut siblings = BTreeMap::<_, BTreeSet<_>>::new();
        for (key, blanked) in keys.iter().filter_map(|key| Some((key, blanked(key)?))) {
            siblings.entry(blanked).or_default().insert(key.segments[at].clone());
        }
        for key in keys.iter_mut() {
            if let Some(blanked) = blanked(key).filter(|it| siblings[it].len() >= MANY_SIBLINGS) {
                **key = blanked;
            }
        }
    }
}

impl Parsed {
    fn of(request: &Request, namespaces: &mut Namespaces) -> Self {
        let mut arguments = Values::new();
        let mut segments = Vec::new();
        for (number, segment) in
            request.target.path().split('/').enumerate().skip(1).filter(|(_, it)| !it.is_empty())
        {
            let text = percent_decode_str(segment).decode_utf8_lossy().into_owned();
            segments.push(Some(text.clone()).filter(|it| !is_value_segment(it)));
            arguments.insert(format!("path:{number}"), text);
        }

        let is_document = |text: &&str| text.trim_start().starts_with(['<', '{', '[']);
        let body = request.document().unwrap_or_default();
        let mut document = Some(&body[..]).filter(is_document).map(str::to_owned);
        let form = if document.is_some() { "" } else { &body };
        let mut document_param = None;
        let mut verbs = Vec::new();
        for text in [request.target.query().unwrap_or_default(), form] {
            for (name, value) in
                url::form_urlencoded::parse(text.as_bytes()).filter(|(name, _)| !name.is_empty())
            {
                if VERB_PARAMS.contains(&&name.to_ascii_lowercase()[..]) && is_xml_name(&value) {
                    verbs.push((name.to_string(), value.to_string()));
                } else if document.is_none() && is_document(&&value[..]) {
                    document = Some(value.into_owned());
                    document_param = Some(name.into_owned());
                } else {
                    arguments.insert(format!("param:{name}"), value.into_owned());
                }
            }
        }
        verbs.sort();

        let mut paths = BTreeSet::new();
        let mut named = None;
        if let Some(text) = document {
            let format = Format::of([&text[..]].into_iter());
            let root = Node::parse(&text, format, namespaces).unwrap_or_default();
            root.survey("", &mut paths, None);
            arguments.extend(
                root.values(&[])
                    .into_iter()
                    .map(|(path, text)| (format!("{}{path}", format.root()), text)),
            );
            named = name_in(&text, &arguments, namespaces).filter(|_| document_param.is_none());
        }
        let key = Key { method: request.method.to_string(), segments, named, verbs };
        Self { key, arguments, paths, document_param }
    }
}

/// Ids and tokens count as values too, so that none is written into the definition.
fn is_value_segment(text: &str) -> bool {
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    text.split([',', ';']).all(looks_like_value) && digits > 0 || text.len() >= 16 && digits >= 2
}

/// The name of a SOAP call, of an XML document's root, or of a JSON-RPC method, and its condition.
fn name_in(
    text: &str,
    arguments: &Values,
    namespaces: &mut Namespaces,
) -> Option<(String, String)> {
    if let Some(method) = arguments.get("json:$.method") {
        return Some((
            method.clone(),
            format!("{{ from = \"json:$.method\", equals = {} }}", quoted(method)),
        ));
    }
    let document = cellway_xslt::parse(text.trim_start()).ok()?;
    let root = document.root_element();
    let (before, element) =
        match root.children().find(|it| it.has_tag_name("Body") && root.has_tag_name("Envelope")) {
            Some(body) => ("/*/*", body.first_element_child()?),
            None => ("", root),
        };
    let name = Some(element.tag_name().name()).filter(|name| is_xml_name(name))?;
    Some((
        name.to_owned(),
        format!("\"xpath:{before}/{}\"", namespaces.step(element.tag_name().namespace(), name)),
    ))
}

impl Operation {
    /// What `--read` calls it.
    pub(super) fn label(&self) -> String {
        let segments =
            self.key.segments.iter().map(|it| format!("/{}", it.as_deref().unwrap_or("*")));
        let path = Some(segments.collect::<String>())
            .filter(|it| !it.is_empty())
            .unwrap_or("/".to_owned());
        match (&self.key.named, self.key.verbs.first()) {
            (Some((name, _)), _) | (None, Some((_, name))) => name.clone(),
            (None, None) => path,
        }
    }

    /// A path names only an operation that has no name of its own, since others at that path may write.
    pub(super) fn is_named_by(&self, read: &str) -> bool {
        let is_its_path = read.trim_end_matches('/') == self.path.trim_end_matches('/');
        let without_prefix = read.rsplit([':', '}']).next().unwrap_or(read);
        let is_unnamed = self.key.named.is_none() && self.key.verbs.is_empty();
        let is_it =
            [read, without_prefix].contains(&&self.label()[..]) || is_its_path && is_unnamed;
        is_it && self.may_read()
    }

    /// Whether its method allows it to be a read. A PUT or a DELETE is never called again.
    pub(super) fn may_read(&self) -> bool {
        matches!(self.method(), "GET" | "POST")
    }

    pub(super) fn method(&self) -> &str {
        &self.key.method
    }

    pub(super) fn is_get(&self) -> bool {
        self.method() == Method::GET
    }

    pub(super) fn is_json_rpc(&self) -> bool {
        self.key.named.as_ref().is_some_and(|(_, when)| when.contains("json:$.method"))
    }

    /// Whether its method or its name suggests that it changes data.
    pub(super) fn looks_like_write(&self) -> bool {
        let hint = Hint::of(self.label().rsplit('/').find(|it| *it != "*").unwrap_or_default());
        match self.method() {
            "GET" => hint == Hint::Writes,
            "POST" => hint.suggests_write(),
            _ => true,
        }
    }

    /// Its conditions as TOML values, in a service whose path has `known` segments.
    pub(super) fn when(&self, known: usize) -> Vec<String> {
        let equals = |from: String, text: &str| {
            format!("{{ from = {}, equals = {} }}", quoted(&from), quoted(text))
        };
        let mut when: Vec<_> =
            self.key.named.iter().map(|(_, condition)| condition.clone()).collect();
        if when.is_empty() || self.has_namesake {
            let literal = self
                .key
                .segments
                .iter()
                .zip(1..)
                .skip(known)
                .filter_map(|(it, at)| Some((it.as_ref()?, at)));
            when.extend(literal.map(|(text, at)| equals(format!("path:{at}"), text)));
            when.push(format!("{{ from = \"path:{}\", not = true }}", self.key.segments.len() + 1));
        }
        when.extend(
            self.key.verbs.iter().map(|(name, verb)| equals(format!("param:{name}"), verb)),
        );
        when
    }
}

/// The segments that all these calls' paths start with, as they were sent.
pub(super) fn common_path(calls: &[Call]) -> Vec<String> {
    let segments = |call: &'_ Call| -> Vec<String> {
        let all = call.request.target.path().split('/').skip(1);
        all.take_while(|it| {
            !it.is_empty() && !is_value_segment(&percent_decode_str(it).decode_utf8_lossy())
        })
        .map(str::to_owned)
        .collect()
    };
    let common = |all: Vec<String>, next: Vec<String>| {
        all.into_iter().zip(next).take_while(|(a, b)| a == b).map(|(a, _)| a).collect()
    };
    calls.iter().map(segments).reduce(common).unwrap_or_default()
}
