//! A service's dimensions, and regions as people write and read them.

use std::mem::discriminant;

use serde::{Deserialize, Serialize};

use crate::dimension::DAY;
use crate::{Axes, Dimension, End, Interval, Kind, Region, TimeFormat, Value};

/// The dimensions of one service.
#[derive(Clone, Debug)]
pub struct Space {
    dimensions: Vec<Dimension>,
    whole: Region,
}

/// One dimension of a region, with its values written as the service writes them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Bounds {
    pub dimension: String,
    /// Inclusive.
    pub low: String,
    pub high: String,
    pub high_inclusive: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum SpaceError {
    #[error("dimension `{dimension}` has a `min` that is not below its `max`; correct one of them")]
    Limits { dimension: String },
    #[error("a service may have at most {} dimensions; remove some", Space::MOST_DIMENSIONS)]
    TooManyDimensions,
    #[error("{part:?} is not a range; write NAME=LOW..HIGH or NAME=VALUE, as in lat=1..2,lon=3..4")]
    Syntax { part: String },
    #[error("there is no dimension {name:?}; use one of: {known}")]
    UnknownDimension { name: String, known: String },
    #[error("dimension `{dimension}` is given twice; give it once")]
    Repeated { dimension: String },
    #[error("{text:?} is not a value of `{dimension}`; write {expected}")]
    Value { dimension: String, text: String, expected: &'static str },
    #[error(
        "the range of `{dimension}` is reversed or outside its limits; write LOW..HIGH, \
         low end first"
    )]
    Empty { dimension: String },
}

impl Space {
    pub const MOST_DIMENSIONS: usize = 16;

    pub fn new(dimensions: Vec<Dimension>) -> Result<Self, SpaceError> {
        if dimensions.len() > Self::MOST_DIMENSIONS {
            return Err(SpaceError::TooManyDimensions);
        }
        let whole = Region::new(dimensions.iter().map(Dimension::extent).collect());
        Ok(Self { dimensions, whole })
    }

    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    pub fn whole(&self) -> &Region {
        &self.whole
    }

    /// Whether `region`, which came from elsewhere, is a box in a space of this shape.
    pub fn admits(&self, region: &Region) -> bool {
        let fits = |(given, own): (&Interval, &Interval)| {
            [&given.start, &given.end]
                .iter()
                .all(|end| discriminant(*end) == discriminant(&own.start))
        };
        region.intervals().len() == self.dimensions.len()
            && region.intervals().iter().zip(self.whole.intervals()).all(fits)
    }

    /// The region that holds one position and nothing else.
    pub fn point(&self, position: &[Value]) -> Region {
        let point = |(dimension, value): (&Dimension, &Value)| {
            dimension.interval((value.clone(), End::Inclusive), (value.clone(), End::Inclusive))
        };
        Region::new(self.dimensions.iter().zip(position).map(point).collect())
    }

    /// The position of the dimension called `name`.
    pub fn index_of(&self, name: &str) -> Result<usize, SpaceError> {
        self.dimensions.iter().position(|d| d.name() == name).ok_or_else(|| {
            let names: Vec<_> = self.dimensions.iter().map(Dimension::name).collect();
            let known = if names.is_empty() {
                "(the service declares no [[dimension]])".to_owned()
            } else {
                names.join(", ")
            };
            SpaceError::UnknownDimension { name: name.to_owned(), known }
        })
    }

    /// Reads one value of the dimension at `index`.
    pub fn value(&self, index: usize, text: &str) -> Result<Value, SpaceError> {
        let dimension = &self.dimensions[index];
        dimension.kind().parse(text).ok_or_else(|| SpaceError::Value {
            dimension: dimension.name().to_owned(),
            text: text.chars().take(64).collect(),
            expected: dimension.kind().expected(),
        })
    }

    /// Reads what [`Self::describe`] writes. An end or dimension left out has no limit.
    pub fn parse_region(&self, text: &str) -> Result<Region, SpaceError> {
        let mut region = self.whole.clone();
        let mut seen = Vec::new();
        let mut rest = Some(text);
        while let Some(text) = rest {
            let (part, after) = split_unquoted(text, ",");
            rest = after;
            let (name, range) =
                part.split_once('=').ok_or_else(|| SpaceError::Syntax { part: part.to_owned() })?;
            let index = self.index_of(name.trim())?;
            let dimension = self.dimensions[index].name().to_owned();
            if seen.contains(&index) {
                return Err(SpaceError::Repeated { dimension });
            }
            seen.push(index);
            region.set(index, self.parse_range(index, range)?);
            if !region.overlaps(&self.whole) {
                return Err(SpaceError::Empty { dimension });
            }
        }
        Ok(region)
    }

    fn parse_range(&self, index: usize, range: &str) -> Result<Interval, SpaceError> {
        let dimension = &self.dimensions[index];
        let value = |text: &str| match text.trim() {
            quoted if quoted.starts_with('"') => {
                let plain = serde_json::from_str::<String>(quoted);
                self.value(
                    index,
                    &plain.map_err(|_| SpaceError::Syntax { part: range.to_owned() })?,
                )
            }
            plain => self.value(index, plain),
        };
        let (low, Some(high)) = split_unquoted(range, "..") else {
            let point = (value(range)?, End::Inclusive);
            return Ok(dimension.interval(point.clone(), point));
        };
        let (high, end) =
            high.strip_prefix('<').map_or((high, End::Inclusive), |high| (high, End::Exclusive));
        let or_limit = |text: &str, limit: &Value| {
            if text.trim().is_empty() { Ok(limit.clone()) } else { value(text) }
        };
        let (min, max) = dimension.limits();
        Ok(dimension.interval((or_limit(low, min)?, End::Inclusive), (or_limit(high, max)?, end)))
    }

    /// The two ends on each dimension in turn, as shares of it from 0 to 1. Order is kept, but
    /// close values may merge.
    pub fn shares(&self, region: &Region) -> Vec<f64> {
        let ends =
            self.whole.intervals().iter().zip(region.intervals()).flat_map(|(whole, own)| {
                let least = whole.start.position();
                let greatest = whole.end.position();
                [&own.start, &own.end].map(|end| (end.position() - least) / (greatest - least))
            });
        ends.map(|share| if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) }).collect()
    }

    /// Roughly the region that has these [shares](Self::shares), and all of any text dimension.
    pub fn at_shares(&self, shares: &[f64]) -> Region {
        let mut region = self.whole.clone();
        for (axis, (whole, ends)) in
            self.whole.intervals().iter().zip(shares.as_chunks::<2>().0).enumerate()
        {
            let least = whole.start.position();
            let greatest = whole.end.position();
            let [start, end] = ends.map(|share| least + share * (greatest - least));
            // Rounded outwards, to about a hundredth of its width.
            let digits = (2.0 - (end - start).log10().floor()).clamp(-300.0, 300.0) as i32;
            let scale = 10f64.powi(digits.max(0));
            let unit = 10f64.powi(-digits.min(0));
            let round = |value: f64, to_whole: fn(f64) -> f64| {
                Some(to_whole(value * scale / unit) * unit / scale)
                    .filter(|it| it.is_finite())
                    .unwrap_or(value)
            };
            let start = round(start, f64::floor);
            let end = round(end, f64::ceil);
            match self.dimensions[axis].kind() {
                Kind::Number => region
                    .set(axis, Interval { start: Value::Number(start), end: Value::Number(end) }),
                Kind::Integer => region.set(
                    axis,
                    Interval {
                        start: Value::Number(start.floor()),
                        end: Value::Number(end.ceil()),
                    },
                ),
                Kind::Time(TimeFormat::Date) => {
                    let day = |time: f64, to_whole: fn(f64) -> f64| {
                        Value::Time((to_whole(time / DAY as f64) as i64).saturating_mul(DAY))
                    };
                    region.set(
                        axis,
                        Interval { start: day(start, f64::floor), end: day(end, f64::ceil) },
                    )
                }
                Kind::Time(_) => region.set(
                    axis,
                    Interval { start: Value::Time(start as i64), end: Value::Time(end as i64) },
                ),
                Kind::Text => {}
            }
        }
        region.intersection(&self.whole)
    }

    pub fn bounds(&self, region: &Region) -> Vec<Bounds> {
        let bounds = |(dimension, interval): (&Dimension, &Interval)| {
            let kind = dimension.kind();
            let (high, end) = kind.stated_end(&interval.end);
            Bounds {
                dimension: dimension.name().to_owned(),
                low: kind.format(&interval.start),
                high: kind.format(&high),
                high_inclusive: end == End::Inclusive,
            }
        };
        self.dimensions.iter().zip(region.intervals()).map(bounds).collect()
    }

    /// A region in one line: `lat=1..2,lon=3..<4`, where `<` marks an exclusive end.
    /// Text is quoted as in JSON, and left out where it has no limit.
    pub fn describe(&self, region: &Region) -> String {
        self.describe_along(region, (0..self.dimensions.len()).collect())
    }

    /// Like [`Self::describe`], for some of the dimensions only.
    pub fn describe_along(&self, region: &Region, axes: Axes) -> String {
        let describe = |(dimension, bounds): (&Dimension, Bounds)| {
            let show = |text: &str| match dimension.kind() {
                Kind::Text
                    if text == char::MAX.to_string()
                        || text.is_empty() && bounds.low != bounds.high =>
                {
                    String::new()
                }
                Kind::Text => serde_json::Value::from(text).to_string(),
                _ => text.to_owned(),
            };
            let name = &bounds.dimension;
            let low = show(&bounds.low);
            let high = show(&bounds.high);
            match bounds.high_inclusive {
                true if bounds.low == bounds.high => format!("{name}={low}"),
                true => format!("{name}={low}..{high}"),
                false => format!("{name}={low}..<{high}"),
            }
        };
        let all = self.dimensions.iter().zip(self.bounds(region)).enumerate();
        let parts: Vec<_> =
            all.filter(|(axis, _)| axes.has(*axis)).map(|(_, it)| describe(it)).collect();
        if parts.is_empty() { "everything".to_owned() } else { parts.join(",") }
    }
}

/// Splits at the first `separator` that is not between double quotes.
fn split_unquoted<'a>(text: &'a str, separator: &str) -> (&'a str, Option<&'a str>) {
    let mut quoted = false;
    let mut escaped = false;
    for (at, c) in text.char_indices() {
        if !quoted && let Some(rest) = text[at..].strip_prefix(separator) {
            return (&text[..at], Some(rest));
        }
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
    }
    (text, None)
}
