//! The wall clock, for times that leave this process.

use std::time::{Duration, SystemTime};

/// Since 1970.
pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
