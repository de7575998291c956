//! InfluxDB's results, whose rows and series depend on the range beyond the points in it.
//!
//! A series is there only if the range has a point of it, and then it has a row for every bucket,
//! even an empty one. The plain form has no rows for empty buckets, one result for all statements,
//! and `series` and `tags` even where there are none.

use std::collections::BTreeMap;
use std::fmt::Write;

use cellway_space::{Kind, TimeFormat, Value};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::reply::Unkept;
use crate::reply::memory::Claim;
use crate::request::Buckets;
use crate::times::read_any_unix;
use crate::{MAX_REPLY_BYTES, json};

/// The lists of rows and the two texts that are made take at most this many times the reply's size.
const OVERHEAD: usize = 8;
const NO_TAGS: &str = "{}";
const RFC_3339: Kind = Kind::Time(TimeFormat::Rfc3339);

/// Any other member is an error, a warning, or a sign that the reply is partial.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Results<'r> {
    #[serde(borrow)]
    results: Vec<Outcome<'r>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Outcome<'r> {
    #[serde(rename = "statement_id")]
    _statement: u32,
    #[serde(borrow, default)]
    series: Vec<Series<'r>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Series<'r> {
    #[serde(borrow)]
    name: &'r RawValue,
    tags: Option<&'r RawValue>,
    columns: &'r RawValue,
    values: Vec<&'r RawValue>,
}

pub(super) fn unpack(buckets: &Buckets, text: &str, claim: &Claim) -> Result<String, Unkept> {
    claim.add(OVERHEAD * text.len())?;
    let Results { results } = serde_json::from_str(text).map_err(|_| Unkept::Fault)?;
    if results.len() != 1 + usize::from(buckets.skipped.is_some()) {
        return Err(Unkept::Fault);
    }
    let unexpected =
        || Unkept::Mismatch("its rows are not those that its statement calls for".into());
    let is_skipped = |row: &RawValue| {
        buckets
            .skipped
            .as_ref()
            .is_some_and(|skipped| time_of(row).is_some_and(|it| skipped.contains(&it)))
    };
    let mut merged = BTreeMap::new();
    for mut series in results.into_iter().flat_map(|outcome| outcome.series) {
        series.values.retain(|row| !is_filler(buckets, row));
        if series.values.is_empty() {
            return Err(unexpected());
        }
        series.values.retain(|row| !is_skipped(row));
        let tags = json::members(series.tags()).into_iter();
        let key: Vec<_> = tags.map(|(_, value)| json::text(value)).collect();
        let rows = std::mem::take(&mut series.values);
        merged.entry(key).or_insert(series).values.extend(rows);
    }
    let with_rows = merged.values().filter(|series| !series.values.is_empty());
    let written: Vec<_> = with_rows.map(|it| it.write(Some(it.tags()), &it.rows())).collect();
    let plain = document(Some(&written), text);

    let is_exact = buckets.skipped.is_some()
        || pack_within(buckets, &plain, text.len()).as_deref() == Some(text);
    if is_exact { Ok(plain) } else { Err(unexpected()) }
}

pub(super) fn pack(buckets: &Buckets, plain: &str) -> Option<String> {
    pack_within(buckets, plain, MAX_REPLY_BYTES)
}

/// `None` if it would have more than about `most_bytes`.
fn pack_within(buckets: &Buckets, plain: &str, most_bytes: usize) -> Option<String> {
    let Results { results } = serde_json::from_str(plain).ok()?;
    let mut written = Vec::new();
    let mut bytes_left = most_bytes;
    for series in &results.first()?.series {
        let rows = if buckets.fillers.is_empty() {
            series.rows()
        } else {
            series.filled(buckets, bytes_left)?
        };
        bytes_left = bytes_left.saturating_sub(rows.len());
        written.push(series.write(Some(series.tags()).filter(|it| *it != NO_TAGS), &rows));
    }
    Some(document(Some(&written[..]).filter(|it| !it.is_empty()), plain))
}

/// It ends as `model` does.
fn document(series: Option<&[String]>, model: &str) -> String {
    let series = series.map_or(String::new(), |all| format!(r#","series":[{}]"#, all.join(",")));
    format!(r#"{{"results":[{{"statement_id":0{series}}}]}}{}"#, &model[model.trim_end().len()..])
}

impl<'r> Series<'r> {
    fn tags(&self) -> &'r str {
        self.tags.map_or(NO_TAGS, RawValue::get)
    }

    fn rows(&self) -> String {
        self.values.iter().map(|row| row.get()).collect::<Vec<_>>().join(",")
    }

    /// Its rows, with one for each empty bucket.
    fn filled(&self, buckets: &Buckets, most_bytes: usize) -> Option<String> {
        let model = self.values.first()?;
        let count = json::each_item(model.get()).next()?.parse::<i64>().ok();
        let unit = count.and_then(|count| time_of(model)?.checked_div(count));
        let fillers = buckets.fillers.join(",");
        let mut own = self.values.iter().map(|row| (time_of(row), row.get())).peekable();
        let mut rows = String::new();
        for time in buckets.hull().step_by(usize::try_from(buckets.width).ok()?) {
            match (own.next_if(|(own, _)| *own == Some(time)), unit) {
                (Some((_, row)), _) => write!(rows, "{row},"),
                (None, Some(unit)) => write!(rows, "[{},{fillers}],", time / unit),
                (None, None) => {
                    write!(rows, "[\"{}\",{fillers}],", RFC_3339.format(&Value::Time(time)))
                }
            }
            .ok()?;
            if rows.len() > most_bytes {
                return None;
            }
        }
        rows.pop();
        own.next().is_none().then_some(rows)
    }

    fn write(&self, tags: Option<&str>, rows: &str) -> String {
        let Self { name, columns, .. } = self;
        let tags = tags.map_or(String::new(), |tags| format!(r#""tags":{tags},"#));
        format!(r#"{{"name":{name},{tags}"columns":{columns},"values":[{rows}]}}"#)
    }
}

fn is_filler(buckets: &Buckets, row: &RawValue) -> bool {
    !buckets.fillers.is_empty()
        && json::each_item(row.get()).skip(1).eq(buckets.fillers.iter().copied())
}

fn time_of(row: &RawValue) -> Option<i64> {
    let text = json::text(json::each_item(row.get()).next()?);
    read_any_unix(&text).or_else(|| match RFC_3339.parse(&text)? {
        Value::Time(nanos) => Some(nanos),
        _ => None,
    })
}
