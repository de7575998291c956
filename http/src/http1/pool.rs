//! Connections that wait for their next request.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::transfer::MAX_PIECE_SIZE;
use crate::connection::Connection;

/// Under the five seconds after which many servers close an idle connection, so that a request is
/// seldom sent into one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// No connection is reused for longer, so that a name which has moved is looked up again.
const MAX_AGE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 1024;

/// The idle connections to one server. The most recently used one is taken first.
#[derive(Default)]
pub(crate) struct Pool(Mutex<Vec<Idle>>);

/// An idle connection, and until when it may carry another request.
struct Idle {
    connection: Connection,
    until: Instant,
}

impl Pool {
    /// Takes a connection that still looks usable, and closes any before it that do not.
    pub(crate) fn take(&self) -> Option<Connection> {
        loop {
            let idle = self.0.lock().pop()?;
            if Instant::now() < idle.until && idle.connection.lock().is_quiet() {
                return Some(idle.connection);
            }
        }
    }

    /// `stated` is how long the server says that it keeps an idle connection open.
    pub(crate) fn put(&self, connection: Connection, stated: Option<Duration>) {
        // The server's clock started when it sent the reply, and the next request needs time too.
        let safe = stated.map(|it| it.saturating_sub(Duration::from_secs(1)).max(it / 2));
        let until = {
            let mut state = connection.lock();
            state.release_input(MAX_PIECE_SIZE);
            (Instant::now() + safe.unwrap_or(IDLE_TIMEOUT).min(IDLE_TIMEOUT))
                .min(state.opened + MAX_AGE)
        };
        let mut idle = self.0.lock();
        if idle.len() < MAX_IDLE {
            idle.push(Idle { connection, until });
        }
    }

    /// Closes the connections that have been idle too long.
    pub(crate) fn sweep(&self) {
        self.0.lock().retain(|idle| Instant::now() < idle.until);
    }
}
