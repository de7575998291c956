//! The state that all of one router's tasks share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_replica::Store;
use parking_lot::{Mutex, RwLock};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Config;
use crate::catalog::Catalog;
use crate::mesh::{Children, Pacers, Parent};
use crate::net::Client;
use crate::path::{Flights, Verifier};
use crate::placing::Placing;
use crate::registry::Registry;

/// Where two locks are held at once, `children` is taken first.
pub(crate) struct Node {
    pub(crate) config: Config,
    /// Tells this process from any other, even one of the same name.
    pub(crate) instance: String,
    started: Instant,
    /// `None` until the services are known.
    pub(crate) catalog: RwLock<Option<Arc<Catalog>>>,
    /// The root's stored definitions. Whoever holds the lock may change the catalog.
    pub(crate) registry: Option<Mutex<Registry>>,
    /// The services given at start, which the registry does not hold.
    pub(crate) from_files: Vec<Arc<str>>,
    pub(crate) store: Store,
    pub(crate) flights: Flights,
    pub(crate) verifier: Verifier,
    pub(crate) placing: Placing,
    /// `None` at the root.
    pub(crate) parent: Option<Mutex<Parent>>,
    pub(crate) children: Mutex<Children>,
    pub(crate) pacers: Pacers,
    pub(crate) client: Client,
    pub(crate) stopping: CancellationToken,
    pub(crate) tasks: TaskTracker,
}

impl Node {
    pub(crate) fn new(
        config: Config,
        registry: Option<Registry>,
        from_files: Vec<Arc<str>>,
    ) -> Arc<Self> {
        let instance = format!("{:016x}", rand::random::<u64>());
        Arc::new(Self {
            started: Instant::now(),
            catalog: RwLock::default(),
            registry: registry.map(Mutex::new),
            from_files,
            store: Store::new(config.budget),
            flights: Flights::default(),
            verifier: Verifier::new(),
            placing: Placing::new(&config),
            parent: config.parents.first().map(|url| Mutex::new(Parent::new(url.clone()))),
            children: Mutex::new(Children::new(&config.name)),
            pacers: Pacers::default(),
            client: Client::new(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            instance,
            config,
        })
    }

    /// The clock that the store and the state machines run on.
    pub(crate) fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn is_root(&self) -> bool {
        self.parent.is_none()
    }

    pub(crate) fn catalog(&self) -> Option<Arc<Catalog>> {
        self.catalog.read().clone()
    }

    /// Runs `task` until it ends or the router stops.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(task))
    }
}
