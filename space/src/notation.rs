//! The ways of writing one value, which an origin may not read alike.
//!
//! `12:00:00+01:00` and `11:00:00Z` are one instant, but an origin that ignores offsets answers
//! them differently. So evidence about an origin names the notation that it was gathered in.

use std::ops::BitOr;

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::dimension::SECOND;
use crate::{Kind, TimeFormat, Value};

/// A set of features that a request's range ends use. The default has none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Notation(u8);

impl Notation {
    /// A number that is not whole, or a time between two seconds.
    pub const FRACTION: Self = Self(1);
    /// A number such as `1e-07`.
    pub const EXPONENT: Self = Self(2);
    /// A time in another zone than UTC.
    pub const OFFSET: Self = Self(4);
    /// A date and time, where seconds since 1970 would also do.
    pub const CALENDAR: Self = Self(8);

    pub fn has(self, feature: Self) -> bool {
        self.0 & feature.0 == feature.0
    }

    pub fn without(self, features: Self) -> Self {
        Self(self.0 & !features.0)
    }

    /// A number below 16 that no other notation has.
    pub fn index(self) -> u8 {
        self.0
    }

    fn only_if(self, is_used: bool) -> Self {
        if is_used { self } else { Self::default() }
    }
}

impl BitOr for Notation {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Kind {
    /// The notation of `text`, which was read as `value`.
    pub fn notation(self, text: &str, value: &Value) -> Notation {
        match *value {
            Value::Number(number) => {
                let has_exponent = text.bytes().any(|byte| byte == b'e' || byte == b'E');
                Notation::FRACTION.only_if(number != (number as i64) as f64)
                    | Notation::EXPONENT.only_if(has_exponent)
            }
            Value::Time(nanos) => {
                let zone = self.zone(text);
                let has_choice = self == Self::Time(TimeFormat::UnixOrRfc3339);
                Notation::FRACTION.only_if(nanos % SECOND != 0)
                    | Notation::OFFSET.only_if(zone.is_some_and(|(_, at)| at != Offset::UTC))
                    | Notation::CALENDAR.only_if(zone.is_some() && has_choice)
            }
            Value::Text(_) => Notation::default(),
        }
    }

    /// Writes `value` in the notation of `model`, another value of this kind.
    pub fn format_like(self, value: &Value, model: &str) -> String {
        match (value, self.zone(model)) {
            (Value::Number(number), _) if model.contains(['e', 'E']) => format!("{number:e}"),
            (&Value::Time(nanos), Some((suffix, offset))) => {
                let instant = Timestamp::from_nanosecond(nanos.into()).unwrap_or_default();
                let local = offset.to_datetime(instant);
                let fraction = model.trim().trim_end_matches(suffix).split_once('.');
                let digits = fraction.map_or(0, |(_, digits)| digits.len().min(9));
                let fits = nanos % 10_i64.pow(9 - digits as u32) == 0;
                if fits { format!("{local:.digits$}{suffix}") } else { format!("{local}{suffix}") }
            }
            _ => self.format(value),
        }
    }

    /// How an RFC 3339 time names its zone, and that zone's offset.
    fn zone(self, text: &str) -> Option<(&str, Offset)> {
        if !matches!(self, Self::Time(TimeFormat::Rfc3339 | TimeFormat::UnixOrRfc3339)) {
            return None;
        }
        let (_, time) = text.trim().split_once('T')?;
        let suffix = &time[time.find(['Z', '+', '-'])?..];
        let digits = suffix[1..].replace(':', "");
        let part = |at: usize| digits.get(at..at + 2).and_then(|it| it.parse::<i32>().ok());
        let seconds = 3600 * part(0).unwrap_or(0) + 60 * part(2).unwrap_or(0);
        let sign = if suffix.starts_with('-') { -1 } else { 1 };
        Some((suffix, Offset::from_seconds(sign * seconds).ok()?))
    }
}
