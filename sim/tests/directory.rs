//! The range directory, as peers come to own zones, leave and fail.
#![allow(clippy::unwrap_used)]

use cellway_protocol::directory::{Event, Range, Settings};
use cellway_sim::ranges::{PAPER, Peers};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Boxes in two dimensions, and their holders.
fn stocked(seed: u64) -> (Peers, Vec<(usize, Range)>) {
    let mut peers =
        Peers::new(40, Settings { dimensions: 2, fit: 1.0, most_pointers: 99, ..PAPER });
    let mut chance = ChaCha8Rng::seed_from_u64(seed);
    let held: Vec<_> = (0..60).map(|index| (1 + index % 39, random_box(&mut chance))).collect();
    held.iter().for_each(|(holder, range)| _ = peers.tell(*holder, Event::Holds(0, range.clone())));
    peers.tick();
    (peers, held)
}

fn random_box(chance: &mut impl Rng) -> Range {
    let mut ends = || {
        let low = chance.random_range(0.0..0.9);
        [low, chance.random_range(low..1.0)]
    };
    Range([ends(), ends()].concat())
}

fn active(peers: &Peers) -> Vec<usize> {
    (1..40)
        .filter(|&peer| peers.peers[peer].as_ref().is_some_and(|it| !it.zones().is_empty()))
        .collect()
}

fn is_partitioned(peers: &Peers) -> bool {
    let zones = peers.peers.iter().flatten().flat_map(|peer| peer.zones());
    (zones.map(|zone| zone.volume()).sum::<f64>() - 1.0).abs() < 1e-6
}

#[test]
fn a_flood_finds_a_containing_range_whenever_there_is_one_even_after_hand_overs() {
    for seed in 0..10 {
        let (mut peers, held) = stocked(seed);
        for leaver in active(&peers).into_iter().take(4) {
            peers.tell(leaver, Event::Leave);
            peers.peers[leaver] = None;
        }
        assert!(active(&peers).len() > 4 && is_partitioned(&peers), "seed {seed}");
        let mut chance = ChaCha8Rng::seed_from_u64(!seed);
        for wanted in (0..100).map(|_| random_box(&mut chance)) {
            let mut holders =
                held.iter().filter(|(_, range)| range.contains(&wanted)).map(|(holder, _)| *holder);
            let is_right = match peers.find(0, &wanted) {
                Some(found) => holders.any(|holder| holder == found),
                None => holders.next().is_none(),
            };
            assert!(is_right, "seed {seed}: {wanted:?}");
        }
    }
}

#[test]
fn a_neighbour_takes_over_a_silent_peers_zone() {
    let (mut peers, _) = stocked(1);
    let before = active(&peers).len();
    let failed = active(&peers)[3];
    peers.peers[failed] = None;
    assert!(!is_partitioned(&peers));
    (0..7).for_each(|_| peers.tick());
    assert!(is_partitioned(&peers) && active(&peers).len() >= before);
}

#[test]
fn the_directory_starts_afresh_if_too_many_fail_at_once() {
    for seed in 0..10 {
        let (mut peers, held) = stocked(seed);
        active(&peers).into_iter().step_by(2).for_each(|failed| peers.peers[failed] = None);
        let survivor = (1..40).find(|&peer| peers.peers[peer].is_some()).unwrap();
        for _ in 0..30 {
            peers.tick();
            held.iter()
                .for_each(|(_, range)| _ = peers.tell(survivor, Event::Holds(0, range.clone())));
        }
        assert!(held.iter().all(|(_, range)| peers.find(0, range).is_some()), "seed {seed}");
    }
}

#[test]
fn an_update_reaches_the_zones_that_could_hold_it_and_no_others() {
    let (mut peers, held) = stocked(2);
    let spot = Range(vec![0.2, 0.2, 0.3, 0.3]);
    peers.tell(0, Event::Changed(spot.clone()));
    assert!(peers.visited.len() < active(&peers).len());
    let left: usize = peers.peers.iter().flatten().map(|peer| peer.pointer_count()).sum();
    assert_eq!(left, held.iter().filter(|(_, range)| !range.contains(&spot)).count());
    assert!(left < held.len());
}
