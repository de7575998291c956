//! Counts placement messages in a large tree.

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use super::paper::{Approach, SPATIAL, scenario};
use super::{Findings, Input, Table};
use crate::plot;
use crate::tree::{Sample, Scenario, Site, Uplink};

const ROUTERS: usize = 1000;
const FANOUT: usize = 4;

pub(super) fn run(input: &Input) -> Result<Findings, String> {
    let base = scenario(SPATIAL, Approach::Defaults, input.seed);
    let mut random = ChaCha8Rng::seed_from_u64(input.seed);
    // Each site's client is in one of the eight hot spots, so reports list many cells.
    let site = |index: usize| Site {
        uplink: index.checked_sub(1).map(|earlier| Uplink {
            parent: earlier / FANOUT,
            round_trip: Duration::from_millis(random.random_range(40..200)),
            megabits_per_s: 1000.0,
        }),
        clients: 1,
        centre: base.sites[random.random_range(0..base.sites.len())].centre,
    };
    let scenario = Scenario {
        sites: (0..ROUTERS).map(site).collect(),
        duration: Duration::from_secs(180),
        request_interval: Duration::from_millis(500),
        origin_workers: 256,
        ..base.clone()
    };
    let outcome = scenario.run();

    let under_target = |sample: Option<&Sample>| {
        let clients = sample.iter().flat_map(|sample| &sample.worst_ms);
        clients.filter(|&&ms| ms < SPATIAL.target_ms as f64).count()
    };
    let at_first = under_target(outcome.samples.first());
    let at_end = under_target(outcome.samples.last());
    let figures = [
        ("routers", ROUTERS.to_string()),
        ("most messages in a round", outcome.most_messages.to_string()),
        ("most on one link in a round", outcome.most_messages_on_a_link.to_string()),
        ("most cells in one report", outcome.largest_report.to_string()),
        ("replicas", outcome.replicas.len().to_string()),
        ("clients under the target after 5 s", at_first.to_string()),
        ("clients under the target after 180 s", at_end.to_string()),
    ];
    let plot = plot::latency(
        "1,000 routers",
        SPATIAL.target_ms as f64,
        &[("defaults", &outcome.samples)],
    )?;
    Ok(Findings {
        table: Table {
            header: vec!["figure", ">value"],
            rows: figures.map(|(name, value)| vec![name.to_owned(), value]).into(),
        },
        legend: "Every placement message is counted: a poll down and a report up each link.",
        json: json!({
            "routers": ROUTERS,
            "messages_per_round": outcome.most_messages,
            "messages_per_link_per_round": outcome.most_messages_on_a_link,
            "cells_per_report": outcome.largest_report,
            "replicas": outcome.replicas.len(),
            "clients_under_target": at_end,
        }),
        plots: vec![("rounds.svg".to_owned(), plot)],
    })
}
