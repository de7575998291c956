//! The bounded channels by which everything else reaches a tree's control task.
//!
//! Events are never lost: a sender waits for space. Observations of demand are only statistics, so
//! they are dropped when their queue is full, and the control task takes them in batches.

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::ChildId;
use cellway_protocol::directory::Range;
use cellway_protocol::fresh::{Kind, Mark, Receipt, Scope};
use cellway_protocol::placement::{self, CopyId, Key, Order, Timing};
use cellway_space::{Grid, Hit, Variant};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, mpsc, oneshot};

use super::CatalogChange;
use crate::messages::framing::Ended;
use crate::messages::link::{Dossier, Down, News, Up};
use crate::service::Sample;
use crate::status::FleetRouter;

const MOST_EVENTS: usize = 1024;
const MOST_OBSERVATIONS: usize = 4096;

pub(crate) struct Inbox {
    events: mpsc::Sender<Event>,
    observations: mpsc::Sender<Observation>,
    observations_due: Arc<Notify>,
}

/// The control task's end of an [`Inbox`].
pub(crate) struct Mailbox {
    pub(crate) events: mpsc::Receiver<Event>,
    pub(crate) observations: mpsc::Receiver<Observation>,
    /// The observations should be taken now, and not at the next tick.
    pub(crate) observations_due: Arc<Notify>,
}

pub(crate) enum Event {
    /// Another router has opened a link to this one.
    DownlinkOpened(ChildId, mpsc::Sender<Down>),
    FromBelow(ChildId, Up),
    DownlinkClosed(ChildId, Ended),
    /// News of a parent or peer, from the task with this number.
    Uplink(u64, UplinkNews),
    /// At the root: installs services and tells the tree. `installed` gets the names that changed.
    Define {
        change: CatalogChange,
        installed: oneshot::Sender<Vec<Arc<str>>>,
        confirmed: oneshot::Sender<Receipt>,
    },
    /// At the root: invalidates the scope in the whole tree. With a kind, what the scope now holds
    /// is then fetched and pushed.
    Invalidate(Scope, Option<Kind>, oneshot::Sender<Receipt>),
    /// At the root: fetches the replicated cells in the scope again, and says how many they are.
    Refresh(Scope, oneshot::Sender<usize>),
    /// The peer in this slot has missed a change. The answer comes once that is on disk.
    PeerMissedChange(usize, oneshot::Sender<()>),
    /// The peer in this slot was told to drop all that it holds, and did or did not confirm.
    PeerCleared(usize, bool),
    /// At the root: has every router say how it is.
    RollCall(mpsc::Sender<FleetRouter>),
    /// At the root: the router with this name is gone for good.
    Forget(String, oneshot::Sender<()>),
    /// This router has answered its last request. The answer comes once its links are told so.
    Stop(oneshot::Sender<()>),
    /// In a mesh: the tree has been given another root to follow.
    RootChanged(Arc<str>),
    Placement(placement::Event),
    /// The end of the root's fetch for an update: its expiry and what it says, unless it failed.
    UpdateFetched(u64, Option<(Duration, News)>),
    /// Asks for the id of this router's own subscribed replica of a cell.
    FindOwnCopy(Key, oneshot::Sender<Option<CopyId>>),
    /// The range directory has given this router a new zone of a service.
    WarmUp(Arc<str>, Range),
    EvidenceChanged(Arc<Dossier>),
    /// Asks what the index of replicas should say. The answer comes once the journal is that far.
    Checkpoint(oneshot::Sender<Checkpoint>),
    /// Closes the journal, before a stop.
    CloseJournal(oneshot::Sender<()>),
    /// The journal's thread has written a batch.
    JournalWritten,
}

pub(crate) enum UplinkNews {
    Opened(mpsc::Sender<Up>),
    /// A message, and the services in it if it has any.
    Message(Down, Option<CatalogChange>),
    Failed(LinkError),
}

/// Why there is no link to a parent or peer. `flag` is the flag that named it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("the routers form a loop; check each --parent, and leave one router without")]
    Loop,
    #[error("it refused the link: {0}")]
    Refused(String),
    #[error("it is not a mesh port; give --{flag} that router's --mesh address")]
    NotMeshPort { flag: &'static str },
    #[error("{cause}; check --{flag}, which takes a router's mesh URL")]
    Unreachable { cause: String, flag: &'static str },
    /// The parent was chosen from the mesh, so no flag is to blame.
    #[error("{0}")]
    MemberUnreachable(String),
    #[error(transparent)]
    Ended(Ended),
}

/// The replicas that were in place at a mark of the root's history.
pub(crate) struct Checkpoint {
    pub(crate) mark: Option<Mark>,
    pub(crate) replicas: Vec<Order>,
}

/// What placement learns from requests to a service.
pub(crate) enum Observation {
    Timed {
        service: Arc<str>,
        at: Duration,
        timing: Timing,
    },
    Answered {
        service: Arc<str>,
        variant: Variant,
        hit: Hit,
        /// The variant's grid, and a sample if one can be made. It comes about once an epoch.
        description: Option<(Grid, Option<Arc<Sample>>)>,
    },
}

impl Inbox {
    pub(super) fn new() -> (Self, Mailbox) {
        let (event_sender, events) = mpsc::channel(MOST_EVENTS);
        let (observation_sender, observations) = mpsc::channel(MOST_OBSERVATIONS);
        let observations_due = Arc::new(Notify::new());
        let inbox = Self {
            events: event_sender,
            observations: observation_sender,
            observations_due: observations_due.clone(),
        };
        (inbox, Mailbox { events, observations, observations_due })
    }

    /// Once the control task has stopped, the event is dropped.
    pub(crate) async fn send(&self, event: Event) {
        _ = self.events.send(event).await;
    }

    /// If the inbox is full, returns a future that sends the event.
    pub(super) fn try_send(&self, event: Event) -> Option<impl Future<Output = ()> + use<>> {
        let Err(TrySendError::Full(event)) = self.events.try_send(event) else { return None };
        let events = self.events.clone();
        Some(async move { _ = events.send(event).await })
    }

    /// Says whether there was space. It takes no lock, and as a rule wakes nobody.
    pub(crate) fn observe(&self, observation: Observation) -> bool {
        // A sample has a copy of its request, so few should wait in the queue.
        let has_sample =
            matches!(observation, Observation::Answered { description: Some((_, Some(_))), .. });
        let is_sent = self.observations.try_send(observation).is_ok();
        if has_sample || self.observations.capacity() < MOST_OBSERVATIONS / 2 {
            self.observations_due.notify_one();
        }
        is_sent
    }
}
