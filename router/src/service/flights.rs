//! Merges concurrent equal misses of the HTTP cache: one request goes up, and the others wait for what it brings.

use std::hash::Hash;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use tokio::sync::watch;

use super::SHARDS;

/// Has one entry for each request in progress, so the limit on connections bounds it.
pub(crate) struct Flights<Key>(Arc<DashMap<Key, watch::Receiver<()>>>);

pub(crate) enum Seat<Key: Eq + Hash> {
    Leader(Leader<Key>),
    Follower(Follower),
}

/// Ends its flight when dropped.
pub(crate) struct Leader<Key: Eq + Hash> {
    flights: Flights<Key>,
    key: Key,
    _landing: watch::Sender<()>,
}

pub(crate) struct Follower(watch::Receiver<()>);

impl<Key: Clone + Eq + Hash> Flights<Key> {
    pub(super) fn new() -> Self {
        Self(Arc::new(DashMap::with_shard_amount(SHARDS)))
    }

    pub(crate) fn join(&self, key: Key) -> Seat<Key> {
        match self.0.entry(key.clone()) {
            Entry::Occupied(flight) => Seat::Follower(Follower(flight.get().clone())),
            Entry::Vacant(vacancy) => {
                let (landing, landed) = watch::channel(());
                vacancy.insert(landed);
                Seat::Leader(Leader { flights: Self(self.0.clone()), key, _landing: landing })
            }
        }
    }
}

impl Follower {
    pub(crate) async fn wait(mut self) {
        _ = self.0.changed().await;
    }
}

impl<Key: Eq + Hash> Drop for Leader<Key> {
    fn drop(&mut self) {
        self.flights.0.remove(&self.key);
    }
}
