//! The state that all of one router's tasks share.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

use cellway_cache::Cache;
use cellway_protocol::fresh::Peer;
use cellway_replica::Store;
use futures_util::future::{Either, select};
use http::{HeaderName, HeaderValue};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::access::AccessLog;
use crate::catalog::Catalog;
use crate::disk::Disk;
use crate::measuring::Measuring;
use crate::mesh::{Compression, Links, Pacers};
use crate::net::{Keys, Room};
use crate::overlay::Overlay;
use crate::path::Flights;
use crate::placing::Placing;
use crate::registry::Registry;
use crate::{Config, DataError};

/// Where the clock starts, so that times before the start, such as those of stored data, can be told.
const START: Duration = Duration::from_secs(1000 * 86_400);
/// A parsed reply takes several times its size, so few large ones are divided at once.
const MOST_LARGE_DIVISIONS: usize = 2;

/// Where two locks are held at once, `registry` is taken first, then `links`.
pub(crate) struct Node {
    pub(crate) config: Config,
    /// Tells this process from any other, even one of the same name.
    pub(crate) instance: String,
    /// Added to every request. It also reaches origins, so it reveals a loop through a client port too.
    pub(crate) via: Vec<(HeaderName, HeaderValue)>,
    /// Its name, and an identity that lasts as long as its data folder.
    pub(crate) own: Peer,
    started: Instant,
    /// `None` until the services are known.
    pub(crate) catalog: RwLock<Option<Arc<Catalog>>>,
    /// The root's definitions. Whoever holds the lock may change the catalog.
    pub(crate) registry: Option<Mutex<Registry>>,
    pub(crate) store: Store,
    pub(crate) cache: Cache,
    pub(crate) disk: Option<Disk>,
    pub(crate) room: Arc<Room>,
    pub(crate) dividing: Arc<Semaphore>,
    pub(crate) flights: Flights,
    pub(crate) plain_flights: Flights<u128>,
    pub(crate) placing: Placing,
    pub(crate) links: Mutex<Links>,
    /// Marked when a parent has welcomed this router.
    pub(crate) relinked: watch::Sender<()>,
    pub(crate) measuring: Measuring,
    pub(crate) overlay: Overlay,
    pub(crate) pacers: Pacers,
    pub(crate) compression: Compression,
    pub(crate) keys: Arc<RwLock<Arc<Keys>>>,
    pub(crate) access_log: Option<Arc<AccessLog>>,
    /// Requests refused before their service was known.
    pub(crate) unrouted: AtomicU64,
    /// Set once data from before the start has been checked against the root's history.
    pub(crate) checked: CancellationToken,
    /// The steps of stopping: tell others to stay away, close idle connections, end every task.
    pub(crate) draining: CancellationToken,
    pub(crate) closing: CancellationToken,
    pub(crate) stopping: CancellationToken,
    /// Set before any of those steps. It is cheaper to look at, and costs no lock.
    pub(crate) is_ending: Arc<AtomicBool>,
    /// Those of clients and children.
    pub(crate) connections: TaskTracker,
    pub(crate) tasks: TaskTracker,
}

impl Node {
    pub(crate) fn new(
        config: Config,
        registry: Option<Registry>,
        keys: Keys,
        access_log: Option<Arc<AccessLog>>,
    ) -> Result<Arc<Self>, DataError> {
        let disk = Disk::open(&config)?;
        let keys = Arc::new(RwLock::new(Arc::new(keys)));
        Ok(Arc::new(Self { access_log, ..Self::build(config, registry, disk, keys, None) }))
    }

    /// A node for one more tree, which stops when this one does.
    pub(crate) fn guest(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            room: self.room.clone(),
            access_log: self.access_log.clone(),
            dividing: self.dividing.clone(),
            draining: self.draining.child_token(),
            stopping: self.stopping.child_token(),
            // The host cancels these tokens without `end`, so they must always be looked at.
            is_ending: Arc::new(true.into()),
            connections: self.connections.clone(),
            tasks: self.tasks.clone(),
            ..Self::build(self.config.for_guest(), None, None, self.keys.clone(), Some(self))
        })
    }

    /// Starts the tasks that keep a node in its tree.
    pub(crate) fn run_tree(self: &Arc<Self>) {
        self.watch_others();
        self.spawn(self.clone().keep_time());
        self.spawn(self.clone().keep_links());
        self.spawn(self.clone().keep_looking());
    }

    fn build(
        config: Config,
        registry: Option<Registry>,
        disk: Option<Disk>,
        keys: Arc<RwLock<Arc<Keys>>>,
        host: Option<&Arc<Self>>,
    ) -> Self {
        let known = host.map(|host| host.own.identity).or(disk.as_ref().map(Disk::identity));
        let identity = known.unwrap_or_else(rand::random);
        let own = Peer { name: config.name.clone(), identity };
        let instance = format!("{:016x}", rand::random::<u64>());
        let via = format!("1.1 {} (cellway {instance})", config.name).try_into();
        Self {
            instance,
            via: via.into_iter().map(|via| (http::header::VIA, via)).collect(),
            started: Instant::now(),
            catalog: RwLock::default(),
            registry: registry.map(Mutex::new),
            store: Store::new(config.store_budget()),
            cache: Cache::new(config.store_budget()),
            room: Room::new(config.buffer_budget()),
            dividing: Arc::new(Semaphore::new(MOST_LARGE_DIVISIONS)),
            flights: Flights::new(),
            plain_flights: Flights::new(),
            compression: Compression::new(config.compress),
            placing: Placing::new(&config, disk.is_some()),
            links: Mutex::new(Links::new(START, &config, own.clone(), disk.as_ref())),
            relinked: watch::Sender::new(()),
            measuring: Measuring::new(&config),
            pacers: Pacers::default(),
            keys,
            overlay: Overlay::new(&config, host),
            unrouted: AtomicU64::new(0),
            access_log: None,
            checked: CancellationToken::new(),
            draining: CancellationToken::new(),
            closing: CancellationToken::new(),
            stopping: CancellationToken::new(),
            is_ending: Arc::default(),
            connections: TaskTracker::new(),
            tasks: TaskTracker::new(),
            own,
            disk,
            config,
        }
    }

    /// The clock that the store and the state machines run on.
    pub(crate) fn now(&self) -> Duration {
        START + self.uptime()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn is_root(&self) -> bool {
        self.config.is_root()
    }

    pub(crate) fn catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.read().clone()
    }

    pub(crate) fn keys(&self) -> Arc<Keys> {
        self.keys.read().clone()
    }

    /// Runs `task` until it ends or the router stops.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        let stopped = self.until(&self.stopping);
        let task = Box::pin(task);
        self.tasks.spawn(async move {
            match select(pin!(stopped), task).await {
                Either::Left(_) => None,
                Either::Right((outcome, _)) => Some(outcome),
            }
        })
    }

    /// Waits for a step of stopping. It must stay in one task, which it then costs next to nothing.
    pub(crate) fn until(&self, step: &CancellationToken) -> impl Future<Output = ()> + use<> {
        let (step, is_ending) = (step.clone(), self.is_ending.clone());
        async move {
            let (mut cancelled, mut is_waiting) = (pin!(step.cancelled()), false);
            poll_fn(|context| {
                match std::mem::replace(&mut is_waiting, true) && !is_ending.load(SeqCst) {
                    true => Poll::Pending,
                    false => cancelled.as_mut().poll(context),
                }
            })
            .await
        }
    }

    pub(crate) fn end(&self, step: &CancellationToken) {
        self.is_ending.store(true, SeqCst);
        step.cancel();
    }
}
