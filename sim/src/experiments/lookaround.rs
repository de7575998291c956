//! Modulo caching with lookaround against fixed caches, after sections 5 and 6 of its paper.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde_json::json;

use super::{Findings, Input, Table};
use crate::objects::{self, DEPTH, POPULAR_OBJECTS, Request, Scheme};
use crate::transit_stub::{Graph, NODES};

const REPEATS: [f64; 2] = [0.1, 0.5];
/// Slots on each interface.
const SIZES: [usize; 3] = [4, 16, 48];

/// Hops of a round trip.
#[derive(Serialize)]
struct Run {
    repeat: f64,
    slots: usize,
    transit_only: f64,
    stub_gateways: f64,
    everywhere: f64,
    modulo: f64,
    lookaround_in_domain: f64,
    lookaround: f64,
    lookaround_model: f64,
    hops_vs_transit_only: f64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let mut random = ChaCha8Rng::seed_from_u64(input.seed);
    let graph = Graph::new(&mut random);
    let mut runs = Vec::new();
    for repeat in REPEATS {
        let requests = objects::requests(repeat, &mut random);
        for slots in SIZES {
            let schemes = [
                Scheme::TransitOnly,
                Scheme::Gateways,
                Scheme::Everywhere,
                Scheme::Modulo,
                Scheme::LookaroundInDomain,
                Scheme::Lookaround,
            ];
            let [transit_only, stub_gateways, everywhere, modulo, in_domain, lookaround] =
                schemes.map(|it| it.run(&graph, &requests, slots));
            let lookaround_model = model(&graph, &requests, slots);
            let hops_vs_transit_only = lookaround / transit_only;
            runs.push(Run {
                repeat,
                slots,
                transit_only,
                stub_gateways,
                everywhere,
                modulo,
                lookaround_in_domain: in_domain,
                lookaround,
                lookaround_model,
                hops_vs_transit_only,
            });
        }
    }
    let worst = |repeat| {
        runs.iter()
            .filter(|run| run.repeat == repeat)
            .map(|run| run.hops_vs_transit_only)
            .reduce(f64::max)
    };
    let row = |it: &Run| {
        let hops = [
            it.transit_only,
            it.stub_gateways,
            it.everywhere,
            it.modulo,
            it.lookaround_in_domain,
            it.lookaround,
            it.lookaround_model,
            it.hops_vs_transit_only,
        ];
        [it.repeat.to_string(), it.slots.to_string()]
            .into_iter()
            .chain(hops.map(|hops| format!("{hops:.2}")))
            .collect()
    };
    Ok(Findings {
        table: Table {
            header: vec![
                ">repeat",
                ">slots",
                ">transit only",
                ">stub gateways",
                ">everywhere",
                ">modulo",
                ">lookaround in domain",
                ">lookaround",
                ">its model",
                ">against transit only",
            ],
            rows: runs.iter().map(row).collect(),
        },
        legend: "Mean hops of a round trip. In each row, every scheme has \
                 the same slots in total. The paper's model\n\
                 assumes that no two caches hold the same object, and that no request is repeated.",
        json: json!({
            "nodes": NODES,
            "hops_vs_transit_only_low": worst(REPEATS[0]),
            "hops_vs_transit_only_high": worst(REPEATS[1]),
            "runs": runs,
        }),
        plots: Vec::new(),
    })
}

/// The paper's expected round trip: each hop sees new slots, its own and those within sight.
fn model(graph: &Graph, requests: &[Request], nominal: usize) -> f64 {
    let mean = |figure: &dyn Fn(&Request) -> f64| {
        requests.iter().map(figure).sum::<f64>() / requests.len() as f64
    };
    let length = mean(&|it| graph.hops(it.client, it.server).into());
    let popular = mean(&|it| it.object.is_some().into());
    let degree = graph.edges.iter().map(Vec::len).sum::<usize>() as f64 / NODES as f64;
    let pairs = (0..NODES).flat_map(|a| (0..NODES).map(move |b| (a, b)));
    let in_sight =
        pairs.filter(|&(a, b)| a != b && graph.hops(a, b) <= DEPTH).count() as f64 / NODES as f64;
    let detour = (in_sight / 2.0).log(degree - 1.0) * in_sight / (1.0 + in_sight);
    let each_hop = nominal as f64 * degree * (1.0 + in_sight) / POPULAR_OBJECTS as f64;
    let mut unfound = 1.0;
    let mut hops = 0.0;
    for hop in 1..length.round() as u32 {
        let found = each_hop.min(unfound);
        unfound -= found;
        hops += found * (f64::from(hop) + detour);
    }
    2.0 * ((1.0 - popular) * length + popular * (hops + unfound * length))
}
