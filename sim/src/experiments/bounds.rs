//! Bounded caching against none, after section 6.1 of the bounded-caching paper.

use serde_json::json;

use super::{Findings, Input, Table};
use crate::measuring::Tally;
use crate::measuring::workload::{NODES, Workload};

/// A step each second of a twentieth of the bound, which then breaks about every seven minutes.
const SLOW: f64 = 0.5;
const SIGMAS: [f64; 8] = [0.0, SLOW, 1.0, 2.0, 4.0, 7.0, 15.0, 30.0];

struct Run {
    series: &'static str,
    setting: String,
    cached: Tally,
    ratio: f64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let slow = Workload::first(input.seed, SLOW);
    let mut plan: Vec<_> = SIGMAS
        .iter()
        .map(|&sigma| ("volatility", format!("σ {sigma}"), Workload::first(input.seed, sigma)))
        .collect();
    plan.push(("volatility", "σ from 0 to 30".to_owned(), Workload { sigma: [0.0, 30.0], ..slow }));
    plan.extend(
        [2, 4, 8, 16]
            .map(|entries| ("cache size", entries.to_string(), Workload { entries, ..slow })),
    );
    let small = Workload { queriers: 5, owners: 4, sigma: [1.0; 2], ..slow };
    for (near, queriers, owners) in [
        (0, [0, 0, 2, 2], [0, 0, 0, 4]),
        (50, [1, 1, 1, 1], [0, 0, 2, 2]),
        (100, [2, 2, 0, 0], [0, 0, 4, 0]),
    ] {
        plan.push(("near queriers", format!("{near}%"), Workload { mix: queriers, ..small }));
        plan.push((
            "near owners",
            format!("{near}%"),
            Workload { mix: owners, entries: 8, ..small },
        ));
    }
    plan.sort_by_key(|(series, ..)| std::cmp::Reverse(*series));

    // Without caches, traffic depends on nothing but who asks for what.
    let mut plain = std::collections::BTreeMap::new();
    let run = |(series, setting, workload): (_, _, Workload)| {
        let uncached = || Workload { entries: 0, ..workload }.run().traffic();
        let cached = workload.run();
        let plain = *plain.entry((workload.mix, workload.owners)).or_insert_with(uncached);
        Run { series, setting, cached, ratio: cached.traffic() as f64 / plain as f64 }
    };
    let runs: Vec<_> = plan.into_iter().map(run).collect();
    let row = |Run { series, setting, cached, ratio }: &Run| {
        vec![
            series.to_string(),
            setting.clone(),
            cached.reads.to_string(),
            cached.background.to_string(),
            format!("{ratio:.2}"),
        ]
    };
    let object = |Run { series, setting, cached, ratio }: &Run| {
        json!({
            "series": series,
            "setting": setting,
            "reads": cached.reads,
            "background": cached.background,
            "upkeep": cached.upkeep,
            "traffic_ratio": ratio,
        })
    };
    let sum = |figure: fn(&Tally) -> u64| runs.iter().map(|run| figure(&run.cached)).sum::<u64>();
    Ok(Findings {
        table: Table {
            header: vec![
                "series",
                "setting",
                ">reads",
                ">updates and splices",
                ">against no caching",
            ],
            rows: runs.iter().map(row).collect(),
        },
        legend: "Messages over 1,000 s, counted on each link that they \
                 cross. σ is the size of each second's random\n\
                 step, and every bound is ±10. Links beat with or without \
                 caches, so beats are left out of both.",
        json: json!({
            "nodes": NODES,
            "values_checked": sum(|tally| tally.values),
            "violations": sum(|tally| tally.violations),
            "missing": sum(|tally| tally.missing),
            "traffic_ratio": runs[1].ratio,
            "worst_traffic_ratio": runs.iter().map(|run| run.ratio).reduce(f64::max),
            "runs": runs.iter().map(object).collect::<Vec<_>>(),
        }),
        plots: Vec::new(),
    })
}
