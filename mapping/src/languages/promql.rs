//! Parses the part of PromQL in which each point depends only on the samples up to its own time.
//!
//! That leaves out `@`, negative offsets, the functions that sort or that look at the whole range,
//! and all that other servers have added to the language.

use super::Language;
use super::tokens::{Cursor, Kind};

const OPERATORS: [&str; 16] = [
    "+", "-", "*", "/", "%", "^", "==", "!=", "<=", ">=", "<", ">", "and", "or", "unless", "atan2",
];
const AGGREGATIONS: [&str; 12] = [
    "avg",
    "bottomk",
    "count",
    "count_values",
    "group",
    "max",
    "min",
    "quantile",
    "stddev",
    "stdvar",
    "sum",
    "topk",
];
const FUNCTIONS: &str = "abs absent absent_over_time acos acosh asin asinh atan atanh \
    avg_over_time ceil changes clamp clamp_max clamp_min cos cosh count_over_time day_of_month \
    day_of_week day_of_year days_in_month deg delta deriv double_exponential_smoothing exp \
    first_over_time floor histogram_avg histogram_count histogram_fraction histogram_quantile \
    histogram_stddev histogram_stdvar histogram_sum holt_winters hour idelta increase irate \
    label_join label_replace last_over_time ln log10 log2 mad_over_time max_over_time \
    min_over_time minute month pi predict_linear present_over_time quantile_over_time rad rate \
    resets round scalar sgn sin sinh sqrt stddev_over_time stdvar_over_time sum_over_time tan tanh \
    time timestamp vector year";
const LABEL: [Kind; 2] = [Kind::Word, Kind::Text];

pub(super) fn is_sliceable(query: &str) -> bool {
    Cursor::new(query, Language::PromQl)
        .is_some_and(|mut cursor| expression(&mut cursor).is_some() && cursor.peek().is_none())
}

fn expression(cursor: &mut Cursor<'_>) -> Option<()> {
    cursor.nested(operand)?;
    while cursor.take_any(&OPERATORS).is_some() {
        cursor.take("bool");
        if cursor.take_any(&["on (", "ignoring ("]).is_some() {
            labels(cursor)?;
            if cursor.take_any(&["group_left", "group_right"]).is_some() && cursor.take("(") {
                labels(cursor)?;
            }
        }
        cursor.nested(operand)?;
    }
    Some(())
}

fn operand(cursor: &mut Cursor<'_>) -> Option<()> {
    while cursor.take_any(&["+", "-"]).is_some() {}
    let first = cursor.advance()?;
    match first.kind {
        Kind::Number | Kind::Text => {}
        Kind::Word => named(first.text, cursor)?,
        _ if first.is("{") => matchers(cursor)?,
        _ if first.is("(") => {
            expression(cursor)?;
            cursor.expect(")")?;
        }
        _ => return None,
    }
    loop {
        if cursor.take("offset") {
            cursor.take_kind(&[Kind::Number])?;
        } else if cursor.take("[") {
            cursor.take_kind(&[Kind::Number])?;
            if cursor.take(":") {
                cursor.take_kind(&[Kind::Number]);
            }
            cursor.expect("]")?;
        } else {
            return Some(());
        }
    }
}

/// What follows the name of an aggregation, a function or a metric.
fn named(name: &str, cursor: &mut Cursor<'_>) -> Option<()> {
    let is_aggregation = AGGREGATIONS.iter().any(|it| it.eq_ignore_ascii_case(name));
    let grouping = |cursor: &mut Cursor<'_>| {
        let has_labels = is_aggregation && cursor.take_any(&["by (", "without ("]).is_some();
        if has_labels { labels(cursor) } else { Some(()) }
    };
    grouping(cursor)?;
    if cursor.take("(") {
        (is_aggregation || FUNCTIONS.split(' ').any(|it| it == name)).then_some(())?;
        cursor.list(")", expression)?;
        grouping(cursor)
    } else if cursor.take("{") {
        matchers(cursor)
    } else {
        Some(())
    }
}

fn labels(cursor: &mut Cursor<'_>) -> Option<()> {
    cursor.list(")", |cursor| cursor.take_kind(&LABEL)).map(drop)
}

fn matchers(cursor: &mut Cursor<'_>) -> Option<()> {
    let matcher = |cursor: &mut Cursor<'_>| {
        cursor.take_kind(&LABEL)?;
        if cursor.take_any(&["=", "!=", "=~", "!~"]).is_some() {
            cursor.take_kind(&[Kind::Text])?;
        }
        Some(())
    };
    cursor.list("}", matcher).map(drop)
}
