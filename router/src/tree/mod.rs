//! What the parts of one tree share: a snapshot that they read without a lock, the held data, and
//! the inbox of the control task.

mod catalog;
mod held;
mod inbox;
mod snapshot;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use cellway_http::Signal;
use cellway_mapping::{Query, Records};
use cellway_protocol::placement::{self, CopyId, Order, Timing};
use cellway_replica::Fetched;
use tokio::sync::{Notify, oneshot, watch};

pub(crate) use self::catalog::{Catalog, CatalogChange, Conflict, compile_or_warn};
pub(crate) use self::held::{HeldData, Stamp, http_cache_region, http_cache_scope};
pub(crate) use self::inbox::{
    Checkpoint, Event, Inbox, LinkError, Mailbox, Observation, UplinkNews,
};
pub(crate) use self::snapshot::{NextHop, PeerView, Snapshot, Upward};
use crate::config::Config;
use crate::context::Context;
use crate::messages::call::Refusal;
use crate::service::ServiceState;
use crate::tasks::{LARGEST_INLINE_WORK, Stopped, Tasks};

/// With stored definitions, a router is ready after this even if no parent has answered or refused.
const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// How long a read waits for a fill, where its definition has it wait.
const LONGEST_QUEUEING: Duration = Duration::from_secs(30);

/// This router's place in the tree of one root.
pub(crate) struct Tree {
    context: Context,
    snapshot: ArcSwap<Snapshot>,
    held: HeldData,
    inbox: Inbox,
    /// The name of the root that this tree follows, or is.
    root: ArcSwapOption<Arc<str>>,
    is_joined: AtomicBool,
    checked: Signal,
    fills: watch::Sender<Vec<Order>>,
    unsaved: Notify,
}

impl Tree {
    /// Also returns the other end of its inbox, for the control task.
    pub(crate) fn new(context: Context) -> (Arc<Self>, Mailbox) {
        let config = context.config();
        let (inbox, mailbox) = Inbox::new();
        let tree = Self {
            snapshot: ArcSwap::default(),
            held: HeldData::new(context.clock(), config.store_budget()),
            inbox,
            root: ArcSwapOption::from_pointee(
                config.is_root().then(|| config.name.as_str().into()),
            ),
            is_joined: AtomicBool::new(!config.joining.join.is_empty()),
            checked: Signal::default(),
            fills: watch::Sender::default(),
            unsaved: Notify::new(),
            context,
        };
        (Arc::new(tree), mailbox)
    }

    pub(crate) fn context(&self) -> &Context {
        &self.context
    }

    pub(crate) fn config(&self) -> &Config {
        self.context.config()
    }

    pub(crate) fn tasks(&self) -> &Tasks {
        self.context.tasks()
    }

    pub(crate) fn now(&self) -> Duration {
        self.context.now()
    }

    pub(crate) fn is_root(&self) -> bool {
        self.config().is_root()
    }

    pub(crate) fn held(&self) -> &HeldData {
        &self.held
    }

    /// Keeps a past answer. A large one is indexed off the async threads.
    pub(crate) async fn keep(
        self: &Arc<Self>,
        service: &Arc<ServiceState>,
        fetched: Fetched<'_>,
        records: &Arc<Records>,
        is_bought: bool,
    ) -> Result<(), cellway_replica::Refusal> {
        let keep = if is_bought { HeldData::keep_bought } else { HeldData::keep };
        if records.record_bytes() <= LARGEST_INLINE_WORK {
            return keep(&self.held, service, fetched, records);
        }
        let tree = self.clone();
        let service = service.clone();
        let records = records.clone();
        let stamp = Stamp::from(fetched);
        let keeping = move || keep(&tree.held, &service, stamp.fetched(), &records);
        let kept = Box::pin(self.tasks().compute(keeping)).await;
        kept.unwrap_or(Err(cellway_replica::Refusal::NoRoom))
    }

    /// The latest snapshot. It should not be kept across a wait.
    pub(crate) fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

    /// Publishes a changed snapshot. Only the control task may call this.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Snapshot)) {
        let mut snapshot = Snapshot::clone(&self.snapshot.load());
        change(&mut snapshot);
        self.snapshot.store(Arc::new(snapshot));
    }

    /// The services, or none until they are known.
    pub(crate) fn catalog(&self) -> Catalog {
        self.snapshot().catalog.clone().unwrap_or_default()
    }

    pub(crate) fn service(&self, name: &str) -> Result<Arc<ServiceState>, Refusal> {
        let snapshot = self.snapshot();
        let named = snapshot.catalog.as_ref().and_then(|catalog| catalog.named(name));
        named.cloned().ok_or_else(|| Refusal::unknown(name))
    }

    /// Whether the services are known, and are the parent's own if it can be reached.
    pub(crate) fn is_ready(&self) -> bool {
        let snapshot = self.snapshot();
        let has_tried = snapshot.is_linked
            || self.checked.is_raised()
            || self.context.clock().uptime() >= FIRST_CONTACT;
        let lacks_root = self.config().is_unready_when_cut_off && snapshot.upward.is_cut_off;
        has_tried
            && !lacks_root
            && snapshot.catalog.is_some()
            && !self.tasks().draining().is_raised()
    }

    /// Whether this router can be sure enough of hearing of invalidations to use what it holds.
    pub(crate) fn may_answer(&self, service: &ServiceState) -> bool {
        self.snapshot().permit.allows(service.strict, || service.has_writes(), || self.now())
    }

    pub(crate) fn root(&self) -> Option<Arc<str>> {
        self.root.load().as_deref().cloned()
    }

    pub(crate) fn set_root(&self, name: Arc<str>) {
        self.root.store(Some(Arc::new(name)));
    }

    /// Whether some router has joined the mesh, so that data may travel outside the tree.
    pub(crate) fn is_joined(&self) -> bool {
        self.is_joined.load(SeqCst)
    }

    /// Call this before anything that a member of a mesh sends is heeded.
    pub(crate) fn note_joined(&self) {
        if !self.is_joined() {
            self.is_joined.store(true, SeqCst);
        }
    }

    /// Raised once the data from before the start has been checked against the root's history.
    pub(crate) fn checked(&self) -> &Signal {
        &self.checked
    }

    pub(crate) fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// Sends the control task an event without waiting. If its inbox is full, a task waits instead.
    pub(crate) fn post(&self, event: Event) {
        if let Some(sending) = self.inbox.try_send(event) {
            self.tasks().spawn(sending);
        }
    }

    /// Sends the control task an event, and waits for its answer.
    pub(crate) async fn ask<T>(
        &self,
        event: impl FnOnce(oneshot::Sender<T>) -> Event,
    ) -> Result<T, Stopped> {
        let (answer, answered) = oneshot::channel();
        self.inbox.send(event(answer)).await;
        answered.await.map_err(|_| Stopped)
    }

    /// Tells placement how long one part of answering a request took.
    pub(crate) fn report_timing(&self, service: &ServiceState, timing: Timing) {
        self.inbox.observe(Observation::Timed {
            service: service.name.clone(),
            at: self.now(),
            timing,
        });
    }

    /// Tells placement of replicas that the store no longer has.
    pub(crate) fn report_lost(&self, replicas: Vec<CopyId>) {
        for id in replicas {
            self.post(Event::Placement(placement::Event::Lost(id)));
        }
    }

    /// Only the control task may call this.
    pub(crate) fn publish_fills<'a>(&self, orders: impl Iterator<Item = &'a Order>) {
        let orders: Vec<_> = orders.collect();
        if !self.fills.borrow().iter().map(|old| old.id).eq(orders.iter().map(|new| new.id)) {
            self.fills.send_replace(orders.into_iter().cloned().collect());
        }
    }

    /// Waits while a cell that `query` touches is being filled. Says whether it saw such a fill
    /// end.
    pub(crate) async fn wait_for_fill(&self, query: &Query) -> bool {
        let mut fills = self.fills.subscribe();
        let touches = |order: &Order| {
            order.key.variant == query.variant && order.region.overlaps(&query.region)
        };
        let is_filling = fills.borrow().iter().any(touches);
        let ended = fills.wait_for(|orders| !orders.iter().any(touches));
        is_filling && tokio::time::timeout(LONGEST_QUEUEING, ended).await.is_ok()
    }

    /// Something has changed that should outlast a restart.
    pub(crate) fn save_soon(&self) {
        self.unsaved.notify_one();
    }

    pub(crate) async fn wait_for_unsaved(&self) {
        self.unsaved.notified().await;
    }
}
