//! Links that are congested, noisy or silent.

use std::time::Duration;

use cellway_protocol::placement::*;

use crate::tree::*;

/// Replies of 30 KB, which take 100 ms on the wire.
fn narrow(links_ms: &[f64], target_ms: u64) -> Tree {
    let mut chain = Tree::chain(links_ms, Rule::Slack, target_ms);
    chain.bytes = 30_000;
    chain.transfer_ms = 100.0;
    chain
}

#[test]
fn a_link_that_will_be_congested_once_the_parent_is_fast_gets_the_replica_below_it() {
    for (requests, replica) in [(2, "1:00000"), (6, "0:00000")] {
        let mut chain = narrow(&[150.0], 500);
        chain.run(20, &[(10, requests)]);
        assert_eq!((chain.replicas(), chain.requests.len()), (vec![replica.to_owned()], 1));
    }
}

#[test]
fn a_burst_of_congestion_moves_no_replica_but_a_lasting_change_does() {
    let mut chain = Tree::chain(&[100.0], Rule::Slack, 500);
    chain.run(20, &[(10, 5)]);
    for (link_ms, epochs) in [(900.0, 10), (100.0, 20)] {
        chain.links[0].1 = link_ms;
        chain.run(epochs, &[(10, 5)]);
        assert_eq!(chain.replicas(), ["1:00000"]);
    }
    chain.links[0].1 = 900.0;
    chain.run(45, &[(10, 5)]);
    assert_eq!(chain.replicas(), ["0:00000"]);
}

#[test]
fn a_parent_does_not_act_on_a_report_that_its_child_has_since_overtaken() {
    let mut chain = Tree::chain(&[100.0], Rule::Slack, 500);
    chain.run(1, &[(10, 5)]);
    chain.links[0].1 = 600.0;
    chain.run(10, &[(10, 5)]);
    assert_eq!(chain.requests.len(), 1, "{:?}", chain.replicas());
    assert_eq!(chain.replicas(), ["0:00000"]);
}

#[test]
fn a_silent_child_delays_rounds_but_stops_neither_its_sibling_nor_itself() {
    let mut tree = Tree::new(&[(2, 100.0), (2, 600.0)], Rule::Slack, 500);
    tree.deaf = Some(1);
    for _ in 0..15 {
        [0, 1].repeat(5).into_iter().for_each(|entry| _ = tree.ask(entry, 0, 10));
        tree.end_epoch();
    }
    assert_eq!(tree.replicas(), ["1:00000", "2:00000"]);
}

#[test]
fn fills_get_an_eighth_of_the_link_while_its_clients_need_all_of_it() {
    let mut chain = narrow(&[150.0], 5000);
    chain.run(3, &[(10, 2)]);
    assert_eq!(chain.routers[0].fill_rate("maps"), None);
    chain.links[0].1 = 300.0;
    chain.run(1, &[(10, 2)]);
    let rate = chain.routers[0].fill_rate("maps").unwrap();
    assert!(rate.abs_diff(37_500) < 10, "{rate}");
    chain.run(2, &[]);
    assert_eq!(chain.routers[0].fill_rate("maps"), None);

    let mut pacer = Pacer::default();
    let now = Duration::ZERO;
    let turns = [(); 3].map(|()| pacer.reserve(now, 50_000, 100_000).as_millis());
    assert_eq!(turns, [0, 500, 1000]);
}

#[test]
fn a_fill_that_costs_more_waiting_than_it_saves_is_not_made() {
    for (bytes, replicas) in [(30_000, 1), (30_000_000, 0)] {
        let mut chain = narrow(&[], 500);
        chain.ask(0, 0, 10);
        chain.tell(0, Event::ChildJoined(7));
        for round in 1..=2 {
            let key = Key {
                service: "maps".into(),
                variant: cellway_space::Variant(0),
                cell: "00000".parse().unwrap(),
            };
            let needs = vec![Need { key, margin_ms: 0.0, rate: 0.5, mean_ms: 900.0, bytes }];
            chain.routers[0].handle(chain.now, Event::Epoch);
            chain.tell(0, Event::Reported(7, Report { round, needs }));
        }
        assert_eq!(chain.requests.len(), replicas);
    }
}
