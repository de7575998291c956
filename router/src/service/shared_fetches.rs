//! Lets equal reads share one fetch, which runs for as long as any of them waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::{Page, Query, Reply, Request};
use cellway_replica::Ticket;
use cellway_space::{Region, Variant};
use dashmap::DashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};

use super::SHARDS;

/// A fetch under way. It is cancelled when the last copy of this is dropped.
pub(crate) type SharedFetch = Shared<Fetching>;
type Fetching = BoxFuture<'static, Landing>;
type Table = DashMap<FetchKey, Option<WeakShared<Fetching>>>;

/// Reads with the same key wait for each other.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct FetchKey {
    pub(crate) variant: Variant,
    pub(crate) region: Region,
    pub(crate) page: Page,
    /// See [`Query::ends_digest`].
    pub(crate) ends: Option<u64>,
    /// With this, a read that follows a write never joins one that preceded it.
    pub(crate) ticket: Ticket,
    /// If the reply will not be held: a hash of all else that must be equal for it to be shared.
    pub(crate) wording: Option<u64>,
}

/// What the reads that waited for a fetch learn from it.
#[derive(Clone)]
pub(crate) enum Landing {
    Reply(Arc<SharedReply>),
    /// No reply came in time. A call of their own would only make them wait as long again.
    TimedOut(String),
    /// They may find its data held, and otherwise have to make their own calls.
    Unshared,
}

/// A reply that others may have too, with the read that it answered.
pub(crate) struct SharedReply {
    pub(crate) request: Request,
    pub(crate) query: Query,
    pub(crate) reply: Reply,
    pub(crate) age: Option<Duration>,
    pub(crate) is_vouched: bool,
}

/// Has one entry for each fetch in progress, so the limit on connections bounds it.
pub(crate) struct SharedFetches {
    under_way: Arc<Table>,
    /// Variants whose last reply was for its own caller alone. A slot holds the latest of them.
    unshared: [AtomicU64; 32],
    waiting: AtomicU64,
}

/// Counts a read as waiting, until it is dropped.
pub(crate) struct Waiting<'a>(&'a AtomicU64);

/// Takes a fetch out of the table when it ends or is cancelled.
struct Listing {
    table: Arc<Table>,
    key: FetchKey,
}

impl SharedFetches {
    pub(super) fn new() -> Self {
        let under_way = Arc::new(DashMap::with_shard_amount(SHARDS));
        Self { under_way, unshared: Default::default(), waiting: AtomicU64::new(0) }
    }

    /// The fetch for `key` that is under way, or else the one that `start` gives.
    pub(crate) fn join<F>(&self, key: FetchKey, start: impl FnOnce() -> F) -> SharedFetch
    where
        F: Future<Output = Landing> + Send + 'static,
    {
        let mut entry = self.under_way.entry(key.clone()).or_default();
        if let Some(fetch) = entry.as_ref().and_then(WeakShared::upgrade) {
            return fetch;
        }
        let listing = Listing { table: self.under_way.clone(), key };
        let fetching = start();
        let listed = async move {
            let _listing = listing;
            fetching.await
        };
        let fetch = listed.boxed().shared();
        *entry = fetch.downgrade();
        fetch
    }

    pub(crate) fn count_waiting(&self) -> Waiting<'_> {
        self.waiting.fetch_add(1, Relaxed);
        Waiting(&self.waiting)
    }

    /// How many reads wait for a fetch, their own or another's.
    pub(crate) fn waiting(&self) -> u64 {
        self.waiting.load(Relaxed)
    }

    /// Whether a read of `variant` would probably wait for another's reply in vain.
    pub(crate) fn is_unshared(&self, variant: Variant) -> bool {
        self.slot(variant).load(Relaxed) == tag(variant)
    }

    pub(crate) fn set_unshared(&self, variant: Variant, is_unshared: bool) {
        if is_unshared != self.is_unshared(variant) {
            self.slot(variant).store(if is_unshared { tag(variant) } else { 0 }, Relaxed);
        }
    }

    fn slot(&self, variant: Variant) -> &AtomicU64 {
        &self.unshared[variant.0 as usize % self.unshared.len()]
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.table.remove(&self.key);
    }
}

/// Never 0, which marks a free slot.
fn tag(variant: Variant) -> u64 {
    variant.0 as u64 | 1
}
