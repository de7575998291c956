//! What surrounds a reply's records, with holes where a value depends on the query.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use bytes::BytesMut;
use cellway_space::Value;
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;

use super::layout::Meaning;
use super::part::{Part, Reader, mismatch};
use super::{Envelope, Records, Unkept};
use crate::request::new_uuid;
use crate::{Query, Reply, json, xml};

const REUSED_SIZES: Range<usize> = 4096..1 << 17;

thread_local!(static LAST_BODY: Cell<BytesMut> = Cell::default());

/// One real reply, ready to take other records.
#[derive(Debug)]
pub(super) struct Frame {
    headers: HeaderMap,
    head: Vec<Piece>,
    tail: Vec<Piece>,
    /// What stands between two records.
    pub(super) separator: String,
    pub(super) envelope: Envelope,
    /// A digest of what records need in order to be read: namespace bindings, or a header line.
    pub(super) context: u64,
    /// It has a link that cannot be written for another query.
    pub(super) has_foreign_link: bool,
}

#[derive(Debug)]
enum Piece {
    Text(String),
    Hole(Hole),
}

#[derive(Debug)]
pub(super) struct Hole {
    pub(super) span: Range<usize>,
    meaning: Meaning,
    /// As it was written, if it is JSON.
    json: Option<String>,
    original: String,
}

/// What a reply says about its records.
pub(super) struct Page<'a> {
    pub(super) query: &'a Query,
    pub(super) records: &'a [(&'a Records, usize)],
    /// Unknown only while an origin's own reply is being checked.
    pub(super) matched: Option<usize>,
    /// How many records a full page has.
    pub(super) size: Option<usize>,
    /// How long ago the frame was written.
    pub(super) age: Duration,
}

/// The holes of a reply, in order, and the total that it states, if it has a place for one.
pub(super) fn find_holes<'a>(
    query: &Query,
    reader: &mut Reader<'a>,
    root: &Part<'a>,
    records: &Range<usize>,
) -> Result<(Vec<Hole>, Option<Option<usize>>), Unkept> {
    let (mut holes, mut total) = (Vec::<Hole>::new(), None);
    for (selector, meaning) in &query.operation.envelope.values {
        for part in reader.find(selector, root)? {
            let span = part.value_span(reader.text).filter(|span| !records.contains(&span.start));
            let span = span.ok_or_else(|| {
                mismatch(selector, "it must find a plain value outside the records")
            })?;
            let original = part.text().into_owned();
            if *meaning == Meaning::Matched {
                total = Some(original.trim().parse().ok());
            }
            // A word such as "unknown" in place of the count is simply part of this kind of page.
            let is_word = *meaning == Meaning::Matched && total == Some(None);
            if !is_word && holes.iter().all(|hole| hole.span != span) {
                let json = if let Part::Json(raw) = part { Some(raw.to_owned()) } else { None };
                holes.push(Hole { span, meaning: meaning.clone(), json, original });
            }
        }
    }
    holes.sort_by_key(|hole| hole.span.start);
    Ok((holes, total))
}

impl Frame {
    pub(super) fn new(
        query: &Query,
        headers: HeaderMap,
        text: &str,
        records: Range<usize>,
        holes: Vec<Hole>,
        envelope: Envelope,
    ) -> Self {
        let is_foreign = |hole: &Hole| {
            let repeats = |(name, _): &(String, String)| {
                params(&hole.original).any(|(key, _)| key.eq_ignore_ascii_case(name))
            };
            matches!(hole.meaning, Meaning::Next | Meaning::Previous)
                && (query.params.is_empty() || !query.params.iter().all(repeats))
        };
        let has_foreign_link = holes.iter().any(is_foreign);
        let (before, after) = holes.into_iter().partition(|hole| hole.span.start < records.start);
        let pieces = |span: Range<usize>, holes: Vec<Hole>| {
            let (mut pieces, mut done) = (Vec::new(), span.start);
            for hole in holes {
                pieces.push(Piece::Text(text[done..hole.span.start].to_owned()));
                done = hole.span.end;
                pieces.push(Piece::Hole(hole));
            }
            pieces.push(Piece::Text(text[done..span.end].to_owned()));
            pieces
        };
        let (head, tail) =
            (pieces(0..records.start, before), pieces(records.end..text.len(), after));
        Self {
            headers,
            head,
            tail,
            separator: String::new(),
            envelope,
            context: 0,
            has_foreign_link,
        }
    }

    pub(super) fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    pub(super) fn has_holes(&self) -> bool {
        self.head.len() + self.tail.len() > 2
    }

    pub(super) fn memory(&self) -> usize {
        let size = |piece: &Piece| match piece {
            Piece::Text(text) => 128 + text.len(),
            Piece::Hole(hole) => 128 + 2 * hole.original.len(),
        };
        self.head.iter().chain(&self.tail).map(size).sum::<usize>()
            + self.headers.values().map(|value| 128 + value.len()).sum::<usize>()
    }

    /// Checks that filling the holes for the origin's own page gives what the origin wrote.
    pub(super) fn check(&self, page: &Page<'_>) -> Result<(), Unkept> {
        for piece in self.head.iter().chain(&self.tail) {
            if let Piece::Hole(hole) = piece
                && !matches!(hole.meaning, Meaning::Now | Meaning::Uuid | Meaning::Arbitrary)
                && let written = hole.value(page)
                && written.as_deref().map(str::trim) != Some(hole.original.trim())
            {
                let meaning = format!("{:?}", hole.meaning).to_lowercase();
                return Err(Unkept::Mismatch(format!(
                    "a value in its envelope is not what `{meaning}` would give"
                )));
            }
        }
        Ok(())
    }

    /// The reply for `page`, whose records `write_records` puts in. `None` if a hole cannot be filled.
    pub(super) fn fill(
        &self,
        page: &Page<'_>,
        record_bytes: usize,
        write_records: impl FnOnce(&mut BytesMut),
    ) -> Option<Reply> {
        let size = |piece: &Piece| match piece {
            Piece::Text(text) => text.len(),
            Piece::Hole(hole) => 2 * hole.original.len(),
        };
        let mut body =
            buffer(record_bytes + self.head.iter().chain(&self.tail).map(size).sum::<usize>());
        let write = |pieces: &[Piece], body: &mut BytesMut| {
            for piece in pieces {
                match piece {
                    Piece::Text(text) => body.extend_from_slice(text.as_bytes()),
                    Piece::Hole(hole) => body.extend(hole.write(page)?.bytes()),
                }
            }
            Some(())
        };
        write(&self.head, &mut body)?;
        write_records(&mut body);
        write(&self.tail, &mut body)?;
        let filled = body.split().freeze();
        if REUSED_SIZES.contains(&filled.len()) {
            LAST_BODY.set(body);
        }
        Some(Reply { status: StatusCode::OK, headers: self.headers.clone(), body: filled })
    }
}

/// The last reply's memory, if that has been sent by now: it is still in the processor's cache.
fn buffer(size: usize) -> BytesMut {
    if !REUSED_SIZES.contains(&size) {
        return BytesMut::with_capacity(size);
    }
    let mut last = LAST_BODY.take();
    if last.try_reclaim(size) && last.capacity() <= 2 * size {
        last
    } else {
        BytesMut::with_capacity(size + size / 4)
    }
}

impl Hole {
    fn write(&self, page: &Page<'_>) -> Option<String> {
        let value = self.value(page)?;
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
            Meaning::Bounds { ends, decimals } => {
                bounds(&self.original, ends, *decimals, page.records)?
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

fn uuid_like(original: &str) -> String {
    let prefix =
        original.trim().rsplit_once(':').map_or(String::new(), |(prefix, _)| format!("{prefix}:"));
    prefix + &new_uuid()
}

fn bounds(
    original: &str,
    ends: &[(usize, bool)],
    decimals: Option<usize>,
    records: &[(&Records, usize)],
) -> Option<String> {
    let is_separator = |c: char| c == ',' || c.is_ascii_whitespace();
    let (mut ends, mut written) = (ends.iter(), String::new());
    for token in original.split_inclusive(is_separator) {
        let number = token.trim_end_matches(is_separator);
        if !number.is_empty() {
            let &(axis, is_high) = ends.next()?;
            let values = records.iter().map(|&(records, record)| records.ends(record, axis));
            let Value::Number(end) = (if is_high {
                values.map(|ends| ends.1).max()
            } else {
                values.map(|ends| ends.0).min()
            })?
            else {
                return None;
            };
            written +=
                &decimals.map_or_else(|| end.to_string(), |decimals| format!("{end:.decimals$}"));
        }
        written += &token[number.len()..];
    }
    Some(written)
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
    let (limit_name, offset_name) =
        (paging.and_then(|p| p.limit.param()), paging.and_then(|p| p.offset.as_ref()?.param()));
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
