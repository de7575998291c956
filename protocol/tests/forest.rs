//! Which trees a router is in, and which serves a request.

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::overlay::forest::{Change, Forest, Offer, choose};

fn names(list: &[&str]) -> Vec<Arc<str>> {
    list.iter().map(|&name| name.into()).collect()
}

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

#[test]
fn a_router_follows_every_root_and_waits_ten_minutes_for_one_that_has_gone() {
    let mut forest = Forest::new(minutes(0), None, None);
    assert_eq!(forest.review(minutes(0), &[]), []);
    assert_eq!(
        forest.review(minutes(1), &names(&["lima", "oslo"])),
        [Change::FollowFirst("lima".into()), Change::Join("oslo".into())]
    );
    assert_eq!(forest.review(minutes(10), &names(&["oslo"])), []);
    assert_eq!(
        forest.review(minutes(12), &names(&["oslo"])),
        [Change::FollowFirst("oslo".into()), Change::Leave("oslo".into())]
    );
}

#[test]
fn a_restart_keeps_to_the_first_tree_and_a_root_to_its_own() {
    let live = names(&["lima", "oslo"]);
    let mut restarted = Forest::new(minutes(0), None, Some("oslo".into()));
    assert_eq!(
        restarted.review(minutes(0), &live),
        [Change::FollowFirst("oslo".into()), Change::Join("lima".into())]
    );
    let mut root = Forest::new(minutes(0), Some("oslo".into()), Some("lima".into()));
    assert_eq!(root.review(minutes(0), &live), [Change::Join("lima".into())]);
}

#[test]
fn the_closest_fit_serves_and_then_the_first_root_that_can_be_reached() {
    let pick = |offers: &[(&'static str, usize, bool)], have_peers| {
        let offer = |&(root, fit, can_reach_root): &(&'static str, _, _)| {
            (Offer { fit, can_reach_root, root: Some(root.into()) }, root)
        };
        choose(offers.iter().map(offer), have_peers).unwrap()
    };
    assert_eq!(pick(&[("lima", 1, true), ("oslo", 5, false)], false), "oslo");
    assert_eq!(pick(&[("lima", 5, false), ("oslo", 5, true)], false), "oslo");
    assert_eq!(pick(&[("oslo", 5, true), ("lima", 5, true)], false), "lima");
    assert_eq!(pick(&[("oslo", 5, true), ("lima", 5, true)], true), "oslo");
}
