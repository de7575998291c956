//! Shows that the work of each operation follows what it changes, and not what is held.

#[path = "../../tests/line/mod.rs"]
mod line;

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Records;

use self::line::Line;
use super::VISITS;
use crate::trust::FullTrust;
use crate::{Fetched, Filling, Lookup, Refreshed, Spot, Store, Wanted};

const MANY: u64 = 2000;
const NOW: Duration = Duration::ZERO;
const HOUR: Duration = Duration::from_secs(3600);

fn fetched<'a>(store: &Store, line: &'a Line, ttl: Duration) -> Fetched<'a> {
    Fetched::at(line.name(), store.ticket(), NOW, ttl)
}

fn keep(store: &Store, line: &Line, records: Arc<Records>) {
    store.keep(fetched(store, line, HOUR), records).unwrap();
}

fn place(store: &Store, line: &Line, id: u64) -> Filling {
    let records = line.found(id, id..=id, 0);
    let fill = Filling { examples: vec![records.clone()], records };
    store.place(id, fetched(store, line, HOUR), &fill, false).unwrap();
    fill
}

/// At each point it has the one answer of a variant, and an answer of one undividable variant.
fn crowded() -> (Store, Line) {
    let store = Store::new(1 << 30);
    let line = Line::new("crowded");
    for x in 0..MANY {
        keep(&store, &line, line.found(x, x..=x, 0));
        keep(&store, &line, line.drawn(x));
    }
    (store, line)
}

#[track_caller]
fn visiting_at_most<T>(most: usize, operation: impl FnOnce() -> T) -> T {
    VISITS.set(0);
    let result = operation();
    assert!(VISITS.get() <= most, "it made {} visits", VISITS.get());
    result
}

#[test]
fn changes_visit_only_the_holdings_near_what_they_change() {
    let (store, line) = crowded();
    let name = line.name();
    let check = |removed: usize, change: &dyn Fn()| {
        let before = store.usage().past_answers;
        visiting_at_most(20, change);
        assert_eq!(before - store.usage().past_answers, removed);
    };
    check(2, &|| _ = store.invalidate(Some(name), Some(&line.find(0, 1500..=1500).region)));
    check(2, &|| _ = store.invalidate(None, Some(&line.find(0, 1600..=1600).region)));
    check(2, &|| _ = store.cut(name, Spot::Region(&line.find(0, 1700..=1700).region)));
    check(1, &|| _ = store.withdraw(name, line.find(7, 0..=0).variant, |_, _| true));
    check(0, &|| _ = store.invalidate(Some(&"another".into()), None));

    store.keep(fetched(&store, &line, HOUR / 2), line.drawn(MANY)).unwrap();
    check(0, &|| store.sweep(HOUR / 4));
    check(1, &|| store.sweep(HOUR / 2));
}

#[test]
fn a_replica_is_found_by_its_id() {
    let (store, line) = crowded();
    let fill = place(&store, &line, MANY);
    let summary = visiting_at_most(1, || store.summaries()).remove(&MANY).unwrap();
    let digest = summary.digest;
    visiting_at_most(20, || {
        assert_eq!(store.refresh(MANY, digest, 2 * HOUR), Refreshed::Extended);
        store.mark_saved(MANY, digest);
        store.release(MANY, NOW);
        store.restore(MANY, (line.name(), fill.records.query.variant), summary, Duration::ZERO);
        assert_eq!(store.unloaded(MANY), Some(digest));
        assert_eq!(store.load(line.name(), MANY, digest, &fill), Ok(()));
        assert_eq!(store.unloaded(MANY), None);
    });
}

#[test]
fn eviction_visits_little_more_than_its_victims_and_spares_what_is_in_use() {
    let (store, line) = crowded();
    let oldest = line.find(0, 0..=0);
    let is_held =
        || matches!(store.look_up(Wanted::new(line.name(), &oldest, NOW)), Lookup::Hit(_));
    assert!(is_held());
    let before = store.usage();
    store.set_budget(before.bytes);
    visiting_at_most(MANY as usize / 5, || keep(&store, &line, line.drawn(MANY)));
    assert!(store.usage().past_answers < before.past_answers);
    assert!(is_held());
}

#[test]
fn a_hit_does_not_wait_for_its_services_writer() {
    let store = Store::new(1 << 20);
    let line = Line::new("line");
    keep(&store, &line, line.found(0, 0..=9, 0));
    let handle = store.service(line.name());
    let query = line.find(0, 2..=3);
    let (sender, receiver) = std::sync::mpsc::channel();
    // An invalidation of all services holds the list of services and the writer of each.
    let scope = crate::history::Scope { service: None, variant: None, region: None };
    std::thread::scope(|threads| {
        store.invalidate_with(scope, |_| {
            threads.spawn(|| {
                store.ticket();
                let wanted = Wanted::new(line.name(), &query, NOW);
                sender.send(handle.look_up_trusting(wanted, Vec::new(), &FullTrust)).unwrap();
            });
            assert!(matches!(receiver.recv_timeout(Duration::from_secs(60)), Ok(Lookup::Hit(_))));
            Vec::new()
        });
    });
}

#[test]
fn a_service_is_forgotten_once_it_has_neither_data_nor_a_handle() {
    let store = Store::new(1 << 20);
    let [held, handled, gone] = ["held", "handled", "gone"].map(Line::new);
    let handle = store.service(handled.name());
    for (id, line) in (0..).zip([&held, &handled, &gone]) {
        place(&store, line, id);
    }
    assert_eq!(store.invalidate(Some(handled.name()), None), [1]);
    assert_eq!(store.invalidate(Some(gone.name()), None), [2]);
    store.sweep(NOW);
    assert_eq!(store.partitions().len(), 2);

    // The handle still sees its service, and no other.
    place(&store, &handled, 0);
    let overlapping = |line: &Line| handle.overlapping(line.name(), &handled.find(0, 0..=0), NOW);
    assert_eq!((overlapping(&handled).len(), overlapping(&held).len()), (1, 0));
}
