//! One router's freshness decisions. `sim/` runs whole trees of them under faults.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::fresh::*;
use cellway_protocol::placement::Key;
use cellway_space::{CellId, Interval, Region, Value, Variant};

const TTL: u64 = 300;
const MARK: Mark = Mark { history: 1, number: 0 };

type TestAction = Action<(), (), ()>;

struct Router {
    fresh: Freshness<(), (), ()>,
    now: Duration,
}

impl Router {
    /// With children 1 and 2, named by their numbers.
    fn new(is_root: bool, capacity: f64, cutoff: Cutoff) -> Self {
        let journal = is_root.then(|| Journal::new(1));
        let start =
            Start { own: peer(0), capacity, journal, mark: None, roster: Roster::default() };
        let mut router = Self { fresh: Freshness::new(seconds(0), start), now: seconds(0) };
        router.fresh.define(
            seconds(0),
            [(service(), Terms { cutoff, ..Terms::new(seconds(TTL), seconds(5)) })].into(),
        );
        if !is_root {
            router.tell(Event::Linked(Some(MARK)));
        }
        for child in [1, 2] {
            router.tell(Event::ChildJoined(child, peer(child)));
            router.tell(Event::FromChild(child, Up::Clock(seconds(0))));
        }
        router
    }

    fn root() -> Self {
        Self::new(true, 1000.0, Cutoff::SecondChance)
    }

    fn tell(&mut self, event: Event<(), (), ()>) -> Vec<TestAction> {
        self.fresh.handle(self.now, event)
    }

    fn at(&mut self, second: u64) -> Vec<TestAction> {
        self.now = seconds(second);
        self.tell(Event::Tick)
    }

    fn give(&mut self, child: u64, x: u32) -> Lease {
        self.fresh.lease(self.now, (child, MARK), &service(), &region(x))
    }

    fn invalidate(&mut self, x: u32) -> Vec<TestAction> {
        let scope =
            Scope { service: Some(service()), region: Some(region(x)), reach: Reach::Whole };
        self.tell(Event::Announce(7, Change::Invalidate(scope)))
    }

    fn subscribe(&mut self, child: u64, x: u32) {
        self.tell(Event::FromChild(child, Up::Subscribe(interest(x))));
    }

    /// An update arrives from the parent, 10 hops from the root.
    fn push(&mut self, kind: Kind, x: u32, lasts: u64) -> Vec<TestAction> {
        let expires = self.now + seconds(lasts);
        let update = Update {
            key: key(x),
            kind,
            region: region(x),
            expires,
            hops: 10,
            is_repeat: false,
            payload: (),
        };
        self.tell(Event::FromParent(Down::Push { update, mark: MARK }))
    }
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn service() -> Arc<str> {
    "maps".into()
}

fn peer(identity: u64) -> Peer {
    Peer { name: identity.to_string(), identity }
}

fn region(x: u32) -> Region {
    let [start, end] = [x, x + 1].map(|x| Value::Number(x.into()));
    Region::new(vec![Interval { start, end }])
}

fn key(x: u32) -> Key {
    Key { service: service(), variant: Variant(x.into()), cell: CellId::ROOT }
}

fn interest(x: u32) -> Interest<()> {
    Interest { key: key(x), region: region(x), fresh_for: seconds(TTL), sample: () }
}

fn changed(actions: &[TestAction]) -> Vec<u64> {
    let to = |action: &TestAction| {
        if let Action::ToChild(child, Down::Change { .. }) = action { Some(*child) } else { None }
    };
    actions.iter().filter_map(to).collect()
}

fn pushed(actions: &[TestAction]) -> Vec<(u64, Kind, u128)> {
    let to = |action: &TestAction| match action {
        Action::ToChild(child, Down::Push { update, .. }) => {
            Some((*child, update.kind, update.key.variant.0))
        }
        _ => None,
    };
    actions.iter().filter_map(to).collect()
}

fn finished(applied: &[u64], missing: &[u64]) -> TestAction {
    let [applied, missing] = [applied, missing].map(|ids| ids.iter().copied().map(peer).collect());
    Action::Finished(7, Receipt { applied, missing })
}

#[test]
fn an_invalidation_goes_where_the_data_went_for_as_long_as_it_can_last() {
    let mut root = Router::new(true, 0.0, Cutoff::SecondChance);
    // Far more regions than a child's leases can list.
    (0..500).for_each(|x| _ = root.give(1, 2 * x));
    root.give(2, 5000);
    assert!((0..500).all(|x| changed(&root.invalidate(2 * x)) == [1]));
    assert_eq!(changed(&root.invalidate(5000)), [2]);
    root.now = seconds(TTL);
    assert_eq!(changed(&root.invalidate(5000)), [0; 0]);
}

#[test]
fn a_silent_child_is_cut_off_and_named_until_its_data_has_expired() {
    let mut root = Router::root();
    root.give(1, 0);
    root.invalidate(0);
    assert!(!root.at(4).contains(&Action::Disconnect(1)));
    assert_eq!(root.at(5), [Action::Disconnect(1), finished(&[0], &[1])]);
    assert_eq!(root.give(1, 0), Lease::Withheld);
    root.at(TTL + 4);
    assert!(root.invalidate(0).contains(&finished(&[0], &[1])));
    root.at(TTL + 5);
    assert!(root.invalidate(0).contains(&finished(&[0], &[])));
}

#[test]
fn a_child_that_confirms_through_another_parent_is_not_missing() {
    let mut root = Router::root();
    root.tell(Event::ChildLeft(2));
    root.give(1, 0);
    root.invalidate(0);
    let receipt = Receipt { applied: vec![peer(1), peer(2)], missing: Vec::new() };
    assert_eq!(
        root.tell(Event::FromChild(1, Up::Ack { id: 1, receipt })),
        [finished(&[0, 1, 2], &[])]
    );
}

#[test]
fn a_returning_child_gets_what_it_missed_unless_that_is_too_much_or_from_another_history() {
    let mut root = Router::root();
    let missed = |root: &mut Router, mark| match root
        .tell(Event::FromChild(1, Up::Resume { id: 0, mark }))
        .pop()
    {
        Some(Action::ToChild(1, Down::CaughtUp { missed, .. })) => {
            missed.map(|missed| missed.len())
        }
        other => panic!("{other:?}"),
    };
    (0..Journal::MOST_ENTRIES).for_each(|_| _ = root.invalidate(0));
    assert_eq!(missed(&mut root, MARK), Some(Journal::MOST_ENTRIES));
    assert_eq!(changed(&root.invalidate(77)), [1]);
    assert_eq!(missed(&mut root, MARK), None);
    assert_eq!(missed(&mut root, Mark { history: 2, number: 4097 }), None);
}

#[test]
fn a_router_does_not_answer_a_child_that_knows_of_a_later_invalidation() {
    let mut middle = Router::new(false, 1000.0, Cutoff::SecondChance);
    let later = Mark { number: 1, ..MARK };
    assert_eq!(middle.fresh.lease(seconds(0), (1, later), &service(), &region(0)), Lease::Behind);
    middle.tell(Event::FromParent(Down::Mark(later)));
    assert_eq!(middle.fresh.lease(seconds(0), (1, later), &service(), &region(0)), Lease::Granted);
}

#[test]
fn each_policy_cuts_off_at_its_own_threshold() {
    for (cutoff, queries, refreshes) in [
        (Cutoff::SecondChance, [1, 0, 1, 0, 0], 5),
        (Cutoff::Linear(0.5), [5, 5, 4, 9, 9], 3),
        (Cutoff::Logarithmic(1.0), [4, 3, 9, 9, 9], 2),
    ] {
        let mut leaf = Router::new(false, 1000.0, cutoff);
        leaf.tell(Event::Holds(interest(0), ()));
        let cut = queries.iter().position(|&count| {
            leaf.fresh.count(&key(0), count);
            leaf.push(Kind::Refresh, 0, TTL).contains(&Action::ToParent(Up::Clear(key(0))))
        });
        assert_eq!(cut, Some(refreshes - 1), "{cutoff:?}");
    }
}

#[test]
fn updates_go_to_interested_children_and_the_last_clear_bit_goes_up() {
    let mut middle = Router::new(false, 1000.0, Cutoff::SecondChance);
    middle.subscribe(2, 0);
    assert_eq!(pushed(&middle.push(Kind::Refresh, 0, TTL)), [(2, Kind::Refresh, 0)]);
    middle.subscribe(1, 0);
    assert_eq!(middle.tell(Event::FromChild(2, Up::Clear(key(0)))), []);
    assert_eq!(middle.tell(Event::ChildLeft(1)), [Action::ToParent(Up::Clear(key(0)))]);
}

#[test]
fn short_of_capacity_urgent_updates_go_first_and_expired_or_outdated_ones_never() {
    let mut middle = Router::new(false, 1.0, Cutoff::SecondChance);
    (0..7).for_each(|x| middle.subscribe(1, x));
    assert_eq!(pushed(&middle.push(Kind::Append, 0, 100)).len(), 1);
    for (kind, x, lasts) in [
        (Kind::Append, 1, 100),
        (Kind::Refresh, 2, 200),
        (Kind::Refresh, 3, 100),
        (Kind::Delete, 4, 100),
        (Kind::Append, 5, 2),
        (Kind::Delete, 6, 100),
    ] {
        assert_eq!(pushed(&middle.push(kind, x, lasts)), []);
    }
    middle.invalidate(6);
    let order: Vec<_> =
        (1..10).flat_map(|second| pushed(&middle.at(second))).map(|(_, _, x)| x).collect();
    assert_eq!(order, [4, 3, 2, 1]);
}

#[test]
fn links_share_the_capacity_by_the_length_of_their_queues() {
    let mut middle = Router::new(false, 20.0, Cutoff::SecondChance);
    for x in 0..420 {
        middle.subscribe(if x % 4 == 0 { 2 } else { 1 }, x);
        middle.push(Kind::Refresh, x, TTL);
    }
    let sent = pushed(&middle.at(1));
    assert_eq!([1, 2].map(|child| sent.iter().filter(|(to, ..)| *to == child).count()), [15, 5]);
}

#[test]
fn expiry_is_stated_by_the_childs_clock() {
    let mut middle = Router::new(false, 1000.0, Cutoff::SecondChance);
    middle.now = seconds(50);
    middle.tell(Event::FromChild(1, Up::Clock(seconds(1000))));
    middle.subscribe(1, 0);
    middle.now = seconds(53);
    let Some(Action::ToChild(_, Down::Push { update, .. })) =
        middle.push(Kind::Append, 0, 100).pop()
    else {
        panic!()
    };
    assert_eq!(update.expires, seconds(1103));
}

#[test]
fn the_root_fetches_ahead_of_expiry_and_discards_what_a_write_overtakes() {
    let mut root = Router::root();
    root.subscribe(1, 0);
    let order = |actions: Vec<TestAction>| {
        actions.into_iter().find_map(|action| {
            if let Action::Fetch(order) = action { Some(order.id) } else { None }
        })
    };
    assert_eq!(order(root.at(289)), None);
    let first = order(root.at(290)).unwrap();
    root.invalidate(0);
    assert_eq!(pushed(&root.tell(Event::Fetched(first, Some((seconds(590), ()))))), []);
    let second = order(root.at(294)).unwrap();
    assert_eq!(
        pushed(&root.tell(Event::Fetched(second, Some((seconds(594), ()))))),
        [(1, Kind::Refresh, 0)]
    );
}

#[test]
fn a_new_router_of_the_same_name_vouches_only_for_one_that_had_no_children() {
    let mut root = Router::root();
    root.tell(Event::FromChild(2, Up::HasChildren));
    for child in [1, 2] {
        root.give(child, 0);
        root.tell(Event::ChildLeft(child));
        root.tell(Event::ChildJoined(child + 2, Peer { identity: child + 2, ..peer(child) }));
    }
    root.invalidate(0);
    let acked = root.tell(Event::FromChild(3, Up::Ack { id: 1, receipt: Receipt::default() }));
    assert_eq!(acked, [finished(&[0], &[2])]);
}

#[test]
fn lowering_the_ttl_does_not_shorten_what_was_given_before() {
    let mut root = Router::root();
    root.tell(Event::ChildLeft(2));
    root.fresh.define(seconds(0), [(service(), Terms::new(seconds(2), seconds(5)))].into());
    root.at(100);
    assert_eq!(changed(&root.invalidate(0)), [1]);
    let acked = root.tell(Event::FromChild(1, Up::Ack { id: 1, receipt: Receipt::default() }));
    assert_eq!(acked, [finished(&[0], &[2])]);
}

#[test]
fn a_write_gives_the_routers_below_one_that_has_left_a_second_to_hear_of_that() {
    let mut root = Router::root();
    root.give(1, 0);
    root.tell(Event::FromChild(1, Up::HasChildren));
    root.fresh.child_is_leaving(1, true);
    root.tell(Event::ChildLeft(1));
    assert!(root.invalidate(9).contains(&finished(&[0], &[])));
    assert!(!root.invalidate(0).contains(&finished(&[0], &[])));
    assert!(root.at(1).contains(&finished(&[0], &[])));
}

#[test]
fn after_a_restart_a_write_waits_for_the_children_from_before() {
    let roster = Router::root().fresh.roster();
    let start =
        Start { own: peer(0), capacity: 1.0, journal: Some(Journal::new(1)), mark: None, roster };
    let mut root = Router { fresh: Freshness::new(seconds(0), start), now: seconds(0) };
    root.invalidate(0);
    root.tell(Event::ChildJoined(5, peer(1)));
    assert_eq!(changed(&root.tell(Event::FromChild(5, Up::Clock(seconds(0))))), [5]);
    let receipt = Receipt { applied: vec![peer(1)], missing: Vec::new() };
    assert_eq!(root.tell(Event::FromChild(5, Up::Ack { id: 1, receipt })), []);
    assert!(root.at(3).contains(&finished(&[0, 1], &[2])));
}
