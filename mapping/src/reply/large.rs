//! Keeps one copy of a very large record, such as a coastline, however many replies have it.

use std::any::Any;
use std::sync::{Arc, Weak};

use cellway_space::Variant;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::Records;
use super::digest::local_digest;
use super::geometry::Shape;

/// A record with this much text is shared.
const LEAST_BYTES: usize = 32 << 10;

/// The large records that are in use.
#[derive(Debug, Default)]
pub struct LargeRecords(Mutex<HashMap<(Variant, u64), Weak<LargeRecord>>>);

/// Counts some memory as taken, until it is dropped.
pub type Receipt = Box<dyn Any + Send + Sync>;

#[derive(Debug)]
pub(super) struct LargeRecord {
    pub(super) text: Box<[u8]>,
    pub(super) shape: Option<Arc<Shape>>,
    _memory: Receipt,
}

impl LargeRecords {
    /// `records` with its large ones shared, if it has any. `reserve` is asked for the memory of
    /// each that is new, which [`Records::memory`] then leaves out.
    pub fn share(
        &self,
        records: &Records,
        reserve: impl Fn(usize) -> Option<Receipt>,
    ) -> Option<Records> {
        // A point lies in one cell only.
        if !records.has_extents() || !records.can_be_moved() {
            return None;
        }
        let large = (0..records.len()).filter(|&record| records.text(record).len() >= LEAST_BYTES);
        let shared = large.filter_map(|it| Some((it, self.copy_of(records, it, &reserve)?)));
        let shared: Vec<_> = shared.collect();
        (!shared.is_empty()).then(|| records.moved(0..records.len(), shared))
    }

    fn copy_of(
        &self,
        records: &Records,
        record: usize,
        reserve: &impl Fn(usize) -> Option<Receipt>,
    ) -> Option<Arc<LargeRecord>> {
        let text = records.text(record);
        let key = (records.query.variant, local_digest(text));
        let known = self.0.lock().get(&key).and_then(Weak::upgrade);
        if let Some(known) = known.filter(|known| *known.text == *text) {
            return Some(known);
        }
        let shape = records.index.shape(record).cloned();
        let memory = reserve(text.len() + shape.as_ref().map_or(0, |shape| shape.memory()))?;
        let new = Arc::new(LargeRecord { text: text.into(), shape, _memory: memory });
        let mut all = self.0.lock();
        all.retain(|_, record| record.strong_count() > 0);
        all.insert(key, Arc::downgrade(&new));
        Some(new)
    }
}
