//! CSV with a header line (RFC 4180), read in place.
//!
//! Services put titles and comments above the header, a row of units below it, and comments at the
//! end. Those lines belong to the envelope.

use std::borrow::Cow;
use std::ops::Range;

use super::Unkept;
use super::memory::Claim;
use super::part::mismatch;
use crate::json::span_of;
use crate::selector::{Selector, Source};

/// An error message quotes this many characters of the header.
const QUOTED_CHARS: usize = 200;
/// The header is looked for in this many lines, and in no more bytes than this after each start.
const MOST_TITLE_LINES: usize = 256;
const LONGEST_LATER_HEADER: usize = 16 << 10;
const MOST_UNITS_ROWS: usize = 2;
/// Of those that a header has equally many of, the last is taken.
const DELIMITERS: [char; 4] = ['|', '\t', ';', ','];

pub(super) struct Table<'a> {
    text: &'a str,
    header: &'a str,
    columns: Vec<Cow<'a, str>>,
    delimiter: char,
    /// Where the rows lie that are records.
    rows: Range<usize>,
}

impl<'a> Table<'a> {
    /// The header is the first line that has all the `wanted` columns. Its memory goes under
    /// `claim`.
    pub(super) fn parse(text: &'a str, wanted: &[&str], claim: &Claim) -> Result<Self, Unkept> {
        let first = lines(text).next().unwrap_or(&text[..0]);
        let later = text.split_inclusive('\n').take(MOST_TITLE_LINES).filter_map(|line| {
            let rest = &text[span_of(line, text).start..];
            let header = lines(&rest[..rest.floor_char_boundary(LONGEST_LATER_HEADER)]).next()?;
            Some(header).filter(|header| header.len() + 2 < LONGEST_LATER_HEADER)
        });
        let with_delimiter = |header| {
            let fitting = DELIMITERS.into_iter().filter(|&it| has_columns(header, it, wanted));
            Some((header, commonest(header, fitting)?))
        };
        // A title or a comment may have a column's name too.
        let candidates = [first].into_iter().chain(later).filter_map(with_delimiter);
        let mut tables =
            candidates.clone().filter(|(header, delimiter)| header.contains(*delimiter));
        let uncommented = tables.clone().find(|(header, _)| !header.starts_with('#'));
        let found = uncommented.or_else(|| tables.next()).or_else(|| candidates.clone().next());
        let (header, delimiter) =
            found.unwrap_or((first, commonest(first, DELIMITERS).unwrap_or(',')));
        if header.contains('\r') {
            return Err(Unkept::Unreadable("its lines must end in LF or CRLF".to_owned()));
        }
        claim.add(3 * header.len())?;
        let mut columns = Vec::new();
        for field in split_unquoted(header, delimiter) {
            check_quotes(field)?;
            claim.push(&mut columns, unquote(field))?;
        }
        Ok(Self { text, header, columns, delimiter, rows: span_of(header, text).end..text.len() })
    }

    /// Leaves out the lines around the records. `has_position` tells a record from a row of units.
    pub(super) fn narrow_to_records(&mut self, has_position: impl Fn(&Self, &'a str) -> bool) {
        let is_comment = |row: &'a str| {
            row.starts_with('#') && !(self.check_row(row).is_ok() && has_position(self, row))
        };
        let mut rows = self.rows.clone();
        let mut units_rows = 0;
        for row in self.rows() {
            if !is_comment(row) {
                units_rows += 1;
                if units_rows > MOST_UNITS_ROWS
                    || self.check_row(row).is_err()
                    || has_position(self, row)
                {
                    break;
                }
            }
            rows.start = span_of(row, self.text).end;
        }
        let from_the_end = self.text[rows.clone()].lines().rev().filter(|it| !it.trim().is_empty());
        if let Some(comment) = from_the_end.take_while(|row| is_comment(row)).last() {
            rows.end = span_of(comment, self.text).start;
        }
        self.rows = rows;
    }

    pub(super) fn header(&self) -> &'a str {
        self.header
    }

    /// A line above the header, counted from 1.
    pub(super) fn title_line(&self, number: usize) -> Option<&'a str> {
        self.text[..span_of(self.header, self.text).start].lines().nth(number.checked_sub(1)?)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        lines(&self.text[self.rows.clone()])
    }

    /// The fields of `row`, as they are written, in the columns with this name.
    pub(super) fn fields(
        &self,
        row: &'a str,
        name: &str,
    ) -> Result<impl Iterator<Item = &'a str>, Unkept> {
        self.check_row(row)?;
        let is_exact = self.columns.iter().any(|column| column == name);
        let is_it =
            move |column: &str| if is_exact { column == name } else { is_named(column, name) };
        let fields = self.columns.iter().zip(split_unquoted(row, self.delimiter));
        Ok(fields.filter(move |(column, _)| is_it(column)).map(|(_, field)| field))
    }

    fn check_row(&self, row: &str) -> Result<(), Unkept> {
        let mut count = 0;
        for field in split_unquoted(row, self.delimiter) {
            check_quotes(field)?;
            count += 1;
        }
        if count != self.columns.len() {
            let why = "a row has more or fewer fields than the header";
            return Err(Unkept::Unreadable(why.to_owned()));
        }
        Ok(())
    }

    /// Text that lacks a column is some other reply, not a table with no rows.
    pub(super) fn check_column(&self, selector: &Selector) -> Result<(), Unkept> {
        let Source::Column(name) = &selector.source else { return Ok(()) };
        if self.columns.iter().any(|column| is_named(column, name)) {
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
        let rest = &self.text[span_of(self.header, self.text).end..];
        if rest.starts_with('\r') { "\r\n" } else { "\n" }
    }
}

fn has_columns(header: &str, delimiter: char, wanted: &[&str]) -> bool {
    let has =
        |name: &&str| split_unquoted(header, delimiter).any(|it| is_named(&unquote(it), name));
    wanted.iter().all(has)
}

fn commonest(header: &str, delimiters: impl IntoIterator<Item = char>) -> Option<char> {
    delimiters.into_iter().max_by_key(|&it| split_unquoted(header, it).count())
}

/// Letter case, padding and a `#` before the header do not count.
fn is_named(column: &str, name: &str) -> bool {
    fn folded(text: &str) -> impl Iterator<Item = char> {
        text.trim_start_matches('#').trim().chars().flat_map(char::to_lowercase)
    }
    folded(column).eq(folded(name))
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    split_unquoted(text.trim_start_matches('\u{FEFF}'), '\n')
        .map(|line| line.strip_suffix('\r').unwrap_or(line))
        .filter(|line| !line.trim_matches(' ').is_empty())
}

fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    text.split(move |c| {
        quoted ^= c == '"';
        c == separator && !quoted
    })
}

fn inside_quotes(field: &str) -> Option<&str> {
    field.trim_matches(' ').strip_prefix('"')?.strip_suffix('"')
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
