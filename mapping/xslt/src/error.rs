//! The one error type, for parsing, compiling and running.

/// What went wrong and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The line of the document or stylesheet at fault, counted from 1.
    pub line: Option<u32>,
    /// The cause and the remedy.
    pub message: String,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Error {
        Error { line: None, message: message.into() }
    }

    /// Names the line, unless a more exact one is already known.
    pub(crate) fn at(mut self, line: u32) -> Error {
        self.line.get_or_insert(line);
        self
    }
}

/// The start of `text`, so that a message stays short whatever it quotes.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(200) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
