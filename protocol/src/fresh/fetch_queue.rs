//! The root's calls to the origin for updates: which are wanted, and which are under way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::Region;

use super::{Kind, Scope};
use crate::placement::Key;

/// For each service, so that one whose origin hangs holds up no other.
const MAX_CONCURRENT: usize = 4;
const MAX_WAITING: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct FetchQueue {
    waiting: BTreeMap<Arc<str>, BTreeMap<(Kind, u64), Task>>,
    open: BTreeMap<u64, Task>,
    /// Cells whose refresh is waiting or under way, or failed and is not due again until then.
    deferred: BTreeMap<Key, Duration>,
    next_id: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Task {
    pub(super) key: Key,
    pub(super) kind: Kind,
    pub(super) region: Region,
    /// An invalidation came while it was under way.
    pub(super) is_overtaken: bool,
}

impl FetchQueue {
    pub(super) fn is_deferred(&self, key: &Key) -> bool {
        self.deferred.contains_key(key)
    }

    pub(super) fn defer(&mut self, key: &Key, until: Duration) {
        self.deferred.insert(key.clone(), until);
    }

    pub(super) fn end_deferrals(&mut self, now: Duration) {
        self.deferred.retain(|_, until| now < *until);
    }

    pub(super) fn add(&mut self, key: &Key, kind: Kind, region: Region) {
        if self.waiting.get(&key.service).is_some_and(|waiting| waiting.len() >= MAX_WAITING) {
            return;
        }
        if kind == Kind::Refresh {
            self.defer(key, Duration::MAX);
        }
        self.next_id += 1;
        let task = Task { key: key.clone(), kind, region, is_overtaken: false };
        self.waiting.entry(key.service.clone()).or_default().insert((kind, self.next_id), task);
    }

    pub(super) fn start_next(&mut self) -> Option<(u64, Task)> {
        self.waiting.retain(|_, waiting| !waiting.is_empty());
        let has_capacity = |service: &Arc<str>| {
            self.open.values().filter(|task| task.key.service == *service).count() < MAX_CONCURRENT
        };
        let (_, waiting) = self.waiting.iter_mut().find(|(service, _)| has_capacity(service))?;
        let ((_, id), task) = waiting.pop_first()?;
        self.open.insert(id, task.clone());
        Some((id, task))
    }

    pub(super) fn end(&mut self, id: u64) -> Option<Task> {
        let task = self.open.remove(&id)?;
        if task.kind == Kind::Refresh {
            self.deferred.remove(&task.key);
        }
        Some(task)
    }

    pub(super) fn overtake(&mut self, scope: &Scope) {
        for task in self.open.values_mut() {
            task.is_overtaken |= scope.touches(&task.key.service, &task.region);
        }
    }
}
