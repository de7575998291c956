//! The store: a partition for each service, and the budget and history that they share.
//!
//! Locks are taken in this order: eviction, the list of services, a service's writer, the history.
//! Only an invalidation of all services holds the writers of two.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Forms, LargeRecords, Query, Receipt, Records};
use cellway_space::{Region, Variant};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::catalog::Entry;
use crate::eviction::Eviction;
use crate::group::Key;
use crate::history::{History, Scope, Ticket};
use crate::holding::{Fetched, Holding};
use crate::ledger::{Ledger, Reserved, Usage};
use crate::partition::{Owners, Partition, Writer};
use crate::trust::{FullTrust, Snapshot, Trust};
use crate::{Lookup, Refusal, ServiceStore, Wanted};

/// Replicas and past answers of any number of services, within a byte budget.
///
/// Times are durations since a start of the caller's choosing. The methods that read find their
/// service by name each time, under a lock that all services share; [`Self::service`] avoids that.
#[derive(Debug)]
pub struct Store {
    services: RwLock<HashMap<Arc<str>, Arc<Partition>>>,
    ledger: Arc<Ledger>,
    owners: Arc<Owners>,
    history: History,
    large_records: LargeRecords,
    /// Held during eviction, so that two writers do not both free the same excess.
    evicting: Mutex<()>,
}

impl Store {
    pub fn new(budget: u64) -> Self {
        Self {
            services: RwLock::default(),
            ledger: Arc::new(Ledger::new(budget)),
            owners: Arc::default(),
            history: History::default(),
            large_records: LargeRecords::default(),
            evicting: Mutex::default(),
        }
    }

    /// A handle for reading one service. A sweep forgets a service that has no handle and no data.
    pub fn service(&self, name: &Arc<str>) -> ServiceStore {
        ServiceStore::new(self.partition(name))
    }

    /// Changes the budget, evicting past answers if need be. Returns the bytes held.
    pub fn set_budget(&self, budget: u64) -> u64 {
        self.ledger.set_budget(budget);
        if self.ledger.bytes() > budget {
            _ = self.evict_for(None, 0);
        }
        self.ledger.bytes()
    }

    /// The ticket to take before a fetch. It takes no lock.
    pub fn ticket(&self) -> Ticket {
        self.history.ticket()
    }

    pub fn usage(&self) -> Usage {
        self.ledger.usage()
    }

    /// Answers from held data, believing the service's definition.
    pub fn look_up(&self, wanted: Wanted<'_>) -> Lookup {
        self.look_up_with(wanted, Vec::new())
    }

    /// Looks up with the help of replies just fetched for this query, which count however recent
    /// their times are.
    pub fn look_up_with(
        &self,
        wanted: Wanted<'_>,
        fresh: Vec<(Fetched<'_>, Arc<Records>)>,
    ) -> Lookup {
        self.look_up_trusting(wanted, fresh, &FullTrust)
    }

    /// See [`ServiceStore::look_up_trusting`].
    pub fn look_up_trusting(
        &self,
        wanted: Wanted<'_>,
        fresh: Vec<(Fetched<'_>, Arc<Records>)>,
        trust: &dyn Trust,
    ) -> Lookup {
        self.service(wanted.service).look_up_trusting(wanted, fresh, trust)
    }

    /// The few regions to fetch so as to answer from what is held, if that beats fetching it all.
    pub fn missing(&self, wanted: Wanted<'_>) -> Option<Vec<Region>> {
        self.missing_trusting(wanted, &FullTrust)
    }

    /// See [`ServiceStore::missing_trusting`].
    pub fn missing_trusting(&self, wanted: Wanted<'_>, trust: &dyn Trust) -> Option<Vec<Region>> {
        self.service(wanted.service).missing_trusting(wanted, trust)
    }

    /// See [`ServiceStore::overlapping`].
    pub fn overlapping(&self, service: &Arc<str>, query: &Query, now: Duration) -> Vec<Snapshot> {
        self.service(service).overlapping(service, query, now)
    }

    /// See [`ServiceStore::forms`].
    pub fn forms(&self, service: &Arc<str>, query: &Query) -> Arc<Forms> {
        self.service(service).forms(service, query)
    }

    /// See [`ServiceStore::shortfall`].
    pub fn shortfall(&self, service: &Arc<str>, records: &Arc<Records>) -> Option<Region> {
        self.service(service).shortfall(service, records)
    }

    /// The regions that can answer now: replicas first, then the past answers that were used last.
    /// Unlike the other methods, it visits all that is held.
    pub fn coverage(&self, now: Duration, most: usize) -> Vec<(Arc<str>, Variant, Region)> {
        let partitions = self.partitions();
        let mut ranked = Vec::new();
        for partition in &partitions {
            let entries = partition.write().catalog().overlapping(None);
            for entry in entries {
                let holding = &entry.holding;
                let is_private = holding.indexed().is_some_and(|it| it.records.query.private);
                if now < holding.expires && !is_private {
                    let rank = Reverse((holding.replica.is_some(), holding.uses.recency()));
                    ranked.push((rank, partition.name(), entry));
                }
            }
        }
        if most < ranked.len() {
            ranked.select_nth_unstable_by(most, |a, b| a.0.cmp(&b.0));
            ranked.truncate(most);
        }
        ranked.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let describe = |(_, service, entry): (_, &Arc<str>, Entry)| {
            (service.clone(), entry.key().variant, entry.holding.region.clone())
        };
        ranked.into_iter().map(describe).collect()
    }

    /// Discards a replica. One that has expired stays on as a past answer if it may answer stale.
    pub fn release(&self, id: u64, now: Duration) {
        self.with_replica(id, |writer, entry| {
            let old = &*entry.holding;
            let stays = old.expires <= now && !old.stale_for.is_zero() && old.indexed().is_some();
            let answer = stays.then(|| Holding { replica: None, ..old.clone() });
            writer.replace([(entry, answer)]);
        });
    }

    /// Frees what has expired, which no longer answers anyway.
    pub fn sweep(&self, now: Duration) {
        for partition in self.partitions() {
            partition.count_sweep();
            partition.repeats().clear();
            let mut writer = partition.write();
            let expired = writer.catalog().expired(now);
            if !expired.is_empty() {
                writer.remove(expired);
            }
        }
        // Nobody can come by a partition while the list is locked, so an unused one stays unused.
        let mut services = self.services.write();
        services.retain(|_, partition| Arc::get_mut(partition).is_none_or(|it| it.bytes() > 0));
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The same records, sharing their very large ones with all other holdings.
    pub(crate) fn share(&self, service: &str, records: &Arc<Records>) -> Arc<Records> {
        let reserve = |bytes: usize| {
            self.reserve(service, bytes as u64).ok()?;
            Some(Box::new(Reserved(self.ledger.clone(), bytes as u64)) as Receipt)
        };
        self.large_records.share(records, reserve).map_or_else(|| records.clone(), Arc::new)
    }

    pub(crate) fn history(&self) -> &History {
        &self.history
    }

    pub(crate) fn partition(&self, name: &Arc<str>) -> Arc<Partition> {
        if let Some(partition) = self.services.read().get(name) {
            return partition.clone();
        }
        let new = || Partition::new(name.clone(), self.ledger.clone(), self.owners.clone());
        self.services.write().entry(name.clone()).or_insert_with(|| Arc::new(new())).clone()
    }

    pub(crate) fn partitions(&self) -> Vec<Arc<Partition>> {
        self.services.read().values().cloned().collect()
    }

    /// Calls `act` with the replica and the writer of its service, if there is such a replica.
    pub(crate) fn with_replica<T>(
        &self,
        id: u64,
        act: impl FnOnce(&mut Writer<'_>, Entry) -> T,
    ) -> Option<T> {
        let service = self.owners.get(&id)?.clone();
        let partition = self.partition(&service);
        let mut writer = partition.write();
        let entry = writer.catalog().replica(id)?.clone();
        Some(act(&mut writer, entry))
    }

    /// Removes the replica that has `id`, unless it is in this group. An id names only one replica.
    pub(crate) fn remove_namesake(&self, id: u64, service: &str, key: &Key) {
        self.with_replica(id, |writer, entry| {
            if writer.service() != service || entry.key() != *key {
                writer.remove(vec![entry]);
            }
        });
    }

    /// Calls `remove` for each service in `scope`, and records the invalidation before any of them
    /// is unlocked, as [`History`] requires. Returns the replicas lost.
    pub(crate) fn invalidate_with(
        &self,
        scope: Scope,
        remove: impl Fn(&mut Writer<'_>) -> Vec<u64>,
    ) -> Vec<u64> {
        if let Some(service) = &scope.service {
            let partition = self.partition(service);
            let mut writer = partition.write();
            let lost = remove(&mut writer);
            self.history.record(scope);
            return lost;
        }
        // While the list is locked no service can be added, and all who lock it see one order.
        let services = self.services.read();
        let mut writers: Vec<_> = services.values().map(|partition| partition.write()).collect();
        let lost = writers.iter_mut().flat_map(remove).collect();
        self.history.record(scope);
        lost
    }

    /// Evicts past answers until `service` can add `bytes`.
    pub(crate) fn evict_for(&self, service: Option<&str>, bytes: u64) -> Result<(), Refusal> {
        let _evicting = self.evicting.lock();
        Eviction::new(&self.ledger, &self.partitions(), service, bytes).evict_answers()
    }

    /// Replicas that are on disk too give way only to another replica, which takes `bytes`.
    pub(crate) fn unload_replicas_for(&self, bytes: u64) {
        let _evicting = self.evicting.lock();
        Eviction::new(&self.ledger, &self.partitions(), None, bytes).unload_replicas();
    }
}
