//! What a client keeps for each server that it talks to.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::Endpoint;
use crate::http1::Pool;
use crate::http2::Session;

/// Under the time after which a router closes an idle connection.
pub(crate) const SESSION_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// A server is forgotten after this long without a request. Its connections have expired by then.
const FORGET_AFTER: Duration = Duration::from_secs(120);

/// The servers that have been used lately. Finding a known one allocates nothing and reads no
/// clock.
#[derive(Default)]
pub(crate) struct Servers {
    plain: Table,
    tls: Table,
}

/// The key is the host and port as they are spelt, which is quicker than ignoring case.
type Table = DashMap<Box<str>, Entry, RandomState>;

struct Entry {
    server: Arc<Server>,
    /// Whether a request has come since the last sweep.
    was_used: AtomicBool,
    /// The time of the last sweep that found the server in use.
    last_used: Instant,
}

/// The connections to one server.
#[derive(Default)]
pub(crate) struct Server {
    pool: Arc<Pool>,
    /// The HTTP/2 connection, and when it last carried a request.
    session: Mutex<Option<(Session, Instant)>>,
    /// The latest failure to open a session. The lock is held during an attempt.
    last_failure: tokio::sync::Mutex<Option<Failure>>,
}

struct Failure {
    at: Instant,
    why: String,
}

impl Servers {
    /// Finds a server, or adds it.
    pub(crate) fn get(&self, endpoint: Endpoint<'_>) -> Arc<Server> {
        let table = self.table(endpoint);
        let host = endpoint.host().as_str();
        if let Some(entry) = table.get(host) {
            return entry.use_server();
        }
        let new = || Entry {
            server: Arc::default(),
            was_used: AtomicBool::new(true),
            last_used: Instant::now(),
        };
        table.entry(host.into()).or_insert_with(new).use_server()
    }

    pub(crate) fn forget(&self, endpoint: Endpoint<'_>) {
        self.table(endpoint).remove(endpoint.host().as_str());
    }

    /// Closes idle connections, and forgets the servers that have long been unused.
    pub(crate) fn sweep(&self, now: Instant) {
        for table in [&self.plain, &self.tls] {
            // Closing takes system calls, so it is done in a pass that does not block look-ups.
            table.iter().for_each(|entry| entry.server.pool.sweep());
            table.retain(|_, entry| {
                let is_awaiting_reply = Arc::strong_count(&entry.server) > 1;
                if std::mem::take(entry.was_used.get_mut()) || is_awaiting_reply {
                    entry.last_used = now;
                }
                now.duration_since(entry.last_used) < FORGET_AFTER
            });
        }
    }

    /// Lets go of each HTTP/2 connection that has carried no new request for `idle_time`.
    pub(crate) fn close_sessions(&self, idle_time: Duration) {
        for entry in self.plain.iter().chain(&self.tls) {
            entry.server.session.lock().take_if(|(_, last_used)| last_used.elapsed() > idle_time);
        }
    }

    fn table(&self, endpoint: Endpoint<'_>) -> &Table {
        if endpoint.is_tls() { &self.tls } else { &self.plain }
    }
}

impl Entry {
    fn use_server(&self) -> Arc<Server> {
        // Writing only once between sweeps lets all the cores keep the entry in their caches.
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
        self.server.clone()
    }
}

impl Server {
    /// The idle HTTP/1.1 connections.
    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// The HTTP/2 connection, if there is one that is still usable.
    pub(crate) fn session(&self) -> Option<Session> {
        let mut current = self.session.lock();
        current.take_if(|(session, last_used)| {
            last_used.elapsed() > SESSION_IDLE_TIMEOUT || !session.is_open()
        });
        let (session, last_used) = current.as_mut()?;
        *last_used = Instant::now();
        Some(session.clone())
    }

    /// Opens the HTTP/2 connection with `open`. Requests that come together share one attempt,
    /// whether it succeeds or fails.
    pub(crate) async fn open_session(
        &self,
        open: impl Future<Output = Result<Session, String>>,
    ) -> Result<Session, String> {
        let started = Instant::now();
        let mut last_failure = self.last_failure.lock().await;
        if let Some(session) = self.session() {
            return Ok(session);
        }
        if let Some(failure) = last_failure.as_ref().filter(|failure| failure.at > started) {
            return Err(failure.why.clone());
        }
        let opened = open.await;
        match &opened {
            Ok(session) => *self.session.lock() = Some((session.clone(), Instant::now())),
            Err(why) => *last_failure = Some(Failure { at: Instant::now(), why: why.clone() }),
        }
        opened
    }
}

#[cfg(test)]
mod tests {
    use http::uri::Authority;

    use super::*;

    #[test]
    fn a_server_is_known_by_its_host_port_and_scheme() {
        let servers = Servers::default();
        let get = |host, is_tls| servers.get(Endpoint::new(&Authority::from_static(host), is_tls));
        let first = get("a:1", false);
        assert!(Arc::ptr_eq(&first, &get("a:1", false)));
        for other in [get("a:1", true), get("a:2", false), get("b:1", false)] {
            assert!(!Arc::ptr_eq(&first, &other));
        }

        servers.forget(Endpoint::new(&Authority::from_static("a:1"), false));
        assert!(!Arc::ptr_eq(&first, &get("a:1", false)));
    }

    #[test]
    fn a_sweep_forgets_only_the_servers_that_have_long_been_unused() {
        let servers = Servers::default();
        let get = |host| servers.get(Endpoint::new(&Authority::from_static(host), false));
        let unused = Arc::downgrade(&get("unused"));
        let busy = Arc::downgrade(&get("busy"));
        let awaiting_reply = get("slow");
        let start = Instant::now();

        servers.sweep(start);
        servers.sweep(start + FORGET_AFTER / 2);
        assert!(unused.upgrade().is_some());

        get("busy");
        servers.sweep(start + FORGET_AFTER);
        assert!(unused.upgrade().is_none());
        assert!(busy.upgrade().is_some());
        assert!(Arc::ptr_eq(&awaiting_reply, &get("slow")));
    }
}
