//! Names the claim that a confirmed disagreement disproves, and enters that in the evidence.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Query, Records, Service};
use cellway_protocol::evidence::{Cause, Edge, Evidence, Noise, Standing};
use cellway_replica::Snapshot;

use crate::compare::{Comparison, Difference, compare};
use crate::{resolution, size_of};

/// One variant's evidence, while more is being added to it.
#[derive(Clone, Debug)]
pub struct Findings<'a> {
    pub(crate) service: &'a Service,
    pub(crate) evidence: Evidence,
    /// Since 1970.
    now: Duration,
}

/// A record that a reply should or should not have had.
struct Misplaced<'a> {
    /// A reply that has it, and its number there.
    record: (&'a Records, usize),
    /// The reply that is at fault.
    reply: &'a Snapshot,
    is_missing: bool,
}

impl<'a> Findings<'a> {
    /// `now` is the time since 1970.
    pub fn new(service: &'a Service, evidence: Evidence, now: Duration) -> Self {
        Self { service, evidence, now }
    }

    pub fn evidence(&self) -> &Evidence {
        &self.evidence
    }

    pub fn standing(&self) -> Standing {
        Standing::of(self.evidence.clone(), self.now)
    }

    /// `reply` with the margin that has been learnt, if any.
    pub fn adjusted(&self, reply: &Snapshot) -> Snapshot {
        let margin = self.evidence.margin();
        margin
            .map_or_else(|| reply.clone(), |margin| reply.with_margin(&self.service.space, margin))
    }

    /// Compares two replies, allowing for what is known of the origin.
    pub fn compare(&self, first: &Snapshot, second: &Snapshot) -> Comparison {
        compare(&self.adjusted(first), &self.adjusted(second), self.evidence.noise())
    }

    /// Looks for what one reply disproves all by itself. Says whether it is free of that.
    pub fn examine(&mut self, reply: &Snapshot) -> bool {
        let strays = strays(&self.adjusted(reply));
        let records = &**reply.records();
        if !strays.is_empty() {
            let misplaced =
                |&record: &usize| Misplaced { record: (records, record), reply, is_missing: false };
            let is_excused = |margin: &_| {
                self::strays(&reply.with_margin(&self.service.space, margin)).is_empty()
            };
            match self.margin_for([reply, reply]).filter(is_excused) {
                Some(margin) => {
                    self.blame_edge(margin, strays.iter().map(misplaced), [reply, reply])
                }
                None => self.refute(Cause::Strays, [reply, reply]),
            }
        } else if reply.query().has_loose_order() {
            // An origin that does not sort what it is asked to page has no walk that can be joined.
            let is_unsorted = records.is_disordered()
                || records.is_shuffled() && reply.query().page.limit.is_some();
            self.evidence.note_noise(Noise { ties: is_unsorted, ..Noise::default() });
            return true;
        } else if records.is_disordered() {
            self.refute(Cause::Order, [reply, reply]);
        }
        strays.is_empty() && !records.is_disordered()
    }

    /// Notes that `reply` has a value around its records that the definition would not give.
    pub fn blame_envelope(&mut self, reply: &Snapshot) {
        let cause = if reply.records().is_whole() { Cause::Envelope } else { Cause::Pages };
        self.refute(cause, [reply, reply]);
    }

    /// `comparison` is of `pair`, and has only the differences that no change of data explains.
    pub(crate) fn blame(&mut self, pair: [&Snapshot; 2], comparison: &Comparison) {
        let has = |wanted: fn(&Difference) -> bool| comparison.differences.iter().any(wanted);
        if has(|it| matches!(it, Difference::Unmatched { .. })) {
            return self.blame_missing(pair, comparison);
        }
        let cause = if has(|it| matches!(it, Difference::Altered { .. } | Difference::Digits)) {
            Cause::Altered
        } else if has(|it| *it == Difference::Envelope) {
            return self.refute(Cause::Envelope, pair);
        } else if has(|it| *it == Difference::Page)
            || pair.iter().any(|it| !it.records().is_whole())
        {
            return self.refute(Cause::Pages, pair);
        } else {
            Cause::Order
        };
        // If smaller replies have agreed among themselves, it is the size that is at fault.
        let wider = usize::from(volume(pair[1]) > volume(pair[0]));
        let size = size_of(pair[wider].records());
        if self.standing().doubt().is_none() && !self.evidence.is_whole(size) {
            let cause = Cause::Width { records: size.records, volume: size.volume() };
            self.refute(cause, [pair[wider], pair[1 - wider]]);
        } else {
            self.refute(cause, pair);
        }
    }

    /// If `cause` is about size, it is the first reply's.
    fn refute(&mut self, cause: Cause, pair: [&Snapshot; 2]) {
        let was_believed =
            !self.service.prove || self.evidence.is_whole(size_of(pair[0].records()));
        if cause.is_about_size() && was_believed {
            self.evidence.withdraw_claims();
        }
        self.refute_regions(cause, pair.map(Snapshot::query));
    }

    pub(crate) fn refute_regions(&mut self, cause: Cause, queries: [&Query; 2]) {
        let regions = queries.map(|query| query.region.clone());
        self.evidence.refute(cause, regions, self.now, self.service.ttl);
    }

    fn blame_missing(&mut self, pair: [&Snapshot; 2], comparison: &Comparison) {
        let unmatched = |wanted: usize| {
            comparison.differences.iter().filter_map(move |difference| match *difference {
                Difference::Unmatched { side, record, .. } if side == wanted => Some(record),
                _ => None,
            })
        };
        let is_excused = |margin: &_| {
            let narrowed = pair.map(|it| it.with_margin(&self.service.space, margin));
            // Rounding explains a loss only near an edge of the reply that lacks the record.
            let is_lost_inside = |side: usize| {
                let records = pair[side].records();
                let lacking = narrowed[1 - side].query();
                unmatched(side).any(|record| records.answers(record, lacking) == Some(true))
            };
            let left = compare(&narrowed[0], &narrowed[1], self.evidence.noise()).differences;
            !left.iter().any(|it| comparison.differences.contains(it))
                && !(0..2).any(is_lost_inside)
        };
        if let Some(margin) = self.margin_for(pair).filter(is_excused) {
            let misplaced = (0..2).flat_map(|side| {
                let records = &**pair[side].records();
                let reply = pair[1 - side];
                unmatched(side).map(move |record| Misplaced {
                    record: (records, record),
                    reply,
                    is_missing: true,
                })
            });
            return self.blame_edge(margin, misplaced, pair);
        }

        let wider = usize::from(volume(pair[1]) > volume(pair[0]));
        let lacking = if unmatched(1 - wider).next().is_some() { wider } else { 1 - wider };
        let other = 1 - lacking;
        let [count, other_count] = [lacking, other].map(|side| pair[side].records().len());
        // A cap cuts off one end of the order, and is usually a round number.
        let kept = || comparison.common.iter().map(|numbers| numbers[other]);
        let is_one_end = unmatched(other).min() > kept().max()
            || kept().min().is_some_and(|first| unmatched(other).max() < Some(first));
        let is_round = count >= 10
            && (count.is_multiple_of(10) || count.is_multiple_of(25) || count.is_power_of_two());
        let cause = if is_one_end && (is_round || count == other_count) {
            Cause::Cap { records: count }
        } else if lacking != wider && count <= other_count {
            Cause::Missing
        } else if is_one_end || is_clipped(pair[lacking], pair[other], unmatched(other)) {
            Cause::Width { records: count, volume: volume(pair[lacking]) }
        } else {
            Cause::Thinned { records: count, volume: volume(pair[lacking]) }
        };
        self.refute(cause, [pair[lacking], pair[other]]);
    }

    /// The margin that rounding would call for. An origin is allowed one, and no second.
    fn margin_for(&self, pair: [&Snapshot; 2]) -> Option<Arc<[f64]>> {
        let axes = 0..self.service.space.dimensions().len();
        let widths: Arc<[f64]> =
            axes.map(|axis| resolution::rounding(self.service, pair, axis)).collect();
        (self.evidence.margin().is_none() && widths.iter().any(|&it| it > 0.0)).then_some(widths)
    }

    fn blame_edge<'m>(
        &mut self,
        margin: Arc<[f64]>,
        misplaced: impl Iterator<Item = Misplaced<'m>>,
        pair: [&Snapshot; 2],
    ) {
        let edges: Option<Vec<_>> = misplaced.map(|it| self.edge_under(&it)).collect();
        let edges = edges.unwrap_or_default();
        let edge = edges
            .first()
            .copied()
            .filter(|first| edges.iter().all(|it| it.is_high == first.is_high));
        if self.service.prove {
            self.evidence.learn_margin(margin, edge);
        } else {
            // With no probes, nothing would show that the margin is enough.
            let width = margin.iter().copied().fold(0.0, f64::max);
            self.refute(Cause::Edge { edge, width }, pair);
        }
    }

    /// The edge on which a misplaced record lies exactly, if it does.
    fn edge_under(&self, misplaced: &Misplaced<'_>) -> Option<Edge> {
        let Misplaced { record: (records, record), reply, is_missing } = *misplaced;
        let query = reply.query();
        let ends = self.service.ends_of(query, &query.region);
        query.ranges.iter().find_map(|axis| {
            let (low, high) = records.ends(record, axis);
            let is_high = low == ends[axis].1;
            (is_high || high == ends[axis].0).then_some(Edge {
                axis,
                is_high,
                is_exclusive: is_missing,
            })
        })
    }
}

/// The records of `reply` that its query does not ask for.
fn strays(reply: &Snapshot) -> Vec<usize> {
    let records = reply.records();
    (0..records.len()).filter(|&it| records.answers(it, reply.query()) == Some(false)).collect()
}

/// Whether each of the `missing` records of `other` lies beyond all that `reply` has, on some
/// range.
fn is_clipped(
    reply: &Snapshot,
    other: &Snapshot,
    mut missing: impl Iterator<Item = usize>,
) -> bool {
    let records = reply.records();
    let span = |axis| {
        let positions = || (0..records.len()).map(|record| records.low(record, axis));
        Some((axis, positions().min()?..=positions().max()?))
    };
    let spans: Vec<_> = reply.query().ranges.iter().filter_map(span).collect();
    missing
        .all(|it| spans.iter().any(|(axis, span)| !span.contains(&other.records().low(it, *axis))))
}

fn volume(reply: &Snapshot) -> f64 {
    size_of(reply.records()).volume()
}
