//! Tries a guessed range on the origin: whether it is one, and whether its ends belong to it.
//!
//! Each probe narrows a request until a record lies on each end.

use std::collections::BTreeSet;

use cellway_space::Value;

use super::document::Values;
use super::field::Field;
use super::prober::Prober;
use super::ranges::Guess;
use super::scale::{DAY, SECOND, Scale, as_float};
use super::shape::Divided;
use super::study::{Observation, Observed};

const ROUNDS: usize = 3;

/// A range that the origin has borne out.
#[derive(Clone)]
pub(super) struct Range {
    pub(super) guess: Guess,
    /// The keys of its dimension.
    pub(super) keys: String,
    pub(super) is_low_exclusive: bool,
    pub(super) is_high_exclusive: bool,
    /// The origin goes either way on a record that lies on an end.
    pub(super) is_rounded: bool,
    /// The greatest size of a position that was seen.
    pub(super) magnitude: f64,
}

/// Which of the records that an end names came. An end may name a stretch of time, as a date does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Came {
    All,
    None,
    /// Only those at the very start of the stretch, if any are there.
    OnlyStart,
    AllButStart,
}

/// `base` is a call with the origin's present reply to it.
pub(super) async fn confirm(
    prober: &Prober<'_>,
    observed: &Observed,
    base: &Observation,
    guess: Guess,
) -> Option<Range> {
    let mut keys = guess.keys(observed);
    let writer = prober.writer(&keys, &guess.low, &guess.high)?;
    let grain =
        if guess.scale.is_of_dates() { DAY } else { writer.time_grain(&base.request)?.max(SECOND) };
    let known = positions(&guess, &base.reply);
    let ends = ends_to_try(&known, grain);

    let mut seen = [BTreeSet::new(), BTreeSet::new()];
    for round in 0..ROUNDS.min(ends.len() / 2) {
        let [low, high] = [&ends[round], &ends[ends.len() - 1 - round]];
        let reply = prober.ask(&writer.between(&base.request, low, high)?).await.ok()?;
        let came = positions(&guess, &reply.divided);
        let tolerance = guess.tolerance(as_float(high).abs().max(as_float(low).abs()));
        let depth = |it: &Value| {
            let named = as_float(&floored(it, grain));
            (named - as_float(low)).min(as_float(high) - named)
        };
        let has_strays = came.iter().any(|it| depth(it) < -1.5 * tolerance);
        if has_strays || known.iter().any(|it| depth(it) > 1.5 * tolerance && !came.contains(it)) {
            return None;
        }
        for (end, seen) in [low, high].into_iter().zip(&mut seen) {
            let named: Vec<_> = known.iter().filter(|it| floored(it, grain) == *end).collect();
            seen.insert(judge(&named, end, &came));
        }
    }

    let [low, high] = seen;
    let is_only = |seen: &BTreeSet<Came>, kinds: &[Came]| seen.iter().all(|it| kinds.contains(it));
    let is_low_exclusive = low.contains(&Came::None) || low.contains(&Came::AllButStart);
    let is_high_exclusive = high.contains(&Came::None);
    let is_rounded = matches!(guess.scale, Scale::Number) && (low.len() > 1 || high.len() > 1);
    if guess.scale.is_of_dates()
        && (high.contains(&Came::OnlyStart) && !is_high_exclusive
            || low.contains(&Came::AllButStart))
    {
        keys += "high_date = \"midnight\"  # as the high end, a date takes in no later time of its day\n";
    }
    let is_tried =
        !low.is_empty() && (is_rounded || is_only(&low, &[Came::All]) || is_low_exclusive);
    is_tried.then_some(Range {
        guess,
        keys,
        is_low_exclusive: is_low_exclusive && !is_rounded,
        is_high_exclusive: is_high_exclusive && !is_rounded,
        is_rounded,
        magnitude: known.iter().map(|it| as_float(it).abs()).fold(0.0, f64::max),
    })
}

/// Another field that also decides whether a record is found. Periods that are mostly of no length
/// look like points, so a record is tried at which two fields that are usually equal differ.
pub(super) async fn second_position<'o>(
    prober: &Prober<'_>,
    observed: &'o Observed,
    range: &Range,
) -> Option<&'o Field> {
    let Guess { low, high, position, scale, .. } = &range.guess;
    let writer = prober.writer(&range.keys, low, high)?;
    let read = |field: &Field, record: &Values| scale.position(field.read(record)?);
    for other in observed.columns.iter().filter(|it| *it != position) {
        let records = || {
            observed
                .calls
                .iter()
                .flat_map(|call| call.reply.records.iter().map(move |it| (call, it)))
        };
        let differing = || records().filter(|(_, it)| other.read(it) != position.read(it));
        if 2 * differing().count() > records().count() {
            continue;
        }
        let apart =
            |(call, record)| Some((call, record, read(position, record)?, read(other, record)?));
        let distance = |(_, _, a, b): &(_, _, Value, Value)| (as_float(a) - as_float(b)).abs();
        let Some(found) =
            differing().filter_map(apart).max_by(|a, b| distance(a).total_cmp(&distance(b)))
        else {
            continue;
        };
        let third = distance(&found) / 3.0;
        let (call, record, own, others) = found;
        // Around its position a point is found, and around the other value it is not.
        for (centre, is_expected) in [(own, true), (others, false)] {
            let [low, high] = [-third, third].map(|by| moved(&centre, by, scale));
            let Some(request) = writer.between(&call.request, &low, &high).filter(|_| low < high)
            else {
                continue;
            };
            if prober
                .ask(&request)
                .await
                .is_ok_and(|it| it.divided.records.contains(record) != is_expected)
            {
                return Some(other);
            }
        }
    }
    None
}

/// A value that can be stated on `scale`, no further than `by` from `value`.
fn moved(value: &Value, by: f64, scale: &Scale) -> Value {
    match (value, scale) {
        (&Value::Time(nanos), _) => {
            let grain = if scale.is_of_dates() { DAY } else { 60 * SECOND };
            Value::Time(nanos.saturating_add(by as i64 / grain * grain))
        }
        (_, Scale::Integer) => Value::Number(as_float(value) + by.trunc()),
        _ => Value::Number(as_float(value) + by),
    }
}

/// Values that name records, in order. The outermost are left out if there are enough, so that a
/// probe has records to leave out.
fn ends_to_try(positions: &BTreeSet<Value>, grain: i64) -> Vec<Value> {
    let exact: Vec<_> = positions.iter().filter(|it| floored(it, grain) == **it).cloned().collect();
    let mut ends = exact;
    if ends.len() < 4 {
        ends = positions.iter().map(|it| floored(it, grain)).collect();
        ends.dedup();
    }
    let spare = if ends.len() >= 4 { (ends.len() / 8).max(1) } else { 0 };
    ends[spare..ends.len() - spare].to_vec()
}

fn judge(named: &[&Value], start: &Value, came: &BTreeSet<Value>) -> Came {
    let has_start = named.contains(&start);
    let has_later = named.iter().any(|it| *it != start && came.contains(it));
    let is_only_start = has_start && named.len() == 1;
    match (came.contains(start), has_later) {
        (true, false) if is_only_start => Came::All,
        (false, true) if has_start => Came::AllButStart,
        (_, true) => Came::All,
        (false, false) if has_start => Came::None,
        (_, false) => Came::OnlyStart,
    }
}

fn positions(guess: &Guess, reply: &Divided) -> BTreeSet<Value> {
    reply
        .records
        .iter()
        .filter_map(|record| guess.scale.position(guess.position.read(record)?))
        .collect()
}

/// The end that names a position.
fn floored(position: &Value, grain: i64) -> Value {
    match *position {
        Value::Time(nanos) => Value::Time(nanos - nanos.rem_euclid(grain)),
        ref number => number.clone(),
    }
}
