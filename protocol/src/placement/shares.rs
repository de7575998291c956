//! Shares the replicas' budget, and turns at filling, fairly among services.
//!
//! Memory that one service does not need is any other's to use, until the first one needs it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{CopyId, Replica};

const MAX_REPLICAS: usize = 1024;
/// A replica gives way to a cell this many times hotter, so that two do not take turns.
const DISPLACEMENT: f64 = 2.0;

/// The bytes that each service has lately filled.
#[derive(Debug, Default)]
pub(super) struct Shares(BTreeMap<Arc<str>, u64>);

impl Shares {
    pub(super) fn count_fill(&mut self, service: &Arc<str>, bytes: u64) {
        let filled = self.0.entry(service.clone()).or_default();
        *filled = filled.saturating_add(bytes);
    }

    pub(super) fn filled(&self, service: &str) -> u64 {
        self.0.get(service).copied().unwrap_or(0)
    }

    pub(super) fn end_epoch(&mut self) {
        self.0.retain(|_, filled| {
            *filled = *filled / 10 * 9;
            *filled > 0
        });
    }
}

/// Which of `others` must go for a cell of `service` to fit; `None` if it cannot.
///
/// A service within its equal share takes memory from one that is over it, however hot that one is,
/// and never loses memory to another.
pub(super) fn displaced(
    mut others: Vec<&Replica>,
    service: &str,
    rate: f64,
    bytes: u64,
    budget: u64,
) -> Option<Vec<CopyId>> {
    let mut used = BTreeMap::from([(service, bytes)]);
    for run in others.chunk_by(|a, b| a.order.key.service == b.order.key.service) {
        let used = used.entry(&run[0].order.key.service).or_default();
        *used = run.iter().fold(*used, |sum, old| sum.saturating_add(old.bytes));
    }
    let share = budget / used.len() as u64;
    let mut displaced = Vec::new();
    let total =
        |used: &BTreeMap<_, u64>| used.values().fold(0, |sum: u64, &b| sum.saturating_add(b));
    while total(&used) > budget || others.len() >= MAX_REPLICAS {
        let is_short_of_bytes = total(&used) > budget;
        let gives_way = |old: &Replica| {
            let theirs = &*old.order.key.service;
            let is_colder = old.rate * DISPLACEMENT < rate;
            if theirs == service || !is_short_of_bytes {
                is_colder
            } else {
                used[theirs] > share && (is_colder || used[service] <= share)
            }
        };
        let candidates = others.iter().enumerate().filter(|(_, old)| gives_way(old));
        let (coldest, _) = candidates.rev().min_by(|a, b| a.1.rate.total_cmp(&b.1.rate))?;
        let old = others.remove(coldest);
        used.entry(&old.order.key.service).and_modify(|used| *used -= old.bytes);
        displaced.push(old.order.id);
    }
    Some(displaced)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use cellway_space::{CellId, Region, Variant};

    use super::super::{Key, Order, Policy};
    use super::*;

    fn replica(id: CopyId, service: &str, rate: f64) -> Replica {
        let key = Key { service: service.into(), variant: Variant(id.into()), cell: CellId::ROOT };
        let order = Order { id, key, region: Region::new(Vec::new()), reason: String::new() };
        let policy = Policy::new(Duration::ZERO, Duration::MAX);
        Replica { rate, ..Replica::new(order, policy, 25, Duration::MAX) }
    }

    #[test]
    fn a_cool_service_gets_its_half_from_a_hot_one_and_no_more() {
        let mut held: Vec<_> = (1..=4).map(|id| replica(id, "hot", 100.0 * id as f64)).collect();
        assert_eq!(displaced(held.iter().collect(), "cool", 1.0, 50, 100), Some(vec![1, 2]));
        assert_eq!(displaced(held.iter().collect(), "cool", 1.0, 75, 100), None);
        held[0] = replica(1, "cool", 1.0);
        held[1] = replica(2, "cool", 1.0);
        assert_eq!(displaced(held.iter().collect(), "hot", 1000.0, 25, 100), Some(vec![3]));
    }
}
