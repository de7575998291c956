//! Holds two replies of one variant against each other, wherever both speak for the origin.

use std::collections::VecDeque;

use cellway_mapping::{Likeness, Records};
use cellway_protocol::evidence::Noise;
use cellway_replica::Snapshot;
use foldhash::{HashMap, HashMapExt};

/// How two replies differ.
#[derive(Debug, Default)]
pub struct Comparison {
    pub(crate) differences: Vec<Difference>,
    /// The records that both have, by their number in each, in the first one's order.
    pub(crate) common: Vec<[usize; 2]>,
    /// One is a page, and the other showed just what that page should hold.
    pub(crate) has_checked_page: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Difference {
    /// The reply on `side` has this record, and the other lacks it.
    Unmatched {
        side: usize,
        record: usize,
        identity: u64,
    },
    Altered {
        identity: u64,
    },
    /// A record's numbers differ in their last digits.
    Digits,
    Order,
    /// The order differs only among records that rank alike.
    Ties,
    /// A page is not the stretch of the whole reply that it should be.
    Page,
    Envelope,
}

/// Compares two replies. Differences of a kind that the origin shows against itself do not count.
pub(crate) fn compare(first: &Snapshot, second: &Snapshot, noise: Noise) -> Comparison {
    let pair = [first, second];
    let mut comparison = Comparison::default();
    let unmatched = comparison.match_records(pair);
    for (side, records) in unmatched.into_iter().enumerate() {
        let own = pair[side].records();
        let other = pair[1 - side];
        // Joined pages carry the query of the first one, and rightly have more records than it.
        let is_same_page = !own.is_whole() && is_same_request(first, second);
        if other.records().is_whole() || is_same_page {
            let is_due =
                |&record: &usize| other.covers().iter().any(|it| own.belongs_in(record, it));
            let differ =
                |record| Difference::Unmatched { side, record, identity: own.identity(record) };
            comparison.differences.extend(records.into_iter().filter(is_due).map(differ));
        }
    }
    let is_unsorted = |it: &Snapshot| it.records().is_shuffled() || it.records().is_disordered();
    let is_excused = first.query().has_loose_order() && pair.into_iter().any(is_unsorted);
    if !first.query().has_any_order() {
        if !is_excused {
            comparison.check_order(first.records());
        }
        comparison.check_page(first, second);
        comparison.check_page(second, first);
    }
    if first.records().has_other_envelope(second.records()) {
        comparison.differences.push(Difference::Envelope);
    }
    comparison.differences.retain(|difference| match difference {
        Difference::Digits => !noise.digits,
        Difference::Ties => !noise.ties && !first.query().has_loose_order(),
        _ => true,
    });
    comparison
}

impl Comparison {
    pub fn agrees(&self) -> bool {
        self.differences.is_empty()
    }

    /// Pairs off the records that lie where both replies reach, and returns each side's others.
    fn match_records(&mut self, pair: [&Snapshot; 2]) -> [Vec<usize>; 2] {
        let [first, second] = pair.map(|it| &**it.records());
        let mut waiting = HashMap::<_, VecDeque<usize>>::new();
        for record in shared(pair[1], pair[0]) {
            waiting
                .entry((second.identity(record), second.text(record)))
                .or_default()
                .push_back(record);
        }
        // Equal texts go together first, since records without an id may share a position.
        let mut inexact = Vec::new();
        for record in shared(pair[0], pair[1]) {
            let twins = waiting.get_mut(&(first.identity(record), first.text(record)));
            match twins.and_then(VecDeque::pop_front) {
                Some(twin) => self.common.push([record, twin]),
                None => inexact.push(record),
            }
        }
        let mut rest: Vec<_> = waiting.into_values().flatten().collect();
        rest.sort_unstable();
        let mut waiting = HashMap::<_, VecDeque<usize>>::new();
        for record in rest {
            waiting.entry(second.identity(record)).or_default().push_back(record);
        }
        inexact.retain(|&record| {
            let twin = waiting.get_mut(&first.identity(record)).and_then(VecDeque::pop_front);
            self.common.extend(twin.map(|twin| [record, twin]));
            twin.is_none()
        });

        self.common.sort_unstable();
        for &[record, twin] in &self.common {
            self.differences.extend(match first.likeness(record, second, twin) {
                Likeness::Same => None,
                Likeness::Nearly => Some(Difference::Digits),
                Likeness::Different => {
                    Some(Difference::Altered { identity: first.identity(record) })
                }
            });
        }
        [inexact, waiting.into_values().flatten().collect()]
    }

    fn check_order(&mut self, first: &Records) {
        let swapped: Vec<_> = self.common.array_windows().filter(|[a, b]| a[1] > b[1]).collect();
        if swapped.iter().any(|[a, b]| !first.are_tied(a[0], b[0])) {
            self.differences.push(Difference::Order);
        } else if !swapped.is_empty() {
            self.differences.push(Difference::Ties);
        }
    }

    fn check_page(&mut self, page: &Snapshot, whole: &Snapshot) {
        let found = page.records();
        let held = whole.records();
        if found.is_whole() || !held.is_whole() || !self.agrees() {
            return;
        }
        if page.query().has_loose_order() && found.is_disordered() {
            return;
        }
        let Some(mut expected) = expected_records(page, whole) else { return };
        if held.is_shuffled() {
            held.sort(&mut expected);
        }
        let due = expected.iter().skip(page.query().page.offset).take(found.len());
        let is_right =
            due.map(|&it| held.identity(it)).eq((0..found.len()).map(|it| found.identity(it)))
                && found.known_total().is_none_or(|total| total == expected.len());
        self.has_checked_page = true;
        self.differences.extend((!is_right).then_some(Difference::Page));
    }
}

fn is_same_request(first: &Snapshot, second: &Snapshot) -> bool {
    let first = first.query();
    let second = second.query();
    first.region == second.region && first.page == second.page
}

/// The records of `own` that it vouches for and that `other` might have, in order.
fn shared(own: &Snapshot, other: &Snapshot) -> Vec<usize> {
    let parts = own.covers().iter().map(|covers| covers.intersection(other.query().outer()));
    let mut records: Vec<_> =
        parts.filter(|part| !part.is_empty()).flat_map(|part| own.within(&part)).collect();
    records.sort_unstable();
    records.dedup();
    records
}

/// The records of `whole` that are on all the pages of `page`'s region, if that is beyond doubt.
fn expected_records(page: &Snapshot, whole: &Snapshot) -> Option<Vec<usize>> {
    let query = page.query();
    let held = whole.records();
    if query.region == whole.query().region {
        return Some((0..held.len()).collect());
    }
    whole.covers().iter().find(|covers| covers.contains(query.outer()))?;
    let mut expected = Vec::new();
    for record in whole.within(query.outer()) {
        expected.extend(held.answers(record, query)?.then_some(record));
    }
    Some(expected)
}
