//! Connections that wait for their next request.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::transfer::MAX_PIECE_SIZE;
use crate::connection::Connection;

/// Under the five seconds after which many servers close an idle connection, so that a request is
/// seldom sent into one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE: usize = 1024;

/// The idle connections to one server. The most recently used one is taken first.
#[derive(Default)]
pub(crate) struct Pool(Mutex<Vec<Idle>>);

/// An idle connection, and when it last carried a request.
struct Idle {
    connection: Connection,
    since: Instant,
}

impl Pool {
    /// Takes a connection that still looks usable, and closes any before it that do not.
    pub(crate) fn take(&self) -> Option<Connection> {
        loop {
            let idle = self.0.lock().pop()?;
            if idle.since.elapsed() < IDLE_TIMEOUT && idle.connection.lock().is_quiet() {
                return Some(idle.connection);
            }
        }
    }

    pub(crate) fn put(&self, connection: Connection) {
        connection.lock().release_input(MAX_PIECE_SIZE);
        let mut idle = self.0.lock();
        if idle.len() < MAX_IDLE {
            idle.push(Idle { connection, since: Instant::now() });
        }
    }

    /// Closes the connections that have been idle too long.
    pub(crate) fn sweep(&self) {
        self.0.lock().retain(|idle| idle.since.elapsed() < IDLE_TIMEOUT);
    }
}
