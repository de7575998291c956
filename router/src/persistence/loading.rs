//! Takes stored replicas up again. They stay on disk until they have been checked and are asked
//! for.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Mapped, Records, Service};
use cellway_protocol::placement::CopyId;
use cellway_replica::{Filling, Refusal};

use super::Persistence;
use crate::disk::{Index, Listed, Replies, replica_file};

/// How long a request waits for replicas to be loaded. After that it goes upstream.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// Requests this soon after a start wait for the root's history even if there is no link yet.
const STARTING: Duration = Duration::from_secs(2);

impl Persistence {
    /// Tells the store of the replicas in `index`. `adopt` has placement take one on, if it can.
    pub(crate) fn restore(&self, index: Index, mut adopt: impl FnMut(&Listed) -> Option<CopyId>) {
        let now = self.tree.now();
        let mut written = self.written.lock();
        for (name, mut listed) in index.replicas {
            let Ok(service) = self.tree.service(&listed.key.service) else { continue };
            listed.summary.expires = listed.summary.expires.min(now + service.longest_ttl());
            if listed.revision == service.revision.to_string()
                && listed.summary.expires > now
                && let Some(size) = self.disk.replica_size(&name)
                && let Some(id) = adopt(&listed)
            {
                let Listed { key, summary, .. } = listed;
                let store = self.tree.held().store();
                store.restore(id, (&key.service, key.variant), summary, service.stale_if_error);
                written.files.insert(name, size);
                self.keys.lock().insert(id, key);
            }
        }
        let router = &self.tree.config().name;
        tracing::info!(router, replicas = written.files.len(), "replicas found on disk");
    }

    /// Loads replicas that are on disk only, if they have been checked and it does not take long.
    pub(crate) async fn load(self: &Arc<Self>, service: &Arc<Service>, ids: Vec<CopyId>) {
        let tree = &self.tree;
        let is_check_coming =
            tree.context().clock().uptime() <= STARTING || tree.snapshot().is_linked;
        if !tree.checked().is_raised() && !is_check_coming {
            return;
        }
        let loading = async {
            tree.checked().raised().await;
            let turn = self.loading.clone().lock_owned().await;
            let this = self.clone();
            let service = service.clone();
            let load_all = move || {
                for id in ids {
                    this.load_one(&service, id);
                }
                drop(turn);
            };
            tree.tasks().blocking(load_all).await
        };
        _ = tokio::time::timeout(LONGEST_WAIT, loading).await;
    }

    fn load_one(&self, service: &Service, id: CopyId) -> Option<()> {
        let store = self.tree.held().store();
        let digest = store.unloaded(id)?;
        let name = replica_file(self.keys.lock().get(&id)?, digest);
        // If other messages have the memory, it stays on disk for now.
        let memory = self.tree.context().buffers().reservation();
        memory.grow(self.disk.replica_size(&name).unwrap_or(0) as usize).then_some(())?;

        let filling = self.read_filling(service, &name);
        let loaded = filling.map(|filling| store.load(&service.name, id, digest, &filling));
        let is_sound = matches!(loaded, Some(Ok(()) | Err(Refusal::NoRoom)));
        if !is_sound && store.unloaded(id) == Some(digest) {
            self.written.lock().files.remove(&name);
            self.tree.report_lost(vec![id]);
        }
        Some(())
    }

    /// The replies are mapped and divided again, as if they had just come from the origin.
    fn read_filling(&self, service: &Service, name: &str) -> Option<Filling> {
        let Replies { exchanges, pages } = self.disk.replica(name)?;
        let mut examples = Vec::new();
        for (request, reply) in exchanges {
            let Mapped::Read(query) = service.map(&request) else { return None };
            examples.push(Arc::new(service.divide(&query, &reply).ok()?));
        }
        Some(Filling { records: Records::join(examples.get(..pages)?).ok()?, examples })
    }
}
