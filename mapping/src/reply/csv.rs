//! CSV with a header line (RFC 4180), separated by commas, semicolons or tabs, and read in place.

use std::borrow::Cow;

use super::Unkept;
use super::memory::Claim;
use super::part::mismatch;
use crate::json;
use crate::selector::{Selector, Source};

/// An error message quotes this many characters of the header.
const QUOTED_CHARS: usize = 200;

pub(super) struct Table<'a> {
    text: &'a str,
    header: &'a str,
    columns: Vec<Cow<'a, str>>,
    delimiter: char,
}

impl<'a> Table<'a> {
    /// Reads the header, whose memory goes under `claim`.
    pub(super) fn parse(text: &'a str, claim: &Claim) -> Result<Self, Unkept> {
        let header = lines(text).next().unwrap_or(&text[..0]);
        if header.contains('\r') {
            return Err(Unkept::Unreadable("its lines must end in LF or CRLF".to_owned()));
        }
        let delimiter = ['\t', ';', ',']
            .into_iter()
            .max_by_key(|&c| split_unquoted(header, c).count())
            .unwrap_or(',');
        claim.add(3 * header.len())?;
        let mut columns = Vec::new();
        for field in split_unquoted(header, delimiter) {
            check_quotes(field)?;
            claim.push(&mut columns, unquote(field))?;
        }
        Ok(Self { text, header, columns, delimiter })
    }

    pub(super) fn header(&self) -> &'a str {
        self.header
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &'a str> {
        lines(self.text).skip(1)
    }

    /// The fields of `row`, as they are written, in the columns with this name.
    pub(super) fn fields(
        &self,
        row: &'a str,
        name: &str,
    ) -> Result<impl Iterator<Item = &'a str>, Unkept> {
        let mut count = 0;
        for field in split_unquoted(row, self.delimiter) {
            check_quotes(field)?;
            count += 1;
        }
        if count != self.columns.len() {
            let why = "a row has more or fewer fields than the header";
            return Err(Unkept::Unreadable(why.to_owned()));
        }
        let fields = self.columns.iter().zip(split_unquoted(row, self.delimiter));
        Ok(fields.filter(move |(column, _)| *column == name).map(|(_, field)| field))
    }

    /// Text that lacks a column is some other reply, not a table with no rows.
    pub(super) fn check_column(&self, selector: &Selector) -> Result<(), Unkept> {
        let Source::Column(name) = &selector.source else { return Ok(()) };
        if self.columns.iter().any(|column| column == name) {
            return Ok(());
        }
        let start = |column| format!("{column:.QUOTED_CHARS$}");
        let columns: Vec<_> = self.columns.iter().take(QUOTED_CHARS / 4 + 1).map(start).collect();
        let columns = format!("{columns:?}");
        let why = format!("the first line has no such column, only {columns:.QUOTED_CHARS$}");
        Err(mismatch(selector, &why))
    }

    /// The line ending that follows the header.
    pub(super) fn line_end(&self) -> &'static str {
        let rest = &self.text[json::span_of(self.header, self.text).end..];
        if rest.starts_with('\r') { "\r\n" } else { "\n" }
    }
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    split_unquoted(text.trim_start_matches('\u{FEFF}'), '\n')
        .map(|line| line.strip_suffix('\r').unwrap_or(line))
        .filter(|line| !line.is_empty())
}

fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |c| {
        quoted ^= c == '"';
        c == separator && !quoted
    })
}

fn inside_quotes(field: &str) -> Option<&str> {
    field.strip_prefix('"')?.strip_suffix('"')
}

/// Readers disagree on a quote anywhere but around a field, or doubled inside it.
fn check_quotes(field: &str) -> Result<(), Unkept> {
    let is_stray = match inside_quotes(field) {
        Some(inside) => inside.split("\"\"").any(|between| between.contains('"')),
        None => field.contains('"'),
    };
    if is_stray { Err(Unkept::Unreadable("a field has a stray quote".to_owned())) } else { Ok(()) }
}

/// The value of a field whose quotes have been checked.
pub(super) fn unquote(field: &str) -> Cow<'_, str> {
    match inside_quotes(field) {
        Some(inside) if inside.contains('"') => inside.replace("\"\"", "\"").into(),
        inside => inside.unwrap_or(field).into(),
    }
}
