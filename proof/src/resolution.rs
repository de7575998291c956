//! Finds the values on, just inside and just outside a record's position, that a client could
//! write.

use cellway_mapping::{Query, Service};
use cellway_replica::Snapshot;
use cellway_space::{End, Kind, Notation, TimeFormat, Value};

const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1000 * MILLISECOND;
const DAY: i64 = 86_400 * SECOND;
/// So many records are enough to show how precisely an origin writes positions.
const SAMPLED_RECORDS: usize = 256;

/// How finely probes can state the ends of one range of a variant's requests.
pub(crate) struct Resolution {
    grain: Grain,
    ends: (End, End),
    margin: f64,
}

/// The least distance between two values that a probe states.
#[derive(Clone, Copy, PartialEq)]
enum Grain {
    Whole,
    Decimals(usize),
    Nanoseconds(i64),
    /// A start must stay on the steps. An end may fall between two, on a multiple of `end`.
    Steps {
        step: i64,
        end: i64,
    },
    Character,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Low,
    High,
}

impl Resolution {
    /// Probes are as fine as the client's request in `query`, or as the records of `reply`.
    pub(crate) fn new(service: &Service, query: &Query, reply: &Snapshot, axis: usize) -> Self {
        let has_fractions = query.notation.has(Notation::FRACTION);
        let time_grain = query.time_grain().max(if has_fractions { MILLISECOND } else { SECOND });
        let grain = match (service.space.dimensions()[axis].kind(), query.step_on(axis)) {
            (_, Some(step)) => Grain::Steps { step, end: time_grain.min(step) },
            (Kind::Integer, _) => Grain::Whole,
            (Kind::Number, _) => match Precision::of([reply], axis) {
                Precision { decimals: 0, .. } if !has_fractions => Grain::Whole,
                Precision { decimals, largest } => {
                    // A float has about fifteen digits in all.
                    let spare_digits = 13 - largest.max(1.0).log10().ceil() as i32;
                    Grain::Decimals((decimals + 2).max(6).min(spare_digits.max(0) as usize))
                }
            },
            (Kind::Time(TimeFormat::Date), _) => Grain::Nanoseconds(DAY),
            (Kind::Time(_), _) => Grain::Nanoseconds(time_grain),
            (Kind::Text, _) => Grain::Character,
        };
        Self { grain, ends: query.ends(axis), margin: reply.query().margin(axis) }
    }

    /// Whether a probe can state this very value.
    pub(crate) fn can_state(&self, value: &Value) -> bool {
        match (self.grain, value) {
            (Grain::Nanoseconds(grain), Value::Time(nanos)) => nanos % grain == 0,
            _ => true,
        }
    }

    /// The end on `side` that only just takes in a record at `value`.
    pub(crate) fn including(&self, value: &Value, side: Side) -> Value {
        self.moved(value, side, side == Side::High, self.end(side) == End::Exclusive)
    }

    /// The end on `side` that only just leaves out a record at `value`.
    pub(crate) fn excluding(&self, value: &Value, side: Side) -> Value {
        self.moved(value, side, side == Side::Low, self.end(side) == End::Inclusive)
    }

    /// An end on `side` that takes in a record at `value`, with a little to spare.
    pub(crate) fn clearing(&self, value: &Value, side: Side) -> Value {
        match self.grain {
            Grain::Steps { .. } => value.clone(),
            _ => self.moved(value, side, side == Side::High, true),
        }
    }

    fn end(&self, side: Side) -> End {
        if side == Side::Low { self.ends.0 } else { self.ends.1 }
    }

    /// `value`, moved by the margin, and by one grain more if it must be `past` that.
    fn moved(&self, value: &Value, side: Side, is_up: bool, is_past: bool) -> Value {
        let sign = if is_up { 1.0 } else { -1.0 };
        let on_grain = |nanos: i64, grain: i64| {
            let distance = self.margin as i64 + i64::from(is_past);
            let reached = if is_up {
                nanos.saturating_add(distance + grain - 1)
            } else {
                nanos.saturating_sub(distance)
            };
            Value::Time(reached - reached.rem_euclid(grain))
        };
        match (self.grain, value) {
            _ if self.margin == 0.0 && !is_past && self.can_state(value) => value.clone(),
            (Grain::Whole, Value::Number(number)) => {
                let distance = if is_past { self.margin.floor() + 1.0 } else { self.margin.ceil() };
                Value::Number(number + sign * distance)
            }
            (Grain::Decimals(decimals), Value::Number(number)) => {
                let reached = number + sign * (self.margin + 0.1_f64.powi(decimals as i32));
                Value::Number(format!("{reached:.decimals$}").parse().unwrap_or(reached))
            }
            (Grain::Nanoseconds(grain), &Value::Time(nanos)) => on_grain(nanos, grain),
            (Grain::Steps { step, .. }, &Value::Time(nanos)) if side == Side::Low => {
                Value::Time(nanos.saturating_add(sign as i64 * step))
            }
            (Grain::Steps { end, .. }, &Value::Time(nanos)) => on_grain(nanos, end),
            (_, Value::Text(text)) if is_up => Value::Text(format!("{text}0").into()),
            (_, Value::Text(text)) => {
                Value::Text(text[..text.floor_char_boundary(text.len().saturating_sub(1))].into())
            }
            _ => value.clone(),
        }
    }
}

/// How an origin writes the numbers on one axis.
struct Precision {
    decimals: usize,
    largest: f64,
}

impl Precision {
    fn of<const N: usize>(replies: [&Snapshot; N], axis: usize) -> Self {
        let mut precision = Self { decimals: 0, largest: 0.0 };
        for records in replies.map(Snapshot::records) {
            let stride = records.len().div_ceil(SAMPLED_RECORDS).max(1);
            for record in (0..records.len()).step_by(stride) {
                let position = records.low(record, axis);
                precision.decimals = precision.decimals.max(digits(&position).max(0) as usize);
                if let Value::Number(number) = position {
                    precision.largest = precision.largest.max(number.abs());
                }
            }
        }
        precision
    }
}

/// How far from round a value is: its decimals, or less than none for each zero that it ends in.
pub(crate) fn digits(value: &Value) -> i32 {
    let zeros = |text: String| (text.len() - text.trim_end_matches('0').len()) as i32;
    match value {
        Value::Number(number) => {
            let text = number.to_string();
            text.split_once('.').map_or_else(|| -zeros(text.clone()), |(_, it)| it.len() as i32)
        }
        Value::Time(nanos) => -zeros(nanos.to_string()) - i32::from(nanos % (60 * SECOND) == 0),
        Value::Text(_) => 0,
    }
}

/// How far off a position on `axis` may be if the origin rounds it, to judge by these replies.
pub(crate) fn rounding(service: &Service, replies: [&Snapshot; 2], axis: usize) -> f64 {
    let query = replies[0].query();
    match service.space.dimensions()[axis].kind() {
        _ if !query.ranges.has(axis) || query.step_on(axis).is_some() => 0.0,
        Kind::Integer => 1.0,
        Kind::Number => {
            let Precision { decimals, largest } = Precision::of(replies, axis);
            // Spatial indexes often compare in single precision.
            let single = (largest * f64::from(f32::EPSILON)).log10().ceil();
            let power = single.max(-(decimals as f64));
            format!("1e{power}").parse().unwrap_or(0.0)
        }
        Kind::Time(TimeFormat::Date) => DAY as f64,
        Kind::Time(_) => query.time_grain().max(SECOND) as f64,
        Kind::Text => 0.0,
    }
}
