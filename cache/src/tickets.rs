//! Names targets, and tells whether one was invalidated while it was being fetched.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const COUNTERS: usize = 1024;

/// How often the services and targets that share each counter were invalidated. Sharing one can
/// only cause a response to be refused.
#[derive(Debug)]
pub(crate) struct Invalidations([AtomicU64; COUNTERS]);

/// Names a target, and a moment in its history of invalidations.
#[derive(Clone, Debug)]
pub(crate) struct Ticket {
    pub(crate) service: Arc<str>,
    pub(crate) key: u128,
    /// What [`Invalidations::count`] gave before the target was read.
    pub(crate) invalidations: u64,
}

impl Invalidations {
    pub(crate) fn new() -> Self {
        Self([const { AtomicU64::new(0) }; COUNTERS])
    }

    /// A number that grows with each invalidation of this target or of its service.
    pub(crate) fn count(&self, service: &str, key: u128) -> u64 {
        self.of_service(service).load(SeqCst) + self.of_target(key).load(SeqCst)
    }

    pub(crate) fn is_current(&self, ticket: &Ticket) -> bool {
        self.count(&ticket.service, ticket.key) == ticket.invalidations
    }

    pub(crate) fn record_target(&self, key: u128) {
        self.of_target(key).fetch_add(1, SeqCst);
    }

    /// `None` stands for all services.
    pub(crate) fn record_service(&self, service: Option<&str>) {
        let counters = service.map_or(&self.0[..], |it| std::slice::from_ref(self.of_service(it)));
        for counter in counters {
            counter.fetch_add(1, SeqCst);
        }
    }

    fn of_target(&self, key: u128) -> &AtomicU64 {
        &self.0[key as usize % COUNTERS]
    }

    fn of_service(&self, service: &str) -> &AtomicU64 {
        let mix = |hash: usize, byte: u8| (hash * 31 + usize::from(byte)) % COUNTERS;
        &self.0[service.bytes().fold(0, mix)]
    }
}

/// The first 16 bytes, little-endian, of the BLAKE3 digest of the service, a space and the target.
pub(crate) fn key_of(service: &str, target: &str) -> u128 {
    let digest = blake3::Hasher::new()
        .update(service.as_bytes())
        .update(b" ")
        .update(target.as_bytes())
        .finalize();
    u128::from_le_bytes(std::array::from_fn(|at| digest.as_bytes()[at]))
}

/// The id by which routers tell each other of a target. All releases must agree on it.
pub(crate) fn object_of(key: u128) -> u64 {
    key as u64
}
