//! The bytes that the store reports, against those that it takes from the allocator.
//!
//! There is only one test here, since the allocator counts for the whole program.
#![allow(clippy::unwrap_used)]

mod line;

use std::alloc::System;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Records;
use cellway_replica::{Fetched, Lookup, Store, Wanted};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

use self::line::Line;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn allocated() -> u64 {
    let stats = ALLOCATOR.stats();
    (stats.bytes_allocated - stats.bytes_deallocated) as u64
}

/// What `fill` adds is counted in full, and not much more.
fn check(store: &Store, case: &str, fill: impl FnOnce()) {
    let counted_before = store.usage().bytes;
    let allocated_before = allocated();
    fill();
    let taken = allocated() - allocated_before;
    let counted = store.usage().bytes - counted_before;
    println!("{case}: {counted} bytes counted, {taken} taken");
    assert!(taken <= counted && counted <= 2 * taken, "{case}");
}

#[test]
fn records_indexes_and_remembered_answers_are_all_counted() {
    let line = Line::new("line");
    let store = Store::new(1 << 30);
    let keep = |records: Arc<Records>| {
        let ttl = Duration::from_secs(60);
        store.keep(Fetched::at(line.name(), store.ticket(), Duration::ZERO, ttl), records).unwrap();
    };
    keep(line.found(0, 5000..=6000, 0));
    let at_start = allocated();

    // These replies are about a kilobyte long.
    let found = |layer: u64, at: u64| line.found(layer, 10_000 + 40 * at..=10_039 + 40 * at, 0);
    check(&store, "one variant", || (0..300).for_each(|at| keep(found(0, at))));
    check(&store, "many variants", || (1..500).for_each(|at| keep(found(at, at))));
    check(&store, "undividable replies", || (0..500).for_each(|x| keep(line.drawn(x))));
    let ask_thrice = |from: u64| {
        let query = line.find(0, from..=from + 200);
        for _ in 0..3 {
            let lookup = store.look_up(Wanted::new(line.name(), &query, Duration::ZERO));
            assert!(matches!(lookup, Lookup::Hit(_)));
        }
    };
    check(&store, "remembered answers", || (5000..5050).for_each(ask_thrice));

    store.invalidate(Some(line.name()), None);
    assert_eq!(store.usage().bytes, 0);
    assert!(allocated() <= at_start, "the tables shrink again");
}
