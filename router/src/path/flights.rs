//! Merges concurrent equal misses: one request goes up, and the others wait for what it brings.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use cellway_mapping::{Page, Query};
use cellway_replica::Ticket;
use cellway_space::{Region, Variant};
use parking_lot::Mutex;
use tokio::sync::watch;

/// With the ticket in it, a read that follows a write never joins one that preceded it.
type Key = (Variant, Region, Page, Ticket);

/// Holds one entry for each request in progress, so the connection limit bounds it.
#[derive(Default)]
pub(crate) struct Flights(Mutex<HashMap<Key, watch::Receiver<()>>>);

pub(super) enum Seat<'a> {
    Leader(Leader<'a>),
    Follower(Follower),
}

/// Ends its flight when dropped.
pub(super) struct Leader<'a> {
    flights: &'a Flights,
    key: Key,
    _landing: watch::Sender<()>,
}

pub(super) struct Follower(watch::Receiver<()>);

impl Flights {
    pub(super) fn join(&self, query: &Query, ticket: Ticket) -> Seat<'_> {
        let key = (query.variant, query.region.clone(), query.page, ticket);
        match self.0.lock().entry(key.clone()) {
            Entry::Occupied(flight) => Seat::Follower(Follower(flight.get().clone())),
            Entry::Vacant(vacancy) => {
                let (landing, landed) = watch::channel(());
                vacancy.insert(landed);
                Seat::Leader(Leader { flights: self, key, _landing: landing })
            }
        }
    }
}

impl Follower {
    pub(super) async fn wait(mut self) {
        _ = self.0.changed().await;
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.flights.0.lock().remove(&self.key);
    }
}
