//! Replicas on disk: a file of the origin's replies for each, and an index.
//!
//! The index lists the replicas that were good at one mark of the root's history. However old it
//! is, catching up from that mark makes it right, so an invalidation never waits for the disk.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Mapped, Records, Request, Service};
use cellway_protocol::fresh::Mark;
use cellway_protocol::placement::{CopyId, Event, Key};
use cellway_replica::wire::{Asked, Message};
use cellway_replica::{Filling, Refusal, Summary};
use cellway_space::Region;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Disk, sealed};
use crate::clock::unix_time;
use crate::node::Node;

/// How long a request waits for replicas to be loaded. After that it goes upstream.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// The first requests after a start may wait for the root's history; later ones only if it is on its way.
const STARTING: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Replicas {
    /// The index as it was found at the start, with wall-clock times.
    found: Mutex<Option<Index>>,
    /// The replies of new replicas, until they are written.
    unsaved: Mutex<HashMap<CopyId, Unsaved>>,
    placed: Notify,
    /// Whoever holds the lock may change the files.
    written: Mutex<Written>,
    /// One load at a time, as each takes several times the replica's size.
    loading: Arc<tokio::sync::Mutex<()>>,
}

struct Unsaved {
    key: Key,
    name: String,
    replies: Vec<(Request, Arc<Records>)>,
    /// How many of them are the pages of the cell.
    pages: usize,
}

#[derive(Default)]
struct Written {
    /// With their sizes.
    files: HashMap<String, u64>,
    /// With the router's own times.
    index: Option<Index>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Index {
    mark: Mark,
    written: Duration,
    /// By file name.
    replicas: BTreeMap<String, Listed>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Listed {
    key: Key,
    /// Of the service's definition.
    revision: String,
    region: Region,
    summary: Summary,
}

/// The head of a replica's file. The bodies follow it.
#[derive(Serialize, Deserialize)]
struct Contents {
    /// Each request, its reply's headers, and the length of its body.
    replies: Vec<(Asked, Message, usize)>,
    pages: usize,
}

impl Disk {
    pub(super) fn read_index(&self, is_wanted: bool) {
        // If the clock has gone back, there is no telling how old anything is.
        let is_usable =
            |index: &Index| is_wanted && index.written <= unix_time() && !index.replicas.is_empty();
        *self.replicas.found.lock() = self.read("index").filter(is_usable);
    }

    /// The mark at which the stored replicas were good.
    pub(crate) fn mark(&self) -> Option<Mark> {
        self.replicas.found.lock().as_ref().map(|index| index.mark)
    }

    /// Returns the file's size, if that is within `room` and it was written.
    fn write_replica(
        &self,
        Unsaved { name, replies, pages, .. }: &Unsaved,
        room: u64,
    ) -> Option<u64> {
        let whole: Vec<_> = replies.iter().map(|(_, records)| records.whole()).collect();
        let describe = |((request, _), reply): (&(Request, _), &cellway_mapping::Reply)| {
            (Asked::new(request), Message::new(&reply.headers, &[]), reply.body.len())
        };
        let contents =
            Contents { replies: replies.iter().zip(&whole).map(describe).collect(), pages: *pages };
        let bodies: Vec<_> = whole.iter().map(|reply| &reply.body[..]).collect();
        let size = serde_json::to_vec(&contents).ok()?.len()
            + bodies.iter().map(|body| body.len()).sum::<usize>();
        let size = Some(size as u64 + 64).filter(|&size| size <= room)?;
        self.check(name, sealed::write(&self.folder.join(name), &contents, &bodies)).map(|()| size)
    }

    /// The replies are mapped and divided again, as if they had just come from the origin.
    fn read_replica(&self, service: &Service, name: &str) -> Option<Filling> {
        let (Contents { replies, pages }, mut bodies) = self.read_with_tail(name)?;
        let mut examples = Vec::new();
        for (asked, headers, length) in replies {
            let Mapped::Read(query) = service.map(&asked.to_request()?) else { return None };
            let body = (length <= bodies.len()).then(|| bodies.split_to(length))?;
            let reply = cellway_mapping::Reply { body, ..headers.to_reply()? };
            examples.push(Arc::new(service.divide(&query, &reply).ok()?));
        }
        Some(Filling { records: Records::join(examples.get(..pages)?).ok()?, examples })
    }
}

impl Node {
    /// Takes up the stored replicas. They stay on disk until they have been checked and are asked for.
    pub(crate) fn restore_replicas(&self) {
        let Some(disk) = &self.disk else { return };
        let Some(index) = disk.replicas.found.lock().take() else { return };
        let (now, wall, mut written) = (self.now(), unix_time(), disk.replicas.written.lock());
        for (name, Listed { key, revision, region, mut summary }) in index.replicas {
            let Ok(service) = self.service(&key.service) else { continue };
            summary.sent = (now + summary.sent).saturating_sub(wall);
            summary.expires = (now + summary.expires).saturating_sub(wall).min(now + service.ttl);
            if revision == service.revision.to_string()
                && summary.expires > now
                && let Ok(file) = disk.folder.join(&name).metadata()
                && let Some(id) = self.placing.machine.lock().adopt(
                    key.clone(),
                    region,
                    summary.bytes,
                    summary.expires,
                )
            {
                self.store.restore(
                    id,
                    (&key.service, key.variant),
                    summary,
                    service.stale_if_error,
                );
                written.files.insert(name, file.len());
            }
        }
        tracing::info!(
            router = self.config.name,
            replicas = written.files.len(),
            "replicas found on disk"
        );
    }

    /// Has a replica that is now in the store written to disk. The first `pages` replies are its cell.
    pub(crate) fn save_later(
        &self,
        id: CopyId,
        key: &Key,
        digest: u128,
        (replies, pages): (Vec<(Request, Arc<Records>)>, usize),
    ) {
        if let Some(disk) = self.disk.as_ref().filter(|_| self.config.disk_budget > 0) {
            disk.replicas.unsaved.lock().insert(
                id,
                Unsaved { key: key.clone(), name: file_name(key, digest), replies, pages },
            );
        }
    }

    /// Placement has taken a replica on, so it can be listed.
    pub(crate) fn save_soon(&self) {
        self.disk.as_ref().inspect(|disk| disk.replicas.placed.notify_one());
    }

    pub(crate) async fn keep_saving(self: Arc<Self>) {
        let Some(disk) = &self.disk else { return };
        loop {
            _ = tokio::time::timeout(self.config.epoch, disk.replicas.placed.notified()).await;
            let node = self.clone();
            _ = self.tasks.spawn_blocking(move || node.save()).await;
        }
    }

    /// The last thing before a router stops.
    pub(crate) async fn save_all(self: &Arc<Self>) {
        let node = self.clone();
        let saving = self.tasks.spawn_blocking(move || {
            node.save();
            let _no_changes = node.links.lock();
            node.disk.as_ref().map(Disk::close_history);
        });
        _ = saving.await;
    }

    /// Brings the files in line with the store.
    fn save(&self) {
        let Some(disk) = &self.disk else { return };
        let mut written = disk.replicas.written.lock();
        self.save_evidence();
        let unsaved = std::mem::take(&mut *disk.replicas.unsaved.lock());
        for replica in unsaved.values() {
            // Files that are no longer needed go at the end, so a refill may overshoot until then.
            let listed = written.index.iter().flat_map(|index| index.replicas.iter());
            let replaced = listed
                .filter(|(_, old)| old.key == replica.key)
                .filter_map(|(name, _)| written.files.get(name));
            let used = written.files.values().sum::<u64>() - replaced.sum::<u64>();
            if !written.files.contains_key(&replica.name)
                && let Some(size) =
                    disk.write_replica(replica, self.config.disk_budget.saturating_sub(used))
            {
                written.files.insert(replica.name.clone(), size);
            }
        }
        let mark = {
            let mut links = self.links.lock();
            self.save_roster(&mut links);
            if let Some(journal) = links
                .fresh
                .machine
                .journal()
                .filter(|_| !disk.has_history() && !self.draining.is_cancelled())
            {
                disk.save_journal(journal);
            }
            links.fresh.machine.mark()
        };
        // Taken after the mark, so everything in it was still good then.
        let Some(index) = mark.map(|mark| self.index(mark, &written.files)) else { return };
        if written.index.as_ref().is_some_and(|old| {
            *old == index || old.replicas.is_empty() && index.replicas.is_empty()
        }) && unsaved.is_empty()
        {
            return;
        }
        if disk.write("index", &index.in_wall_time(self.now())) {
            written.index = Some(index.clone());
        }
        // A replica that placement has not taken on yet keeps its file until the next time.
        let is_live = |name: &String| {
            index.replicas.contains_key(name) || unsaved.values().any(|new| new.name == *name)
        };
        written.files.retain(|name, _| is_live(name));
        for file in fs::read_dir(disk.folder.join("replicas")).into_iter().flatten().flatten() {
            if !written.files.contains_key(&format!("replicas/{}", file.file_name().display())) {
                _ = fs::remove_file(file.path());
            }
        }
    }

    fn index(&self, mark: Mark, files: &HashMap<String, u64>) -> Index {
        let mut summaries = self.store.summaries();
        let orders: Vec<_> =
            self.placing.machine.lock().replicas().map(|replica| replica.order.clone()).collect();
        let list = |order: cellway_protocol::placement::Order| {
            let mut summary = summaries.remove(&order.id)?;
            let name = Some(file_name(&order.key, summary.digest))
                .filter(|name| files.contains_key(name))?;
            let revision = self.service(&order.key.service).ok()?.revision.to_string();
            if !std::mem::replace(&mut summary.is_saved, true) {
                self.store.mark_saved(order.id, summary.digest);
            }
            Some((name, Listed { key: order.key, revision, region: order.region, summary }))
        };
        Index {
            mark,
            written: Duration::ZERO,
            replicas: orders.into_iter().filter_map(list).collect(),
        }
    }

    /// Loads replicas that are on disk only, if they have been checked and it does not take long.
    pub(crate) async fn load_replicas(self: &Arc<Self>, service: &Arc<Service>, ids: Vec<CopyId>) {
        let Some(disk) = &self.disk else { return };
        if !self.checked.is_cancelled() && self.uptime() > STARTING && !self.is_linked() {
            return;
        }
        let loading = async {
            self.checked.cancelled().await;
            let (node, service) = (self.clone(), service.clone());
            let turn = disk.replicas.loading.clone().lock_owned().await;
            let load = move || {
                ids.into_iter().for_each(|id| _ = node.load_replica(&service, id));
                drop(turn);
            };
            self.tasks.spawn_blocking(load).await
        };
        _ = tokio::time::timeout(LONGEST_WAIT, loading).await;
    }

    fn load_replica(self: &Arc<Self>, service: &Service, id: CopyId) -> Option<()> {
        let (disk, digest) = (self.disk.as_ref()?, self.store.unloaded(id)?);
        let key = self
            .placing
            .machine
            .lock()
            .replicas()
            .find(|replica| replica.order.id == id)?
            .order
            .key
            .clone();
        let name = file_name(&key, digest);
        let loaded = disk
            .read_replica(service, &name)
            .map(|filling| self.store.load(&service.name, id, digest, &filling));
        if !matches!(loaded, Some(Ok(()) | Err(Refusal::NoRoom)))
            && self.store.unloaded(id) == Some(digest)
        {
            disk.replicas.written.lock().files.remove(&name);
            self.place(Event::Lost(id));
        }
        Some(())
    }
}

impl Index {
    fn in_wall_time(&self, now: Duration) -> Self {
        let mut index = Self { written: unix_time(), ..self.clone() };
        for Listed { summary, .. } in index.replicas.values_mut() {
            summary.sent = (index.written + summary.sent).saturating_sub(now);
            summary.expires = (index.written + summary.expires).saturating_sub(now);
        }
        index
    }
}

fn file_name(key: &Key, digest: u128) -> String {
    format!("replicas/{}-{}-{digest:032x}", key.variant, key.cell)
}
