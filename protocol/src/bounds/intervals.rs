//! What can be concluded from intervals: aggregates, selections and joins.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Id, Interval, LARGEST};

/// Each contains what the true values would give.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Aggregates {
    pub count: usize,
    pub min: Interval,
    pub max: Interval,
    pub sum: Interval,
    pub mean: Interval,
}

/// A comparison, such as `load < 5`, `load < limit` or `load >= hub/load`.
#[derive(Clone, Debug)]
pub struct Condition {
    lesser: Operand,
    greater: Operand,
    is_strict: bool,
}

#[derive(Clone, Debug)]
enum Operand {
    Number(f64),
    /// Of each owner in turn.
    Name(String),
    Id(Id),
}

/// The owners that meet every condition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Selection {
    /// Wherever in their intervals the values lie.
    pub must: Vec<String>,
    /// For some values only, or one that it depends on is missing.
    pub may: Vec<String>,
}

impl Aggregates {
    pub fn of(intervals: &[Interval]) -> Option<Self> {
        let fold = |low: fn(f64, f64) -> f64, high: fn(f64, f64) -> f64| {
            intervals
                .iter()
                .copied()
                .reduce(|a, b| Interval { low: low(a.low, b.low), high: high(a.high, b.high) })
        };
        let sum = fold(|a, b| -add_up(-a, -b), add_up)?;
        let count = intervals.len() as f64;
        let mean = Interval { low: -divide_up(-sum.low, count), high: divide_up(sum.high, count) };
        Some(Self {
            count: intervals.len(),
            min: fold(f64::min, f64::min)?,
            max: fold(f64::max, f64::max)?,
            sum,
            mean,
        })
    }
}

/// Never below the true sum.
fn add_up(a: f64, b: f64) -> f64 {
    let sum = a + b;
    let of_b = sum - a;
    if (a - (sum - of_b)) + (b - of_b) > 0.0 { sum.next_up() } else { sum }
}

fn divide_up(sum: f64, count: f64) -> f64 {
    let quotient = sum / count;
    if quotient.mul_add(count, -sum) < 0.0 { quotient.next_up() } else { quotient }
}

impl Condition {
    /// The names that it needs of each owner.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [&self.lesser, &self.greater]
            .into_iter()
            .filter_map(|it| if let Operand::Name(name) = it { Some(&**name) } else { None })
    }

    pub fn ids(&self) -> impl Iterator<Item = &Id> {
        [&self.lesser, &self.greater]
            .into_iter()
            .filter_map(|it| if let Operand::Id(id) = it { Some(id) } else { None })
    }

    /// Whether it must hold, and whether it may. `None` if the owner has no such measurement.
    fn judge(&self, owner: &str, values: &BTreeMap<Id, Option<Interval>>) -> Option<(bool, bool)> {
        let anything = Interval { low: f64::NEG_INFINITY, high: f64::INFINITY };
        let interval = |operand: &Operand| match operand {
            Operand::Number(number) => Some(Interval::point(*number)),
            Operand::Name(name) => {
                Some(values.get(&*format!("{owner}/{name}"))?.unwrap_or(anything))
            }
            Operand::Id(id) => Some(values.get(id)?.unwrap_or(anything)),
        };
        let (lesser, greater) = (interval(&self.lesser)?, interval(&self.greater)?);
        let is_less = |a: f64, b: f64| a < b || !self.is_strict && a == b;
        Some((is_less(lesser.high, greater.low), is_less(lesser.low, greater.high)))
    }
}

impl FromStr for Condition {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let operand = |text: &str| {
            let bare = text.split('{').next().unwrap_or_default();
            let text = text.trim();
            match text.parse::<f64>() {
                Ok(number) => (number.abs() <= LARGEST).then_some(Operand::Number(number)),
                _ if text.is_empty() || bare.contains(['<', '>', '=', '*']) => None,
                _ if bare.contains('/') => Some(Operand::Id(text.into())),
                _ => Some(Operand::Name(text.to_owned())),
            }
        };
        let parse = || {
            let mut depth = 0;
            let at = text.find(|c| {
                depth += i32::from(c == '{') - i32::from(c == '}');
                depth == 0 && (c == '<' || c == '>')
            })?;
            let rest = text[at + 1..].strip_prefix('=');
            let (left, right) = (operand(&text[..at])?, operand(rest.unwrap_or(&text[at + 1..]))?);
            let (lesser, greater) =
                if text[at..].starts_with('<') { (left, right) } else { (right, left) };
            Some(Self { lesser, greater, is_strict: rest.is_none() })
                .filter(|it| it.names().next().is_some())
        };
        parse().ok_or_else(|| {
            let text = format!("{text:.80}");
            format!(
                "{text:?} is not a condition; compare a name with <, <=, > or >=, \
                 as in load<5, load<limit or load<hub/load"
            )
        })
    }
}

/// Joins each owner's measurements. A value of `None` is missing.
pub fn select<'a>(
    conditions: &[Condition],
    owners: impl Iterator<Item = &'a str>,
    values: &BTreeMap<Id, Option<Interval>>,
) -> Selection {
    let mut selection = Selection::default();
    for owner in owners {
        let verdicts: Option<Vec<_>> =
            conditions.iter().map(|it| it.judge(owner, values)).collect();
        match verdicts {
            Some(all) if all.iter().all(|&(must, _)| must) => selection.must.push(owner.to_owned()),
            Some(all) if all.iter().all(|&(_, may)| may) => selection.may.push(owner.to_owned()),
            _ => {}
        }
    }
    selection
}
