//! The control task of a tree: placement, freshness and failover.
//!
//! It takes events from the tree's inbox one at a time, so every child sees changes in one order.
//! It never waits for a disk or a network, and it tells the rest of the router how things stand by
//! publishing snapshots.

mod coordinator;
mod downlinks;
mod freshening;
mod journal;
mod link_tasks;
mod placing;
mod roll;
mod uplinks;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_http::{Incoming, Response};
use cellway_protocol::failover::BEAT;
use cellway_protocol::fresh::Mark;
use cellway_protocol::placement::{CopyId, Placement};
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use self::coordinator::Coordinator;
pub(crate) use self::coordinator::LinksReport;
pub use self::placing::placement_policy;
use crate::calls::Calls;
use crate::disk::{Disk, Listed};
use crate::fetcher::Fetcher;
use crate::filler::Filler;
use crate::measuring::Poller;
use crate::membership::Membership;
use crate::messages::framing::{self, MOST_LINKS};
use crate::messages::text_reply;
use crate::neighbours::Directories;
use crate::proving::Prover;
use crate::replica_servers::ReplicaServers;
use crate::service::Sample;
use crate::status::DecisionStatus;
use crate::tree::{CatalogChange, Event, Mailbox, Tree};
use crate::upstream::Upstream;

/// The handle on a tree's control task.
pub(crate) struct Control {
    tree: Arc<Tree>,
    /// The lock is there for status, and for setting things up before the task runs. No request
    /// for a service takes it.
    coordinator: Arc<Mutex<Coordinator>>,
    last_link: AtomicU64,
}

/// The parts that the control task gives orders to.
pub(crate) struct Parts {
    pub(crate) tree: Arc<Tree>,
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) prover: Arc<Prover>,
    pub(crate) fetcher: Arc<Fetcher>,
    pub(crate) filler: Arc<Filler>,
    pub(crate) servers: Arc<ReplicaServers>,
    pub(crate) calls: Arc<Calls>,
    pub(crate) directories: Arc<Directories>,
    pub(crate) poller: Arc<Poller>,
    pub(crate) disk: Option<Arc<Disk>>,
}

/// A control task that has not started yet.
pub(crate) struct Inputs {
    events: mpsc::Receiver<Event>,
    observations_due: Arc<Notify>,
}

impl Control {
    /// `stored` is the mark at which the replicas on disk were good.
    pub(crate) fn new(parts: Parts, mailbox: Mailbox, stored: Option<Mark>) -> (Self, Inputs) {
        let Mailbox { events, observations, observations_due } = mailbox;
        let control = Self {
            tree: parts.tree.clone(),
            coordinator: Arc::new(Mutex::new(Coordinator::new(parts, observations, stored))),
            last_link: AtomicU64::new(0),
        };
        (control, Inputs { events, observations_due })
    }

    /// Installs the services to start with.
    pub(crate) fn install(&self, change: CatalogChange) {
        self.coordinator.lock().install(change);
    }

    /// Has placement take on a replica that is on disk.
    pub(crate) fn adopt(&self, replica: &Listed) -> Option<CopyId> {
        self.coordinator.lock().placing().adopt(replica)
    }

    /// Starts the task. A root has checked its stored replicas by the time this returns.
    pub(crate) fn start(&self, inputs: Inputs) {
        self.coordinator.lock().start();
        self.tree.tasks().spawn(run(self.tree.clone(), self.coordinator.clone(), inputs));
    }

    /// Takes the link that a child, or a router that only watches, asks for.
    pub(crate) fn accept_link(&self, request: &Incoming) -> Response {
        if self.tree.snapshot().links_below >= MOST_LINKS {
            let why = format!("it has {MOST_LINKS} links; choose another parent");
            return text_reply(StatusCode::SERVICE_UNAVAILABLE, why);
        }
        let Some(link) = request.upgrade(framing::UPGRADE_TO) else {
            return text_reply(StatusCode::BAD_REQUEST, "a link is opened over HTTP/1.1");
        };
        let id = self.last_link.fetch_add(1, Relaxed) + 1;
        self.tree.tasks().spawn(link_tasks::carry_downlink(self.tree.clone(), id, link));
        Response::default()
    }

    pub(crate) fn links(&self) -> LinksReport {
        self.coordinator.lock().report_links()
    }

    /// The latest placement decisions, oldest first.
    pub(crate) fn decisions(&self) -> Vec<DecisionStatus> {
        self.coordinator.lock().placing().decisions()
    }

    /// Looks at placement, once it has counted all that has been answered so far.
    pub(crate) fn read_placement<T>(&self, look: impl FnOnce(&Placement<Arc<Sample>>) -> T) -> T {
        look(self.coordinator.lock().placing().up_to_date())
    }

    /// Handles an event at once, with no task running.
    #[cfg(feature = "fuzzing")]
    pub(crate) fn handle_now(&self, event: Event) {
        let mut coordinator = self.coordinator.lock();
        coordinator.handle(event);
        coordinator.tick();
        coordinator.end_epoch();
    }
}

async fn run(tree: Arc<Tree>, coordinator: Arc<Mutex<Coordinator>>, mut inputs: Inputs) {
    let [mut ticks, mut epochs] = [BEAT / 2, tree.config().epoch].map(|period| {
        let period = period.max(Duration::from_millis(1));
        let mut timer = interval_at(Instant::now() + period, period);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        timer
    });
    loop {
        tokio::select! {
            Some(event) = inputs.events.recv() => coordinator.lock().handle(event),
            () = inputs.observations_due.notified() => {
                coordinator.lock().placing().take_observations();
            }
            _ = ticks.tick() => coordinator.lock().tick(),
            _ = epochs.tick() => {
                // An epoch goes through every cell and frees what has expired, which is heavy work.
                let swept = tree.clone();
                let coordinator = coordinator.clone();
                let ending = tree.tasks().blocking(move || {
                    swept.held().store().sweep(swept.now());
                    coordinator.lock().end_epoch();
                });
                _ = ending.await;
            }
        }
    }
}
