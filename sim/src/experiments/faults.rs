//! Freshness under faults, over a thousand seeds.

use serde_json::{Map, Value};

use super::{Findings, Input, Table};
use crate::faults::{self, Flaw, Setting, Tally};

const SEEDS: u64 = 1000;
const CONTROL_SEEDS: u64 = 50;

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let seeds = |count| (0..count).map(|run| input.seed.wrapping_mul(SEEDS).wrapping_add(run));
    let sum = |count, setting: &dyn Fn(u64) -> Setting| {
        seeds(count).fold(Tally::default(), |sum, seed| sum + faults::run_in(seed, setting(seed)))
    };
    let in_turn =
        |seed: u64| Setting { is_joined: seed & 1 != 0, is_strict: seed & 2 != 0, flaw: None };
    let all = sum(SEEDS, &in_turn);
    let control = |flaw| sum(CONTROL_SEEDS, &|seed| Setting { flaw: Some(flaw), ..in_turn(seed) });
    let figures = [
        ("seeds", SEEDS),
        ("faults", all.faults),
        ("answers", all.answers),
        ("held_answers", all.held_answers),
        ("updates_applied", all.refreshes),
        ("invalidations", all.invalidations),
        ("fully_confirmed", all.fully_confirmed),
        ("served_past_ttl", all.past_ttl),
        ("served_after_acknowledgement", all.after_acknowledgement),
        ("control_violations", control(Flaw::IgnoresWhatItMissed).after_acknowledgement),
        (
            "control_keeping_neighbours_copies",
            control(Flaw::KeepsNeighboursCopies).after_acknowledgement,
        ),
        (
            "control_answering_without_a_lease",
            control(Flaw::AnswersWithoutLease).after_acknowledgement,
        ),
        ("control_forgetting_writes", control(Flaw::ForgetsWrites).after_acknowledgement),
        ("control_outliving_the_ttl", control(Flaw::OutlivesTtl).past_ttl),
    ];
    let row = |(name, count): (&str, u64)| vec![name.replace('_', " "), count.to_string()];
    let json: Map<_, _> =
        figures.map(|(name, n)| (name.to_owned(), n.into())).into_iter().collect();
    Ok(Findings {
        table: Table { header: vec!["figure", ">count"], rows: figures.map(row).into() },
        legend: "Nothing should be served past its ttl or after an \
                 acknowledgement. Each control runs 50 seeds\n\
                 with routers that break one rule, to show that the check can fail. In the first, they ignore what they missed.",
        json: Value::Object(json),
        plots: Vec::new(),
    })
}
