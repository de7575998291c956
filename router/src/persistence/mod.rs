//! Keeps replicas and evidence across a restart, off the async threads.

mod loading;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Records;
use cellway_protocol::fresh::Mark;
use cellway_protocol::placement::{CopyId, Key, Order};
use parking_lot::Mutex;

use crate::disk::{Disk, Index, Listed, Replies, replica_file};
use crate::tree::{Checkpoint, Event, Tree};

/// The saved state of the tree that has the data folder.
pub(crate) struct Persistence {
    tree: Arc<Tree>,
    disk: Arc<Disk>,
    /// The replies of new replicas, until they are written.
    unsaved: Mutex<HashMap<CopyId, Unsaved>>,
    /// The cell of each replica that has a file.
    keys: Mutex<HashMap<CopyId, Key>>,
    /// Whoever holds the lock may change the files.
    written: Mutex<Written>,
    /// One replica is loaded at a time, since each takes more memory than its size.
    loading: Arc<tokio::sync::Mutex<()>>,
}

struct Unsaved {
    key: Key,
    name: String,
    replies: Replies<Arc<Records>>,
}

#[derive(Default)]
struct Written {
    /// The size of each replica's file, by its name.
    files: HashMap<String, u64>,
    index: Option<Index>,
}

impl Persistence {
    pub(crate) fn new(tree: Arc<Tree>, disk: Arc<Disk>) -> Arc<Self> {
        Arc::new(Self {
            tree,
            disk,
            unsaved: Mutex::default(),
            keys: Mutex::default(),
            written: Mutex::default(),
            loading: Arc::default(),
        })
    }

    /// Has a replica that is now in the store written to disk.
    pub(crate) fn save_later(
        &self,
        id: CopyId,
        key: &Key,
        digest: u128,
        replies: Replies<Arc<Records>>,
    ) {
        if self.tree.config().disk_budget > 0 {
            let name = replica_file(key, digest);
            self.unsaved.lock().insert(id, Unsaved { key: key.clone(), name, replies });
        }
    }

    pub(crate) async fn keep_saving(self: Arc<Self>) {
        loop {
            _ = tokio::time::timeout(self.tree.config().epoch, self.tree.wait_for_unsaved()).await;
            self.save().await;
        }
    }

    /// The last thing before a router stops.
    pub(crate) async fn save_and_close(self: &Arc<Self>) {
        self.save().await;
        _ = self.tree.ask(Event::CloseJournal).await;
    }

    /// Brings the files in line with the store.
    async fn save(self: &Arc<Self>) -> Option<()> {
        let tasks = self.tree.tasks();
        let this = self.clone();
        let new_files = tasks.blocking(move || this.write_files()).await.ok()?;
        let Checkpoint { mark, replicas } = self.tree.ask(Event::Checkpoint).await.ok()?;
        let mark = mark?;
        let this = self.clone();
        tasks.blocking(move || this.write_index(mark, replicas, &new_files)).await.ok()
    }

    /// Writes all that has changed except the index. Returns the names of the new replicas' files.
    fn write_files(&self) -> Vec<String> {
        let mut written = self.written.lock();
        self.write_evidence();
        let unsaved = std::mem::take(&mut *self.unsaved.lock());
        for Unsaved { key, name, replies } in unsaved.values() {
            // Files that are no longer needed go with the next index, so a refill may overshoot.
            let listed = written.index.iter().flat_map(|index| &index.replicas);
            let replaced = listed.filter(|(_, old)| old.key == *key);
            let freed: u64 = replaced.filter_map(|(name, _)| written.files.get(name)).sum();
            let used = written.files.values().sum::<u64>() - freed;
            let space = self.tree.config().disk_budget.saturating_sub(used);
            if !written.files.contains_key(name)
                && let Some(size) = self.disk.save_replica(name, replies, space)
            {
                written.files.insert(name.clone(), size);
            }
        }
        unsaved.into_values().map(|replica| replica.name).collect()
    }

    fn write_evidence(&self) {
        let catalog = self.tree.catalog();
        let changed = catalog.services().filter(|service| service.evidence().take_unsaved());
        if changed.count() > 0 {
            self.disk.save_evidence(&catalog.dossiers());
        }
    }

    fn write_index(&self, mark: Mark, replicas: Vec<Order>, new_files: &[String]) {
        let mut written = self.written.lock();
        let index = self.index(mark, replicas, &written.files);
        let is_same =
            |old: &Index| *old == index || old.replicas.is_empty() && index.replicas.is_empty();
        if written.index.as_ref().is_some_and(is_same) && new_files.is_empty() {
            return;
        }
        // A replica that placement has not taken on yet keeps its file until the next time.
        written
            .files
            .retain(|name, _| index.replicas.contains_key(name) || new_files.contains(name));
        if self.disk.save_index(&index, self.tree.now()) {
            written.index = Some(index);
        }
        self.disk.retain_replicas(|name| written.files.contains_key(name));
    }

    /// The store is read after the mark was taken, so everything in the index was still good then.
    fn index(&self, mark: Mark, replicas: Vec<Order>, files: &HashMap<String, u64>) -> Index {
        let store = self.tree.held().store();
        let mut summaries = store.summaries();
        *self.keys.lock() = replicas.iter().map(|order| (order.id, order.key.clone())).collect();
        let list = |Order { id, key, region, .. }| {
            let mut summary = summaries.remove(&id)?;
            let name =
                Some(replica_file(&key, summary.digest)).filter(|it| files.contains_key(it))?;
            let revision = self.tree.service(&key.service).ok()?.revision.to_string();
            if !std::mem::replace(&mut summary.is_saved, true) {
                store.mark_saved(id, summary.digest);
            }
            Some((name, Listed { key, revision, region, summary }))
        };
        let replicas = replicas.into_iter().filter_map(list).collect();
        Index { mark, written: Duration::ZERO, replicas }
    }
}
