//! Freshness under faults, over a thousand seeds.

use serde_json::{Map, Value};

use super::{Findings, Input, Table};
use crate::faults::{self, Tally};

const SEEDS: u64 = 1000;
const CONTROL_SEEDS: u64 = 50;

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let seeds = |count| (0..count).map(|run| input.seed.wrapping_mul(SEEDS).wrapping_add(run));
    let sum = |count, careless| {
        seeds(count).fold(Tally::default(), |sum, seed| sum + faults::run(seed, careless))
    };
    let all = sum(SEEDS, false);
    let control = sum(CONTROL_SEEDS, true);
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
        ("control_violations", control.after_acknowledgement),
    ];
    let row = |(name, count): (&str, u64)| vec![name.replace('_', " "), count.to_string()];
    let json: Map<_, _> =
        figures.map(|(name, n)| (name.to_owned(), n.into())).into_iter().collect();
    Ok(Findings {
        table: Table { header: vec!["figure", ">count"], rows: figures.map(row).into() },
        legend: "Nothing should be served past its ttl or after an \
                 acknowledgement. The control runs 50 seeds\n\
                 with routers that ignore what they missed, to show that the check can fail.",
        json: Value::Object(json),
        plots: Vec::new(),
    })
}
