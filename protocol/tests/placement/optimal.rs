//! The slack rule against a brute-force search.

use cellway_protocol::placement::Rule;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::tree::*;

/// What a client of `entry` waits if the routers in the bit set `holders` have a replica.
fn latency_ms(links: &[(usize, f64)], holders: u32, entry: usize) -> f64 {
    match links.get(entry) {
        Some(&(parent, link_ms)) if holders >> entry & 1 == 0 => {
            link_ms + latency_ms(links, holders, parent)
        }
        _ => LOCAL_MS,
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_target_is_met_with_as_few_replicas_as_any_placement_needs(
        shape in prop::collection::vec((any::<prop::sample::Index>(), 1..60u32), 0..10),
        with_clients in 1..2048u32,
        target in 0..160u64,
    ) {
        // Link times end in 0 and targets in 5, so nothing rests on a tie.
        let link = |(index, (parent, tens)): (usize, &(prop::sample::Index, u32))| {
            (index + 1 + parent.index((shape.len() - index).min(3)), f64::from(tens * 10))
        };
        let links: Vec<_> = shape.iter().enumerate().map(link).collect();
        let target_ms = target * 10 + 5;
        let mut tree = Tree::new(&links, Rule::Slack, target_ms);
        let entries: Vec<_> =
            (0..=links.len()).filter(|entry| with_clients >> entry & 1 == 1).collect();
        for _ in 0..6 {
            entries.repeat(5).into_iter().for_each(|entry| _ = tree.ask(entry, 0, 10));
            tree.end_epoch();
        }

        let meets = |holders: &u32| {
            let latency = |&entry| latency_ms(&tree.links, *holders, entry);
            entries.iter().map(latency).all(|ms| ms <= target_ms as f64)
        };
        let fewest = (0..2u32 << links.len()).filter(meets).map(u32::count_ones).min().unwrap();
        prop_assert_eq!(tree.requests.len(), fewest as usize, "placed {:?}", tree.replicas());
        for entry in entries {
            prop_assert!(tree.ask(entry, 0, 10) <= target_ms as f64);
        }
    }
}
