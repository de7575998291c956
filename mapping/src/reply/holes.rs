//! Holes: the values in an envelope that depend on the query, and are written anew for each reply.

use std::ops::Range;
use std::time::Duration;

use cellway_space::{End, Value};
use percent_encoding::percent_decode_str;

use super::Unkept;
use super::frame::{Page, Selection};
use super::layout::{Decimals, Meaning};
use super::memory::{Claim, Meter};
use super::part::{Part, Reader, mismatch};
use crate::request::new_uuid;
use crate::selector::Selector;
use crate::{Query, json, xml};

#[derive(Debug)]
pub(super) struct Hole {
    span: Range<usize>,
    meaning: Meaning,
    /// The value as it was written, if it is JSON.
    json: Option<String>,
    /// It is a line of CSV, in which nothing is escaped.
    is_line: bool,
    original: String,
}

/// Collects the holes of a reply, whole or in batches.
pub(super) struct HoleFinder<'m> {
    /// Each hole, after the number of the selector that found it.
    found: Vec<(usize, Hole)>,
    /// The latest total, after the number of the selector that found it. Later selectors win.
    total: (usize, StatedTotal),
    claim: Claim<'m>,
}

/// What a reply says about how many records its region has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StatedTotal {
    Missing,
    /// Something like "unknown".
    Word,
    Number(usize),
}

impl<'m> HoleFinder<'m> {
    pub(super) fn new(meter: &'m Meter<'m>) -> Self {
        Self { found: Vec::new(), total: (0, StatedTotal::Missing), claim: meter.empty_claim() }
    }

    /// Collects what the envelope's selector with this `number` finds.
    pub(super) fn read(
        &mut self,
        reader: &Reader,
        number: usize,
        (selector, meaning): &(Selector, Meaning),
        root: &Part<'_>,
    ) -> Result<(), Unkept> {
        reader.find(selector, root, &mut |part| {
            let span = reader.value_span(&part).ok_or_else(|| misplaced(selector))?;
            let ends = match meaning {
                Meaning::Bounds { ends, .. } | Meaning::Asked { ends, .. } => &ends[..],
                _ => &[],
            };
            self.claim.add(2 * span.len() + size_of_val(ends))?;
            let original = String::from(&*reader.text(&part)?);
            if *meaning == Meaning::Matched && number >= self.total.0 {
                self.total = (number, StatedTotal::read(&original));
            }
            let json = if let Part::Json(raw) = part { Some(raw.to_owned()) } else { None };
            let is_line = matches!(part, Part::Line(_));
            if is_line && *meaning != Meaning::Arbitrary {
                return Err(mismatch(selector, "a line of CSV can only be `volatile`"));
            }
            let hole = Hole { span, meaning: meaning.clone(), json, is_line, original };
            self.claim.push(&mut self.found, (number, hole))
        })
    }

    /// Checks that the selector with this `number` found nothing among the records.
    pub(super) fn check(
        &self,
        number: usize,
        selector: &Selector,
        records: &Range<usize>,
    ) -> Result<(), Unkept> {
        let mut own = self.found.iter().filter(|(finder, _)| *finder == number);
        if own.any(|(_, hole)| records.contains(&hole.span.start)) {
            return Err(misplaced(selector));
        }
        Ok(())
    }

    /// Takes over what the document around this one said, unless this one says more.
    pub(super) fn assume_total(&mut self, total: StatedTotal) {
        self.total = (0, total);
    }

    pub(super) fn total(&self) -> StatedTotal {
        self.total.1
    }

    /// The holes in the order of their places, and the claim on their memory.
    pub(super) fn finish(mut self) -> Result<(Vec<Hole>, Claim<'m>), Unkept> {
        // A word such as "unknown" in place of the count is simply part of this kind of page.
        self.found.retain(|(_, hole)| {
            hole.meaning != Meaning::Matched
                || StatedTotal::read(&hole.original) != StatedTotal::Word
        });
        // The first selector to find a value says what it means.
        self.found.sort_unstable_by_key(|(number, hole)| (hole.span.start, *number));
        self.found.dedup_by_key(|(_, hole)| hole.span());
        self.claim.add(self.found.len() * size_of::<Hole>())?;
        Ok((self.found.into_iter().map(|(_, hole)| hole).collect(), self.claim))
    }
}

impl StatedTotal {
    fn read(text: &str) -> Self {
        text.trim().parse().map_or(Self::Word, Self::Number)
    }
}

fn misplaced(selector: &Selector) -> Unkept {
    mismatch(selector, "it must find a plain value outside the records")
}

impl Hole {
    pub(super) fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    /// The memory of its texts.
    pub(super) fn memory(&self) -> usize {
        self.original.capacity() + self.json.as_ref().map_or(0, String::capacity)
    }

    /// Whether it links to another page without repeating the query's parameters.
    pub(super) fn is_foreign_link(&self, query: &Query) -> bool {
        let repeats = |(name, _): &(String, String)| {
            params(&self.original).any(|(key, _)| key.eq_ignore_ascii_case(name))
        };
        matches!(self.meaning, Meaning::Next | Meaning::Previous)
            && (query.params.is_empty() || !query.params.iter().all(repeats))
    }

    /// Checks that filling it for the origin's own page gives what the origin wrote.
    pub(super) fn check(&self, page: &Page<'_>) -> Result<(), Unkept> {
        let key = match self.meaning {
            Meaning::Now | Meaning::Uuid | Meaning::Arbitrary => return Ok(()),
            Meaning::Asked { .. } if page.query.overhang.is_some() => return Ok(()),
            Meaning::Matched => "matched",
            Meaning::Returned => "returned",
            Meaning::Echo(_) | Meaning::EchoedNumber { .. } => "echo",
            Meaning::Bounds { .. } => "bounds",
            Meaning::Asked { .. } => "asked",
            Meaning::Link => "links",
            Meaning::Next => "next",
            Meaning::Previous => "previous",
        };
        if self.value(page).as_deref().map(str::trim) == Some(self.original.trim()) {
            return Ok(());
        }
        Err(Unkept::Mismatch(format!("a value in its envelope is not what `{key}` would give")))
    }

    pub(super) fn write(&self, page: &Page<'_>) -> Option<String> {
        let value = self.value(page)?;
        if self.is_line {
            return Some(value);
        }
        let Some(old) = &self.json else { return Some(xml::escape(&value).replace('\'', "&#39;")) };
        // An id keeps the type that the request gave it.
        let echoed = if let Meaning::Echo(index) = self.meaning {
            page.query.echoes[index].as_ref()?.json.clone()
        } else {
            None
        };
        Some(echoed.unwrap_or_else(|| json::write_like(old, &value)))
    }

    fn value(&self, page: &Page<'_>) -> Option<String> {
        let offset = page.query.page.offset;
        Some(match &self.meaning {
            Meaning::Matched => page.matched?.to_string(),
            Meaning::Returned => page.records.len().to_string(),
            Meaning::Now => {
                later(self.original.trim(), page.age).unwrap_or_else(|| self.original.clone())
            }
            Meaning::Uuid => uuid_like(&self.original),
            Meaning::Arbitrary => self.original.clone(),
            &Meaning::Echo(index) => page.query.echoes[index].as_ref()?.text.clone(),
            &Meaning::EchoedNumber { echo, decimals } => {
                rewritten(&page.query.echoes[echo].as_ref()?.text, decimals)?
            }
            Meaning::Bounds { ends, decimals } => {
                with_numbers(&self.original, ends, |end| bound(page.records, end, *decimals))?
            }
            Meaning::Asked { .. } if page.query.overhang.is_some() => return None,
            Meaning::Asked { ends, decimals } => {
                with_numbers(&self.original, ends, |end| asked(page.query, end, *decimals))?
            }
            Meaning::Link => link(&self.original, page.query, offset),
            Meaning::Next => link(&self.original, page.query, offset + page.records.len()),
            Meaning::Previous => {
                link(&self.original, page.query, offset.saturating_sub(page.size.unwrap_or(offset)))
            }
        })
    }
}

/// A time moved on by whole seconds, in the same form and zone.
fn later(time: &str, by: Duration) -> Option<String> {
    let (whole, rest) = time.split_at(time.find('.').unwrap_or(time.len()));
    if let Ok(count) = whole.parse::<u64>() {
        let per_second = if whole.len() > 11 { 1000 } else { 1 };
        return Some(format!("{}{rest}", count.checked_add(by.as_secs() * per_second)?));
    }
    let (civil, rest) = time.split_at_checked(19)?;
    let moved = civil
        .parse::<jiff::civil::DateTime>()
        .ok()?
        .checked_add(Duration::from_secs(by.as_secs()))
        .ok()?;
    Some(format!("{}{}{}{rest}", moved.date(), civil.get(10..11)?, moved.time()))
}

/// Gives `None` where languages differ: in rounding, and in when they write an exponent.
fn rewritten(number: &str, decimals: Decimals) -> Option<String> {
    let number: f64 = number.trim().parse().ok()?;
    let shortest = number.to_string();
    let needed = shortest.split_once('.').map_or(0, |(_, digits)| digits.len());
    match decimals {
        Decimals::Exactly(count) if needed == count + 1 && shortest.ends_with('5') => None,
        Decimals::Exactly(count) => Some(format!("{number:.count$}")),
        Decimals::AtLeast(_) if number != 0.0 && !(1e-3..1e7).contains(&number.abs()) => None,
        Decimals::AtLeast(count) => Some(format!("{number:.*}", count.max(needed))),
    }
}

fn uuid_like(original: &str) -> String {
    let prefix =
        original.trim().rsplit_once(':').map_or(String::new(), |(prefix, _)| format!("{prefix}:"));
    prefix + &new_uuid()
}

/// A list of numbers like `original`, with what `write` gives for each of `ends`.
fn with_numbers(
    original: &str,
    ends: &[(usize, bool)],
    write: impl Fn((usize, bool)) -> Option<String>,
) -> Option<String> {
    let is_separator = |c: char| c == ',' || c.is_ascii_whitespace();
    let mut ends = ends.iter();
    let mut written = String::new();
    for token in original.split_inclusive(is_separator) {
        let number = token.trim_end_matches(is_separator);
        if !number.is_empty() {
            written += &write(*ends.next()?)?;
        }
        written += &token[number.len()..];
    }
    Some(written)
}

/// One end of the extent of `records`.
fn bound(
    records: Selection<'_>,
    (axis, is_high): (usize, bool),
    decimals: Option<usize>,
) -> Option<String> {
    let values = records.iter().map(|(records, record)| records.ends(record, axis));
    let end =
        if is_high { values.map(|ends| ends.1).max() } else { values.map(|ends| ends.0).min() };
    let Value::Number(end) = end? else { return None };
    Some(decimals.map_or_else(|| end.to_string(), |decimals| format!("{end:.decimals$}")))
}

/// One end of the range that `query` states.
fn asked(query: &Query, (axis, is_high): (usize, bool), decimals: Option<usize>) -> Option<String> {
    let range = &query.region.intervals()[axis];
    // A region takes in its start, and leaves out its end.
    let end = match (is_high, &range.start, &range.end, query.ends(axis)) {
        (false, &Value::Number(start), _, (End::Inclusive, _)) => start,
        (false, &Value::Number(start), _, _) => start.next_down(),
        (true, _, &Value::Number(end), (_, End::Inclusive)) => end.next_down(),
        (true, _, &Value::Number(end), _) => end,
        _ => return None,
    };
    let shortest = (end + 0.0).to_string();
    let Some(decimals) = decimals.filter(|_| shortest.contains('.')) else { return Some(shortest) };
    let rounded = rewritten(&shortest, Decimals::Exactly(decimals))?.parse::<f64>().ok()?;
    Some((rounded + 0.0).to_string())
}

fn params(url: &str) -> impl Iterator<Item = (&str, &str)> {
    url.split_once('?')
        .into_iter()
        .flat_map(|(_, query)| query.split('&'))
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// The link with this query's region, limit and `offset`, escaped in the origin's own manner.
fn link(original: &str, query: &Query, offset: usize) -> String {
    let Some((path, _)) = original.split_once('?') else { return original.to_owned() };
    let paging = query.operation.paging.as_ref();
    let limit_name = paging.and_then(|paging| paging.limit.param());
    let offset_name = paging.and_then(|paging| paging.offset.as_ref()?.param());
    let rewrite = |pair: &str| {
        let Some((name, old)) = pair.split_once('=') else { return pair.to_owned() };
        let is =
            |other: &str| other.eq_ignore_ascii_case(&percent_decode_str(name).decode_utf8_lossy());
        let new = match query.params.iter().find(|(other, _)| is(other)) {
            Some((_, value)) => escape_like(old, value),
            None if offset_name.is_some_and(is) => offset.to_string(),
            None => query
                .page
                .limit
                .filter(|_| limit_name.is_some_and(is))
                .map_or(old.to_owned(), |limit| limit.to_string()),
        };
        format!("{name}={new}")
    };
    format!(
        "{path}?{}",
        original[path.len() + 1..].split('&').map(rewrite).collect::<Vec<_>>().join("&")
    )
}

fn escape_like(old: &str, value: &str) -> String {
    let escape = |byte: u8| match char::from(byte) {
        ' ' if old.contains('+') => "+".to_owned(),
        c if c.is_ascii_alphanumeric()
            || "-._~".contains(c)
            || c.is_ascii() && !"%+&#".contains(c) && old.contains(c) =>
        {
            c.to_string()
        }
        _ => format!("%{byte:02X}"),
    };
    value.bytes().map(escape).collect()
}
