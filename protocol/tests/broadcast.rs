//! A change spreads down the tree, and its receipt names who has it.

use std::time::Duration;

use cellway_protocol::broadcast::{Action, Broadcasts, Peer, Receipt};

const SECOND: Duration = Duration::from_secs(1);

fn receipt(applied: &[&str], missing: &[&str]) -> Receipt {
    let names = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
    Receipt { applied: names(applied), missing: names(missing) }
}

fn finish(applied: &[&str], missing: &[&str]) -> Action<()> {
    Action::Finish { requester: (), receipt: receipt(applied, missing) }
}

fn peer(name: &str, instance: u8) -> Peer {
    Peer { name: name.to_owned(), instance: instance.to_string() }
}

fn root_of_two() -> Broadcasts<()> {
    let mut root = Broadcasts::new("root");
    root.joined(1, peer("oslo", 1));
    root.joined(2, peer("lima", 2));
    root
}

#[test]
fn a_change_ends_when_every_child_has_answered_for_its_subtree() {
    let mut root = root_of_two();
    assert_eq!(root.start(Duration::ZERO, 5 * SECOND, ()).len(), 2);
    assert_eq!(root.acknowledged(1, 0, receipt(&["oslo", "bergen"], &["bodo"])), []);
    assert_eq!(
        root.acknowledged(2, 0, receipt(&["lima"], &[])),
        [finish(&["root", "oslo", "bergen", "lima"], &["bodo"])]
    );
}

#[test]
fn a_silent_child_is_named_and_cut_off() {
    let mut root = root_of_two();
    root.start(Duration::ZERO, 5 * SECOND, ());
    root.acknowledged(1, 0, receipt(&["oslo"], &[]));
    assert_eq!(root.tick(4 * SECOND), []);
    assert_eq!(
        root.tick(5 * SECOND),
        [Action::Disconnect(2), finish(&["root", "oslo"], &["lima"])]
    );
}

#[test]
fn a_departed_child_is_named_until_its_data_has_expired() {
    let mut root = Broadcasts::new("root");
    root.joined(1, peer("oslo", 1));
    root.left(1, 300 * SECOND);
    assert_eq!(root.start(299 * SECOND, SECOND, ()), [finish(&["root"], &["oslo"])]);
    assert_eq!(root.start(300 * SECOND, SECOND, ()), [finish(&["root"], &[])]);
}

#[test]
fn a_namesake_does_not_vouch_for_a_departed_child_but_a_restart_does() {
    let mut root = Broadcasts::new("root");
    root.joined(1, peer("edge", 1));
    root.joined(2, peer("edge", 2));
    root.left(1, 300 * SECOND);
    root.left(2, 300 * SECOND);
    root.joined(3, peer("edge", 3));
    root.start(SECOND, SECOND, ());
    assert_eq!(
        root.acknowledged(3, 0, receipt(&["edge"], &[])),
        [finish(&["root", "edge"], &["edge"])]
    );
}
