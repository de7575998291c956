//! Finds the values around the records that follow from the query: counts, echoes of its ends, and
//! the records' bounds.

use super::edges::Range;
use super::field::Field;
use super::prober::Prober;
use super::scale::{Scale, decimals, number};
use super::study::{Observation, Observed};

/// No origin writes this many zeros unless it repeats a text as it came.
const ZEROS: usize = 11;

#[derive(Clone)]
pub(super) enum Meaning {
    Returned,
    Matched,
    /// It is a URL that repeats the query.
    Link,
    /// It repeats this argument, perhaps as a number in this format.
    Echo(Field, Option<String>),
    /// Each of its numbers is an end of the records' extent: a range's number, and whether the high one.
    Bounds {
        ends: Vec<(usize, bool)>,
        decimals: Option<usize>,
    },
}

/// Gives `None` for each value that varies for no reason that was found.
pub(super) async fn explain(
    prober: &Prober<'_>,
    observed: &Observed,
    base: &Observation,
    ranges: &[Range],
) -> Vec<(Field, Option<Meaning>)> {
    let mut meanings = Vec::new();
    for field in observed.envelope.iter().filter(|it| !it.is_item()) {
        let stated: Vec<_> = observed
            .calls
            .iter()
            .filter_map(|call| Some((call, field.read(&call.reply.envelope)?)))
            .collect();
        if stated.iter().all(|(_, text)| *text == stated[0].1) {
            continue;
        }
        let meaning = match count(&stated) {
            _ if field.key().starts_with("csv:") => None,
            None if is_link(ranges, &stated) => Some(Meaning::Link),
            None => echo(prober, observed, base, ranges, field, &stated)
                .await
                .or_else(|| bounds(ranges, &stated)),
            count => count,
        };
        meanings.push((field.clone(), meaning));
    }
    meanings
}

/// Each call, with the text that its envelope has at one place.
type Stated<'o> = [(&'o Observation, &'o str)];

/// A total that never exceeded the records is declared as their number. That is the safer, since a
/// reply in which the two differ is then not held.
fn count(stated: &Stated<'_>) -> Option<Meaning> {
    let pair = |(call, text): &(&Observation, &str)| {
        Some((text.parse::<usize>().ok()?, call.reply.records.len()))
    };
    let pairs = stated.iter().map(pair).collect::<Option<Vec<_>>>()?;
    let exact = pairs.iter().filter(|(said, count)| said == count).count();
    if exact == pairs.len() {
        return Some(Meaning::Returned);
    }
    (pairs.iter().all(|(said, count)| said >= count) && exact >= 3).then_some(Meaning::Matched)
}

fn is_link(ranges: &[Range], stated: &Stated<'_>) -> bool {
    let names: Option<Vec<_>> =
        ranges.iter().map(|it| it.guess.low.key().strip_prefix("param:")).collect();
    let has = |text: &str, name: &str| {
        ["?", "&"].iter().any(|sign| text.contains(&format!("{sign}{name}=")))
    };
    names.is_some_and(|names| {
        stated.iter().all(|(_, text)| names.iter().all(|name| has(text, name)))
    })
}

async fn echo(
    prober: &Prober<'_>,
    observed: &Observed,
    base: &Observation,
    ranges: &[Range],
    field: &Field,
    stated: &Stated<'_>,
) -> Option<Meaning> {
    let agrees = |argument: &Field, are_equal: &dyn Fn(&str, &str) -> bool| {
        stated.iter().all(|(call, text)| {
            argument.read(&call.arguments).is_some_and(|asked| are_equal(asked, text))
        })
    };
    // An echo no longer separates held data, so a list counts only if it has nothing but ends.
    let is_end = |argument: &Field| ranges.iter().any(|range| range.guess.has_end(argument));
    let is_list_of_ends = |list: &&Field| {
        let mut items = observed.arguments.iter().filter(|it| it.is_item_of(list)).peekable();
        items.peek().is_some() && items.all(is_end)
    };
    if let Some(list) =
        observed.arguments.iter().filter(is_list_of_ends).find(|it| agrees(it, &|a, b| a == b))
    {
        return Some(Meaning::Echo(list.clone(), None));
    }
    let is_rounded = |asked: &str, said: &str| {
        let half_a_unit = 0.5001 * 0.1_f64.powi(decimals(said) as i32);
        asked == said
            || number(asked).zip(number(said)).is_some_and(|(a, b)| (a - b).abs() <= half_a_unit)
    };
    let ends = ranges.iter().flat_map(|it| {
        [(&it.guess.low, false), (&it.guess.high, true)].map(|end| (end, &it.guess.scale))
    });
    let ((argument, is_high), scale) =
        ends.into_iter().find(|((end, _), _)| agrees(end, &is_rounded))?;
    if !matches!(scale, Scale::Number) {
        return agrees(argument, &|a, b| a == b).then(|| Meaning::Echo(argument.clone(), None));
    }

    // What becomes of a whole number with many zeros shows how the origin writes numbers.
    let asked = number(argument.read(&base.arguments)?)?;
    let padded = format!("{:.ZEROS$}", if is_high { asked.ceil() } else { asked.floor() } + 0.0);
    let answer = prober.ask_with(&base.request, argument, &padded).await?;
    let zeros = decimals(field.read(&answer.divided.envelope)?);
    let is_fixed = zeros > 0
        && stated.iter().all(|(_, text)| decimals(text) == zeros)
        && (zeros > 1 || !agrees(argument, &|a, b| a == b));
    let format = format!("0.{}{}", "0".repeat(zeros), if is_fixed { "" } else { "#" });
    Some(Meaning::Echo(argument.clone(), (zeros != ZEROS).then_some(format)))
}

fn bounds(ranges: &[Range], stated: &Stated<'_>) -> Option<Meaning> {
    let with_records = stated.iter().filter(|(call, _)| !call.reply.records.is_empty());
    let words = |text: &'_ str| {
        text.split([',', ' ']).filter(|it| !it.is_empty()).map(str::to_owned).collect::<Vec<_>>()
    };
    let lists: Vec<_> = with_records.map(|(call, text)| (call, words(text))).collect();
    let first = &lists.first()?.1;
    let is_end = |at: usize, &(range, is_high): &(usize, bool)| {
        lists.iter().all(|(call, list)| {
            let positions = call
                .reply
                .records
                .iter()
                .filter_map(|it| number(ranges[range].guess.position.read(it)?));
            let end = positions.reduce(if is_high { f64::max } else { f64::min });
            list.get(at).and_then(|it| number(it)) == end
        })
    };
    let numeric =
        (0..ranges.len()).filter(|&range| !matches!(ranges[range].guess.scale, Scale::Time(_)));
    let all_ends: Vec<_> = numeric.flat_map(|range| [(range, false), (range, true)]).collect();
    let ends = (0..first.len())
        .map(|at| all_ends.iter().copied().find(|end| is_end(at, end)))
        .collect::<Option<_>>()?;
    let places = decimals(first.first()?);
    let is_fixed = lists.iter().flat_map(|(_, list)| list).all(|it| decimals(it) == places);
    Some(Meaning::Bounds { ends, decimals: is_fixed.then_some(places) })
}
