//! Finds the range of an InfluxQL statement in which each bucket's row depends on its points alone.

use cellway_space::{Kind, TimeFormat, Value};

use super::expression::{Expression, Form};
use super::range::{Bound, MILLISECOND, Notation, SECOND, Side, Skipping, Time, TimeRange};
use super::select::Select;

/// Each gives a value for any bucket that has a point.
const AGGREGATES: [&str; 11] = [
    "count",
    "first",
    "last",
    "max",
    "mean",
    "median",
    "min",
    "mode",
    "percentile",
    "spread",
    "sum",
];
const UNITS: [(&str, i64); 8] = [
    ("ns", 1),
    ("u", 1000),
    ("ms", MILLISECOND),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3600 * SECOND),
    ("d", 86_400 * SECOND),
    ("w", 604_800 * SECOND),
];

pub(super) fn time_range(select: &Select<'_>, now: i64) -> Option<TimeRange> {
    let now =
        Time { nanos: now - now % MILLISECOND, notation: Notation::Influx, is_relative: true };
    let (buckets, tags): (Vec<_>, Vec<_>) =
        select.groups.iter().partition(|it| it.name().is_none());
    let bucket = match buckets[..] {
        [] => None,
        [only] => Some(bucket_width(only)?),
        _ => return None,
    };
    let is_time = |it: &Expression<'_>| is_time(it.form);
    if tags.into_iter().any(is_time) || select.having.is_some() || !select.order.iter().all(is_time)
    {
        return None;
    }
    let fillers = if bucket.is_some() { fillers(select)? } else { raw_columns(select)? };

    let mut bounds = Vec::new();
    let mut last_end = 0;
    for condition in &select.conditions {
        if condition.parts.first().is_some_and(is_time) {
            bounds.extend(Bound::all_in(condition, |it| time(it, now))?);
            last_end = condition.span.end;
        } else if condition.has(&|form| self::is_time(form) || matches!(form, Form::Call(_))) {
            return None;
        }
    }
    // Buckets end now unless the statement says otherwise.
    if bucket.is_some() && bounds.iter().all(|bound| bound.side == Side::Low) {
        let time = Time { notation: Notation::InfluxCondition, ..now };
        bounds.push(Bound {
            span: last_end..last_end,
            side: Side::High,
            is_inclusive: true,
            time,
            if_open: None,
        });
    }
    Some(TimeRange {
        instants: TimeRange::instants_of(&bounds)?,
        bucket: bucket.unwrap_or(SECOND),
        is_grouped: bucket.is_some(),
        fillers,
        bounds,
        skipping: Skipping::Repeat { end: select.end },
    })
}

fn is_time(form: Form<'_>) -> bool {
    matches!(form, Form::Name(name) if name.eq_ignore_ascii_case("time"))
}

/// A reply may give times in seconds, so a finer bucket could not be told from its neighbours.
fn bucket_width(group: &Expression<'_>) -> Option<i64> {
    let [width] = group.call_of("time")? else { return None };
    duration(width).filter(|&width| width > 0 && width % SECOND == 0)
}

/// Which fields a wildcard stands for depends on the range, and a function may join rows.
fn raw_columns(select: &Select<'_>) -> Option<Vec<&'static str>> {
    let is_unsound = |form| matches!(form, Form::Call(_) | Form::Star | Form::Regex(_));
    let is_sound = !select.columns.iter().any(|(column, _)| column.has(&is_unsound));
    (is_sound && select.fill.is_none()).then(Vec::new)
}

/// What each column has in an empty bucket. There are none if such a bucket has no row.
fn fillers(select: &Select<'_>) -> Option<Vec<&'static str>> {
    let columns = select.columns.iter().map(|(column, _)| column);
    // Any other fill cannot be told from a value, or depends on other buckets.
    let fill = select.fill.as_ref().map_or(Some("null"), Expression::name)?.to_ascii_lowercase();
    if fill == "none" {
        return columns.clone().all(is_of_one_bucket).then(Vec::new);
    }
    let calls =
        columns.map(scaled_aggregate).collect::<Option<Vec<_>>>().filter(|_| fill == "null")?;
    // An empty bucket counts 0, but only in a series that has the counted field somewhere.
    let has_one_field = calls.iter().all(|call| call.parts[0].is_like(&calls[0].parts[0]));
    let filler = |(call, (column, _)): (&&Expression<'_>, &(Expression<'_>, _))| match call
        .call_of("count")
    {
        Some(_) => (has_one_field && column.is_like(call)).then_some("0"),
        None => Some("null"),
    };
    calls.iter().zip(&select.columns).map(filler).collect()
}

fn is_aggregate(value: &Expression<'_>) -> bool {
    let arguments = AGGREGATES.iter().find_map(|name| value.call_of(name));
    arguments.is_some_and(|it| it.first().is_some_and(|field| field.name().is_some()))
}

fn is_of_one_bucket(value: &Expression<'_>) -> bool {
    match value.open() {
        (Form::Operator(_), operands) => operands.iter().all(is_of_one_bucket),
        (form, _) => matches!(form, Form::Number(_)) || is_aggregate(value),
    }
}

/// The one aggregate in a column that otherwise has only numbers. It is null just where that is.
fn scaled_aggregate<'e, 't>(value: &'e Expression<'t>) -> Option<&'e Expression<'t>> {
    let Form::Operator("+" | "-" | "*" | "/") = value.form else {
        return is_aggregate(value).then_some(value);
    };
    let is_number =
        |it: &Expression<'_>| !it.has(&|it| !matches!(it, Form::Number(_) | Form::Operator(_)));
    let mut others = value.parts.iter().filter(|it| !is_number(it));
    scaled_aggregate(others.next().filter(|_| others.next().is_none())?)
}

fn time(value: &Expression<'_>, now: Time) -> Option<Time> {
    let nanos = match value.open() {
        (Form::Operator(sign @ ("+" | "-")), [from, by]) => {
            return time(from, now)?.moved(sign, duration(by)?);
        }
        (Form::Call(_), _) => return value.call_of("now")?.is_empty().then_some(now),
        (Form::Text(text), _) => match Kind::Time(TimeFormat::Rfc3339).parse(text)? {
            Value::Time(nanos) => nanos,
            _ => return None,
        },
        _ => value.whole_number().or_else(|| duration(value))?,
    };
    Some(Time::fixed(nanos, Notation::Influx))
}

fn duration(value: &Expression<'_>) -> Option<i64> {
    let Form::Number(text) = value.form else { return None };
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let (_, size) = UNITS.iter().find(|(name, _)| *name == unit)?;
    count.parse::<i64>().ok()?.checked_mul(*size)
}
