//! Checks and compiles the `[[dimension]]` tables.

use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Axes, Dimension, Kind, Space, TimeFormat, Value};
use toml::Spanned;

use super::Mistake;
use super::compile::{duration, within};
use super::schema::{self, HighDate, Loose};
use crate::Times;

pub(super) struct Dimensions {
    pub(super) space: Space,
    /// For each dimension, how it is written if it is a time.
    pub(super) times: Arc<[Option<Times>]>,
    /// For each time dimension, how many nanoseconds late a record may arrive.
    pub(super) settling: Vec<(usize, i64)>,
    /// The least `edge_ttl` of those that settle, or zero.
    pub(super) edge_ttl: Duration,
    /// Those past whose limits the origin has nothing.
    pub(super) bounded: Axes,
    /// For each dimension, its `margin` or else 0.
    pub(super) margins: Vec<f64>,
}

impl Dimensions {
    pub(super) fn compile(tables: &[Spanned<schema::Dimension>]) -> Result<Self, Mistake> {
        let times = tables.iter().map(|it| times(it.get_ref())).collect::<Result<Arc<[_]>, _>>()?;
        let space = space(tables, &times)?;
        let bounded =
            (0..tables.len()).filter(|&it| tables[it].get_ref().beyond.is_some()).collect();
        let margin = |it: &Spanned<schema::Dimension>| within(&it.get_ref().margin, 0.0..=1e9);
        let margins =
            tables.iter().map(|it| Ok(margin(it)?.unwrap_or(0.0))).collect::<Result<_, _>>()?;
        let settling = settling(tables, &times)?;
        let edge_ttl = edge_ttl(tables, &settling)?;
        Ok(Self { space, settling, edge_ttl, times, bounded, margins })
    }
}

fn times(table: &schema::Dimension) -> Result<Option<Times>, Mistake> {
    let schema::Dimension { name, kind, format, record_format, zone, high_date, .. } = table;
    let is_time = matches!(kind, schema::Kind::Time);
    for (key, value) in [("format", format), ("record_format", record_format), ("zone", zone)] {
        if let Some(value) = value.as_ref().filter(|_| !is_time) {
            let why = format!("only times have a `{key}`; remove it or set type = \"time\"");
            return Err(Mistake::at(value, why));
        }
    }
    let mut times = Times::new(format.as_ref().map_or("rfc3339", |it| it.get_ref()))
        .map_err(|why| Mistake::at(format.as_ref().unwrap_or(name), why))?;
    if let Some(format) = record_format {
        times =
            times.with_record_format(format.get_ref()).map_err(|why| Mistake::at(format, why))?;
    }
    if let Some(zone) = zone {
        times = times.with_zone(zone.get_ref()).map_err(|why| Mistake::at(zone, why))?;
    }
    match high_date {
        Some(key) if times.format() != TimeFormat::Date => Err(Mistake::at(
            key,
            "only dates have a `high_date`; remove it or set format = \"date\"",
        )),
        Some(key) if *key.get_ref() == HighDate::Midnight => Ok(Some(times.ending_at_midnight())),
        _ => Ok(is_time.then_some(times)),
    }
}

fn space(
    dimensions: &[Spanned<schema::Dimension>],
    times: &[Option<Times>],
) -> Result<Space, Mistake> {
    let mut compiled: Vec<Dimension> = Vec::new();
    for (entry, times) in dimensions.iter().zip(times) {
        let schema::Dimension { name, kind, min, max, .. } = entry.get_ref();
        // It becomes part of an XPath variable and of `--region`.
        let is_word = name.get_ref().starts_with(|c: char| c.is_ascii_alphabetic())
            && name.get_ref().chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        if !is_word {
            return Err(Mistake::at(
                name,
                "a dimension's name is a letter, then letters, digits, `-` or `_`; rename it",
            ));
        }
        if compiled.iter().any(|other| other.name() == name.get_ref()) {
            return Err(Mistake::at(name, "another dimension has this name; rename one"));
        }
        let kind = kind.with(times.as_ref().map(Times::format).unwrap_or_default());
        let end = |value: &Option<Loose>, key: &str, text: &str| match value {
            Some(value) => limit(kind, value),
            None if kind == Kind::Text => Ok(Value::Text(text.into())),
            None => Err(Mistake::at(
                name,
                format!("this dimension has no `{key}`; add {}", kind.expected()),
            )),
        };
        let min = end(min, "min", "")?;
        let max = end(max, "max", "\u{10FFFF}")?;
        compiled.push(
            Dimension::new(name.get_ref(), kind, min, max)
                .map_err(|error| Mistake::at(name, error))?,
        );
    }
    let at = dimensions.last().map_or(0, |last| last.span().start);
    Space::new(compiled).map_err(|error| Mistake { at, message: error.to_string() })
}

/// A dimension's `min` or `max`. A time may be written in the service's format or as a date.
fn limit(kind: Kind, value: &Loose) -> Result<Value, Mistake> {
    let text = match value.get_ref() {
        toml::Value::String(text) => text.clone(),
        toml::Value::Datetime(time) => time.to_string(),
        other => other.to_string(),
    };
    let formats = [TimeFormat::Rfc3339, TimeFormat::Local, TimeFormat::Date];
    let mut others = formats.into_iter().filter(|_| matches!(kind, Kind::Time(_)));
    kind.parse(&text)
        .or_else(|| others.find_map(|format| Kind::Time(format).parse(&text)))
        .ok_or_else(|| {
            let years =
                if matches!(kind, Kind::Time(_)) { ", in the years 1678 to 2261" } else { "" };
            Mistake::at(
                value,
                format!(
                    "{text:?} does not fit the dimension's `type`; write {}{years}",
                    kind.expected()
                ),
            )
        })
}

fn settling(
    dimensions: &[Spanned<schema::Dimension>],
    times: &[Option<Times>],
) -> Result<Vec<(usize, i64)>, Mistake> {
    let mut windows = Vec::new();
    for (axis, dimension) in dimensions.iter().map(Spanned::get_ref).enumerate() {
        match (&dimension.settle, dimension.kind) {
            (Some(settle), schema::Kind::Time) if settle.get_ref().as_str() == Some("none") => {}
            (settle, schema::Kind::Time) => {
                let window = duration(settle, Duration::ZERO)?.unwrap_or(Duration::from_secs(60));
                let lag = times[axis].as_ref().map_or(0, Times::lag);
                windows.push((axis, window.as_nanos() as i64 + lag));
            }
            (Some(settle), _) => {
                return Err(Mistake::at(
                    settle,
                    "only times settle; remove it or set type = \"time\"",
                ));
            }
            (None, _) => {}
        }
    }
    Ok(windows)
}

fn edge_ttl(
    dimensions: &[Spanned<schema::Dimension>],
    settling: &[(usize, i64)],
) -> Result<Duration, Mistake> {
    let mut each = Vec::new();
    for (axis, dimension) in dimensions.iter().map(Spanned::get_ref).enumerate() {
        if settling.iter().any(|(settles, _)| *settles == axis) {
            each.push(duration(&dimension.edge_ttl, Duration::ZERO)?.unwrap_or_default());
        } else if let Some(ttl) = &dimension.edge_ttl {
            return Err(Mistake::at(ttl, "only times that `settle` have an edge; remove this"));
        }
    }
    Ok(each.into_iter().min().unwrap_or_default())
}
