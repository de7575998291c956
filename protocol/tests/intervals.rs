//! Conclusions from intervals.
#![allow(clippy::unwrap_used)]

use cellway_protocol::bounds::{Aggregates, Bound, Condition, Interval, select};

fn between(low: f64, high: f64) -> Interval {
    Interval { low, high }
}

#[test]
fn aggregates_contain_what_any_true_values_would_give() {
    let all = Aggregates::of(&[between(1.0, 5.0), between(2.0, 3.0)]).unwrap();
    assert_eq!(
        [all.min, all.max, all.sum, all.mean],
        [between(1.0, 3.0), between(2.0, 5.0), between(3.0, 8.0), between(1.5, 4.0)]
    );
    let rounded = Aggregates::of(&[Interval::point(1e16), Interval::point(0.5)]).unwrap().sum;
    assert!(rounded.low <= 1e16 && rounded.high > 1e16);
}

#[test]
fn selections_and_joins_separate_must_from_may() {
    let values = [
        ("a/load", Some(between(1.0, 3.0))),
        ("a/limit", Some(between(2.0, 9.0))),
        ("b/load", Some(between(4.0, 6.0))),
        ("b/limit", Some(between(7.0, 7.0))),
        ("c/load", Some(between(8.0, 9.0))),
        ("d/load", None),
    ];
    let values = values.map(|(id, interval)| (id.into(), interval)).into();
    for (conditions, must, may) in [
        ("load<5", "a", "bd"),
        ("load>=8", "c", "d"),
        ("load>8", "", "cd"),
        ("load < limit", "b", "a"),
        ("load>a/load&load<7", "b", "ad"),
    ] {
        let parsed: Vec<Condition> = conditions.split('&').map(|it| it.parse().unwrap()).collect();
        let selection = select(&parsed, ["a", "b", "c", "d"].into_iter(), &values);
        assert_eq!(
            (&*selection.must.concat(), &*selection.may.concat()),
            (must, may),
            "{conditions}"
        );
    }
}

#[test]
fn malformed_bounds_and_conditions_are_refused() {
    assert!(["", "-1", "NaN", "inf", "1,2,3"].iter().all(|text| text.parse::<Bound>().is_err()));
    assert!(
        ["load", "1<2", "<3", "a<b<c", "load=3", "load<inf"]
            .iter()
            .all(|text| text.parse::<Condition>().is_err())
    );
}
