//! Finds the range of a ClickHouse statement whose first column is a time, and in which each row
//! depends only on the table's rows for that time.

use super::expression::{Expression, Form};
use super::range::{Bound, MILLISECOND, Notation, SECOND, Side, Skipping, Time, TimeRange};
use super::select::Select;

/// A range with no high end counts as ending in 2096. A reply with a later row is not held.
const OPEN_END: i64 = 4_000_000_000 * SECOND;
/// Each depends on a group's rows, and not on their order.
const AGGREGATES: &str = "argMax argMin avg avgWeighted count max median medianExact min quantile \
    quantileExact quantileTDigest quantileTiming stddevPop stddevSamp sum uniq uniqCombined \
    uniqExact varPop varSamp";
/// Each depends on its arguments alone. So do those that start with `to` and a capital.
const FUNCTIONS: &str = "abs arrayElement assumeNotNull ceil coalesce concat divide empty \
    endsWith exp floor greatest has if ifNull indexOf intDiv intDivOrZero isNotNull isNull \
    JSONExtractFloat JSONExtractInt JSONExtractString least length log log10 log2 lower match minus \
    modulo multiIf multiply negate notEmpty nullIf plus position pow round sqrt startsWith \
    substring upper";
const ROUNDINGS: [(&str, i64); 6] = [
    ("toStartOfMinute", 60),
    ("toStartOfFiveMinute", 300),
    ("toStartOfFiveMinutes", 300),
    ("toStartOfTenMinutes", 600),
    ("toStartOfFifteenMinutes", 900),
    ("toStartOfHour", 3600),
];

pub(super) fn time_range(select: &Select<'_>, now: i64) -> Option<TimeRange> {
    let (first, alias) = select.columns.first()?;
    let (column, seconds) = bucket(first)?;
    let is_first =
        |it: &Expression<'_>| it.is_like(first) || alias.is_some() && it.name() == *alias;
    // An alias hides a column of the same name in every clause.
    let is_hidden = |name: &Expression<'_>| select.columns.iter().any(|(_, it)| *it == name.name());
    let is_grouped = !select.groups.is_empty();
    let is_by_time = select.order.first().is_none_or(is_first)
        && (!is_grouped || select.groups.iter().any(is_first));
    if !is_by_time || is_hidden(column) || select.fill.is_some() {
        return None;
    }

    let now = Time { nanos: now - now % SECOND, notation: Notation::DateTime, is_relative: true };
    let mut bounds = Vec::new();
    let mut others = Vec::new();
    let mut skipping = None;
    for condition in &select.conditions {
        let subject = condition.parts.first().filter(|it| it.is_like(column));
        match subject.and_then(|_| Bound::all_in(condition, |it| time(it, now))) {
            Some(found) => {
                bounds.extend(found);
                skipping = Some(Skipping::Condition {
                    column: column.span.clone(),
                    at: condition.span.end,
                });
            }
            None => others.push(condition),
        }
    }
    let bucket = seconds.checked_mul(SECOND).filter(|&it| it > 0)?;
    if let ([low], Some(Skipping::Condition { at, .. })) = (&bounds[..], &skipping) {
        let name =
            column.name().filter(|it| it.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'))?;
        let time = Time::fixed(OPEN_END - OPEN_END % bucket, low.time.notation);
        let if_open = Some(format!(" AND `{name}` < "));
        bounds.push(Bound { span: *at..*at, side: Side::High, is_inclusive: false, time, if_open });
    }
    let instants = TimeRange::instants_of(&bounds)?;
    let of_times = bounds.clone();
    others.retain(|condition| {
        let of_date = condition.parts.first().filter(|it| it.name().is_some() && !is_hidden(it));
        let found = of_date.and_then(|_| date_bounds(condition, &of_times, now));
        found.map(|found| bounds.extend(found)).is_none()
    });

    let is_unknown = |form| matches!(form, Form::Call(name) if !is_known(name, is_grouped));
    let columns = select.columns.iter().map(|(column, _)| column);
    let mut rest =
        columns.chain(others).chain(&select.groups).chain(&select.having).chain(&select.order);
    if rest.any(|it| it.has(&is_unknown)) {
        return None;
    }
    Some(TimeRange {
        instants,
        bucket,
        is_grouped: seconds > 1,
        fillers: Vec::new(),
        bounds,
        skipping: skipping?,
    })
}

fn is_known(function: &str, is_grouped: bool) -> bool {
    let is_in = |list: &str, name: &str| list.split(' ').any(|it| it.eq_ignore_ascii_case(name));
    let aggregate = function.trim_end_matches("If").trim_end_matches("Merge");
    function.strip_prefix("to").is_some_and(|rest| rest.starts_with(char::is_uppercase))
        || is_in(FUNCTIONS, function)
        || is_grouped && is_in(AGGREGATES, aggregate)
}

/// The column whose times `value` gives, and the seconds to which it rounds them down.
fn bucket<'e, 't>(value: &'e Expression<'t>) -> Option<(&'e Expression<'t>, i64)> {
    let rounded = |inner: &'e Expression<'t>, seconds: i64| {
        bucket(inner).filter(|(_, own)| *own == 1).map(|(column, _)| (column, seconds))
    };
    match value.open() {
        (Form::Name(_), _) => Some((value, 1)),
        (Form::Call("toUInt32" | "toUInt64" | "toUnixTimestamp" | "toDateTime"), [inner]) => {
            bucket(inner)
        }
        (Form::Call("toStartOfInterval"), [inner, width]) => rounded(inner, seconds(width)?),
        (Form::Call(name), [inner]) => rounded(inner, ROUNDINGS.iter().find(|it| it.0 == name)?.1),
        (Form::Operator("*"), [left, right]) => {
            match (left.call_of("intDiv"), right.whole_number()?) {
                (Some([inner, divisor]), factor) => {
                    let divisor = divisor.whole_number()?;
                    rounded(inner, divisor).filter(|_| {
                        [1, 1000].map(|it| divisor.saturating_mul(it)).contains(&factor)
                    })
                }
                // These are the same times in milliseconds.
                (None, 1000) => bucket(left),
                _ => None,
            }
        }
        _ => None,
    }
}

/// The bounds of a condition such as `day >= toDate(1700000000)`, if they only repeat those of the
/// time column. Tables are often partitioned by such a column.
fn date_bounds(condition: &Expression<'_>, of_times: &[Bound], now: Time) -> Option<Vec<Bound>> {
    let repeat = |(side, is_inclusive, value): (_, bool, &Expression<'_>)| {
        let [inner] = value.call_of("toDate").filter(|_| is_inclusive)? else { return None };
        let time = time(inner, now)?;
        let twin = of_times.iter().find(|it| it.side == side && it.time.nanos == time.nanos)?;
        Some(Bound { span: inner.span.clone(), time, ..twin.clone() })
    };
    Bound::stated_by(condition)?.into_iter().map(repeat).collect()
}

/// A time that is written as text would be in the server's zone, which is not known.
fn time(value: &Expression<'_>, now: Time) -> Option<Time> {
    let fixed = |count: &Expression<'_>, unit: i64, notation| {
        Some(Time::fixed(count.whole_number()?.checked_mul(unit)?, notation))
    };
    match value.open() {
        (Form::Number(_), _) => fixed(value, SECOND, Notation::Seconds),
        (Form::Call("fromUnixTimestamp64Milli"), [count]) => {
            fixed(count, MILLISECOND, Notation::Milliseconds)
        }
        (Form::Call("toDateTime"), [inner]) => {
            let time = time(inner, now).filter(|it| it.nanos % SECOND == 0)?;
            Some(Time { notation: Notation::DateTime, ..time })
        }
        (Form::Operator(sign @ ("+" | "-")), [from, by]) => {
            let by = by.whole_number().or_else(|| seconds(by))?;
            time(from, now)?.moved(sign, by.checked_mul(SECOND)?)
        }
        _ => value.call_of("now")?.is_empty().then_some(now),
    }
}

/// The length of an interval. That of a day depends on the server's zone.
fn seconds(value: &Expression<'_>) -> Option<i64> {
    let (count, unit) = match value.open() {
        (Form::Interval(count, unit), _) => (count.parse().ok()?, unit),
        (Form::Call(name), [count]) => (count.whole_number()?, name.strip_prefix("toInterval")?),
        _ => return None,
    };
    match unit.to_ascii_lowercase().trim_end_matches('s') {
        "second" => Some(count),
        "minute" => count.checked_mul(60),
        "hour" => count.checked_mul(3600),
        _ => None,
    }
}
