//! Works out one operation: first from its recorded calls, then by probes, and last by a proof.

use std::cell::RefCell;
use std::collections::BTreeSet;

use anyhow::{Context, anyhow, bail, ensure};
use cellway_mapping::Request;

use super::document::Values;
use super::edges::{self, Range};
use super::field::Field;
use super::operations::{Example, Operation};
use super::prober::Prober;
use super::ranges::{self, FEWEST_REPLIES, Guess};
use super::shape::{Divided, Shape};
use super::slicing::Slicing;
use super::{arguments, changes, envelope, identity};
use crate::drafting::Namespaces;
use crate::origin::Origin;

const MOST_SHAPES: usize = 16;
const MOST_GUESSES_TRIED: usize = 24;
const MOST_RANGES: usize = 6;
/// A recorded call with one of these above its least value is likely to be for a later page.
const PAGE_WORDS: [&str; 5] = ["index", "offset", "page", "skip", "startindex"];

/// An operation's recorded calls, with their replies divided in one shape.
pub(super) struct Observed {
    pub(super) calls: Vec<Observation>,
    pub(super) arguments: Vec<Field>,
    pub(super) columns: Vec<Field>,
    pub(super) envelope: Vec<Field>,
}

pub(super) struct Observation {
    pub(super) request: Request,
    pub(super) arguments: Values,
    pub(super) reply: Divided,
}

/// What was found, and a request to prove it with. The error says what could not be worked out.
pub(super) async fn run(
    origin: &Origin,
    operation: &Operation,
    namespaces: &RefCell<Namespaces>,
) -> anyhow::Result<(Slicing, Request)> {
    let count = operation.examples.len();
    ensure!(
        count >= FEWEST_REPLIES,
        "it has too few calls to show a range; record about 40, for different ranges"
    );
    let replies: Vec<_> = operation.examples.iter().map(|it| &it.reply[..]).collect();
    let shapes = Shape::candidates(&replies, &mut namespaces.borrow_mut());
    let mut why = anyhow!(
        "none of its replies has a list of two records or more; if it has a range, record wider ones"
    );
    let mut has_probed = false;
    for shape in shapes.iter().take(MOST_SHAPES) {
        let observed = Observed::new(operation, shape, &mut namespaces.borrow_mut());
        let guesses = ranges::guess(&observed);
        if guesses.is_empty() && !has_probed {
            why = anyhow!(
                "no two of its arguments bound a number or a time of every record; if it has a range, \
                 record calls for more different ones. Centres, texts, shapes and series need a definition by hand"
            );
        } else if !guesses.is_empty() {
            has_probed = true;
            match probe(&Prober { origin, operation, shape, namespaces }, observed, guesses).await {
                Err(error) => why = error,
                found => return found,
            }
        }
    }
    Err(why)
}

async fn probe(
    prober: &Prober<'_>,
    mut observed: Observed,
    guesses: Vec<Guess>,
) -> anyhow::Result<(Slicing, Request)> {
    let chosen = observed.fullest(&guesses[0]).context("no call has both ends of a range")?;
    let reply = prober.repeat(&chosen.request).await?.divided;
    ensure!(reply.records.len() > 1, "the records that it brought are gone now; record new calls");
    let base =
        Observation { request: chosen.request.clone(), arguments: chosen.arguments.clone(), reply };

    let mut ranges: Vec<Range> = Vec::new();
    let mut tries = 0..MOST_GUESSES_TRIED;
    for guess in guesses {
        let is_free = ranges.len() < MOST_RANGES
            && !ranges.iter().any(|it| it.guess.shares_a_field_with(&guess));
        if is_free && tries.next().is_some() {
            ranges.extend(edges::confirm(prober, &observed, &base, guess).await);
        }
    }
    if ranges.is_empty() {
        bail!(
            "some arguments seem to bound its records, but narrowing them does not leave out just the records beyond"
        );
    }
    for range in &ranges {
        if let Some(other) = edges::second_position(prober, &observed, range).await {
            bail!(
                "its records are found by both {} and {}, as periods are; that needs `extent`, in a definition by hand",
                range.guess.position.whole_toml(),
                other.whole_toml()
            );
        }
    }
    ranges.sort_by_key(|range| range.guess.name());
    observed
        .calls
        .retain(|call| ranges.iter().all(|it| it.guess.low.read(&call.arguments).is_some()));

    let changes = changes::find(prober, &observed, &base).await?;
    let changing: Vec<_> = changes.values.iter().map(|(field, _)| field.clone()).collect();
    let roles = arguments::find(prober, &observed, &base, &ranges, &changing).await;
    let mut meanings = envelope::explain(prober, &observed, &base, &ranges).await;
    meanings.retain(|(field, _)| {
        !changing.contains(field)
            && !roles.harmless.iter().any(|(_, echoes)| echoes.contains(field))
    });
    let id = identity::id(&observed, &ranges);
    let order = if changes.is_shuffled {
        Vec::new()
    } else {
        identity::order(&observed, &ranges, id.as_ref())
    };
    let is_unplaced =
        |record: &&Values| ranges.iter().any(|it| it.guess.position.read(record).is_none());
    let unplaced = |call: &Observation| call.reply.records.iter().filter(is_unplaced).count();
    let slicing = Slicing {
        shape: prober.shape.keys(),
        are_ids_whole: id.as_ref().is_some_and(|id| {
            observed.records().all(|it| id.read(it).is_some_and(|it| it.parse::<i64>().is_ok()))
        }),
        has_unplaced: observed.calls.iter().any(|call| unplaced(call) > 0),
        margin: ranges
            .iter()
            .filter(|it| it.is_rounded)
            .map(|it| it.guess.rounding)
            .reduce(f64::max),
        cap: None,
        has_pages: roles.limit.is_some() && id.is_some() && !order.is_empty(),
        suspected_cap: observed.suspected_cap(),
        ranges,
        id,
        order,
        roles,
        changes,
        meanings,
    };
    Ok((slicing, base.request))
}

impl Observed {
    fn new(operation: &Operation, shape: &Shape, namespaces: &mut Namespaces) -> Self {
        let observe = |Example { request, arguments, reply }: &Example| {
            Some(Observation {
                request: request.clone(),
                arguments: arguments.clone(),
                reply: shape.divide(reply, namespaces)?,
            })
        };
        let calls: Vec<_> = operation.examples.iter().filter_map(observe).collect();
        let arguments: Vec<_> = calls.iter().map(|call| &call.arguments).collect();
        let records: Vec<_> = calls.iter().flat_map(|call| &call.reply.records).collect();
        let full = calls.iter().filter(|call| !call.reply.records.is_empty());
        let envelopes: Vec<_> = full.map(|call| &call.reply.envelope).collect();
        Self {
            arguments: Field::common_to(&arguments, &operation.paths),
            columns: Field::common_to(&records, &BTreeSet::new()),
            envelope: Field::common_to(&envelopes, &shape.paths),
            calls,
        }
    }

    pub(super) fn records(&self) -> impl Iterator<Item = &Values> {
        self.calls.iter().flat_map(|call| &call.reply.records)
    }

    /// The arguments that are neither an end of a range nor a whole list.
    pub(super) fn others<'o>(&'o self, ranges: &'o [Range]) -> impl Iterator<Item = &'o Field> {
        let is_list = |argument: &Field| self.arguments.iter().any(|it| it.is_item_of(argument));
        self.arguments
            .iter()
            .filter(move |it| !is_list(it) && !ranges.iter().any(|range| range.guess.has_end(it)))
    }

    /// The rest of a call's arguments. Calls that differ in them may be about different data.
    pub(super) fn variant<'o>(
        &'o self,
        call: &'o Observation,
        ranges: &'o [Range],
    ) -> Vec<Option<&'o str>> {
        self.others(ranges).map(|argument| argument.read(&call.arguments)).collect()
    }

    /// The number of records in the largest replies, if several have just as many.
    fn suspected_cap(&self) -> Option<usize> {
        let counts = || self.calls.iter().map(|call| call.reply.records.len());
        counts().max().filter(|&most| counts().filter(|&count| count == most).count() > 1)
    }

    /// The call with the most records, of those that are likeliest to have all of their range's.
    fn fullest(&self, guess: &Guess) -> Option<&Observation> {
        let cap = self.suspected_cap();
        let is_whole = |call: &Observation| {
            let count = call.reply.records.len();
            let hints_at_a_page = |argument: &Field| {
                let value = argument.read(&call.arguments).and_then(|it| it.parse::<usize>().ok());
                let is_page =
                    argument.words().last().is_some_and(|word| PAGE_WORDS.contains(&&word[..]));
                value == Some(count) || is_page && value > Some(1)
            };
            count >= 4 && Some(count) != cap && !self.arguments.iter().any(hints_at_a_page)
        };
        let has_ends = |call: &&Observation| {
            [&guess.low, &guess.high].iter().all(|end| end.read(&call.arguments).is_some())
        };
        self.calls
            .iter()
            .filter(has_ends)
            .max_by_key(|call| (is_whole(call), call.reply.records.len()))
    }
}
