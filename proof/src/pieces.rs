//! Plans the probes that show whether a reply was whole: its region again, in a few pieces.
//!
//! Whether an origin ever caps cannot be known. But if this reply was capped or clipped, then a
//! piece of it, being smaller, brings records that it lacks.

use cellway_mapping::Service;
use cellway_protocol::evidence::Evidence;
use cellway_replica::Snapshot;
use cellway_space::{Interval, Region, Value};

use crate::{Ends, size_of};

/// A reply that is wider than any before on more axes than this is halved along the first few.
const MOST_HALVINGS: usize = 3;

/// `None` if the reply is too narrow to be asked for in pieces.
pub(crate) fn plan(service: &Service, evidence: &Evidence, reply: &Snapshot) -> Option<Vec<Ends>> {
    let query = reply.query();
    let size = size_of(reply.records());
    let mut rest = reply.covers().iter().cloned().reduce(|all, part| all.hull(&part))?;
    let count = |region: &Region| reply.within(region).count();
    let all = count(&rest);
    let balance = |(low, high): &(Region, Region)| count(low).min(count(high));

    // A clipped range shows only when it is halved along that very axis.
    let mut axes: Vec<_> =
        query.ranges.iter().filter(|&it| evidence.is_too_wide(size, it)).collect();
    axes.truncate(MOST_HALVINGS);
    if axes.is_empty() {
        axes.extend(query.ranges.iter().max_by_key(|&it| halves(&rest, it).as_ref().map(balance)));
    }
    let mut pieces = Vec::new();
    for axis in axes {
        let Some((low, high)) = halves(&rest, axis) else { continue };
        let (emptier, fuller) = if count(&low) < count(&high) { (low, high) } else { (high, low) };
        pieces.push(emptier);
        rest = fuller;
    }
    // A piece with all of the records would meet the same cap.
    let medians =
        query.ranges.iter().filter_map(|axis| split(&rest, axis, median(reply, &rest, axis)?));
    match medians.max_by_key(balance).filter(|_| count(&rest) == all) {
        Some((low, high)) => pieces.extend([low, high]),
        None => pieces.push(rest),
    }

    let whole = service.ends_of(query, &query.region);
    let ends = |piece: &Region| -> Ends {
        let around = service.ends_around(query, piece).into_iter().zip(&whole);
        around.map(|((low, high), own)| (low.max(own.0.clone()), high.min(own.1.clone()))).collect()
    };
    let is_askable = |ends: &Ends| ends.iter().all(|(low, high)| low <= high);
    let pieces: Vec<_> = pieces.iter().map(ends).filter(is_askable).collect();
    (pieces.len() > 1 && !pieces.contains(&whole)).then_some(pieces)
}

fn halves(region: &Region, axis: usize) -> Option<(Region, Region)> {
    let Interval { start, end } = &region.intervals()[axis];
    let middle = match (start, end) {
        (Value::Number(start), Value::Number(end)) => Value::Number(start.midpoint(*end)),
        (Value::Time(start), Value::Time(end)) => Value::Time(start.midpoint(*end)),
        _ => return None,
    };
    split(region, axis, middle)
}

/// The middle one of the different positions of the records in `region`, if there are several.
fn median(reply: &Snapshot, region: &Region, axis: usize) -> Option<Value> {
    let mut positions: Vec<_> =
        reply.within(region).map(|it| reply.records().low(it, axis)).collect();
    positions.sort_unstable();
    positions.dedup();
    (positions.len() > 1).then(|| positions.swap_remove(positions.len() / 2))
}

fn split(region: &Region, axis: usize, at: Value) -> Option<(Region, Region)> {
    let Interval { start, end } = region.intervals()[axis].clone();
    let mut low = region.clone();
    let mut high = region.clone();
    low.set(axis, Interval { start, end: at.clone() });
    high.set(axis, Interval { start: at, end });
    (!low.is_empty() && !high.is_empty()).then_some((low, high))
}
