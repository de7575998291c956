//! The bounded-caching paper's two propositions, on random trees with random splices and failures.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::time::Duration;

use cellway_protocol::bounds::{
    Bound, Cached, Event, Interval, LinkId, SILENCE, Selector, Settings, Side, Wanted,
};
use cellway_sim::measuring::{Network, id};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SECOND: Duration = Duration::from_secs(1);
const BOUNDS: [Bound; 4] = [
    Bound { below: 1.0, above: 1.0 },
    Bound { below: 1.0, above: 6.0 },
    Bound { below: 4.0, above: 4.0 },
    Bound { below: 9.0, above: 9.0 },
];

struct Tree {
    network: Network,
    /// Each router's parent, and the link to it. A parent has a lower number.
    up: Vec<Option<(usize, LinkId)>>,
}

#[derive(Clone, Debug)]
enum Operation {
    /// Splices in, or with no bound lets the controller splice out.
    Watch(usize, Option<usize>),
    Read(usize, usize),
    Step(f64),
    /// The router's link falls silent, and it finds another parent.
    Fail(usize, usize),
    Wait(u64),
}

impl Tree {
    fn new(parents: &[usize], most_entries: usize) -> Self {
        let settings = Settings { epoch: SECOND, most_entries, update_capacity: 1000.0 };
        let network = Network::new(parents.len() + 1, settings, SILENCE + 2 * SECOND);
        let mut tree = Self { network, up: vec![None; parents.len() + 1] };
        parents.iter().enumerate().for_each(|(index, &parent)| tree.attach(index + 1, parent));
        (0..tree.up.len()).for_each(|owner| tree.network.publish(owner, 0.0));
        tree.network.run_for(2 * SECOND);
        tree
    }

    fn attach(&mut self, child: usize, choice: usize) {
        let parent = choice % child;
        let delay = Duration::from_millis(3 + choice as u64 % 40);
        self.up[child] = Some((parent, self.network.link(child, parent, Side::Parent, delay)));
    }

    /// From `a` to `b`, with both.
    fn path(&self, a: usize, b: usize) -> Vec<usize> {
        match a.cmp(&b) {
            std::cmp::Ordering::Equal => vec![a],
            std::cmp::Ordering::Greater => [vec![a], self.path(self.up[a].unwrap().0, b)].concat(),
            std::cmp::Ordering::Less => [self.path(a, self.up[b].unwrap().0), vec![b]].concat(),
        }
    }

    fn entry(&self, router: usize) -> Option<Cached<'_>> {
        self.network.routers[router].cached().next()
    }

    /// Returns the routers that the read touched.
    fn read(&mut self, reader: usize, owners: &[usize], bound: Bound) -> BTreeSet<usize> {
        self.network.asked = [reader].into();
        self.network
            .query(reader, Wanted::Values(owners.iter().map(|&owner| id(owner)).collect(), bound));
        self.network.run_for(2 * SECOND);
        self.network.asked.clone()
    }

    fn perform(&mut self, operations: &[Operation], owner: usize) -> f64 {
        let count = self.up.len();
        let mut value = 0.0;
        for operation in operations {
            match *operation {
                Operation::Watch(router, bound) => {
                    let ids = bound.iter().map(|_| id(owner)).collect();
                    self.network
                        .tell(router % count, Event::Watch(0, ids, BOUNDS[bound.unwrap_or(0)]));
                }
                Operation::Read(router, bound) => self
                    .network
                    .query(router % count, Wanted::Values(vec![id(owner)], BOUNDS[bound])),
                Operation::Step(step) => {
                    value += step;
                    self.network.publish(owner, value);
                }
                Operation::Fail(router, parent) => {
                    let child = 1 + router % (count - 1);
                    self.network.cut(self.up[child].unwrap().1);
                    self.attach(child, parent);
                }
                Operation::Wait(ms) => self.network.run_for(Duration::from_millis(ms)),
            }
        }
        self.network.run_for(4 * SILENCE);
        value
    }
}

fn operations() -> impl Strategy<Value = Vec<Operation>> {
    let operation = prop_oneof![
        6 => (0..99usize, proptest::option::weighted(0.6, 0..4usize))
            .prop_map(|(router, bound)| Operation::Watch(router, bound)),
        4 => (0..99usize, 0..4usize).prop_map(|(router, bound)| Operation::Read(router, bound)),
        4 => (-5.0..5.0).prop_map(Operation::Step),
        1 => (0..99usize, 0..999usize)
            .prop_map(|(router, parent)| Operation::Fail(router, parent)),
        6 => prop_oneof![0..40u64, 0..1500u64].prop_map(Operation::Wait),
    ];
    proptest::collection::vec(operation, 0..150)
}

fn parents() -> impl Strategy<Value = Vec<usize>> {
    proptest::collection::vec(0..999usize, 2..14)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_read_stays_in_the_least_subtree_that_spans_reader_and_owners(
        parents in parents(),
        operations in operations(),
        picked in proptest::collection::vec(0..99usize, 2..5),
    ) {
        let mut tree = Tree::new(&parents, 10);
        let picked: Vec<_> = picked.iter().map(|router| router % tree.up.len()).collect();
        let reader = picked[0];
        let owners = &picked[1..];
        tree.perform(&operations, owners[0]);
        let spanning: BTreeSet<_> =
            owners.iter().flat_map(|&owner| tree.path(reader, owner)).collect();
        prop_assert!(tree.read(reader, owners, BOUNDS[2]).is_subset(&spanning));
        prop_assert_eq!(tree.network.last_answer.found.len(), BTreeSet::from_iter(owners).len());
    }

    #[test]
    fn a_caches_provider_is_the_first_that_can_be_on_its_way_to_the_owner(
        parents in parents(),
        operations in operations(),
        owner in 0..99usize,
    ) {
        let mut tree = Tree::new(&parents, 10);
        let owner = owner % tree.up.len();
        let value = tree.perform(&operations, owner);
        // The controller never rests, so look at a moment when no splice is on its way.
        for _ in 0..100 {
            let before = tree.network.tally.background;
            tree.network.run_for(SECOND / 2);
            if tree.network.tally.background == before {
                break;
            }
        }
        prop_assert_eq!(tree.network.tally.violations, 0);
        let mut entries = 0;
        for router in 0..tree.up.len() {
            let Some(entry) = tree.entry(router) else { continue };
            let can_provide = |&other: &usize| {
                other == owner || tree.entry(other).is_some_and(|it| it.bound.keeps(entry.bound))
            };
            let first = tree.path(router, owner).into_iter().skip(1).find(can_provide);
            let provider =
                entry.route.iter().try_fold(router, |at, &link| tree.network.across(link, at));
            prop_assert_eq!(provider, first);
            let provided =
                tree.entry(provider.unwrap()).map_or(Interval::point(value), |it| it.interval);
            prop_assert!(entry.interval.contains(provided));
            entries += 1;
        }
        let guarantees: usize = tree.network.routers.iter().map(|it| it.guarantee_count()).sum();
        prop_assert_eq!(guarantees, entries);
    }
}

#[test]
fn a_repeated_read_does_not_climb_past_the_common_ancestor_of_large_subtrees() {
    // Router 1 has 2 and 3 below it, and 3 has too many children for an exact filter.
    let mut tree = Tree::new(&[vec![0, 1, 1], vec![3; 80]].concat(), 0);
    assert_eq!(tree.read(2, &[50], BOUNDS[0]), [0, 1, 2, 3, 50].into());
    assert_eq!(tree.read(2, &[50], BOUNDS[0]), [1, 2, 3, 50].into());
}

#[test]
fn dependants_drop_their_entries_when_the_owner_falls_silent() {
    let mut tree = Tree::new(&[0, 0, 2], 10);
    [2, 3]
        .into_iter()
        .for_each(|router| tree.network.tell(router, Event::Watch(0, vec![id(1)], BOUNDS[0])));
    tree.network.run_for(SECOND);
    assert_eq!(tree.read(3, &[1], BOUNDS[2]), [3].into());
    tree.network.cut(tree.up[1].unwrap().1);
    tree.network.run_for(SILENCE + SECOND);
    tree.read(3, &[1], BOUNDS[2]);
    assert_eq!((tree.network.tally.missing, tree.entry(2).is_none()), (1, true));
}

#[test]
fn a_value_is_cached_while_it_is_calm_and_no_longer() {
    let mut tree = Tree::new(&[0, 0], 10);
    for (step, is_cached) in [(0.0, true), (50.0, false), (0.0, true)] {
        for tenth in 0..600 {
            tree.network.publish(1, step * f64::from(tenth));
            if tenth % 10 == 0 {
                tree.network.query(2, Wanted::Values(vec![id(1)], BOUNDS[0]));
            }
            tree.network.run_for(SECOND / 10);
        }
        assert_eq!(tree.entry(2).is_some(), is_cached, "at a step of {step}");
    }
}

#[test]
fn names_are_listed_by_pattern_and_label() {
    let mut tree = Tree::new(&[0, 0, 1, 1], 0);
    for (pattern, label, owners) in [
        ("*", "parity=1", vec![1, 3]),
        ("r4/v*e", "parity=0", vec![4]),
        ("*/other", "parity=0", vec![]),
    ] {
        tree.network.query(
            2,
            Wanted::Names(Selector { pattern: pattern.into(), labels: vec![label.into()] }),
        );
        tree.network.run_for(SECOND);
        assert_eq!(tree.network.last_answer.names, owners.into_iter().map(id).collect::<Vec<_>>());
    }
}
