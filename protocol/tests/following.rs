//! How a member of a mesh chooses its parent, and when it asks its neighbours.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use cellway_protocol::failover::Health;
use cellway_protocol::overlay::members::{Card, Following, Members};
use cellway_protocol::payoff::Payoff;

fn card(name: &str) -> Card {
    let features = ["leaf", "hub"].into_iter().filter(|it| name.starts_with(it)).collect();
    Card {
        name: name.into(),
        url: name.to_owned(),
        is_root: name == "root",
        features,
        generation: 1,
    }
}

/// What `own` knows of `others`, which are 1 ms away, and of a root at `root_ms`.
fn view(own: &str, others: &[String], root_ms: f64) -> Members {
    let mut members = Members::new(card(own));
    for (name, ms) in others.iter().map(|it| (&**it, 1.0)).chain([("root", root_ms)]) {
        members.up(card(name));
        members.measured(name, ms, 0);
    }
    members
}

fn parents(names: &[String], root_ms: f64) -> Vec<String> {
    let choose = |own: &String| {
        let members = view(own, names, root_ms);
        let moved =
            Following::default().review(Duration::ZERO, &members, "root", (Health::Down, false));
        moved.unwrap().to.name.to_string()
    };
    names.iter().map(choose).collect()
}

fn named(stem: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{stem}{number}")).collect()
}

#[test]
fn the_routers_of_one_site_share_one_long_link() {
    for count in 2..30 {
        let parents = parents(&named("r", count), 150.0);
        assert_eq!(parents.iter().filter(|it| *it == "root").count(), 1, "{parents:?}");
    }
}

#[test]
fn nobody_follows_a_leaf_and_all_follow_a_hub() {
    let with_leaves = [named("r", 3), named("leaf", 20)].concat();
    assert!(parents(&with_leaves, 150.0).iter().all(|it| !it.starts_with("leaf")));

    let with_hub = parents(&[named("hub", 1), named("r", 20)].concat(), 150.0);
    assert!(with_hub[0] == "root" && with_hub[1..].iter().all(|it| it == "hub0"), "{with_hub:?}");
}

#[test]
fn a_router_goes_around_a_cut_link_and_returns_only_once_the_root_answers() {
    let mut members = view("hub0", &named("r", 1), 1.0);
    let mut following = Following::default();
    let mut review = |members: &Members, seconds, health| {
        let moved =
            following.review(Duration::from_secs(seconds), members, "root", (health, false));
        moved.map(|it| it.to.name.to_string())
    };
    assert_eq!(review(&members, 0, Health::Down).unwrap(), "root");
    assert_eq!(review(&members, 1, Health::Well), None);
    assert_eq!(review(&members, 2, Health::Down), None);
    assert_eq!(review(&members, 5, Health::Down).unwrap(), "r0");
    assert_eq!(review(&members, 60, Health::Well), None);

    members.measured("root", 1.0, 0);
    assert_eq!(review(&members, 61, Health::Well).unwrap(), "root");
}

#[test]
fn asking_around_all_but_stops_while_it_costs_more_than_it_saves() {
    let mut payoff = Payoff::default();
    let mut tries = |took_ms, spared_ms| {
        (0..640)
            .filter(|_| payoff.is_worth_trying().then(|| payoff.note(took_ms, spared_ms)).is_some())
            .count()
    };
    assert_eq!(tries(10.0, 75.0), 640);
    assert!(tries(128.0, 75.0) < 32);
    assert!(tries(10.0, 75.0) > 400);
}
