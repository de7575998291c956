//! Remembers the latest answers that were assembled twice, so that a third time costs no copying.
//!
//! An answer follows from its query, its pieces and the forms, none of which ever changes in
//! place. So one that is found here is right whatever has been invalidated meanwhile.

use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use cellway_mapping::{Forms, Query, Reply};
use cellway_space::Region;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::answer::Piece;
use crate::holding::Content;
use crate::index::Indexed;
use crate::trust::Assembly;

const SLOTS: usize = 64;

#[derive(Debug)]
pub(crate) struct Repeats {
    slots: Box<[Mutex<Slot>]>,
    hasher: RandomState,
    largest: usize,
}

#[derive(Debug, Default)]
struct Slot {
    /// The hash of the last query that came to it.
    last: u64,
    kept: Option<Kept>,
}

#[derive(Debug)]
struct Kept {
    query: Query,
    pieces: Vec<(Region, Weak<Indexed>)>,
    forms: Weak<Forms>,
    answer: (Reply, Assembly),
}

impl Repeats {
    /// It takes at most a sixteenth of `budget`.
    pub(crate) fn new(budget: u64) -> Self {
        let slots = (0..SLOTS).map(|_| Mutex::default()).collect();
        Self { slots, hasher: RandomState::default(), largest: budget as usize / 32 / SLOTS }
    }

    pub(crate) fn get_or_assemble<E>(
        &self,
        query: &Query,
        pieces: &[Piece<'_>],
        forms: &Arc<Forms>,
        assemble: impl FnOnce() -> Result<(Reply, Assembly), E>,
    ) -> Result<(Reply, Assembly), E> {
        let hash = self.hasher.hash_one((query.variant, &query.region));
        let slot = &self.slots[hash as usize % SLOTS];
        let sources = || {
            pieces.iter().filter_map(|(piece, holding)| match &holding.content {
                Content::Here(indexed) => Some((piece, indexed)),
                _ => None,
            })
        };
        let is_same = |kept: &&Kept| {
            kept.query.is_alike(query)
                && kept.forms.as_ptr() == Arc::as_ptr(forms)
                && kept
                    .pieces
                    .iter()
                    .map(|(piece, indexed)| (piece, indexed.as_ptr()))
                    .eq(sources().map(|(piece, indexed)| (piece, Arc::as_ptr(indexed))))
        };
        let is_repeat = {
            let Slot { last, kept } = &mut *slot.lock();
            if let Some(kept) = kept.as_ref().filter(is_same) {
                return Ok(kept.answer.clone());
            }
            std::mem::replace(last, hash) == hash
        };
        let answer = assemble()?;
        if is_repeat && answer.0.body.len() <= self.largest && query.is_plain() && forms.are_fixed()
        {
            let pieces = sources()
                .map(|(piece, indexed)| (piece.clone(), Arc::downgrade(indexed)))
                .collect();
            slot.lock().kept = Some(Kept {
                query: query.clone(),
                pieces,
                forms: Arc::downgrade(forms),
                answer: answer.clone(),
            });
        }
        Ok(answer)
    }

    pub(crate) fn clear(&self) {
        self.slots.iter().for_each(|slot| slot.lock().kept = None);
    }
}
