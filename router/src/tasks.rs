//! A router's tasks, and the steps by which they stop.

use std::pin::pin;
use std::sync::Arc;

use cellway_http::Signal;
use futures_util::future::{Either, select};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

/// Work on more bytes than this counts as heavy, and leaves the async threads.
pub(crate) const LARGEST_INLINE_WORK: usize = 128 << 10;

/// Starts tasks, and knows of all that are running.
pub(crate) struct Tasks {
    running: TaskTracker,
    /// The connections of clients and children, and the writes that they began.
    connections: TaskTracker,
    /// One permit for each thread that may do heavy work at once.
    workers: Arc<Semaphore>,
    draining: Signal,
    closing: Signal,
    stopping: Signal,
}

/// Work off the async threads panicked, or the runtime is shutting down.
#[derive(Debug, thiserror::Error)]
#[error("the router is stopping; try again, or use another")]
pub(crate) struct Stopped;

impl Tasks {
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            running: TaskTracker::new(),
            connections: TaskTracker::new(),
            workers: Arc::new(Semaphore::new(cores.max(2))),
            draining: Signal::default(),
            closing: Signal::default(),
            stopping: Signal::default(),
        }
    }

    /// A group of tasks that stops with these, and can also be stopped alone.
    pub(crate) fn subgroup(&self) -> Self {
        Self {
            running: self.running.clone(),
            connections: self.connections.clone(),
            workers: self.workers.clone(),
            draining: self.draining.clone(),
            closing: self.closing.clone(),
            stopping: self.stopping.child(),
        }
    }

    /// Runs `task` until it ends or the router stops.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        let stopped = self.stopping.raised();
        let task = Box::pin(task);
        self.running.spawn(async move {
            match select(pin!(stopped), task).await {
                Either::Left(_) => None,
                Either::Right((outcome, _)) => Some(outcome),
            }
        })
    }

    /// Runs `task` to its end, even if the caller stops waiting.
    pub(crate) async fn complete<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Stopped> {
        self.spawn(task).await.ok().flatten().ok_or(Stopped)
    }

    /// Starts work that waits for a disk, on a thread of its own.
    pub(crate) fn blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T, Stopped>> + use<T, F> {
        let working = self.running.spawn_blocking(work);
        async { working.await.map_err(|_| Stopped) }
    }

    /// Does heavy parsing, sorting or hashing off the async threads, in turn with other such work.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let permit = self.workers.clone().acquire_owned().await;
        self.blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }

    /// Like [`Self::compute`], but light work is done at once, which is quicker than a handover.
    pub(crate) async fn compute_if<T: Send + 'static>(
        &self,
        is_heavy: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        if is_heavy { Box::pin(self.compute(work)).await } else { Ok(work()) }
    }

    /// A drain waits until the token is dropped.
    pub(crate) fn count_connection(&self) -> TaskTrackerToken {
        self.connections.token()
    }

    pub(crate) fn open_connections(&self) -> usize {
        self.connections.len()
    }

    /// The first step of stopping: others are told to stay away.
    pub(crate) fn draining(&self) -> &Signal {
        &self.draining
    }

    /// The second step: ports and idle connections close.
    pub(crate) fn closing(&self) -> &Signal {
        &self.closing
    }

    /// The last step: every task ends.
    pub(crate) fn stopping(&self) -> &Signal {
        &self.stopping
    }

    /// Closes the ports, and waits for the connections that are still busy.
    pub(crate) async fn close_connections(&self) {
        self.closing.raise();
        self.connections.close();
        self.connections.wait().await;
    }

    /// Ends every task, and waits until they are gone.
    pub(crate) async fn stop(&self) {
        self.stopping.raise();
        self.running.close();
        self.running.wait().await;
    }
}
