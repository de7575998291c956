//! One service's part of the store, and the only code that changes it.
//!
//! Readers load groups from a table. Writers take turns, by locking the catalog, and keep the
//! table,
//! the catalog and the store's totals in step. A reader never takes that lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use cellway_mapping::Forms;
use dashmap::DashMap;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};

use crate::catalog::{Catalog, Entry, Queue};
use crate::group::{Group, Key};
use crate::holding::Holding;
use crate::ledger::{Delta, Ledger, add_signed};
use crate::repeats::Repeats;

const SHARDS: usize = 16;
/// A table with space for no more groups than this is not worth shrinking.
const SMALL_TABLE: usize = 8 * SHARDS;

/// The service that holds each replica, by the replica's id.
pub(crate) type Owners = DashMap<u64, Arc<str>, RandomState>;

#[derive(Debug)]
pub(crate) struct Partition {
    name: Arc<str>,
    groups: DashMap<Key, ArcSwap<Group>, RandomState>,
    repeats: Repeats,
    sweeps: AtomicU64,
    writing: Writing,
}

/// What only writers touch, on cache lines that readers do not load.
#[derive(Debug)]
#[repr(align(128))]
struct Writing {
    catalog: Mutex<Catalog>,
    bytes: AtomicU64,
    ledger: Arc<Ledger>,
    owners: Arc<Owners>,
}

/// The sole right to change a partition. Readers see each change once its method has returned.
pub(crate) struct Writer<'a> {
    partition: &'a Partition,
    catalog: MutexGuard<'a, Catalog>,
}

/// A change to one group, which readers see all at once.
#[derive(Default)]
pub(crate) struct Edit {
    /// The numbers of the holdings that go.
    pub(crate) removed: Vec<u64>,
    pub(crate) added: Vec<Arc<Holding>>,
    pub(crate) forms: Option<Forms>,
    /// The bytes that were reserved for it in the ledger.
    pub(crate) reserved: u64,
}

impl Partition {
    pub(crate) fn new(name: Arc<str>, ledger: Arc<Ledger>, owners: Arc<Owners>) -> Self {
        Self {
            name,
            groups: DashMap::with_hasher_and_shard_amount(RandomState::default(), SHARDS),
            repeats: Repeats::new(ledger.clone()),
            sweeps: AtomicU64::new(0),
            writing: Writing { catalog: Mutex::default(), bytes: 0.into(), ledger, owners },
        }
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// The present snapshot of a group. Loading it changes no reference count.
    pub(crate) fn group(&self, key: &Key) -> Option<Guard<Arc<Group>>> {
        self.groups.get(key).map(|group| group.load())
    }

    pub(crate) fn repeats(&self) -> &Repeats {
        &self.repeats
    }

    /// How many sweeps there have been. Each starts the counts of uses again.
    pub(crate) fn sweeps(&self) -> u64 {
        self.sweeps.load(Relaxed)
    }

    pub(crate) fn count_sweep(&self) {
        self.sweeps.fetch_add(1, Relaxed);
    }

    /// The bytes of its holdings and groups.
    pub(crate) fn bytes(&self) -> u64 {
        self.writing.bytes.load(Relaxed)
    }

    /// Waits for the service's other writers.
    pub(crate) fn write(&self) -> Writer<'_> {
        Writer { partition: self, catalog: self.writing.catalog.lock() }
    }
}

impl Writer<'_> {
    pub(crate) fn service(&self) -> &str {
        &self.partition.name
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The group under `key`, or else an empty one.
    pub(crate) fn group_or_new(&self, key: &Key, has_records: bool) -> Arc<Group> {
        let group = self.partition.group(key).map(Guard::into_inner);
        group.unwrap_or_else(|| Arc::new(Group::new(has_records)))
    }

    /// The overhead of a holding's group, if the group would go with it.
    pub(crate) fn overhead_kept_by(&self, entry: &Entry) -> u64 {
        let group = self.partition.group(&entry.key());
        group.filter(|group| group.holdings().nth(1).is_none()).map_or(0, |group| group.overhead())
    }

    /// Sends a holding to the back of its eviction queue.
    pub(crate) fn requeue(&mut self, queue: Queue, holding: &Holding) {
        let place = self.partition.writing.ledger.next_number();
        self.catalog.requeue(queue, holding, place);
    }

    /// Removes holdings, and returns the ids of the replicas among them.
    pub(crate) fn remove(&mut self, entries: Vec<Entry>) -> Vec<u64> {
        self.replace(entries.into_iter().map(|entry| (entry, None)))
    }

    /// Puts a changed copy in the place of each holding, or removes one that has no copy. Answers
    /// in the making keep the old ones. Returns the ids of the replicas removed.
    pub(crate) fn replace(
        &mut self,
        changes: impl IntoIterator<Item = (Entry, Option<Holding>)>,
    ) -> Vec<u64> {
        let mut lost = Vec::new();
        let mut edits = HashMap::<Key, Edit>::default();
        for (old, new) in changes {
            lost.extend(old.holding.replica.filter(|_| new.is_none()));
            let edit = edits.entry(old.key()).or_default();
            edit.removed.push(old.holding.number);
            edit.added.extend(new.map(Arc::new));
        }
        for (key, edit) in edits {
            if let Some(group) = self.partition.group(&key).map(Guard::into_inner) {
                self.apply(key, &group, edit);
            }
        }
        self.free_spare_memory();
        lost.sort_unstable();
        lost
    }

    /// Changes `old`, the present group under `key`.
    pub(crate) fn apply(&mut self, key: Key, old: &Group, mut edit: Edit) {
        edit.removed.sort_unstable();
        let forms = edit.forms.map_or_else(|| old.forms().clone(), Arc::new);
        let new = old.edited(forms, &edit.removed, &edit.added);

        let mut delta = Delta::default();
        for (group, sign) in [(old, -1), (&new, 1)] {
            if !group.is_empty() {
                delta.count_bytes(group.overhead(), !group.replicas().is_empty(), sign);
            }
        }
        let mut replicas = Vec::new();
        for holding in edit.removed.iter().filter_map(|number| self.catalog.remove(*number)) {
            delta.count_holding(&holding, -1);
            replicas.extend(holding.replica);
        }
        for holding in edit.added {
            delta.count_holding(&holding, 1);
            replicas.extend(holding.replica);
            self.catalog.insert(&key, holding);
        }
        replicas.into_iter().for_each(|id| self.update_owner(id));
        self.publish(key, new);
        add_signed(&self.partition.writing.bytes, delta.bytes());
        self.partition.writing.ledger.apply(&delta, edit.reserved);
    }

    /// The old group is freed only after the table's shard has been unlocked.
    fn publish(&self, key: Key, group: Group) {
        let groups = &self.partition.groups;
        if group.is_empty() {
            groups.remove(&key);
            return;
        }
        let group = Arc::new(group);
        let old = groups.get(&key).map(|current| current.swap(group.clone()));
        if old.is_none() {
            groups.insert(key, ArcSwap::new(group));
        }
    }

    fn update_owner(&self, id: u64) {
        let Partition { name, writing, .. } = self.partition;
        if self.catalog.replica(id).is_some() {
            writing.owners.insert(id, name.clone());
        } else {
            writing.owners.remove_if(&id, |_, owner| owner == name);
        }
    }

    /// Frees what the ledger no longer counts, or what nothing can use.
    fn free_spare_memory(&self) {
        let Partition { groups, repeats, .. } = self.partition;
        if groups.capacity() > SMALL_TABLE.max(4 * groups.len()) {
            groups.shrink_to_fit();
        }
        if self.catalog.is_empty() {
            repeats.clear();
        }
    }
}
