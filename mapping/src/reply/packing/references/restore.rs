//! Gives an answer the references that its origin would have written.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{APART, Spelling};
use crate::reply::packing::elements::{Attribute, Elements};

struct Restorer<'a, 't> {
    elements: &'a Elements<'t>,
    spelling: &'a Spelling,
    next_number: usize,
    /// What becomes of each value that comes more than once.
    shared: BTreeMap<usize, Shared>,
    /// The values that are still to be written apart, each with its number.
    apart: VecDeque<(usize, usize)>,
    out: String,
}

#[derive(Clone, Copy)]
enum Shared {
    /// It stays, and gets the id with this number.
    First(usize),
    Later(usize),
}

pub(super) fn run(
    elements: &Elements<'_>,
    body: usize,
    spelling: &Spelling,
    shared_names: &BTreeSet<String>,
) -> String {
    let text = elements.document();
    let mut restorer = Restorer {
        elements,
        spelling,
        next_number: spelling.first_number,
        shared: BTreeMap::new(),
        apart: VecDeque::new(),
        out: String::with_capacity(text.len()),
    };
    restorer.find_shared(body, shared_names);
    restorer.out.push_str(&text[..elements.content(body).start]);
    restorer.write_content(body);
    while let Some((element, number)) = restorer.apart.pop_front() {
        restorer.write_apart(element, number);
    }
    restorer.out + &text[elements.content(body).end..]
}

impl<'t> Restorer<'_, 't> {
    /// A value gets its number when it comes for the second time.
    fn find_shared(&mut self, body: usize, names: &BTreeSet<String>) {
        let elements = self.elements;
        let mut firsts = BTreeMap::new();
        let mut element = body + 1;
        while element < elements.after(body) && !names.is_empty() {
            let may_be_shared = names.contains(elements.name(element))
                && ["id", APART].iter().all(|name| elements.attribute(element, name).is_none());
            let first =
                may_be_shared.then(|| *firsts.entry(elements.text(element)).or_insert(element));
            let Some(first) = first.filter(|&first| first != element) else {
                element += 1;
                continue;
            };
            let number = match self.shared.get(&first) {
                Some(&Shared::First(number)) => number,
                _ => self.take_number(),
            };
            self.shared.insert(first, Shared::First(number));
            self.shared.insert(element, Shared::Later(number));
            element = elements.after(element);
        }
    }

    fn write_content(&mut self, element: usize) {
        let elements = self.elements;
        let mut rest = elements.content(element);
        for child in elements.children(element) {
            self.out.push_str(&elements.document()[rest.start..elements.span(child).start]);
            self.write_element(child);
            rest.start = elements.span(child).end;
        }
        self.out.push_str(&elements.document()[rest]);
    }

    fn write_element(&mut self, element: usize) {
        let elements = self.elements;
        let name = elements.name(element);
        self.out.extend(["<", name]);
        let shared = self.shared.get(&element).copied();
        if let Some(Shared::Later(number)) = shared {
            // The element's own name may rest on a declaration.
            self.write_attributes(
                elements.attributes(element).filter(|it| it.name.starts_with("xmlns")),
            );
            return self.end_with_reference(number);
        }
        self.write_attributes(elements.attributes(element).take_while(|it| it.name != APART));
        if elements.attribute(element, APART).is_some() {
            let number = self.take_number();
            self.apart.push_back((element, number));
            return self.end_with_reference(number);
        }
        if let Some(Shared::First(number)) = shared {
            self.write_id(number);
        }
        self.end_with_content(element, name);
    }

    fn write_apart(&mut self, element: usize, number: usize) {
        let mut attributes = self.elements.attributes(element).skip_while(|it| it.name != APART);
        let name = attributes.next().map_or("multiRef", |mark| mark.value);
        self.out.extend(["<", name]);
        self.write_id(number);
        self.write_attributes(attributes);
        self.end_with_content(element, name);
    }

    fn write_attributes(&mut self, attributes: impl Iterator<Item = Attribute<'t>>) {
        self.out.extend(attributes.flat_map(|attribute| [" ", attribute.text]));
    }

    fn write_id(&mut self, number: usize) {
        let Spelling { id_attribute, stem, .. } = self.spelling;
        self.out.extend([" ", id_attribute, "=\"", stem, &number.to_string(), "\""]);
    }

    fn end_with_reference(&mut self, number: usize) {
        let Spelling { reference_attribute, sign, stem, .. } = self.spelling;
        self.out.extend([" ", reference_attribute, "=\"", sign, stem, &number.to_string(), "\"/>"]);
    }

    fn end_with_content(&mut self, element: usize, name: &str) {
        if !self.elements.has_end_tag(element) {
            return self.out.push_str("/>");
        }
        self.out.push('>');
        self.write_content(element);
        self.out.extend(["</", name, ">"]);
    }

    fn take_number(&mut self) -> usize {
        self.next_number += 1;
        self.next_number - 1
    }
}
