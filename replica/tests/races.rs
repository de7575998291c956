//! Keeps, look-ups, evictions and invalidations on many threads never give a stale answer.
#![allow(clippy::unwrap_used)]

mod line;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cellway_mapping::Records;
use cellway_replica::{
    Assembly, Fetched, Filling, Lookup, ServiceStore, Spot, Store, Ticket, Trust, Wanted,
};

use self::line::Line;

const BUDGET: u64 = 60_000;
const LAYERS: u64 = 12;
const WRITES: u64 = 150;
const NOW: Duration = Duration::ZERO;

struct Believing;

impl Trust for Believing {
    fn in_reply(&self, _: &Records) -> bool {
        true
    }

    fn in_answer(&self, _: Assembly) -> bool {
        true
    }
}

/// A service whose origin keeps changing all of its records.
struct Changing<'a> {
    store: &'a Store,
    handle: ServiceStore,
    line: Line,
    /// What the origin has.
    version: AtomicU64,
    /// The latest version whose invalidation has returned.
    announced: AtomicU64,
    hits: AtomicU64,
}

impl<'a> Changing<'a> {
    fn new(store: &'a Store, name: &str) -> Self {
        let line = Line::new(name);
        let handle = store.service(line.name());
        Self { store, handle, line, version: 0.into(), announced: 0.into(), hits: 0.into() }
    }

    /// Changes the records, and tells the store in one of the ways that there are.
    fn write(&self) {
        let version = self.version.fetch_add(1, SeqCst) + 1;
        let name = self.line.name();
        let region = self.line.find(0, 0..=3).region;
        match version % 5 {
            0 => _ = self.store.invalidate(None, None),
            1 => _ = self.store.invalidate(Some(name), None),
            2 => _ = self.store.invalidate(Some(name), Some(&region)),
            3 => _ = self.store.cut(name, Spot::Region(&region)),
            _ => (0..LAYERS).for_each(|layer| {
                self.store.withdraw(name, self.line.find(layer, 0..=0).variant, |_, _| true);
            }),
        }
        self.announced.store(version, SeqCst);
    }

    /// Fetches from the origin, or copies from the store itself as a fill at the root does.
    fn fetch(&self, turn: u64) {
        let ticket = self.store.ticket();
        let copied = if turn % 7 < 3 { self.read(turn) } else { None };
        let version = copied.unwrap_or_else(|| self.version.load(SeqCst));
        if turn.is_multiple_of(11) {
            thread::yield_now();
        }
        self.keep(ticket, turn, version);
    }

    fn keep(&self, ticket: Ticket, turn: u64, version: u64) {
        let fetched = Fetched::at(self.line.name(), ticket, NOW, Duration::from_secs(60));
        let records = self.line.found(turn % LAYERS, 0..=3, version);
        if turn.is_multiple_of(5) {
            let fill = Filling { examples: vec![records.clone()], records };
            _ = self.store.place(turn % 3, fetched, &fill, false);
        } else {
            _ = self.store.keep(fetched, records);
        }
        assert!(self.store.usage().bytes <= BUDGET);
    }

    /// The version that the store answers with, having checked that it is not stale.
    fn read(&self, turn: u64) -> Option<u64> {
        let query = self.line.find(turn % LAYERS, 1..=1);
        let announced = self.announced.load(SeqCst);
        let wanted = Wanted::new(self.line.name(), &query, NOW);
        let Lookup::Hit(answer) = self.handle.look_up_trusting(wanted, Vec::new(), &Believing)
        else {
            return None;
        };
        let body = std::str::from_utf8(&answer.reply.body).unwrap();
        let version = body.split('\'').nth(3).unwrap().parse().unwrap();
        assert!(version >= announced, "{version} was answered after {announced} was announced");
        self.hits.fetch_add(1, SeqCst);
        Some(version)
    }
}

/// Tells the other threads to stop when its own thread ends, even by a panic.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn nothing_older_than_an_invalidation_is_answered_once_it_has_returned() {
    let store = &Store::new(BUDGET);
    let services = &["a", "b"].map(|name| Changing::new(store, name));
    let is_over = &AtomicBool::new(false);
    thread::scope(|threads| {
        for first_turn in 0..6 {
            threads.spawn(move || {
                let _stop = StopOnDrop(is_over);
                for turn in (first_turn..1_000_000).take_while(|_| !is_over.load(SeqCst)) {
                    for service in services {
                        service.fetch(turn);
                        service.read(turn);
                    }
                }
            });
        }
        let _stop = StopOnDrop(is_over);
        for turn in 0..WRITES {
            for service in services {
                // Each write waits for some hits, so that it finds data and work under way.
                let hits = service.hits.load(SeqCst);
                while service.hits.load(SeqCst) < hits + 8 && !is_over.load(SeqCst) {
                    thread::sleep(Duration::from_micros(100));
                }
                service.write();
                (0..LAYERS).for_each(|layer| _ = service.read(layer));
            }
            store.release(turn % 3, NOW);
            store.sweep(NOW);
        }
    });
    assert!(services.iter().all(|service| service.hits.load(SeqCst) >= 8 * WRITES));
    store.invalidate(None, None);
    let usage = store.usage();
    assert_eq!((usage.bytes, usage.past_answers, store.summaries().len()), (0, 0, 0));
}
