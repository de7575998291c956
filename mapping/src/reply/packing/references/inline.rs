//! Writes each value in the place of every reference to it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use super::{APART, Spelling};
use crate::MAX_REPLY_BYTES;
use crate::reply::Unkept;
use crate::reply::digest::text_digest;
use crate::reply::memory::Claim;
use crate::reply::packing::elements::{Attribute, DEEPEST, Elements, local_name};

/// What the tables below take for each element, at most.
const BYTES_PER_ELEMENT: usize = 192;
/// Values that are referred to many times may make a reply this many times as large.
const MOST_GROWTH: usize = 16;
const MOST_RENAMED: usize = 128;

pub(super) struct Inliner<'a, 't> {
    elements: &'a Elements<'t>,
    body: usize,
    claim: &'a Claim<'a>,
    /// For each reference, the element that has its value.
    targets: BTreeMap<usize, usize>,
    /// Each of those elements, and whether it stands apart.
    referred: BTreeMap<usize, bool>,
    /// The prefixes in scope that were numbered through the reply, and the new name of each.
    renamed: Vec<(&'t str, String)>,
    has_changed: bool,
    out: Vec<u8>,
    spelling: Option<Spelling>,
    shared_names: BTreeSet<&'t str>,
}

pub(super) struct Inlined<'t> {
    /// `None` if there was nothing to change.
    pub(super) text: Option<String>,
    pub(super) spelling: Option<Spelling>,
    pub(super) shared_names: BTreeSet<&'t str>,
}

impl<'a, 't> Inliner<'a, 't> {
    pub(super) fn new(
        elements: &'a Elements<'t>,
        body: usize,
        claim: &'a Claim,
    ) -> Result<Self, Unkept> {
        claim.add(BYTES_PER_ELEMENT * elements.all().len())?;
        let mut inliner = Self {
            elements,
            body,
            claim,
            targets: BTreeMap::new(),
            referred: BTreeMap::new(),
            renamed: Vec::new(),
            has_changed: false,
            out: Vec::new(),
            spelling: None,
            shared_names: BTreeSet::new(),
        };
        inliner.find_references();
        Ok(inliner)
    }

    fn find_references(&mut self) {
        let elements = self.elements;
        let in_body = self.body + 1..elements.after(self.body);
        let id_of = |element| elements.attribute(element, "id");
        let by_id: BTreeMap<_, _> =
            in_body.clone().filter_map(|it| Some((id_of(it)?.value, it))).collect();
        let apart: BTreeSet<_> = elements.children(self.body).skip(1).collect();
        for element in in_body.filter(|&it| elements.content(it).is_empty()) {
            let Some(reference) = elements.attributes(element).find(is_reference) else { continue };
            let id = reference.value.trim_start_matches('#');
            let Some(&target) = by_id.get(id) else { continue };
            self.targets.insert(element, target);
            self.referred.insert(target, apart.contains(&target));

            let stem = id.trim_end_matches(|c: char| c.is_ascii_digit());
            let spelling = self.spelling.get_or_insert_with(|| Spelling {
                id_attribute: id_of(target).map_or("id", |it| it.name).to_owned(),
                reference_attribute: reference.name.to_owned(),
                sign: if reference.value.starts_with('#') { "#" } else { "" },
                stem: if stem.is_empty() { "id" } else { stem }.replace('"', "_"),
                first_number: 1,
            });
            if &id[stem.len()..] == "0" {
                spelling.first_number = 0;
            }
        }
    }

    pub(super) fn run(mut self) -> Result<Inlined<'t>, Unkept> {
        let text = self.elements.document();
        let content = self.elements.content(self.body);
        self.write(&[&text[..content.start]])?;
        self.write_content(self.body, 0, false)?;
        self.write(&[&text[content.end..]])?;
        let text = String::from_utf8(self.out).ok().filter(|_| self.has_changed);
        Ok(Inlined { text, spelling: self.spelling, shared_names: self.shared_names })
    }

    /// `is_item` says that the element is in an array or in a value that was referred to.
    fn write_element(&mut self, element: usize, depth: usize, is_item: bool) -> Result<(), Unkept> {
        if depth == DEEPEST {
            return Err(Unkept::Unreadable("its references go round in a circle".to_owned()));
        }
        let elements = self.elements;
        let value = self.targets.get(&element).copied().unwrap_or(element);
        let is_referred = self.referred.contains_key(&value);
        let is_item = is_item || is_referred;
        let scope = self.renamed.len();
        if is_item {
            self.rename_prefixes_of(element);
            self.rename_prefixes_of(value);
        }

        let name = self.respell(elements.name(element));
        self.write(&["<", &name])?;
        if value != element {
            self.has_changed = true;
            self.write_attributes(elements.attributes(element).filter(|it| !is_reference(it)))?;
            if self.referred.get(&value) == Some(&true) {
                let own_name = self.respell(elements.name(value));
                self.write(&[" ", APART, "=\"", &own_name, "\""])?;
            } else {
                self.shared_names.insert(elements.name(element));
            }
        }
        let is_kept = |it: &Attribute<'_>| !is_referred || local_name(it.name) != "id";
        let mut attributes: Vec<_> = elements.attributes(value).filter(is_kept).collect();
        if self.referred.get(&value) == Some(&true) {
            // Axis declares namespaces in an order that depends on what it wrote before.
            attributes.sort_by_key(|it| it.name.starts_with("xmlns").then_some(it.value));
        }
        self.write_attributes(attributes.into_iter())?;
        if elements.has_end_tag(value) {
            let is_array =
                ["arrayType", "arraySize"].iter().any(|it| elements.attribute(value, it).is_some());
            self.write(&[">"])?;
            self.write_content(value, depth + 1, is_item || is_array)?;
            self.write(&["</", &name, ">"])?;
        } else {
            self.write(&["/>"])?;
        }
        self.renamed.truncate(scope);
        Ok(())
    }

    fn write_content(
        &mut self,
        element: usize,
        depth: usize,
        are_items: bool,
    ) -> Result<(), Unkept> {
        let elements = self.elements;
        let text = elements.document();
        let mut rest = elements.content(element);
        for child in elements.children(element) {
            if self.referred.get(&child) != Some(&true) {
                self.write(&[&text[rest.start..elements.span(child).start]])?;
                self.write_element(child, depth, are_items)?;
            }
            rest.start = elements.span(child).end;
        }
        let is_name =
            elements.attribute(element, "type").is_some_and(|it| it.value.ends_with(":QName"));
        let rest = if is_name { self.respell(&text[rest]) } else { text[rest].into() };
        self.write(&[&rest])
    }

    fn write_attributes(
        &mut self,
        attributes: impl Iterator<Item = Attribute<'t>>,
    ) -> Result<(), Unkept> {
        for Attribute { name, value, text } in attributes {
            let new_name = match name.strip_prefix("xmlns:").and_then(|it| self.new_prefix(it)) {
                Some(prefix) => format!("xmlns:{prefix}").into(),
                None => self.respell(name),
            };
            let names_a_type = matches!(local_name(name), "type" | "arrayType" | "itemType");
            let new_value = if names_a_type { self.respell(value) } else { value.into() };
            let quote = &text[text.len() - 1..];
            self.write(&[" ", &new_name, "=", quote, &new_value, quote])?;
        }
        Ok(())
    }

    /// Axis declares a new prefix for each item: `ns2`, `ns3` and so on. Such a prefix is renamed
    /// after its namespace, so that it is the same wherever the item stands.
    fn rename_prefixes_of(&mut self, element: usize) {
        for attribute in self.elements.attributes(element) {
            let Some(prefix) = attribute.name.strip_prefix("xmlns:") else { continue };
            let stem = prefix.trim_end_matches(|c: char| c.is_ascii_digit());
            let is_numbered = stem != prefix && matches!(stem, "ns" | "q" | "namesp");
            if is_numbered && self.renamed.len() < MOST_RENAMED {
                let number = text_digest(attribute.value) % 1_000_000_000;
                self.renamed.push((prefix, format!("ns{number}")));
                self.has_changed = true;
            }
        }
    }

    fn new_prefix(&self, old: &str) -> Option<&str> {
        self.renamed.iter().rfind(|(prefix, _)| *prefix == old).map(|(_, new)| &new[..])
    }

    fn respell(&self, name: &'t str) -> Cow<'t, str> {
        let renamed =
            name.split_once(':').and_then(|(old, rest)| Some((self.new_prefix(old)?, rest)));
        renamed.map_or(name.into(), |(prefix, rest)| format!("{prefix}:{rest}").into())
    }

    fn write(&mut self, texts: &[&str]) -> Result<(), Unkept> {
        let length: usize = texts.iter().map(|text| text.len()).sum();
        let most = MAX_REPLY_BYTES.min(MOST_GROWTH * self.elements.document().len());
        if self.out.len() + length > most {
            return Err(Unkept::TooLarge);
        }
        self.claim.make_space(&mut self.out, length)?;
        texts.iter().for_each(|text| self.out.extend_from_slice(text.as_bytes()));
        Ok(())
    }
}

/// SOAP 1.1 has `href="#id"`, and SOAP 1.2 has `enc:ref="id"`.
fn is_reference(attribute: &Attribute<'_>) -> bool {
    attribute.name == "href" && attribute.value.starts_with('#') || attribute.name.ends_with(":ref")
}
