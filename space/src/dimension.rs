//! One dimension of a space: how its values are read, written, halved and rounded.

use std::sync::Arc;

use jiff::{Timestamp, civil, tz::Offset};
use serde::Deserialize;

use crate::{Interval, SpaceError, Value, text};

pub(crate) const SECOND: i64 = 1_000_000_000;
pub(crate) const DAY: i64 = 86_400 * SECOND;
/// Whole numbers up to here, and their neighbours, are exact in an `f64`.
const LARGEST_INTEGER: f64 = 9e15;
/// Leaves room to subtract and round numbers without overflow.
const LARGEST_NUMBER: f64 = 1e300;
const LONGEST_TEXT: usize = 1024;

/// A named axis with inclusive limits.
#[derive(Clone, Debug)]
pub struct Dimension {
    name: String,
    kind: Kind,
    min: Value,
    max: Value,
}

/// What a dimension's values are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    Integer,
    Time(TimeFormat),
    Text,
}

/// How a service writes times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TimeFormat {
    /// `2024-05-01T12:00:00Z`, with any offset.
    #[default]
    Rfc3339,
    /// `2024-05-01T12:00:00`, never with an offset.
    Local,
    /// `2024-05-01`.
    Date,
    /// Seconds since 1970.
    Unix,
    /// Milliseconds since 1970.
    UnixMs,
    /// Either of those two; written as seconds.
    UnixOrRfc3339,
}

/// Whether the value at the end of a range belongs to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum End {
    #[default]
    Inclusive,
    Exclusive,
}

impl Dimension {
    /// `min` and `max` must come from [`Kind::parse`] of the same kind.
    pub fn new(name: &str, kind: Kind, min: Value, max: Value) -> Result<Self, SpaceError> {
        if min >= max {
            return Err(SpaceError::Limits { dimension: name.to_owned() });
        }
        Ok(Self { name: name.to_owned(), kind, min, max })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn limits(&self) -> (&Value, &Value) {
        (&self.min, &self.max)
    }

    /// The whole dimension.
    pub fn extent(&self) -> Interval {
        self.interval((self.min.clone(), End::Inclusive), (self.max.clone(), End::Inclusive))
    }

    /// The values between two ends. It is empty if they are reversed.
    pub fn interval(&self, low: (Value, End), high: (Value, End)) -> Interval {
        Interval {
            start: if low.1 == End::Inclusive { low.0 } else { self.kind.next(&low.0) },
            end: if high.1 == End::Exclusive { high.0 } else { self.kind.next(&high.0) },
        }
    }

    /// The values that a request with such ends states for `interval`: the reverse of
    /// [`Self::interval`].
    pub fn stated(&self, interval: &Interval, (low, high): (End, End)) -> (Value, Value) {
        let Interval { start, end } = interval;
        (
            if low == End::Inclusive { start.clone() } else { self.kind.previous(start) },
            if high == End::Exclusive { end.clone() } else { self.kind.previous(end) },
        )
    }

    /// Round values just outside `interval`, within the dimension's limits.
    ///
    /// A request for a cell states these, so it covers the cell whether its ends are inclusive
    /// or not, and it has no more digits than an origin can read exactly.
    pub fn enclose(&self, interval: &Interval) -> (Value, Value) {
        let (low, high) = match (&interval.start, &interval.end) {
            (&Value::Number(start), &Value::Number(end)) => {
                let mut power = ((end - start) / 64.0).log10().floor().clamp(-12.0, 300.0) as i32;
                if self.kind == Kind::Integer {
                    power = power.max(0);
                }
                // Dividing by a power of ten gives the nearest float to a short decimal.
                let down = 10f64.powi(power.max(0));
                let up = 10f64.powi((-power).max(0));
                let low = ((start * up / down).ceil() - 1.0) * down / up;
                let high = ((end * up / down).floor() + 1.0) * down / up;
                (Value::Number(low.min(start)), Value::Number(high.max(end)))
            }
            (&Value::Time(start), &Value::Time(end)) => {
                let step = if self.kind == Kind::Time(TimeFormat::Date) { DAY } else { SECOND };
                let low = start.saturating_sub(1).div_euclid(step).saturating_mul(step);
                let high = (end.div_euclid(step) + 1).saturating_mul(step);
                (Value::Time(low), Value::Time(high))
            }
            (start, end) => (start.clone(), end.clone()),
        };
        (low.max(self.min.clone()), high.min(self.max.clone()))
    }

    /// Where to halve `interval`; its end, if it cannot be divided.
    pub(crate) fn middle(&self, interval: &Interval) -> Value {
        let middle = match (&interval.start, &interval.end) {
            // The top end is one step past the limit; halving the limit keeps borders round.
            (&Value::Number(start), end) if self.kind == Kind::Number => match end.min(&self.max) {
                &Value::Number(end) => Some(Value::Number(start.midpoint(end))),
                _ => None,
            },
            (&Value::Number(start), &Value::Number(end)) => {
                Some(Value::Number(start.midpoint(end).floor()))
            }
            (&Value::Time(start), &Value::Time(end)) => Some(Value::Time(start.midpoint(end))),
            (Value::Text(start), Value::Text(end)) => {
                text::middle(start, end).map(|text| Value::Text(text.into()))
            }
            _ => None,
        };
        middle
            .filter(|middle| interval.start < *middle && *middle < interval.end)
            .unwrap_or_else(|| interval.end.clone())
    }
}

impl Kind {
    /// Reads a value as a request or reply states it.
    pub fn parse(self, text: &str) -> Option<Value> {
        let trimmed = text.trim_matches([' ', '\t', '\r', '\n']);
        match self {
            // A long whole number is an id more often than a quantity, and rounding would confuse
            // two.
            Self::Number if !trimmed.contains(['.', 'e', 'E']) => number(trimmed, LARGEST_INTEGER),
            Self::Number => number(trimmed, LARGEST_NUMBER),
            Self::Integer => {
                trimmed.parse::<i64>().ok()?;
                number(trimmed, LARGEST_INTEGER)
            }
            Self::Time(format) => format.parse(trimmed).map(Value::Time),
            Self::Text => (text.len() <= LONGEST_TEXT).then(|| Value::Text(Arc::from(text))),
        }
    }

    /// Writes a value as the service expects it.
    pub fn format(self, value: &Value) -> String {
        match (value, self) {
            (Value::Number(number), _) => (number + 0.0).to_string(),
            (&Value::Time(nanos), Self::Time(format)) => format.format(nanos),
            (&Value::Time(nanos), _) => TimeFormat::Rfc3339.format(nanos),
            (Value::Text(text), _) => text.to_string(),
        }
    }

    /// What a valid value looks like, for error messages.
    pub fn expected(self) -> &'static str {
        match self {
            Self::Number => "a finite number such as 48.85 or 1e20",
            Self::Integer => "a whole number of up to 15 digits",
            Self::Time(TimeFormat::Rfc3339) => "a time such as 2024-05-01T12:00:00Z",
            Self::Time(TimeFormat::Local) => "a time such as 2024-05-01T12:00:00",
            Self::Time(TimeFormat::Date) => "a date such as 2024-05-01",
            Self::Time(TimeFormat::Unix) => "seconds since 1970",
            Self::Time(TimeFormat::UnixMs) => "milliseconds since 1970",
            Self::Time(TimeFormat::UnixOrRfc3339) => {
                "seconds since 1970, or a time such as 2024-05-01T12:00:00Z"
            }
            Self::Text => "text of at most 1024 bytes",
        }
    }

    fn next(self, value: &Value) -> Value {
        match value {
            Value::Number(number) if self == Self::Integer => Value::Number(number + 1.0),
            Value::Number(number) => Value::Number(number.next_up()),
            Value::Time(nanos) => Value::Time(nanos.saturating_add(1)),
            Value::Text(text) => Value::Text(format!("{text}\0").into()),
        }
    }

    fn previous(self, value: &Value) -> Value {
        match value {
            Value::Number(number) if self == Self::Integer => Value::Number(number - 1.0),
            Value::Number(number) => Value::Number(number.next_down()),
            Value::Time(nanos) => Value::Time(nanos.saturating_sub(1)),
            Value::Text(text) => Value::Text(text.strip_suffix('\0').unwrap_or(text).into()),
        }
    }

    /// The end of an interval as a person would state it.
    pub(crate) fn stated_end(self, end: &Value) -> (Value, End) {
        let before = self.previous(end);
        if self == Self::Integer {
            return (before, End::Inclusive);
        }
        if before != *end && self.digits(&before) <= self.digits(end) {
            (before, End::Inclusive)
        } else {
            (end.clone(), End::Exclusive)
        }
    }

    fn digits(self, value: &Value) -> usize {
        match value {
            Value::Time(_) => Self::Time(TimeFormat::Rfc3339).format(value).len(),
            _ => self.format(value).len(),
        }
    }
}

fn number(text: &str, largest: f64) -> Option<Value> {
    let number: f64 = text.parse().ok()?;
    (number.abs() <= largest).then_some(Value::Number(number + 0.0))
}

impl TimeFormat {
    fn parse(self, text: &str) -> Option<i64> {
        // jiff also reads other ISO 8601 forms, which origins may refuse or read differently.
        let shaped = |separator: Option<u8>| {
            text.as_bytes().get(4) == Some(&b'-')
                && text.as_bytes().get(10).copied() == separator
                && !text.contains(['[', 'z', ','])
                && (separator.is_none()
                    || text
                        .get(16..19)
                        .is_some_and(|seconds| seconds.starts_with(':') && seconds != ":60"))
        };
        let instant = match self {
            Self::UnixOrRfc3339 => {
                return Self::Unix.parse(text).or_else(|| Self::Rfc3339.parse(text));
            }
            Self::Unix => return decimal(text, 9),
            Self::UnixMs => return decimal(text, 6),
            Self::Rfc3339 if shaped(Some(b'T')) => text.parse::<Timestamp>().ok()?,
            Self::Local if shaped(Some(b'T')) && !text.get(10..)?.contains(['+', '-']) => {
                Offset::UTC.to_timestamp(text.parse().ok()?).ok()?
            }
            Self::Date if shaped(None) => {
                Offset::UTC.to_timestamp(text.parse::<civil::Date>().ok()?.into()).ok()?
            }
            _ => return None,
        };
        i64::try_from(instant.as_nanosecond()).ok().filter(|&nanos| nanos < i64::MAX)
    }

    fn format(self, nanos: i64) -> String {
        let instant = Timestamp::from_nanosecond(nanos.into()).unwrap_or_default();
        match self {
            Self::Rfc3339 => instant.to_string(),
            Self::Local => Offset::UTC.to_datetime(instant).to_string(),
            Self::Date => Offset::UTC.to_datetime(instant).date().to_string(),
            Self::Unix | Self::UnixOrRfc3339 => scaled(nanos, 9),
            Self::UnixMs => scaled(nanos, 6),
        }
    }
}

/// Reads a decimal times 10^`places`, exactly; a float would lose the last digits.
fn decimal(text: &str, places: usize) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    whole.parse::<i64>().ok()?;
    if fraction.len() > places {
        return None;
    }
    format!("{whole}{fraction:0<places$}").parse().ok().filter(|&nanos| nanos < i64::MAX)
}

fn scaled(nanos: i64, places: usize) -> String {
    let sign = if nanos < 0 { "-" } else { "" };
    let size = nanos.unsigned_abs();
    let unit = 10u64.pow(places as u32);
    let text = format!("{sign}{}.{:0places$}", size / unit, size % unit);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}
