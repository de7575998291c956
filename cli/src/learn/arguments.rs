//! Finds out what an operation's other arguments do, by sending other values for them.
//!
//! An argument stays a part of the variant unless the origin shows that it changes nothing. Leaving
//! one there only costs hits, and taking one out wrongly would give wrong answers.

use std::collections::BTreeSet;

use super::edges::Range;
use super::field::Field;
use super::prober::Prober;
use super::scale::{looks_like_value, number};
use super::shape::Divided;
use super::study::{Observation, Observed};

const MOST_TRIED: usize = 16;
/// No origin was sent this before, so one that takes it does not check the argument.
const INVENTED: &str = "cellway7";

#[derive(Clone, Default)]
pub(super) struct Roles {
    /// Those that change no record, each with the values of the envelope that repeat it.
    pub(super) harmless: Vec<(Field, Vec<Field>)>,
    /// The one that says how many records to give, and the greatest value that it had.
    pub(super) limit: Option<(Field, usize)>,
    /// The one that says how many to skip.
    pub(super) offset: Option<Field>,
}

/// `changing` has the values of the envelope that change by themselves.
pub(super) async fn find(
    prober: &Prober<'_>,
    observed: &Observed,
    base: &Observation,
    ranges: &[Range],
    changing: &[Field],
) -> Roles {
    let mut roles = Roles::default();
    let others = observed.others(ranges).filter(|it| it.read(&base.arguments).is_some());
    let mut others: Vec<_> = others.map(|it| (it, texts(observed, it))).collect();
    others.sort_by_key(|(_, texts)| std::cmp::Reverse(texts.len()));
    for (argument, texts) in others.into_iter().take(MOST_TRIED) {
        let counts: Option<Vec<usize>> = texts.iter().map(|text| text.parse().ok()).collect();
        let is_in_path = argument.key().starts_with("path:");
        if let Some(greatest) = counts.filter(|_| !is_in_path).and_then(|it| it.into_iter().max()) {
            let may_be_limit = observed
                .calls
                .iter()
                .all(|call| count(argument, call).is_none_or(|it| call.reply.records.len() <= it));
            let may_be_offset = count(argument, base) == Some(0);
            let records = &base.reply.records;
            let with_one = if may_be_limit || may_be_offset {
                prober.ask_with(&base.request, argument, "1").await
            } else {
                None
            };
            match with_one.map(|answer| answer.divided.records).filter(|_| records.len() > 2) {
                Some(came) if may_be_limit && came[..] == records[..1] => {
                    roles.limit = Some((argument.clone(), greatest))
                }
                Some(came) if may_be_offset && came.starts_with(&records[1..]) => {
                    roles.offset = Some(argument.clone())
                }
                _ => {}
            }
        }
        let is_rpc_id = prober.operation.is_json_rpc() && argument.key() == "json:$.id";
        // Texts with few values are names and flags, which may matter for records that come later.
        let is_number = texts.iter().all(|text| number(text).is_some());
        let varies = texts.len() > 2 && (is_number || 2 * texts.len() > observed.calls.len());
        if (is_rpc_id || varies)
            && let Some(echoes) =
                echoes_if_harmless(prober, observed, base, argument, changing).await
        {
            roles.harmless.push((argument.clone(), echoes));
        }
    }
    roles
}

/// Gives `None` if the argument makes any other difference.
async fn echoes_if_harmless(
    prober: &Prober<'_>,
    observed: &Observed,
    base: &Observation,
    argument: &Field,
    changing: &[Field],
) -> Option<Vec<Field>> {
    let mut echoes = BTreeSet::new();
    let own = argument.read(&base.arguments)?;
    let trials = trial_values(&texts(observed, argument));
    for text in trials.iter().filter(|text| *text != own) {
        let Divided { records, envelope } =
            prober.ask_with(&base.request, argument, text).await?.divided;
        if records != base.reply.records || !envelope.keys().eq(base.reply.envelope.keys()) {
            return None;
        }
        let wholes = observed.envelope.iter().filter(|it| !it.is_item() && !changing.contains(it));
        for field in wholes.filter(|it| it.read(&envelope) != it.read(&base.reply.envelope)) {
            echoes.insert(Some(field.clone()).filter(|it| it.read(&envelope) == Some(text))?);
        }
    }
    Some(echoes.into_iter().collect())
}

/// Some values that were seen, and some far from them. A threshold or a cap that never bit in the
/// capture shows only with the latter.
fn trial_values(seen: &BTreeSet<&str>) -> Vec<String> {
    let mut values: Vec<_> =
        seen.iter().copied().step_by(seen.len().div_ceil(4)).map(str::to_owned).collect();
    let first = values[0].clone();
    if seen.iter().all(|text| number(text).is_some()) {
        let greatest = seen.iter().filter_map(|text| number(text)).fold(1.0, f64::max);
        let huge = if greatest < 1e7 { 2e9 } else { (greatest * 1.5).floor() };
        values.extend(["0".to_owned(), "1".to_owned(), huge.to_string()]);
        values.extend(seen.iter().any(|text| text.starts_with('-')).then(|| (-huge).to_string()));
    } else if looks_like_value(&first) {
        let rest = first.get(4..).filter(|rest| rest.starts_with('-'));
        values.extend(
            ["1996", "2096"]
                .map(|year| rest.map_or(INVENTED.to_owned(), |rest| format!("{year}{rest}"))),
        );
    } else {
        // It keeps the form, which an origin may check of an id that it does not otherwise read.
        let other = |c: char| {
            c.to_digit(10).and_then(|digit| char::from_digit((digit + 3) % 10, 10)).unwrap_or(c)
        };
        let similar: String = first.chars().map(other).collect();
        values.push(if similar == first { INVENTED.to_owned() } else { similar });
    }
    values
}

fn texts<'o>(observed: &'o Observed, argument: &Field) -> BTreeSet<&'o str> {
    observed.calls.iter().filter_map(|call| argument.read(&call.arguments)).collect()
}

fn count(argument: &Field, call: &Observation) -> Option<usize> {
    argument.read(&call.arguments)?.parse().ok()
}
