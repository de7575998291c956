//! The targets of plain GETs that a root has answered, so that a POST to any other costs nothing.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cellway_protocol::filter::hash;

const WORDS: usize = 2048;

/// A bit for each hash of a target. It errs on the side of "yes", and takes no memory until used.
#[derive(Default)]
pub(crate) struct FetchedTargets(OnceLock<Box<[AtomicU64]>>);

impl FetchedTargets {
    pub(crate) fn add(&self, target: &str) {
        let words = self.0.get_or_init(|| (0..WORDS).map(|_| AtomicU64::new(0)).collect());
        let (word, bit) = place(target);
        words[word].fetch_or(bit, SeqCst);
    }

    pub(crate) fn may_have(&self, target: &str) -> bool {
        let (word, bit) = place(target);
        self.0.get().is_some_and(|words| words[word].load(SeqCst) & bit != 0)
    }
}

fn place(target: &str) -> (usize, u64) {
    let hash = hash(target);
    ((hash / 64) as usize % WORDS, 1 << (hash % 64))
}
