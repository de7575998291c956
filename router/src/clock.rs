//! The router's clocks.

use std::time::{Duration, Instant, SystemTime};

/// Where the clock starts, so that it can also tell times before the start, such as those of
/// stored data.
const START: Duration = Duration::from_secs(1000 * 86_400);

/// The steady clock that the stores and the state machines run on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    started: Instant,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self { started: Instant::now() }
    }

    pub(crate) fn now(self) -> Duration {
        START + self.uptime()
    }

    pub(crate) fn uptime(self) -> Duration {
        self.started.elapsed()
    }
}

/// The time since 1970, for times that leave this process.
pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
