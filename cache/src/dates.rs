//! Reads dates leniently, as RFC 9110, section 5.6.7 advises, but never guesses at a moment.

use std::time::SystemTime;

use http::{HeaderMap, HeaderName, header};
use jiff::SignedDuration;
use jiff::civil::DateTime;

const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// The date on a field's first line.
pub(crate) fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let text = headers.get(&name)?.to_str().ok()?;
    // No other name of a zone counts for expiry (4.2).
    let zones: &[_] = if name == header::EXPIRES { &["gmt"] } else { &["gmt", "utc", "ut", "z"] };
    httpdate::parse_http_date(text).ok().or_else(|| parse(&text.to_ascii_lowercase(), zones))
}

/// Forgives spacing, dashes, missing zeros, names in full, and a wrong or missing weekday. The zone
/// is one of `zones`, or an offset.
fn parse(text: &str, zones: &[&str]) -> Option<SystemTime> {
    let words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    // A dash divides a word such as `14-nov-23`, unless it is the sign of an offset.
    let words: Vec<_> = words
        .flat_map(|word| word.splitn(if word.starts_with('-') { 1 } else { 3 }, '-'))
        .collect();
    let has_weekday = position(WEEKDAYS, words.first()?).is_some();
    let (year, month, day, time, offset) = match words[usize::from(has_weekday)..] {
        [day, month, year, time, zone] if zones.contains(&zone) => (year, month, day, time, 0),
        [day, month, year, time, zone] => (year, month, day, time, offset_minutes(zone)?),
        // The format of C's `asctime`, which HTTP defines to be in GMT.
        [month, day, time, year] => (year, month, day, time, 0),
        _ => return None,
    };
    let year = match (year.len(), digits(year)?) {
        (2, year @ ..70) => 2000 + year,
        (2, year) => 1900 + year,
        (4, year) => year,
        _ => return None,
    };
    let small = |text: &str| i8::try_from(digits(text)?).ok();
    let time: Vec<_> = time.split(':').map(small).collect::<Option<_>>()?;
    let [hour, minute, second @ ..=60] = time[..] else { return None };
    let month = i8::try_from(position(MONTHS, month)? + 1).ok()?;
    // A leap second counts as the second before it.
    let local = DateTime::new(year, month, small(day)?, hour, minute, second.min(59), 0).ok()?;
    let since_epoch = local.duration_since(jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0))
        - SignedDuration::from_mins(offset.into());
    SystemTime::UNIX_EPOCH.checked_add(since_epoch.try_into().ok()?)
}

/// Which of `names` a word of three letters or more is the start of.
fn position(names: &str, word: &str) -> Option<usize> {
    names.split(' ').position(|name| word.len() >= 3 && name.starts_with(word))
}

/// Reads an offset such as `+0100` or `-05:00`.
fn offset_minutes(zone: &str) -> Option<i16> {
    let (sign, rest) = zone.split_at_checked(1)?;
    let (hours, minutes) = rest.split_once(':').or_else(|| rest.split_at_checked(2))?;
    let hours = digits(hours).filter(|&hours| hours < 24)?;
    let minutes = digits(minutes).filter(|&number| number < 60 && minutes.len() == 2)?;
    match sign {
        "+" => Some(60 * hours + minutes),
        "-" => Some(-(60 * hours + minutes)),
        _ => None,
    }
}

fn digits(text: &str) -> Option<i16> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()))
}
