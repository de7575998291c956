//! A time as a message writes it: a reading of the clock, and perhaps an offset.

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::{self, BrokenDownTime};
use jiff::tz::{Offset, TimeZone};

#[derive(Clone, Copy)]
pub(super) struct Written {
    pub(super) clock: DateTime,
    pub(super) offset: Option<Offset>,
}

/// The parts of a time in one of the forms of ISO 8601 that have hyphens.
pub(super) struct Iso<'t> {
    pub(super) date: &'t str,
    /// `T`, a space, or nothing if there is no time of day.
    pub(super) separator: &'t str,
    pub(super) time: &'t str,
    /// `Z`, an offset, or nothing. It has any space that stands before it.
    pub(super) zone: &'t str,
}

impl<'t> Iso<'t> {
    pub(super) fn split(text: &'t str) -> Option<Self> {
        let (date, rest) =
            text.split_at_checked(10).filter(|_| text.as_bytes().get(4) == Some(&b'-'))?;
        let (separator, rest) = rest.split_at(usize::from(rest.starts_with(['T', ' '])));
        let is_in_time = |c: char| c.is_ascii_digit() || c == ':' || c == '.';
        let (time, zone) = rest.split_at(rest.find(|c| !is_in_time(c)).unwrap_or(rest.len()));
        let has_minutes = time.as_bytes().get(2) == Some(&b':');
        let is_leap_second = time.get(5..8) == Some(":60");
        let is_sound =
            if separator.is_empty() { time.is_empty() } else { has_minutes && !is_leap_second };
        is_sound.then_some(Self { date, separator, time, zone })
    }

    pub(super) fn has_seconds(&self) -> bool {
        self.time.len() > 5
    }

    pub(super) fn read(&self) -> Option<Written> {
        let time = if self.time.is_empty() { Time::midnight() } else { self.time.parse().ok()? };
        let offset = match self.zone.trim_start() {
            "" => None,
            zone => Some(offset(zone)?),
        };
        Some(Written { clock: self.date.parse::<Date>().ok()?.to_datetime(time), offset })
    }
}

impl Written {
    pub(super) fn by_pattern(pattern: &str, text: &str) -> Option<Self> {
        let parts = BrokenDownTime::parse(pattern, text).ok()?;
        Some(Self { clock: parts.to_datetime().ok()?, offset: parts.offset() })
    }

    pub(super) fn write(self, pattern: &str) -> Option<String> {
        let zone = TimeZone::fixed(self.offset.unwrap_or(Offset::UTC));
        strtime::format(pattern, &self.clock.to_zoned_datetime(zone).ok()?).ok()
    }

    /// Nanoseconds since 1970, if its clock is this far ahead of UTC.
    pub(super) fn nanoseconds(self, offset: Offset) -> Option<i64> {
        let nanos = offset.to_timestamp(self.clock).ok()?.as_nanosecond();
        i64::try_from(nanos).ok().filter(|&nanos| nanos < i64::MAX)
    }

    /// The time as a clock in UTC shows it.
    pub(super) fn at(nanos: i64) -> Option<Self> {
        let instant = jiff::Timestamp::from_nanosecond(nanos.into()).ok()?;
        Some(Self { clock: Offset::UTC.to_datetime(instant), offset: Some(Offset::UTC) })
    }
}

/// Reads `Z`, `UTC`, `+01`, `+0100` or `+01:00`.
pub(super) fn offset(zone: &str) -> Option<Offset> {
    if matches!(zone, "Z" | "UTC" | "GMT") {
        return Some(Offset::UTC);
    }
    let sign = if zone.starts_with('-') { -1 } else { 1 };
    let digits = zone.strip_prefix(['+', '-'])?.replacen(':', "", 1);
    if !matches!(digits.len(), 2 | 4) || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let number = |digits: &str| digits.parse::<i32>().unwrap_or(0);
    Offset::from_seconds(sign * (3600 * number(&digits[..2]) + 60 * number(&digits[2..]))).ok()
}
