//! The range directory, after section 5 of the range-caching paper.

use std::time::Duration;

use cellway_protocol::directory::{Event, Forwarding, Range, Settings};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;
use serde_json::json;

use super::{Findings, Input, Table};
use crate::ranges::{PAPER, Peers};

const PEERS: usize = 1000;
const QUERIES: usize = 10_000;
const DOMAIN: u32 = 500;
/// As in the paper, each figure is the mean of this many sets of queries.
const SETS: u64 = 5;
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Serialize)]
struct Run {
    approach: &'static str,
    fit: f64,
    answered: f64,
    /// Misses and warm-up queries.
    source_calls: f64,
    zones_visited: f64,
    /// Against the mean, in the second half of the queries.
    peak_load: f64,
}

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let directed = Settings { forwarding: Forwarding::Directed(2), ..PAPER };
    let runs = [
        ("flood", PAPER, false),
        ("flood", Settings { fit: 1.0, ..PAPER }, false),
        ("flood, warm-up", PAPER, true),
        ("flood, warm-up", Settings { fit: 1.0, ..PAPER }, true),
        ("directed", directed, false),
        ("directed", Settings { fit: 1.0, ..directed }, false),
        (
            "directed, no look-up on the way",
            Settings { looks_on_the_way: false, ..directed },
            false,
        ),
    ]
    .map(|(approach, settings, warms_up)| {
        let mut run = Run { approach, fit: settings.fit, ..Run::default() };
        (0..SETS).for_each(|set| {
            run.add_set(input.seed.wrapping_mul(SETS).wrapping_add(set), settings, warms_up)
        });
        run
    });
    let row = |run: &Run| {
        let figures = [
            (run.fit, 1),
            (run.answered, 4),
            (run.source_calls, 0),
            (run.zones_visited, 1),
            (run.peak_load, 1),
        ];
        [run.approach.to_owned()]
            .into_iter()
            .chain(figures.map(|(figure, digits)| format!("{figure:.digits$}")))
            .collect()
    };
    Ok(Findings {
        table: Table {
            header: vec![
                "forwarding",
                ">fit",
                ">answered",
                ">source calls",
                ">zones visited",
                ">peak load",
            ],
            rows: runs.iter().map(row).collect(),
        },
        legend: "10,000 queries on 1,000 peers. `answered` is the share \
                 that a peer's cache answered. Source calls\n\
                 include warm-up queries. Peak load is the busiest peer's \
                 against the mean; the paper has 3.5.",
        json: json!({
            "peers": PEERS,
            "queries": QUERIES,
            "answered_fit_0_1": runs[0].answered,
            "answered_fit_1": runs[1].answered,
            "answered_directed_fit_0_1": runs[4].answered,
            "answered_directed_fit_1": runs[5].answered,
            "zones_visited_flood": runs[0].zones_visited,
            "zones_visited_directed": runs[4].zones_visited,
            "peak_load": runs[4].peak_load,
            "runs": runs,
        }),
        plots: Vec::new(),
    })
}

impl Run {
    fn add_set(&mut self, seed: u64, settings: Settings, warms_up: bool) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut peers = Peers::new(PEERS, settings);
        let mut answered = 0;
        let mut visited = 0;
        peers.warms_up = warms_up;
        for query in 0..QUERIES {
            if query == QUERIES / 2 {
                peers.load.fill(0);
            }
            let [a, b] =
                [(); 2].map(|()| f64::from(random.random_range(0..=DOMAIN)) / f64::from(DOMAIN));
            let asker = random.random_range(0..PEERS);
            let range = Range(vec![a.min(b), a.max(b)]);
            peers.now += PAUSE;
            if peers.now.subsec_nanos() == 0 {
                peers.tick_passive();
            }
            answered += usize::from(peers.find(asker, &range).is_some());
            visited += peers.visited.len();
            peers.tell(asker, Event::Holds(0, range));
        }
        let share = |count: usize| count as f64 / QUERIES as f64 / SETS as f64;
        let peak = peers.load.iter().max().copied().unwrap_or(0);
        let total = peers.load.iter().sum::<u64>();
        self.answered += share(answered);
        self.source_calls += ((QUERIES - answered) as u64 + peers.warm_ups) as f64 / SETS as f64;
        self.zones_visited += share(visited);
        self.peak_load += (peak * PEERS as u64) as f64 / total as f64 / SETS as f64;
    }
}
