//! Picks the tags out of XML that arrives in pieces, and skips everything else.

use std::mem;

use memchr::{memchr, memchr2};
use quick_xml::events::BytesStart;
use quick_xml::parser::{ElementParser, Parser};

/// At a longer tag, the reader gives up.
const MAX_TAG_BYTES: usize = 64 << 10;

/// Reads tags. It keeps only the one that is unfinished.
#[derive(Default)]
pub(super) struct TagReader {
    state: State,
    /// The markup that is being read, from its `<` on.
    markup: Vec<u8>,
    /// How many bytes have been read.
    offset: usize,
}

#[derive(Default)]
enum State {
    #[default]
    Text,
    /// After a `<`, before it is clear what that opens.
    Opening,
    Tag(ElementParser),
    /// A comment, CDATA section or processing instruction. It ends at `needed` marks and a `>`.
    Section {
        mark: u8,
        needed: usize,
        seen: usize,
    },
    /// A `DOCTYPE` up to its `[`, or one of the declarations that follow that.
    Declaration(ElementParser),
    GaveUp,
}

/// A start tag, an end tag, or an empty element's tag.
pub(super) struct Tag {
    /// The offset of its `<` in the document.
    pub(super) start: usize,
    /// From `<` to `>`, with `_` for each byte beyond ASCII, so that any charset can be parsed.
    pub(super) text: String,
}

impl TagReader {
    /// Reads `input` up to the end of the next tag, or else to its own end.
    pub(super) fn next(&mut self, input: &mut &[u8]) -> Option<Tag> {
        while !input.is_empty() {
            let (taken, has_ended_tag) = self.step(input);
            *input = &input[taken..];
            self.offset += taken;
            if has_ended_tag {
                let markup = mem::take(&mut self.markup);
                let to_ascii = |&byte: &u8| if byte.is_ascii() { char::from(byte) } else { '_' };
                let text = markup.iter().map(to_ascii).collect();
                return Some(Tag { start: self.offset - markup.len(), text });
            }
        }
        None
    }

    pub(super) fn offset(&self) -> usize {
        self.offset
    }

    /// Where the unfinished tag starts, or else how far the reader has come.
    pub(super) fn settled(&self) -> usize {
        self.offset - self.markup.len()
    }

    pub(super) fn has_given_up(&self) -> bool {
        matches!(self.state, State::GaveUp)
    }

    /// Says how many bytes it took, and whether they end a tag.
    fn step(&mut self, input: &[u8]) -> (usize, bool) {
        match &mut self.state {
            State::Text => {
                let Some(at) = memchr(b'<', input) else { return (input.len(), false) };
                self.markup.push(b'<');
                self.state = State::Opening;
                (at + 1, false)
            }
            State::Opening => (self.open(input[0]), false),
            State::Tag(parser) => {
                let end = parser.feed(input);
                let taken = end.map_or(input.len(), |at| at + 1);
                if self.markup.len() + taken > MAX_TAG_BYTES {
                    self.markup = Vec::new();
                    self.state = State::GaveUp;
                    return (taken, false);
                }
                self.markup.extend_from_slice(&input[..taken]);
                if end.is_some() {
                    self.state = State::Text;
                }
                (taken, end.is_some())
            }
            State::Section { mark, needed, seen } => {
                let at = memchr2(*mark, b'>', input).unwrap_or(input.len() - 1);
                let marks_before = if at == 0 { *seen } else { 0 };
                *seen = if input[at] == *mark { marks_before + 1 } else { 0 };
                if input[at] == b'>' && marks_before >= *needed {
                    self.state = State::Text;
                }
                (at + 1, false)
            }
            State::Declaration(parser) => {
                let opens_subset = input[0] == b'[' && *parser == ElementParser::Outside;
                if opens_subset || parser.feed(&input[..1]).is_some() {
                    self.state = State::Text;
                }
                (1, false)
            }
            State::GaveUp => (input.len(), false),
        }
    }

    /// Looks at one more byte of an opening, and says how many bytes it took.
    fn open(&mut self, byte: u8) -> usize {
        if self.markup == b"<" && !matches!(byte, b'!' | b'?') {
            self.state = State::Tag(ElementParser::Outside);
            return 0;
        }
        self.markup.push(byte);
        self.state = match &self.markup[..] {
            b"<!" | b"<!-" => return 1,
            b"<?" => State::Section { mark: b'?', needed: 1, seen: 0 },
            b"<!--" => State::Section { mark: b'-', needed: 2, seen: 0 },
            b"<![" => State::Section { mark: b']', needed: 2, seen: 0 },
            _ => State::Declaration(ElementParser::Outside),
        };
        self.markup.clear();
        1
    }
}

impl Tag {
    /// The offset after its `>`.
    pub(super) fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Its name and attributes, unless it is an end tag.
    pub(super) fn element(&self) -> Option<BytesStart<'_>> {
        let content = self.text[1..self.text.len() - 1].trim_end_matches('/');
        let name_length = content.find(|c: char| c.is_ascii_whitespace()).unwrap_or(content.len());
        (!self.text.starts_with("</")).then(|| BytesStart::from_content(content, name_length))
    }

    /// Whether an element ends with it.
    pub(super) fn closes(&self) -> bool {
        self.text.starts_with("</") || self.text.ends_with("/>")
    }
}
