//! The ways in which a text may be a number or a time.

use std::fmt::Write;
use std::ops::Range;
use std::sync::LazyLock;

use cellway_mapping::Times;
use cellway_space::{TimeFormat, Value};

use crate::drafting::quoted;

pub(super) const SECOND: i64 = 1_000_000_000;
pub(super) const DAY: i64 = 86_400 * SECOND;
const YEAR: i64 = 365 * DAY + DAY / 4;
/// A number is taken for a time only if it would be one in the years 1995 to 2100, and any other
/// text only in the years 1700 to 2250.
const LIKELY_UNIX: Range<i64> = 25 * YEAR..130 * YEAR;
const LIKELY: Range<i64> = -270 * YEAR..280 * YEAR;

const NAMED: [&str; 5] = ["rfc3339", "local", "date", "unix", "unix-ms"];
const DATES: [&str; 10] = [
    "%Y%m%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%-m/%-d/%Y",
    "%d-%b-%Y",
];
const CLOCKS: [&str; 5] = ["", " %H:%M:%S", " %H:%M", "T%H:%M:%S", " %-I:%M:%S %p"];
const COMPACT: [&str; 5] =
    ["%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%dT%H%M"];
/// One for each rule that many people live under. Fixed offsets are tried after these.
const ZONES: [&str; 18] = [
    "UTC",
    "Europe/London",
    "Europe/Paris",
    "Europe/Helsinki",
    "America/St_Johns",
    "America/Halifax",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Anchorage",
    "America/Santiago",
    "Asia/Kolkata",
    "Asia/Kathmandu",
    "Australia/Darwin",
    "Australia/Adelaide",
    "Australia/Sydney",
    "Pacific/Auckland",
];

/// Each format that is tried, the commonest first.
static FORMATS: LazyLock<Vec<(String, Times)>> = LazyLock::new(|| {
    let patterns = DATES.iter().flat_map(|date| CLOCKS.map(|clock| format!("{date}{clock}")));
    let all = NAMED.into_iter().chain(COMPACT).map(str::to_owned).chain(patterns);
    all.filter_map(|format| Some((format.clone(), Times::new(&format).ok()?))).collect()
});

/// What a dimension's values are.
#[derive(Clone, Debug)]
pub(super) enum Scale {
    Number,
    Integer,
    Time(Box<TimeScale>),
}

#[derive(Clone, Debug)]
pub(super) struct TimeScale {
    format: &'static str,
    record_format: Option<&'static str>,
    zone: Option<String>,
    /// It reads dates as their midnights, so that a record keeps its time of day.
    times: Times,
}

impl Scale {
    /// The scales on which all these texts of requests and of records can be read.
    pub(super) fn candidates(asked: &[&str], records: &[&str]) -> Vec<Self> {
        let mut scales = Vec::new();
        for (format, times) in FORMATS
            .iter()
            .filter(|(format, it)| asked.iter().all(|text| is_likely(format, it.read_asked(text))))
        {
            let time = |record_format, times: Times| {
                Self::Time(Box::new(TimeScale {
                    format,
                    record_format,
                    zone: None,
                    times: times.ending_at_midnight(),
                }))
            };
            if records.iter().all(|text| is_likely(format, times.read_rank(text))) {
                scales.push(time(None, times.clone()));
                continue;
            }
            let in_own_format = |format: &'static str| {
                Some(time(Some(format), times.clone().with_record_format(format).ok()?))
            };
            scales.extend(record_formats(records).filter_map(in_own_format));
        }
        let all = || asked.iter().chain(records);
        if all()
            .all(|text| text.parse::<i64>().is_ok_and(|it| it.unsigned_abs() < 9 * 10u64.pow(15)))
        {
            scales.push(Self::Integer);
        } else if asked.iter().all(|text| !text.contains(','))
            && all().all(|text| number(text).is_some())
        {
            scales.push(Self::Number);
        }
        scales
    }

    /// The same scale in each zone that is tried, if it is of times.
    pub(super) fn in_zones(&self) -> Vec<Self> {
        let Self::Time(scale) = self else { return Vec::new() };
        let fixed = (-11..=13).map(|hours| format!("{hours:+03}:00"));
        let in_zone = |zone: String| {
            let times = scale.times.clone().with_zone(&zone).ok()?;
            Some(Self::Time(Box::new(TimeScale { zone: Some(zone), times, ..(**scale).clone() })))
        };
        ZONES.into_iter().map(str::to_owned).chain(fixed).filter_map(in_zone).collect()
    }

    pub(super) fn asked(&self, text: &str) -> Option<Value> {
        match self {
            Self::Time(scale) => scale.times.read_asked(text).map(Value::Time),
            _ => number(text).map(Value::Number),
        }
    }

    pub(super) fn position(&self, text: &str) -> Option<Value> {
        match self {
            Self::Time(scale) => scale.times.read_position(text).map(Value::Time),
            _ => number(text).map(Value::Number),
        }
    }

    pub(super) fn is_of_dates(&self) -> bool {
        matches!(self, Self::Time(scale) if scale.times.format() == TimeFormat::Date)
    }

    /// The keys of a dimension on this scale, for `values` and far beyond. `name` is only a hint.
    pub(super) fn keys(&self, name: &str, values: &[Value]) -> String {
        let magnitude = values.iter().map(|it| as_float(it).abs()).fold(1.0, f64::max);
        let limit = 10f64.powi(magnitude.log10().ceil() as i32 + 1);
        match self {
            Self::Number if name == "lat" && magnitude <= 90.0 => {
                "min = -90\nmax = 90\n".to_owned()
            }
            Self::Number if name == "lon" && magnitude <= 180.0 => {
                "min = -180\nmax = 180\n".to_owned()
            }
            Self::Number => format!("min = {:e}\nmax = {limit:e}\n", -limit),
            Self::Integer => {
                let max = limit.min(9e15);
                let min = if values.iter().any(|it| as_float(it) < 0.0) { -max } else { 0.0 };
                format!("type = \"integer\"\nmin = {min}\nmax = {max}\n")
            }
            Self::Time(scale) => scale.keys(values),
        }
    }
}

impl TimeScale {
    fn keys(&self, values: &[Value]) -> String {
        let mut keys = "type = \"time\"\n".to_owned();
        let format = Some(self.format).filter(|it| *it != "rfc3339");
        for (key, value) in [("format", format), ("record_format", self.record_format)] {
            value.inspect(|value| _ = writeln!(keys, "{key} = {}", quoted(value)));
        }
        match &self.zone {
            Some(zone) => {
                _ = writeln!(
                    keys,
                    "zone = \"{zone}\"  # it fits the recorded calls; name the origin's own if that is another"
                )
            }
            None if self.times.are_local() => {
                keys += "settle = \"13h\"  # enough for any zone; with `zone`, a minute will do\n"
            }
            None => {}
        }
        let first = if values.iter().any(|it| *it < Value::Time(0)) { 1700 } else { 1970 };
        let last = if values.iter().any(|it| *it > Value::Time(129 * YEAR)) { 2250 } else { 2100 };
        keys + &format!("min = {first}-01-01\nmax = {last}-01-01\n")
    }
}

/// The formats in which all these texts of records are times, with what reads each.
pub(super) fn time_readers(texts: &[&str]) -> impl Iterator<Item = &'static (String, Times)> {
    FORMATS
        .iter()
        .filter(|(format, times)| texts.iter().all(|text| is_likely(format, times.read_rank(text))))
}

fn record_formats(texts: &[&str]) -> impl Iterator<Item = &'static str> {
    time_readers(texts).map(|(format, _)| &format[..])
}

fn is_likely(format: &str, time: Option<i64>) -> bool {
    time.is_some_and(|time| {
        if format.starts_with("unix") { LIKELY_UNIX } else { LIKELY }.contains(&time)
    })
}

/// It may have a decimal comma.
pub(super) fn number(text: &str) -> Option<f64> {
    text.trim().replacen(',', ".", 1).parse().ok().filter(|it: &f64| it.abs() < 1e200)
}

pub(super) fn decimals(text: &str) -> usize {
    text.split_once(['.', ','])
        .map_or(0, |(_, digits)| digits.bytes().take_while(u8::is_ascii_digit).count())
}

/// Whether it is a number or a time.
pub(super) fn looks_like_value(text: &str) -> bool {
    let may_be_time =
        text.len() >= 8 && text.len() <= 40 && text.bytes().any(|byte| byte.is_ascii_digit());
    number(text).is_some() || may_be_time && time_readers(&[text]).next().is_some()
}

pub(super) fn as_float(value: &Value) -> f64 {
    match *value {
        Value::Number(number) => number,
        Value::Time(nanos) => nanos as f64,
        Value::Text(_) => 0.0,
    }
}
