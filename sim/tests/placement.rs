//! Short runs on the paper's network. `tests/sim/` checks the full experiments through the binary.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use cellway_sim::paper::{Approach, NO_LOCALITY, SPATIAL, Workload, scenario};
use cellway_sim::tree::{Outcome, Scenario};

fn run(workload: Workload, approach: Approach, seed: u64, seconds: u64) -> Outcome {
    Scenario { duration: Duration::from_secs(seconds), ..scenario(workload, approach, seed) }.run()
}

#[test]
fn a_lone_client_waits_for_each_link_and_the_origin() {
    let mut lone = Scenario {
        duration: Duration::from_secs(60),
        ..scenario(SPATIAL, Approach::NoReplication, 1)
    };
    lone.sites
        .iter_mut()
        .enumerate()
        .for_each(|(index, site)| site.clients = usize::from(index == 0));
    let kilobits = 38.0 * 8.0;
    let expected_ms = 72.75 + kilobits / 2.28 + 46.25 + kilobits / 2.51 + 100.0 + 3.0;
    assert!((lone.run().peak_ms - expected_ms).abs() < 2.0);
}

#[test]
fn the_defaults_settle_with_no_redundant_replica() {
    let outcome = run(SPATIAL, Approach::Defaults, 2, 450);
    assert!(outcome.settled.is_some());
    assert_eq!(outcome.redundant_replicas(), 0);
    assert_eq!(outcome.most_messages_on_a_link, 2);
}

#[test]
fn the_printed_rule_makes_redundant_replicas() {
    assert!(run(SPATIAL, Approach::PrintedRule, 2, 900).redundant_replicas() > 0);
}

#[test]
fn without_locality_nothing_is_replicated() {
    let outcome = run(NO_LOCALITY, Approach::Defaults, 2, 600);
    assert_eq!((outcome.replicas.len(), outcome.settled), (0, None));
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| format!("{:?}", run(SPATIAL, Approach::Defaults, seed, 60));
    assert_eq!(trace(7), trace(7));
    assert_ne!(trace(7), trace(8));
}
