//! What evidence permits, how it merges, and how calls for more are paced.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::evidence::*;
use cellway_space::{Interval, Notation, Region, Value, Variant};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const NOW: Duration = Duration::from_secs(1_800_000_000);
const TTL: Duration = Duration::from_secs(60);
const IT: (Variant, &str, bool) = (Variant(1), "Find", false);

fn range(start: u16, end: u16) -> Region {
    Region::new(vec![Interval {
        start: Value::Number(start.into()),
        end: Value::Number(end.into()),
    }])
}

fn size(records: usize, region: &Region) -> Size<'_> {
    Size { records, bytes: 10 * records, region, ranges: [0].into_iter().collect() }
}

/// Edges, and a reply of 100 records from 0 to 1000.
fn proved() -> Evidence {
    let mut evidence = Evidence::default();
    evidence.prove_edges(Notation::default());
    evidence.prove_whole(size(100, &range(0, 1000)));
    evidence
}

fn variants_with(evidence: Evidence) -> Variants {
    let mut variants = Variants::new(Policy { prove: true, sampled: 0.001 });
    variants.handle(IT, Event::Learnt(Arc::new(evidence)));
    variants
}

#[test]
fn a_whole_reply_vouches_for_no_wider_or_fuller_one() {
    let mut evidence = proved();
    evidence.prove_whole(size(0, &range(0, 9000)));
    for (records, region, is_whole) in [
        (99, range(5000, 6000), true),
        (100, range(0, 1000), true),
        // The cap may be just that number.
        (100, range(5000, 5010), false),
        (101, range(0, 10), false),
        (50, range(0, 1001), false),
        (0, range(0, 5000), true),
    ] {
        assert_eq!(evidence.is_whole(size(records, &region)), is_whole, "{records} in {region:?}");
    }
    evidence.prove_whole(size(100, &range(1000, 2000)));
    assert!(evidence.is_whole(size(100, &range(2000, 3000))), "it is the data that is regular");
}

#[test]
fn each_thing_that_an_answer_rests_on_is_proved_apart() {
    let region = range(10, 20);
    let slice = Reuse {
        size: size(1, &region),
        notation: Notation::default(),
        is_join: false,
        is_page: false,
    };
    assert_eq!(Standing::of(Evidence::default(), NOW).doubt_answer(slice), Some(Doubt::Slices));
    let standing = Standing::of(proved(), NOW);
    for (reuse, doubt) in [
        (slice, None),
        (Reuse { is_join: true, ..slice }, Some(Doubt::Joins)),
        (Reuse { is_page: true, ..slice }, Some(Doubt::Pages)),
        (Reuse { notation: Notation::OFFSET, ..slice }, Some(Doubt::Edges)),
        (Reuse { size: size(101, &region), ..slice }, Some(Doubt::Size)),
    ] {
        assert_eq!(standing.doubt_answer(reuse), doubt);
    }
    assert_eq!(standing.rung(), Rung::Slices);
}

#[test]
fn a_stopped_variant_is_tried_again_later_and_each_time_after_longer() {
    let regions = [range(0, 1000), range(10, 20)];
    let mut evidence = proved();
    let mut now = NOW;
    for pause in [TTL, 4 * TTL, 16 * TTL] {
        evidence.refute(Cause::Altered, regions.clone(), now, TTL);
        now += pause;
        assert_eq!(
            Standing::of(evidence.clone(), now - Duration::from_secs(1)).doubt(),
            Some(Doubt::Stopped)
        );
        assert_eq!(Standing::of(evidence.clone(), now).doubt(), Some(Doubt::Slices));
        assert_eq!(evidence.counterexample(), Some(&regions));
    }
}

#[test]
fn replies_from_while_a_variant_was_stopped_are_dropped_once_it_is_proved_again() {
    let mut evidence = proved();
    evidence.refute(Cause::Altered, [range(0, 1000), range(10, 20)], NOW, TTL);
    let mut variants = variants_with(evidence.clone());
    evidence.prove_edges(Notation::default());
    let probed = Event::Probed { evidence: Arc::new(evidence), has_called: true };
    assert_eq!(variants.handle(IT, probed), [Action::DropAll, Action::Share]);
}

#[test]
fn a_router_that_missed_a_refutation_cannot_bring_the_old_claims_back() {
    let mut refuted = proved();
    refuted.refute(Cause::Order, [range(0, 9), range(0, 9)], NOW, TTL);
    let mut variants = variants_with(proved());
    assert_eq!(
        variants.handle(IT, Event::Learnt(Arc::new(refuted))),
        [Action::Withdraw, Action::Share]
    );
    assert_eq!(variants.handle(IT, Event::Learnt(Arc::new(proved()))), []);
    assert_eq!(variants.standing(NOW + 2 * TTL, IT.0).rung(), Rung::Repeats);
}

#[test]
fn sampled_checks_thin_out_as_they_agree() {
    let mut variants = variants_with(proved());
    let mut checked = Vec::new();
    for answer in 1..=4000 {
        if variants.handle(IT, Event::Answered) == [Action::Check] {
            variants.handle(IT, Event::Agreed);
            checked.push(answer);
        }
    }
    assert_eq!(checked[..7], [8, 24, 56, 120, 248, 504, 1016]);
    assert_eq!(checked.len(), 9);
}

#[test]
fn probes_that_prove_nothing_and_diagnoses_that_find_changes_grow_rare() {
    let mut variants = variants_with(proved());
    let mut probings = 0;
    let mut diagnoses = 0;
    for _ in 0..1000 {
        if variants.handle(IT, Event::Lost(Saving::Whole)) == [Action::Probe] {
            variants.handle(IT, Event::Probed { evidence: Arc::default(), has_called: true });
            probings += 1;
        }
        if variants.handle(IT, Event::Disagreed { was_sampled: false }) == [Action::Diagnose] {
            assert_eq!(variants.standing(NOW, IT.0).doubt(), Some(Doubt::UnderReview));
            variants.handle(IT, Event::Diagnosed(Verdict::Changed, Arc::default()));
            diagnoses += 1;
        }
    }
    assert_eq!((probings, diagnoses), (5, 10));
    assert_eq!(variants.standing(NOW, IT.0).rung(), Rung::Slices);
}

#[test]
fn a_stream_of_new_variants_is_bounded_and_pushes_out_none_that_is_proved() {
    let mut variants = variants_with(proved());
    for other in 2..10_000 {
        variants.handle((Variant(other), "Find", false), Event::Agreed);
    }
    assert!(variants.all(NOW).len() <= 2048);
    assert_eq!(variants.reports().map(|report| report.variant).collect::<Vec<_>>(), [IT.0]);
}

fn any_evidence() -> impl Strategy<Value = Evidence> {
    prop::collection::vec((0..6_u8, 1..50_u16), 0..8).prop_map(|steps| {
        let mut evidence = Evidence::default();
        for (step, number) in steps {
            let region = range(0, number);
            let refute = |evidence: &mut Evidence, cause| {
                evidence.refute(cause, [region.clone(), region.clone()], NOW, TTL * number.into())
            };
            match step {
                0 => evidence.prove_edges(Notation::FRACTION),
                1 => evidence.prove_whole(size(number.into(), &region)),
                2 => evidence.prove_joins(),
                3 => refute(&mut evidence, Cause::Order),
                4 => refute(&mut evidence, Cause::Cap { records: number.into() }),
                _ => evidence.learn_margin([number.into()].into(), None),
            }
        }
        evidence
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn routers_end_with_the_same_evidence_in_whatever_order_they_hear(
        all in prop::collection::vec(any_evidence(), 3)
    ) {
        let heard = |order: &[usize]| {
            let mut merged = Evidence::default();
            order.iter().for_each(|&index| merged.merge(&all[index]));
            merged
        };
        prop_assert_eq!(heard(&[0, 1, 2]), heard(&[2, 0, 1, 0, 2]));
    }
}
