//! The timeout on a peer that has stopped sending or reading.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

/// A timeout that starts when it is first polled, so I/O that never waits never reads the clock.
/// One allocation serves for all the waits of a connection.
#[derive(Default)]
pub(crate) struct Timer {
    sleep: Option<Pin<Box<Sleep>>>,
    is_running: bool,
}

impl Timer {
    /// Notes progress: the next poll starts the timeout afresh.
    pub(crate) fn clear(&mut self) {
        self.is_running = false;
    }

    /// Gives an error once `timeout` has passed without progress.
    pub(crate) fn poll(&mut self, context: &mut Context<'_>, timeout: Duration) -> Poll<io::Error> {
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)));
        if !self.is_running {
            self.is_running = true;
            sleep.as_mut().reset(Instant::now() + timeout);
        }
        ready!(sleep.as_mut().poll(context));
        self.clear();
        let message = format!("nothing moved for {timeout:?}");
        Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, message))
    }
}
