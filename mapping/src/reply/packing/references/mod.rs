//! Multi-references (SOAP 1.1, section 5.4.1), by which one element stands for another's value.
//!
//! Their ids count through a reply, so a record reads differently in each. The plain form has every
//! value in its own place, with no id. Origins use references in two ways, and an answer does as
//! its origin does:
//!
//! - Axis and .NET write values *apart*, at the end of the body. The plain form marks those.
//! - PHP writes a value in its place the first time, and refers to it after that. A value that comes
//!   once shows no sign of this, so the names of the elements that were *shared* are remembered.

mod inline;
mod restore;

use std::collections::BTreeSet;
use std::sync::OnceLock;

use parking_lot::RwLock;

use self::inline::Inliner;
use super::contains;
use super::elements::{Elements, local_name};
use crate::reply::Unkept;
use crate::reply::memory::Claim;

/// Marks a value that stood apart, and has the name of its element there. The attributes before it
/// are the reference's, and those after it are the value's.
const APART: &str = "cellway-apart";
const ENCODINGS: [&str; 2] =
    ["http://schemas.xmlsoap.org/soap/encoding/", "http://www.w3.org/2003/05/soap-encoding"];
/// PHP shares values in literal messages too, under ids that start like this.
const PHP_REFERENCE: &str = " href=\"#ref";
const MOST_SHARED_NAMES: usize = 64;

/// How one operation's replies use references.
#[derive(Debug, Default)]
pub(super) struct References {
    spelling: OnceLock<Spelling>,
    shared_names: RwLock<BTreeSet<String>>,
}

/// How ids and references are written.
#[derive(Clone, Debug)]
struct Spelling {
    id_attribute: String,
    reference_attribute: String,
    /// What a reference has before the id: `#`, or nothing.
    sign: &'static str,
    /// An id is this and then a number.
    stem: String,
    first_number: usize,
}

impl References {
    #[inline]
    pub(super) fn are_used(&self) -> bool {
        self.spelling.get().is_some()
    }

    pub(super) fn unpack(&self, text: &str, claim: &Claim) -> Result<Option<String>, Unkept> {
        let is_encoded = ENCODINGS.iter().any(|namespace| contains(text, namespace));
        let signs = [" href=\"#", " href='#", ":ref=", "arrayType", "arraySize"];
        let may_refer = is_encoded && signs.iter().any(|sign| contains(text, sign));
        if !may_refer && !contains(text, PHP_REFERENCE) {
            return Ok(None);
        }
        let elements = Elements::read(text, claim)?;
        let Some(body) = soap_body(&elements) else { return Ok(None) };
        let inlined = Inliner::new(&elements, body, claim)?.run()?;
        if let Some(spelling) = inlined.spelling {
            self.spelling.get_or_init(|| spelling);
        }
        if !inlined.shared_names.is_empty() {
            let mut known = self.shared_names.write();
            let room = MOST_SHARED_NAMES.saturating_sub(known.len());
            known.extend(inlined.shared_names.into_iter().take(room).map(str::to_owned));
        }
        Ok(inlined.text)
    }

    pub(super) fn pack(&self, text: &str) -> Option<String> {
        let elements = Elements::read_answer(text)?;
        let Some(body) = soap_body(&elements) else { return Some(text.to_owned()) };
        Some(restore::run(&elements, body, self.spelling.get()?, &self.shared_names.read()))
    }
}

fn soap_body(elements: &Elements<'_>) -> Option<usize> {
    let is_named = |element, name| local_name(elements.name(element)) == name;
    elements.children(0).find(|&child| is_named(0, "Envelope") && is_named(child, "Body"))
}
