//! A quick sample of `cellway sim faults`.

use cellway_sim::faults;

#[test]
fn no_router_serves_data_that_is_too_old_or_known_to_be_invalid() {
    for seed in 0..20 {
        let tally = faults::run(seed, false);
        assert_eq!((tally.past_ttl, tally.after_acknowledgement), (0, 0), "seed {seed}");
        assert!(tally.held_answers > 0 && tally.fully_confirmed > 0, "seed {seed}: {tally:?}");
    }
}

#[test]
fn routers_that_ignore_what_they_missed_are_caught() {
    assert!((0..20).any(|seed| faults::run(seed, true).after_acknowledgement > 0));
}

#[test]
fn joined_and_strict_routers_serve_nothing_outdated_unless_they_break_a_rule() {
    use faults::{Flaw, Setting};
    let outdated = |is_joined, is_strict, flaw| {
        (0..20).any(|seed| {
            let tally = faults::run_in(seed, Setting { is_joined, is_strict, flaw });
            assert!(!is_strict || tally.fully_confirmed == tally.invalidations);
            tally.after_acknowledgement + tally.past_ttl > 0
        })
    };
    assert!(
        !outdated(true, false, None) && !outdated(false, true, None) && !outdated(true, true, None)
    );
    assert!(outdated(true, false, Some(Flaw::KeepsNeighboursCopies)));
    assert!(outdated(false, true, Some(Flaw::AnswersWithoutLease)));
    assert!(outdated(false, false, Some(Flaw::ForgetsWrites)));
    assert!(outdated(false, false, Some(Flaw::OutlivesTtl)));
}
