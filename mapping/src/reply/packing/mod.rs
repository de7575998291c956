//! Brings a reply into a plain form whose records follow one another and read the same in every
//! reply, and brings answers back into the origin's own form.
//!
//! | module | the origin's form | the plain form |
//! |---|---|---|
//! | here | a document in the only part of a multipart body | the document |
//! | `padding` | JSONP | the JSON |
//! | `escaped` | a document in a string of another | the inner document |
//! | `references` | SOAP's `href="#id1"` | each value in its place |
//! | `numbering` | the length of an array, and a DataSet's row numbers | a mark |
//! | `arrays` | an array for each field | a row for each record |
//! | `series` | InfluxDB's rows for empty buckets | no such rows |
//! | `lines` | JSON Lines | a JSON array |
//!
//! Unpacking goes down this table, and packing goes up. Only the plain form is held.

mod arrays;
mod elements;
mod escaped;
mod lines;
mod numbering;
mod padding;
mod references;
mod series;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use memchr::memmem;

pub(crate) use self::arrays::XML_ROWS;
pub(super) use self::escaped::Outer;
use self::lines::LineEnds;
pub(super) use self::numbering::is_array_type;
use self::padding::Padding;
use self::references::References;
use super::Unkept;
use super::frame::Page;
use super::layout::Layout;
use super::memory::{Claim, Meter};
use crate::Query;
use crate::languages::Language;
use crate::multipart::RootPart;

/// How one reply was packed. Answers in its frame are packed in the same way.
#[derive(Debug, Default)]
pub(super) struct Packing {
    multipart: Option<Multipart>,
    padding: Option<Padding>,
    outer: Option<Outer>,
    /// What stands between the items of parallel arrays.
    item_separator: Option<String>,
    line_ends: Option<LineEnds>,
    has_series: bool,
}

/// What stands around the only part of a multipart body.
#[derive(Debug)]
struct Multipart {
    head: Vec<u8>,
    tail: Vec<u8>,
    delimiter: String,
}

/// What one operation's XML has been seen to use. A single reply may not show it: one with a single
/// record shares no value, and an empty one has no row numbers.
#[derive(Debug, Default)]
pub(crate) struct Conventions {
    has_numbers: AtomicBool,
    references: References,
}

impl Packing {
    pub(super) fn set_multipart(&mut self, root: RootPart, body: &[u8]) {
        let head = body[..root.span.start].to_vec();
        let tail = body[root.span.end..].to_vec();
        self.multipart = Some(Multipart { head, tail, delimiter: root.delimiter });
    }

    /// Narrows `body` to its JSON, if it is JSONP and the definition expects that.
    pub(super) fn open_padding(&mut self, query: &Query, body: &mut Bytes) -> Result<(), Unkept> {
        if !query.operation.envelope.callbacks.is_empty()
            && let Ok(text) = str::from_utf8(body)
            && let Some((padding, document)) = Padding::find(query, text)?
        {
            self.padding = Some(padding);
            *body = body.slice(document);
        }
        Ok(())
    }

    pub(super) fn has_padding(&self) -> bool {
        self.padding.is_some()
    }

    pub(super) fn set_outer(&mut self, outer: Outer) {
        self.outer = Some(outer);
    }

    pub(super) fn outer(&self) -> Option<&Outer> {
        self.outer.as_ref()
    }

    /// The plain form of the document that has the records, unless it is plain already. Its memory
    /// goes under `claim`.
    pub(super) fn unpack(
        &mut self,
        query: &Query,
        layout: &Layout,
        text: &str,
        meter: &Meter<'_>,
        claim: &Claim,
    ) -> Result<Option<String>, Unkept> {
        if let Some(buckets) = query.buckets.as_ref().filter(|it| it.language == Language::InfluxQl)
        {
            self.has_series = true;
            return series::unpack(buckets, text, claim).map(Some);
        }
        if layout.is_json_lines() {
            let (array, line_ends) = lines::unpack(text, claim)?;
            self.line_ends = Some(line_ends);
            return Ok(Some(array));
        }
        let plain = if layout.is_xml() { layout.conventions.unpack(text, claim)? } else { None };
        if layout.arrays.is_empty() {
            return Ok(plain);
        }
        let text = plain.as_deref().unwrap_or(text);
        let (rows, separator) = arrays::unpack(layout, text, meter, claim)?;
        self.item_separator = Some(separator);
        Ok(Some(rows))
    }

    /// Whether [`Self::pack`] would change nothing.
    #[inline]
    pub(super) fn is_plain(&self, query: &Query) -> bool {
        self.multipart.is_none()
            && self.padding.is_none()
            && self.outer.is_none()
            && self.item_separator.is_none()
            && self.line_ends.is_none()
            && !self.has_series
            && query.operation.records.as_ref().is_none_or(|it| it.conventions.are_plain())
    }

    /// The origin's form of `plain`. An outer document is filled in for `page`, or else stays as it
    /// came.
    pub(super) fn pack(
        &self,
        query: &Query,
        plain: &[u8],
        page: Option<&Page<'_>>,
    ) -> Option<Bytes> {
        let mut text = str::from_utf8(plain).ok()?.to_owned();
        if let Some(layout) = &query.operation.records {
            if self.has_series {
                text = series::pack(query.buckets.as_ref()?, &text)?;
            }
            if let Some(line_ends) = &self.line_ends {
                text = lines::pack(&text, line_ends);
            }
            if let Some(separator) = &self.item_separator {
                text = arrays::pack(layout, &text, separator)?;
            }
            text = layout.conventions.pack(text)?;
        }
        let document = match &self.outer {
            Some(outer) => outer.pack(&text, page)?,
            None => text.into(),
        };
        if let Some(padding) = &self.padding {
            return Some(padding.pack(query, str::from_utf8(&document).ok()?)?.into());
        }
        let Some(Multipart { head, tail, delimiter }) = &self.multipart else {
            return Some(document);
        };
        // A record from another reply may contain this one's boundary.
        let is_safe = memmem::find(&document, delimiter.as_bytes()).is_none();
        is_safe.then(|| [head, &document[..], tail].concat().into())
    }

    pub(super) fn memory(&self) -> usize {
        let multipart = self.multipart.as_ref();
        multipart.map_or(0, |it| it.head.len() + it.tail.len() + it.delimiter.len())
            + self.padding.as_ref().map_or(0, Padding::memory)
            + self.outer.as_ref().map_or(0, Outer::memory)
            + self.item_separator.as_ref().map_or(0, String::len)
    }
}

impl Conventions {
    /// The plain form of an XML document, unless it is plain already.
    pub(super) fn unpack(&self, text: &str, claim: &Claim) -> Result<Option<String>, Unkept> {
        let inlined = self.references.unpack(text, claim)?;
        let marked = numbering::unpack(inlined.as_deref().unwrap_or(text), claim)?;
        if marked.is_some() {
            self.has_numbers.store(true, Relaxed);
        }
        Ok(marked.or(inlined))
    }

    #[inline]
    fn are_plain(&self) -> bool {
        !self.has_numbers.load(Relaxed) && !self.references.are_used()
    }

    fn pack(&self, mut text: String) -> Option<String> {
        if self.has_numbers.load(Relaxed) {
            text = numbering::pack(&text)?;
        }
        if self.references.are_used() {
            text = self.references.pack(&text)?;
        }
        Some(text)
    }
}

fn contains(text: &str, part: &str) -> bool {
    memmem::find(text.as_bytes(), part.as_bytes()).is_some()
}
