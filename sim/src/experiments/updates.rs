//! Pushed updates against plain expiry, after sections 3.3 to 3.7 of the update-propagation paper.

use cellway_protocol::fresh::Cutoff;
use serde_json::json;

use super::{Findings, Input, Table};
use crate::torus::{Cost, LIFETIME, NODES, Pushing, Setup};

/// Each figure is the sum of runs for this many keys, whose ages at the start are evenly spread.
const KEYS: u32 = 3;
const RATES: [f64; 4] = [1.0, 10.0, 100.0, 1000.0];
const APPROACHES: [(&str, Cutoff, Pushing); 6] = [
    ("plain expiry", Cutoff::SecondChance, Pushing::None),
    ("second chance", Cutoff::SecondChance, Pushing::All),
    ("linear", Cutoff::Linear(0.1), Pushing::All),
    ("logarithmic", Cutoff::Logarithmic(0.5), Pushing::All),
    ("a fifth stops", Cutoff::SecondChance, Pushing::FifthStops),
    ("fifths take turns", Cutoff::SecondChance, Pushing::FifthsTakeTurns),
];

struct Run {
    rate: f64,
    approach: &'static str,
    pushing: Pushing,
    cost: Cost,
    /// Against plain expiry.
    miss_cost_gain: f64,
    total_cost_ratio: f64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let mut runs = Vec::new();
    for rate in RATES {
        let costs = APPROACHES.map(|(_, cutoff, pushing)| {
            (0..KEYS).fold(Cost::default(), |sum, key| {
                let seed = input.seed.wrapping_mul(KEYS.into()).wrapping_add(key.into());
                let left = LIFETIME * (2 * key + 1) / (2 * KEYS);
                let Cost { misses, overhead } = Setup { seed, rate, left, cutoff, pushing }.run();
                Cost { misses: sum.misses + misses, overhead: sum.overhead + overhead }
            })
        });
        let plain = costs[0].misses as f64;
        runs.extend(APPROACHES.iter().zip(costs).map(|(&(approach, _, pushing), cost)| Run {
            rate,
            approach,
            pushing,
            cost,
            miss_cost_gain: plain / cost.misses as f64,
            total_cost_ratio: (cost.misses + cost.overhead) as f64 / plain,
        }));
    }
    let gain = |rate: f64| {
        let mut defaults = runs.iter().filter(|run| run.approach == APPROACHES[1].0);
        defaults.find(|run| run.rate == rate).map(|run| run.miss_cost_gain)
    };
    let worst_total = |pushing: Pushing| {
        let chosen = runs.iter().filter(|run| run.pushing == pushing);
        chosen.map(|run| run.total_cost_ratio).reduce(f64::max)
    };
    let row = |run: &Run| {
        vec![
            run.rate.to_string(),
            run.approach.to_owned(),
            run.cost.misses.to_string(),
            run.cost.overhead.to_string(),
            format!("{:.2}", run.miss_cost_gain),
            format!("{:.2}", run.total_cost_ratio),
        ]
    };
    let object = |run: &Run| {
        json!({
            "queries_per_s": run.rate,
            "approach": run.approach,
            "miss_cost": run.cost.misses,
            "overhead": run.cost.overhead,
            "miss_cost_gain": run.miss_cost_gain,
            "total_cost_ratio": run.total_cost_ratio,
        })
    };
    Ok(Findings {
        table: Table {
            header: vec![">queries/s", "approach", ">miss cost", ">overhead", ">gain", ">total"],
            rows: runs.iter().map(row).collect(),
        },
        legend: "Costs are hops; overhead is updates and clear-bits. \
                 `gain` is how many times lower the miss\n\
                 cost is than under plain expiry, and `total` is both \
                 costs as a share of plain expiry's.",
        json: json!({
            "nodes": NODES,
            "lifetime_s": LIFETIME.as_secs(),
            "miss_cost_gain_low": gain(RATES[0]),
            "miss_cost_gain_high": gain(RATES[3]),
            "total_cost_ratio_fifth_not_pushing": worst_total(Pushing::FifthStops),
            "total_cost_ratio_fifths_taking_turns": worst_total(Pushing::FifthsTakeTurns),
            "runs": runs.iter().map(object).collect::<Vec<_>>(),
        }),
        plots: Vec::new(),
    })
}
