//! Three ways to read measurements, after section 6.2 of the bounded-caching paper, and how the
//! tree scales.

use std::collections::BTreeSet;

use cellway_protocol::overlay::prefix;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde_json::json;

use super::{Findings, Input, Table};
use crate::globe::Globe;
use crate::measuring::workload::{Routing, Workload};

const SIZES: [usize; 3] = [100, 1000, 10_000];
/// Routing tables are measured at this many routers.
const SAMPLED: usize = 100;

#[derive(Serialize)]
struct Reading {
    approach: &'static str,
    latency_ms: f64,
    messages: u64,
    violations: u64,
}

#[derive(Serialize)]
struct Scale {
    routers: usize,
    /// The time along the tree to its root, against the direct time.
    stretch: f64,
    depth: f64,
    table_entries: f64,
    most_children: usize,
    /// The median error of the coordinates' predictions, as a share.
    coordinate_error: f64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let readings = [
        ("direct", Routing::Direct, 0),
        ("coordinates", Routing::Squares, 100),
        ("pastry", Routing::Tree, 100),
    ]
    .map(|(approach, routing, entries)| {
        let common = Workload {
            mix: [8, 0, 0, 0],
            entries,
            routing,
            seconds: 480,
            ..Workload::first(input.seed, 1.0)
        };
        // Too volatile for one reader to cache, but not for four together.
        let shared = Workload { owners: 1, sigma: [4.0; 2], ..common }.run();
        let regional = Workload { queriers: 5, owners: 12, ..common }.run();
        let latency_ms = shared.waited.as_secs_f64() * 1e3 / shared.queries as f64;
        Reading {
            approach,
            latency_ms,
            messages: regional.traffic(),
            violations: shared.violations + regional.violations,
        }
    });
    let scales = SIZES
        .map(|routers| scale(&Globe::new(routers, &mut ChaCha8Rng::seed_from_u64(input.seed))));
    let row = |figure: &str, values: [String; 3]| [&[figure.to_owned()], &values[..]].concat();
    let rows = vec![
        row("250 routers", readings.each_ref().map(|it| it.approach.to_owned())),
        row("  latency, ms", readings.each_ref().map(|it| format!("{:.0}", it.latency_ms))),
        row("  messages", readings.each_ref().map(|it| it.messages.to_string())),
        row("routers in a tree", scales.each_ref().map(|it| it.routers.to_string())),
        row("  path stretch", scales.each_ref().map(|it| format!("{:.2}", it.stretch))),
        row("  mean depth", scales.each_ref().map(|it| format!("{:.1}", it.depth))),
        row(
            "  routing table entries",
            scales.each_ref().map(|it| format!("{:.0}", it.table_entries)),
        ),
        row("  most children", scales.each_ref().map(|it| it.most_children.to_string())),
        row(
            "  coordinate error",
            scales.each_ref().map(|it| format!("{:.2}", it.coordinate_error)),
        ),
    ];
    let latency_vs_direct = |index: usize| readings[index].latency_ms / readings[0].latency_ms;
    let traffic_vs_direct =
        |index: usize| readings[index].messages as f64 / readings[0].messages as f64;
    Ok(Findings {
        table: Table { header: vec!["figure", ">", ">", ">"], rows },
        legend: "Latency: groups of four near routers read one volatile \
                 value. Messages: groups of five read twelve\n\
                 near owners. Beside the entries that routing needs, \
                 gossip gives each router a list of all the others.",
        json: json!({
            "latency_vs_direct_coordinates": latency_vs_direct(1),
            "latency_vs_direct_pastry": latency_vs_direct(2),
            "traffic_vs_direct_coordinates": traffic_vs_direct(1),
            "traffic_vs_direct_pastry": traffic_vs_direct(2),
            "stretch": scales[2].stretch,
            "table_entries": scales[2].table_entries,
            "approaches": readings,
            "scales": scales,
        }),
        plots: Vec::new(),
    })
}

fn scale(globe: &Globe) -> Scale {
    let tree = globe.tree(0);
    let routers = globe.len();
    let links = |router: usize| {
        std::iter::successors(Some(router), |&at| tree[at]).filter_map(|at| Some((at, tree[at]?)))
    };
    let along: f64 = (1..routers).flat_map(links).map(|(a, b)| globe.round_trip_ms(a, b)).sum();
    let slots = |own: &u64| {
        globe
            .ids
            .iter()
            .filter(|id| *id != own)
            .map(|&id| prefix::slot(*own, id))
            .collect::<BTreeSet<_>>()
            .len()
    };
    let mut children = vec![0; routers];
    tree.iter().flatten().for_each(|&parent| children[parent] += 1);
    let error = |router: usize| {
        (globe.predicted_ms(router, router / 2) / globe.round_trip_ms(router, router / 2) - 1.0)
            .abs()
    };
    let mut errors: Vec<_> = (1..routers).map(error).collect();
    errors.sort_by(f64::total_cmp);
    Scale {
        routers,
        stretch: along / (1..routers).map(|router| globe.round_trip_ms(router, 0)).sum::<f64>(),
        depth: (1..routers).flat_map(links).count() as f64 / routers as f64,
        table_entries: globe.ids[..SAMPLED].iter().map(slots).sum::<usize>() as f64
            / SAMPLED as f64,
        most_children: children.into_iter().max().unwrap_or(0),
        coordinate_error: errors[errors.len() / 2],
    }
}
