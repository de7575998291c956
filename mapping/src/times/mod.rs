//! The ways in which a service writes the times of one dimension, in requests and in records.
//!
//! A dimension's values are what its requests state. If those have an offset, the values are
//! instants. If not, they are readings of the origin's clock, counted as though it showed UTC.
//! Records are brought to the same scale, however they are written.
//!
//! The space itself reads only the standard forms, so a request's time in any other form is
//! translated on the way in, and back again in each request that a router writes.

mod written;

use std::sync::Arc;

use cellway_space::{Kind, TimeFormat, Value};
use jiff::Timestamp;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use self::written::{Iso, Written};

const SECOND: i64 = 1_000_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// A time dimension's `format`, `record_format`, `zone` and `high_date`.
#[derive(Clone, Debug)]
pub struct Times {
    asked: Format,
    records: Option<RecordFormat>,
    zone: Option<TimeZone>,
    /// A date in a request means only its midnight, and not all of its day.
    ends_at_midnight: bool,
}

#[derive(Clone, Debug)]
enum Format {
    Named(TimeFormat),
    /// As for `strftime`. It stands for the named format, to a precision of `grain` nanoseconds.
    Pattern {
        text: Arc<str>,
        named: TimeFormat,
        grain: i64,
    },
}

#[derive(Clone, Debug)]
enum RecordFormat {
    Like(Format),
    /// See [`read_any_unix`].
    AnyUnix,
}

/// A request's time that was not written in the standard form.
pub(crate) struct Translated {
    pub(crate) standard: String,
    /// The same for all times that are written in the same way.
    pub(crate) form: String,
    /// The least distance between two times in that form, in nanoseconds.
    pub(crate) grain: i64,
}

impl Times {
    /// `format` is the name of a format, or a pattern such as `%d.%m.%Y`.
    pub fn new(format: &str) -> Result<Self, String> {
        Ok(Self {
            asked: Format::parse(format)?,
            records: None,
            zone: None,
            ends_at_midnight: false,
        })
    }

    pub fn with_record_format(self, format: &str) -> Result<Self, String> {
        let records = match format {
            "any-unix" => RecordFormat::AnyUnix,
            _ => RecordFormat::Like(Format::parse(format)?),
        };
        Ok(Self { records: Some(records), ..self })
    }

    /// `zone` is a name such as `Europe/Paris`, or an offset.
    pub fn with_zone(self, zone: &str) -> Result<Self, String> {
        let found = written::offset(zone).map(TimeZone::fixed).or_else(|| TimeZone::get(zone).ok());
        let unknown =
            || format!("{zone:?} is no time zone; write one like \"Europe/Paris\" or \"+01:00\"");
        Ok(Self { zone: Some(found.ok_or_else(unknown)?), ..self })
    }

    pub fn ending_at_midnight(self) -> Self {
        Self { ends_at_midnight: true, ..self }
    }

    /// The standard form of its requests' times.
    pub fn format(&self) -> TimeFormat {
        match self.asked {
            Format::Named(named) | Format::Pattern { named, .. } => named,
        }
    }

    /// Whether its values are readings of the origin's clock, and not instants.
    pub fn are_local(&self) -> bool {
        matches!(self.format(), TimeFormat::Local | TimeFormat::Date)
    }

    /// The value of a time in a request.
    pub fn read_asked(&self, text: &str) -> Option<i64> {
        let translated = self.translate(text).ok()?;
        parse(self.format(), translated.as_ref().map_or(text, |it| &it.standard))
    }

    /// The position of a record with this time. Where dates mean whole days, it is its day.
    pub fn read_position(&self, text: &str) -> Option<i64> {
        let is_standard = self.records.is_none() && matches!(self.asked, Format::Named(_));
        if let Some(nanos) = is_standard.then(|| parse(self.format(), text)).flatten() {
            return Some(nanos);
        }
        let written = self.read_record(text)?;
        let nanos = match (self.are_local(), written.offset, &self.zone) {
            (true, Some(offset), Some(zone)) => {
                let clock = zone.to_datetime(offset.to_timestamp(written.clock).ok()?);
                Written { clock, ..written }.nanoseconds(Offset::UTC)
            }
            (true, ..) => written.nanoseconds(Offset::UTC),
            (false, Some(offset), _) => written.nanoseconds(offset),
            (false, None, _) => written.nanoseconds(self.offset_at(written)?),
        }?;
        if self.has_whole_days() { nanos.checked_sub(nanos.rem_euclid(DAY)) } else { Some(nanos) }
    }

    /// A value by which records with such times sort.
    pub fn read_rank(&self, text: &str) -> Option<i64> {
        let written = self.read_record(text)?;
        written.nanoseconds(written.offset.unwrap_or(Offset::UTC))
    }

    /// Whether a request's time in the standard form needs no further look.
    pub(crate) fn takes_standard_form(&self) -> bool {
        matches!(self.asked, Format::Named(_)) && (self.zone.is_none() || !self.are_local())
    }

    /// How long after UTC reaches a value records may still come for it, apart from `settle`.
    pub(crate) fn lag(&self) -> i64 {
        let zone = self.zone.as_ref().filter(|_| self.are_local());
        let now = Timestamp::now();
        let through_the_year = (0..4).filter_map(|quarter| {
            let then = now.checked_add(jiff::SignedDuration::from_hours(quarter * 91 * 24)).ok()?;
            Some(i64::from(zone?.to_offset(then).seconds()) * SECOND)
        });
        let day = if self.has_whole_days() { DAY } else { 0 };
        day - through_the_year.min().unwrap_or(0)
    }

    /// Gives `None` for a time that is in the standard form, or in none.
    pub(crate) fn translate(&self, text: &str) -> Result<Option<Translated>, String> {
        let text = text.trim();
        let translated = match &self.asked {
            Format::Named(named) if parse(*named, text).is_some() => None,
            Format::Named(named) => Iso::split(text).and_then(|iso| translate_iso(*named, &iso)),
            Format::Pattern { text: pattern, named, grain } => {
                let written = Written::by_pattern(pattern, text);
                // An origin may not take what the pattern only tolerates, such as a missing zero.
                let exact = written.filter(|it| it.write(pattern).as_deref() == Some(text));
                let standard = exact.and_then(|it| it.write(standard_pattern(*named)));
                let standard =
                    standard.ok_or_else(|| format!("{text:.64?} is not written as {pattern:?}"))?;
                Some(Translated { standard, form: String::new(), grain: *grain })
            }
        };
        if self.format() == TimeFormat::Local && self.zone.is_some() {
            let standard = translated.as_ref().map_or(text, |it| &it.standard);
            let written = Iso::split(standard).and_then(|iso| iso.read());
            if written.is_some_and(|written| self.offset_at(written).is_none()) {
                return Err(format!("the clocks change at {text:.64?}, so it is not one instant"));
            }
        }
        Ok(translated)
    }

    /// Writes a time that is in the `standard` form as the request's time `model` is written.
    pub(crate) fn translate_back(&self, standard: &str, model: &str) -> Option<String> {
        let new = Iso::split(standard)?;
        if let Format::Pattern { text: pattern, .. } = &self.asked {
            return new.read()?.write(pattern);
        }
        let old = Iso::split(model.trim())?;
        let time = if old.has_seconds() { new.time } else { new.time.get(..5).unwrap_or_default() };
        let keeps_zone =
            self.format() == TimeFormat::Date || new.read()?.offset == old.read()?.offset;
        Some([new.date, old.separator, time, if keeps_zone { old.zone } else { new.zone }].concat())
    }

    fn has_whole_days(&self) -> bool {
        self.format() == TimeFormat::Date && !self.ends_at_midnight
    }

    fn read_record(&self, text: &str) -> Option<Written> {
        let text = text.trim();
        let read = |format: &Format| match format {
            Format::Pattern { text: pattern, .. } => Written::by_pattern(pattern, text),
            Format::Named(TimeFormat::Rfc3339 | TimeFormat::Local | TimeFormat::Date) => None,
            Format::Named(unix) => parse(*unix, text).and_then(Written::at),
        };
        let own = match &self.records {
            Some(RecordFormat::AnyUnix) => read_any_unix(text).and_then(Written::at),
            Some(RecordFormat::Like(format)) => read(format),
            None => read(&self.asked),
        };
        own.or_else(|| Iso::split(text)?.read()).or_else(|| microsoft_json(text))
    }

    /// The zone's offset when its clocks show this time, unless they skip it or show it twice.
    fn offset_at(&self, written: Written) -> Option<Offset> {
        let Some(zone) = &self.zone else { return Some(Offset::UTC) };
        match zone.to_ambiguous_timestamp(written.clock).offset() {
            AmbiguousOffset::Unambiguous { offset } => Some(offset),
            _ => None,
        }
    }
}

impl Format {
    fn parse(text: &str) -> Result<Self, String> {
        if !text.contains('%') {
            let named = serde_json::from_value(text.into()).map_err(|_| {
                format!(
                    "{text:?} is no format; write \"rfc3339\", \"local\", \"date\", \"unix\", \
                     \"unix-ms\", \"unix-or-rfc3339\", or a pattern such as \"%d.%m.%Y %H:%M\""
                )
            });
            return named.map(Self::Named);
        }
        // What comes back from writing a time and reading it shows what the pattern keeps.
        let clock = jiff::civil::date(2013, 11, 24).at(17, 38, 49, 0);
        let written = Written { clock, offset: Some(Offset::constant(2)) }.write(text);
        let kept = written.and_then(|written| Written::by_pattern(text, &written));
        let grain_of = |kept: Written| {
            let lost = clock.duration_since(kept.clock).as_secs();
            [(0, SECOND), (49, MINUTE), (2329, HOUR), (63_529, DAY)]
                .into_iter()
                .find(|it| it.0 == lost)
        };
        let Some((kept, (_, grain))) = kept.zip(kept.and_then(grain_of)) else {
            return Err(format!(
                "the pattern {text:?} does not state a time; \
                 give a year, a month and a day, as in \"%d.%m.%Y %H:%M\""
            ));
        };
        let named = match kept.offset {
            _ if grain == DAY => TimeFormat::Date,
            Some(_) => TimeFormat::Rfc3339,
            None => TimeFormat::Local,
        };
        // Dates are whole days already, and the ends of their ranges are not rounded again.
        Ok(Self::Pattern { text: text.into(), named, grain: if grain == DAY { 1 } else { grain } })
    }
}

fn translate_iso(named: TimeFormat, iso: &Iso<'_>) -> Option<Translated> {
    let written = iso.read()?;
    let fits = match named {
        TimeFormat::Date => iso.time.is_empty(),
        TimeFormat::Local => !iso.time.is_empty() && written.offset.is_none(),
        TimeFormat::Rfc3339 => !iso.time.is_empty() && written.offset.is_some(),
        _ => false,
    };
    let standard = written.write(standard_pattern(named)).filter(|_| fits)?;
    // The offset of a date is no part of its value, so it has to separate held data.
    let zone = if named == TimeFormat::Date { iso.zone } else { "" };
    let form = format!("{}{}{zone}", iso.separator, if iso.has_seconds() { "s" } else { "m" });
    let grain = if iso.time.is_empty() || iso.has_seconds() { 1 } else { MINUTE };
    Some(Translated { standard, form, grain })
}

fn standard_pattern(named: TimeFormat) -> &'static str {
    match named {
        TimeFormat::Date => "%Y-%m-%d",
        TimeFormat::Local => "%Y-%m-%dT%H:%M:%S%.f",
        _ => "%Y-%m-%dT%H:%M:%S%.f%:z",
    }
}

/// Reads a count of seconds, milliseconds, microseconds or nanoseconds since 1970. Its size shows
/// which, for any time from 1974 on.
pub(crate) fn read_any_unix(text: &str) -> Option<i64> {
    const IN_1973: i64 = 100_000_000 * SECOND;
    let count = text.parse::<i64>().ok()?;
    let in_each_unit = [1, 1000, 1_000_000, SECOND].map(|unit| count.checked_mul(unit));
    in_each_unit.into_iter().flatten().find(|&nanos| nanos >= IN_1973)
}

/// Reads `/Date(1700000000000)/`, or the same with an offset after the milliseconds.
fn microsoft_json(text: &str) -> Option<Written> {
    let inside = text.strip_prefix("/Date(")?.strip_suffix(")/")?;
    let end = inside.rfind(['+', '-']).filter(|&at| at > 0).unwrap_or(inside.len());
    Written::at(parse(TimeFormat::UnixMs, &inside[..end])?)
}

fn parse(format: TimeFormat, text: &str) -> Option<i64> {
    match Kind::Time(format).parse(text)? {
        Value::Time(nanos) => Some(nanos),
        _ => None,
    }
}
