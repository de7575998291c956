//! Forwards a write, once, and holds its reply back until what it changed is invalidated.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Body, SendError};
use cellway_mapping::{MAX_REQUEST_BYTES, Writes};
use cellway_protocol::fresh::{Kind, Reach, Scope};
use cellway_space::Region;

use super::{Parts, Problem, Served, Verdict};
use crate::calls::Calls;
use crate::disk::Disk;
use crate::messages::call::{Call, RootChange};
use crate::neighbours::Neighbours;
use crate::outbound::Outbound;
use crate::reason::Reason;
use crate::service::ServiceState;
use crate::tree::Tree;
use crate::upstream::{Sending, Upstream};

/// After a write that got no reply, the invalidation is repeated after each of these pauses.
const REPEATS_S: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

pub(super) struct Writer {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    calls: Arc<Calls>,
    neighbours: Arc<Neighbours>,
    /// Only a root notes its writes there.
    disk: Option<Arc<Disk>>,
}

/// What a request may change.
pub(super) enum Effect {
    /// This region, or anything. Even a write that fails may have changed something.
    Declared(Writes, Option<Region>),
    /// It could not be read, for this reason. Unless the origin refuses it, it counts as a write.
    Unknown(Reason),
}

impl Writer {
    pub(super) fn new(parts: &Parts) -> Arc<Self> {
        Arc::new(Self {
            tree: parts.tree.clone(),
            upstream: parts.upstream.clone(),
            calls: parts.calls.clone(),
            neighbours: parts.neighbours.clone(),
            disk: parts.disk.clone().filter(|_| parts.tree.is_root()),
        })
    }

    /// Invalidates what the writes that were under way before a restart may have changed.
    pub(super) fn resume(self: &Arc<Self>) {
        for (intent, scope) in self.disk.iter().flat_map(|disk| disk.unfinished_writes()) {
            let this = self.clone();
            self.tree.tasks().spawn(async move {
                this.calls.invalidate(&scope, None).await;
                this.keep_invalidating(scope, None, Some(intent)).await;
            });
        }
    }

    /// It runs in a task of its own, so that the invalidation happens even if the caller hangs up.
    pub(super) async fn write(
        self: &Arc<Self>,
        service: &Arc<ServiceState>,
        outbound: &Outbound,
        body: Option<Body>,
        effect: Effect,
    ) -> Result<Served, Problem> {
        let busy = self.tree.tasks().count_connection();
        let this = self.clone();
        let service = service.clone();
        let outbound = outbound.clone();
        let writing = self.tree.tasks().complete(async move {
            let _busy = busy;
            this.forward_and_invalidate(&service, &outbound, body, effect).await
        });
        writing.await.unwrap_or(Err(Problem::NotReady))
    }

    async fn forward_and_invalidate(
        self: &Arc<Self>,
        service: &ServiceState,
        outbound: &Outbound,
        body: Option<Body>,
        effect: Effect,
    ) -> Result<Served, Problem> {
        let (scope, kind) = effect.invalidation(service);
        let intent = self.note_intent(&scope).await;
        let sending = Sending { is_read: false, read_up_to: Some(MAX_REQUEST_BYTES), body };
        let sent = self.upstream.forward(service, outbound, sending).await;
        let status = sent.as_ref().ok().map(|sent| sent.response.status().as_u16());
        let was_refused = matches!((&effect, status), (Effect::Unknown(_), Some(400..)));
        let was_not_sent = matches!(sent, Err(SendError::Connect(_) | SendError::Busy { .. }));
        let may_have_changed = !was_refused && !was_not_sent;

        let is_confirmed = if !may_have_changed {
            true
        } else if self.tree.is_root() {
            self.calls.invalidate(&scope, kind).await
        } else if sent.as_ref().is_ok_and(|sent| sent.is_vouched) {
            true
        } else {
            // This way the caller's next read sees the write even if a link is down.
            self.neighbours.suspend();
            self.tree.report_lost(self.tree.held().invalidate(&self.tree.catalog(), &scope));
            false
        };
        // A gateway's error leaves the outcome as open as no reply does. Below the root, such an
        // error comes from a router that sees to this itself.
        let is_open = status.is_none() || self.tree.is_root() && matches!(status, Some(502 | 504));
        if may_have_changed && is_open {
            self.tree.tasks().spawn(self.clone().keep_invalidating(scope, kind, intent));
        } else {
            self.end_intent(intent);
        }

        let reason = match effect {
            Effect::Declared(..) => Reason::Write,
            Effect::Unknown(reason) => reason,
        };
        let verdict = if is_confirmed {
            Verdict::Bypass(reason)
        } else {
            service.counts().count_unconfirmed_write();
            Verdict::Unconfirmed(reason)
        };
        Ok(Served { is_vouched: is_confirmed, ..Served::forwarded(sent?, verdict) })
    }

    /// The origin may still be at work on the write, and commit it later.
    async fn keep_invalidating(
        self: Arc<Self>,
        scope: Scope,
        kind: Option<Kind>,
        intent: Option<u64>,
    ) {
        for pause in REPEATS_S {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            if self.tree.is_root() {
                self.calls.invalidate(&scope, kind).await;
            } else {
                // The root that took the write may have died with it.
                _ = self
                    .calls
                    .call(Call::Perform(RootChange::Invalidate(scope.clone(), kind)))
                    .await;
            }
        }
        self.end_intent(intent);
    }

    async fn note_intent(&self, scope: &Scope) -> Option<u64> {
        let (disk, scope) = (self.disk.clone()?, scope.clone());
        self.tree.tasks().blocking(move || disk.begin_write(scope)).await.ok()
    }

    fn end_intent(&self, intent: Option<u64>) {
        if let Some((disk, intent)) = self.disk.clone().zip(intent) {
            self.tree.tasks().spawn(self.tree.tasks().blocking(move || disk.end_write(intent)));
        }
    }
}

impl Effect {
    /// What to invalidate, and the kind of update that can mend replicas afterwards, if any can.
    fn invalidation(&self, service: &ServiceState) -> (Scope, Option<Kind>) {
        let (region, kind) = match self {
            Self::Declared(Writes::Appends, Some(region)) => (Some(region), Some(Kind::Append)),
            Self::Declared(Writes::Deletes, Some(region)) => (Some(region), Some(Kind::Delete)),
            Self::Declared(_, region) => (region.as_ref(), None),
            Self::Unknown(_) => (None, None),
        };
        let reach = if kind.is_some() { Reach::Part } else { Reach::Whole };
        (Scope { service: Some(service.name.clone()), region: region.cloned(), reach }, kind)
    }
}
