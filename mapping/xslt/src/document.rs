//! Parses untrusted XML in time and memory linear in its length.
//!
//! roxmltree compares each attribute of an element with every other, and copies
//! all namespaces in scope at each new declaration. One pass over the tags
//! bounds both, and the nesting, before it starts.

use crate::error::{Error, Result, excerpt};

const MAX_DEPTH: usize = 128;
const MAX_ATTRIBUTES: usize = 256;
const MAX_NAMESPACES: usize = 128;
pub(crate) const MAX_NAME_BYTES: usize = 512;

/// Parses a document, refusing DTDs, nesting deeper than 128, and huge numbers
/// of attributes or namespaces. The declared encoding is ignored: `text` is
/// already decoded.
pub fn parse(text: &str) -> Result<roxmltree::Document<'_>> {
    Checked::new(text)?.parse()
}

/// Text that keeps within the limits of [`parse`]. It may still be ill-formed.
#[derive(Clone, Copy, Debug)]
pub struct Checked<'t> {
    text: &'t str,
    declarations: usize,
}

impl<'t> Checked<'t> {
    /// Checks the limits, and builds no tree.
    pub fn new(text: &'t str) -> Result<Self> {
        let mut survey = Survey { text, at: 0, open: Vec::new(), declarations: 0 };
        survey.run().map_err(|error| error.at(survey.line()))?;
        Ok(Self { text, declarations: survey.declarations })
    }

    /// The most memory that building the tree and reading one string-value from it can take.
    pub fn memory(&self) -> usize {
        // roxmltree sizes its lists by these two counts. A tag may bring two nodes of 80 bytes,
        // and a list that grows or shrinks is in memory twice for a moment.
        let count = |byte| memchr::memchr_iter(byte, self.text.as_bytes()).count();
        let nodes = 320 * count(b'<');
        let attributes = 176 * count(b'=');
        let namespaces = 8 * MAX_NAMESPACES * self.declarations;
        // Text with references or carriage returns is copied, through a buffer that doubles.
        let copied_text = 4 * self.text.len();
        4096 + nodes + attributes + namespaces + copied_text
    }

    /// Builds the tree.
    pub fn parse(self) -> Result<roxmltree::Document<'t>> {
        roxmltree::Document::parse(self.text).map_err(|error| {
            use roxmltree::Error::{UnclosedRootNode, UnexpectedEndOfStream};
            let line = match error {
                UnclosedRootNode | UnexpectedEndOfStream => self.text.lines().count().max(1) as u32,
                _ => error.pos().row,
            };
            let cause = excerpt(&error.to_string());
            Error::new(format!("the XML is not well-formed: {cause}; correct the markup")).at(line)
        })
    }
}

/// A walk over the tags. It agrees with roxmltree on where each tag of
/// well-formed text begins and ends, and leaves other faults for it to report.
struct Survey<'t> {
    text: &'t str,
    at: usize,
    /// For each open element, the namespace declarations on it and its ancestors.
    open: Vec<usize>,
    /// How many namespace declarations there have been.
    declarations: usize,
}

impl Survey<'_> {
    fn run(&mut self) -> Result<()> {
        while self.skip_past_byte(b'<') {
            let rest = &self.text.as_bytes()[self.at..];
            match rest {
                [b'/', ..] => drop(self.open.pop()),
                [b'?', ..] => self.skip_section("?", "?>"),
                [b'!', b'-', b'-', ..] => self.skip_section("!--", "-->"),
                [b'!', ..] if rest.starts_with(b"![CDATA[") => self.skip_section("![CDATA[", "]]>"),
                [b'!', ..] if rest.starts_with(b"!DOCTYPE") => {
                    return Err(Error::new("DTDs are not allowed; remove the DOCTYPE"));
                }
                _ => self.start_tag()?,
            }
        }
        Ok(())
    }

    fn start_tag(&mut self) -> Result<()> {
        within(self.open.len() + 1, MAX_DEPTH, "levels of nested elements")?;
        let mut namespaces = self.open.last().copied().unwrap_or(0);
        let mut attributes = 0;
        let mut declares = false;
        while let Some(&byte) = self.text.as_bytes().get(self.at) {
            match byte {
                b'>' => {
                    if !self.text[..self.at].ends_with('/') {
                        self.open.push(namespaces);
                    }
                    break;
                }
                b'"' | b'\'' => {
                    self.at += 1;
                    let start = self.at;
                    self.skip_past_byte(byte);
                    if declares {
                        namespaces += 1;
                        self.declarations += 1;
                        within(namespaces, MAX_NAMESPACES, "namespace declarations in scope")?;
                        let length = (self.at - start).saturating_sub(1);
                        within(length, MAX_NAME_BYTES, "bytes in a namespace URI")?;
                    } else {
                        attributes += 1;
                        within(attributes, MAX_ATTRIBUTES, "attributes on one element")?;
                    }
                }
                _ if ends_name(byte) => self.at += 1,
                _ => {
                    let rest = &self.text.as_bytes()[self.at..];
                    let length = rest.iter().position(|&b| ends_name(b)).unwrap_or(rest.len());
                    within(length, MAX_NAME_BYTES, "bytes in a name")?;
                    let name = &rest[..length];
                    declares = name.starts_with(b"xmlns:") || name.ends_with(b"xmlns");
                    self.at += length;
                }
            }
        }
        Ok(())
    }

    fn skip_past_byte(&mut self, wanted: u8) -> bool {
        let rest = &self.text.as_bytes()[self.at..];
        let found = rest.iter().position(|&byte| byte == wanted);
        self.at += found.map_or(rest.len(), |offset| offset + 1);
        found.is_some()
    }

    fn skip_section(&mut self, opener: &str, closer: &str) {
        self.at += opener.len();
        let rest = &self.text[self.at..];
        self.at += rest.find(closer).unwrap_or(rest.len());
    }

    fn line(&self) -> u32 {
        let before = &self.text.as_bytes()[..self.at];
        before.iter().filter(|&&byte| byte == b'\n').count() as u32 + 1
    }
}

fn ends_name(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | b'=' | b'/' | b'>' | b'"' | b'\'')
}

fn within(count: usize, limit: usize, what: &str) -> Result<()> {
    if count > limit {
        return Err(Error::new(format!("the XML has more than {limit} {what}; use fewer")));
    }
    Ok(())
}
