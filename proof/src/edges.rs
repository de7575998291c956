//! Plans the probes that put every edge of a request on a record, and then just off it.
//!
//! Clients' ranges seldom end on a record, so an exclusive end or a rounded position could go
//! unseen for a long time. These probes are also narrow, which shows whether a wide reply was
//! thinned, and whether a record reads the same in a small reply.

use std::cmp::Reverse;

use cellway_mapping::{Query, Service};
use cellway_replica::Snapshot;
use cellway_space::{Interval, Value};

use crate::Ends;
use crate::resolution::{Resolution, Side, digits};

/// How many neighbouring positions a probe takes in.
const CLUSTER: usize = 8;
/// How many clusters are looked at for each round, to find the one that would show most.
const CANDIDATES: usize = 48;
/// A cluster is looked for among this many positions on either side of its centre, along the first
/// range.
const NEIGHBOURHOOD: usize = 1024;
/// There are this many rounds with different records.
pub(crate) const ROUNDS: usize = 2;

/// One round of probes, around a few neighbouring records.
pub(crate) struct EdgeProbes {
    /// Each edge only just takes in a record.
    pub(crate) on: Ends,
    /// Each edge only just leaves that record out.
    pub(crate) off: Vec<Ends>,
    /// The narrowest request, for one record alone.
    pub(crate) single: Ends,
}

/// The records that lie at the low and the high edge of a cluster, on each range.
struct Outline {
    edges: Vec<[(usize, Value); 2]>,
    middle: usize,
}

/// `None` if `reply` has no record to probe. `query` is the client's, whose notation the probes
/// keep.
pub(crate) fn plan(
    service: &Service,
    query: &Query,
    reply: &Snapshot,
    round: usize,
) -> Option<EdgeProbes> {
    let axes: Vec<_> = query.ranges.iter().collect();
    let resolutions: Vec<_> =
        axes.iter().map(|&axis| Resolution::new(service, query, reply, axis)).collect();
    let outline = best_outline(reply, &axes, &resolutions, round)?;

    let limits = service.ends_of(query, service.space.whole());
    let mut on = service.ends_of(query, &query.region);
    let mut single = on.clone();
    for ((&axis, resolution), [(_, low), (_, high)]) in
        axes.iter().zip(&resolutions).zip(&outline.edges)
    {
        let (least, greatest) = &limits[axis];
        let in_space =
            |low: Value, high: Value| (low.max(least.clone()), high.min(greatest.clone()));
        on[axis] =
            in_space(resolution.including(low, Side::Low), resolution.including(high, Side::High));
        let (low, high) = reply.records().ends(outline.middle, axis);
        single[axis] =
            in_space(resolution.clearing(&low, Side::Low), resolution.clearing(&high, Side::High));
    }

    let mut within = on.clone();
    let mut off = Vec::new();
    for ((&axis, resolution), [(_, low), (_, high)]) in
        axes.iter().zip(&resolutions).zip(&outline.edges)
    {
        let above = resolution.excluding(low, Side::Low);
        let below = resolution.excluding(high, Side::High);
        if above < below {
            within[axis] = (above, below);
            continue;
        }
        // No value is left between the two records, so each is left out from its far side.
        let higher = (above.clone(), resolution.clearing(&above, Side::High));
        let lower = (resolution.clearing(&below, Side::Low), below);
        for range in [higher, lower] {
            let mut beside = on.clone();
            beside[axis] = range;
            off.push(beside);
        }
    }
    off.extend((within != on).then_some(within));
    Some(EdgeProbes { on, off, single })
}

/// The widest stretch between two records, if there is only one range. Records that a wide reply
/// leaves out, for being repeats or of little note, are likeliest to be there.
pub(crate) fn widest_gap(service: &Service, query: &Query, reply: &Snapshot) -> Option<Ends> {
    let [axis] = query.ranges.iter().collect::<Vec<_>>()[..] else { return None };
    let resolutions = [Resolution::new(service, query, reply, axis)];
    let places = places(reply, &[axis], &resolutions);
    let width = |[before, after]: &&[(Vec<f64>, usize); 2]| after.0[0] - before.0[0];
    let [(_, before), (_, after)] =
        places.array_windows().max_by(|a, b| width(a).total_cmp(&width(b)))?;
    let low = resolutions[0].excluding(&reply.records().low(*before, axis), Side::Low);
    let high = resolutions[0].excluding(&reply.records().low(*after, axis), Side::High);
    let mut ends = service.ends_of(query, &query.region);
    ends[axis] = (low < high).then_some((low, high))?;
    Some(ends)
}

/// Prefers a cluster with a record of its own on each edge, and then one whose edges are least
/// round.
fn best_outline(
    reply: &Snapshot,
    axes: &[usize],
    resolutions: &[Resolution],
    round: usize,
) -> Option<Outline> {
    let places = places(reply, axes, resolutions);
    let outline = |candidate: usize| {
        let share =
            (2 * (candidate * ROUNDS + round) + 1) * places.len() / (2 * CANDIDATES * ROUNDS);
        let (centre, middle) = places.get(share)?;
        let around =
            &places[share.saturating_sub(NEIGHBOURHOOD)..places.len().min(share + NEIGHBOURHOOD)];
        let distance = |place: &[f64]| {
            place.iter().zip(centre).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
        };
        let mut nearest: Vec<_> =
            around.iter().map(|(place, record)| (distance(place), *record)).collect();
        if nearest.len() > CLUSTER {
            nearest.select_nth_unstable_by(CLUSTER, |a, b| a.0.total_cmp(&b.0));
        }
        let cluster: Vec<_> = nearest.iter().take(CLUSTER).map(|&(_, record)| record).collect();
        let edges = axes.iter().map(|&axis| edges(reply, &cluster, axis)).collect::<Option<_>>()?;
        Some(Outline { edges, middle: *middle })
    };
    (0..CANDIDATES).filter_map(outline).max_by_key(|outline| {
        let edges = outline.edges.as_flattened();
        let mut records: Vec<_> = edges.iter().map(|&(record, _)| record).collect();
        records.sort_unstable();
        records.dedup();
        let blind_spots: usize =
            outline.edges.iter().map(|[low, high]| blind_spots(&low.1, &high.1)).sum();
        (records.len(), Reverse(blind_spots), edges.iter().map(|(_, value)| digits(value)).min())
    })
}

/// How many small grids an origin could snap its ends to, with no probe on these two showing it.
fn blind_spots(low: &Value, high: &Value) -> usize {
    let whole = |value: &Value| match *value {
        Value::Number(number) => (number.fract() == 0.0).then_some(number as i64),
        Value::Time(nanos) => Some(nanos / 1_000_000_000),
        Value::Text(_) => None,
    };
    let Some((low, high)) = whole(low).zip(whole(high)) else { return 0 };
    let is_blind = |&&grid: &&i64| {
        let [low, high] = [low, high].map(|it| it.rem_euclid(grid));
        (low, high) == (0, 0) || (low, high) == (grid - 1, 1)
    };
    [2, 3, 5].iter().filter(is_blind).count()
}

/// Each different position, as shares of the region's widths, with a record that lies there.
fn places(reply: &Snapshot, axes: &[usize], resolutions: &[Resolution]) -> Vec<(Vec<f64>, usize)> {
    let records = reply.records();
    let mut inside: Vec<_> =
        reply.covers().iter().flat_map(|covers| reply.within(covers)).collect();
    let can_be_stated = |&record: &usize| {
        axes.iter()
            .zip(resolutions)
            .all(|(&axis, resolution)| resolution.can_state(&records.low(record, axis)))
    };
    if inside.iter().any(can_be_stated) {
        inside.retain(can_be_stated);
    }
    let share = |record: usize, axis: usize| {
        let whole = &reply.query().region.intervals()[axis];
        let before = Interval { start: whole.start.clone(), end: records.low(record, axis) };
        before.length() / whole.length().max(f64::MIN_POSITIVE)
    };
    let place =
        |record: usize| (axes.iter().map(|&axis| share(record, axis)).collect::<Vec<_>>(), record);
    let mut places: Vec<_> = inside.into_iter().map(place).collect();
    places.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    places.dedup_by(|a, b| a.0 == b.0);
    places
}

/// The two records that decide the ends of the least range on `axis` that finds all of `cluster`.
fn edges(reply: &Snapshot, cluster: &[usize], axis: usize) -> Option<[(usize, Value); 2]> {
    let ends = |&record: &usize| (record, reply.records().ends(record, axis));
    let lows = || cluster.iter().map(ends).map(|(record, (low, _))| (record, low));
    let highs = || cluster.iter().map(ends).map(|(record, (_, high))| (record, high));
    let by_value = |a: &(usize, Value), b: &(usize, Value)| a.1.cmp(&b.1);
    let touching = [highs().min_by(by_value)?, lows().max_by(by_value)?];
    if reply.query().finds_overlaps() && touching[0].1 <= touching[1].1 {
        return Some(touching);
    }
    Some([lows().min_by(by_value)?, highs().max_by(by_value)?])
}
