//! Choosing among parents, origins and the routers of a group.

use std::time::Duration;

use cellway_protocol::failover::*;
use cellway_space::Variant;

/// Plays beats from `from` to `to` ms, and returns when the choice changed and to what.
fn play(
    parents: &mut Parents,
    (from, to): (u64, u64),
    healths: [Option<Health>; 2],
) -> Vec<(u64, usize)> {
    let beat = |ms| {
        let now = Duration::from_millis(ms);
        for (index, health) in healths.into_iter().enumerate() {
            health.into_iter().for_each(|health| parents.heard(now, index, health));
        }
        parents.choose(now).map(|switch| (ms, switch.to))
    };
    (from..to).step_by(250).filter_map(beat).collect()
}

const WELL: Option<Health> = Some(Health::Well);

#[test]
fn a_silent_parent_is_left_after_a_second_and_must_stay_well_longer_each_time() {
    let mut parents = Parents::new(Duration::ZERO, 2);
    assert_eq!(play(&mut parents, (0, 1250), [WELL, WELL]), []);
    assert_eq!(play(&mut parents, (1250, 5000), [None, WELL]), [(2000, 1)]);
    assert_eq!(play(&mut parents, (5000, 10_000), [WELL, WELL]), [(8000, 0)]);
    assert_eq!(play(&mut parents, (10_000, 11_000), [Some(Health::Stranded), WELL]), [(10_000, 1)]);
    assert_eq!(play(&mut parents, (11_000, 20_000), [WELL, WELL]), [(17_000, 0)]);
}

#[test]
fn a_parent_is_kept_while_there_is_none_better() {
    let mut parents = Parents::new(Duration::ZERO, 2);
    assert_eq!(play(&mut parents, (0, 750), [None, WELL]), []);
    assert_eq!(play(&mut parents, (750, 2000), [WELL, None]), []);
    assert_eq!(play(&mut parents, (2000, 9000), [None, None]), []);
}

#[test]
fn a_failed_origin_is_avoided_for_longer_each_time_and_tried_by_one_request() {
    let mut origins = Origins::new(2);
    let at = Duration::from_secs;
    origins.report(at(0), 0, at(0), false);
    assert_eq!(
        [origins.pick(at(0), &[]), origins.pick(at(1), &[]), origins.pick(at(1), &[])],
        [1, 0, 1].map(Some)
    );
    for began in [1, 0, 0] {
        origins.report(at(1), 0, at(began), false);
    }
    assert_eq!(
        [origins.pick(at(2), &[]), origins.pick(at(2), &[1]), origins.pick(at(2), &[0, 1])],
        [Some(1), Some(0), None]
    );
    assert_eq!(origins.pick(at(4), &[]), Some(0));
    origins.report(at(4), 0, at(4), true);
    assert_eq!(origins.pick(at(4), &[]), Some(0));
}

#[test]
fn variants_spread_over_a_group_and_only_a_lost_members_move() {
    let among =
        |members: &[u64], variant| owner(Variant(variant), members.iter().map(|&id| (id, id)));
    let moved =
        (0..3000).filter(|&variant| among(&[11, 22, 33], variant) != among(&[22, 11], variant));
    let moved: Vec<_> = moved.map(|variant| among(&[11, 22, 33], variant)).collect();
    assert!((800..1200).contains(&moved.len()) && moved.iter().all(|&owner| owner == Some(33)));
}
