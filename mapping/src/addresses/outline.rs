//! Tells what kind of document a body is, from its head.
//!
//! The head of XML runs to the end of the root's start tag, or in SOAP to the end of the `Body`'s.

use std::mem;

use super::tags::{Tag, TagReader};
use super::wsdl::WsdlScanner;

/// A head is taken to end here at the latest.
pub(super) const MAX_HEAD_BYTES: usize = 64 << 10;
const BYTE_ORDER_MARK: [u8; 3] = [0xEF, 0xBB, 0xBF];

/// Reads the head of one body.
#[derive(Default)]
pub(super) struct Outline {
    tags: TagReader,
    /// `None` while there has been only white space.
    is_xml: Option<bool>,
    /// How many elements are open. There is none until a SOAP envelope starts.
    depth: usize,
}

pub(super) enum Kind {
    /// A WSDL or a schema, with a scanner that has read its head.
    Wsdl(Box<WsdlScanner>),
    /// An OGC service's description of itself.
    Capabilities,
    Other,
}

impl Outline {
    pub(super) fn is_xml(&self) -> bool {
        self.is_xml == Some(true)
    }

    /// Reads `input` up to the end of the head, if that is in it. A SOAP header is read only
    /// `with_soap_header`; otherwise the head of an envelope ends like any other.
    pub(super) fn read(&mut self, input: &mut &[u8], with_soap_header: bool) -> Option<Kind> {
        let start = self.tags.offset();
        let mut allowed = &input[..input.len().min(MAX_HEAD_BYTES - start)];
        self.is_xml = self.is_xml.or_else(|| opens_with_tag(allowed, start));
        if self.is_xml == Some(false) {
            return Some(Kind::Other);
        }
        while let Some(tag) = self.tags.next(&mut allowed) {
            if let Some(kind) = self.classify(&tag, with_soap_header) {
                *input = &input[tag.end() - start..];
                return Some(kind);
            }
        }
        *input = &input[self.tags.offset() - start..];
        (self.tags.offset() == MAX_HEAD_BYTES).then_some(Kind::Other)
    }

    fn classify(&mut self, tag: &Tag, with_soap_header: bool) -> Option<Kind> {
        let element = tag.element();
        let name = element.as_ref().map_or("", |element| element.local_name().into_inner());
        match self.depth {
            0 if WsdlScanner::is_root(tag) => {
                let scanner = WsdlScanner::new(mem::take(&mut self.tags), tag);
                return Some(Kind::Wsdl(Box::new(scanner)));
            }
            0 if name.contains("Capabilities") => return Some(Kind::Capabilities),
            0 if name != "Envelope" || !with_soap_header => return Some(Kind::Other),
            1 if name == "Body" => return Some(Kind::Other),
            _ => {}
        }
        self.depth += usize::from(element.is_some());
        self.depth -= usize::from(tag.closes());
        (self.depth == 0).then_some(Kind::Other)
    }
}

/// Whether the first character that shows is a `<`, if `input`, at `offset`, has that character.
fn opens_with_tag(input: &[u8], offset: usize) -> Option<bool> {
    let shows = |&(at, byte): &(usize, &u8)| {
        !byte.is_ascii_whitespace() && *byte != 0 && BYTE_ORDER_MARK.get(at) != Some(byte)
    };
    (offset..).zip(input).find(shows).map(|(_, byte)| *byte == b'<')
}
