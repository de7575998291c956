//! Remembers the latest answers that were assembled twice, so that a third time costs no copying.
//!
//! An answer follows from its query, its pieces and the forms, none of which ever changes in
//! place. So one that is found here is right whatever has been invalidated meanwhile.
//!
//! Each thread has its own table for each service, so threads share no lock and no reference count.
//! A table takes memory from the store's budget as it grows, and gives it all back when cleared.

use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cellway_mapping::{AddressHoles, Forms, HeldReply, Query, Reply};
use cellway_space::Region;
use foldhash::fast::RandomState;
use http::HeaderValue;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::answer::Piece;
use crate::holding::{Content, overhead};
use crate::index::Indexed;
use crate::ledger::Ledger;
use crate::trust::Assembly;

const SLOTS: usize = 64;
/// What a header costs besides its value, and a piece besides its intervals.
const ITEM_OVERHEAD: usize = 192;

#[derive(Debug)]
pub(crate) struct Repeats {
    tables: ThreadLocal<OwnTable>,
    hasher: RandomState,
    /// The longest body that is remembered.
    largest: usize,
    ledger: Arc<Ledger>,
}

/// One thread's table. Others lock it only to clear it, and its thread does not wait for them.
#[derive(Debug, Default)]
#[repr(align(128))]
struct OwnTable(Mutex<Table>);

#[derive(Debug, Default)]
struct Table {
    /// Empty until the first use.
    slots: Vec<Slot>,
    /// The bytes that the slots and their answers take.
    used: u64,
    /// The bytes that the ledger counts for it. It is the most that was ever used.
    reserved: u64,
    /// The ledger has refused it more, and is not asked again.
    is_full: bool,
}

#[derive(Debug, Default)]
struct Slot {
    /// The hash of the last query that came to it.
    last: u64,
    kept: Option<Box<Kept>>,
}

#[derive(Debug)]
struct Kept {
    query: Query,
    pieces: Vec<(Region, Weak<Indexed>)>,
    forms: Weak<Forms>,
    answer: (HeldReply, Assembly),
    bytes: u64,
}

impl Repeats {
    pub(crate) fn new(ledger: Arc<Ledger>) -> Self {
        let largest = ledger.budget() as usize / 32 / SLOTS;
        Self { tables: ThreadLocal::new(), hasher: RandomState::default(), largest, ledger }
    }

    pub(crate) fn get_or_assemble<E>(
        &self,
        query: &Query,
        pieces: &[Piece<'_>],
        forms: &Arc<Forms>,
        assemble: impl FnOnce() -> Result<(HeldReply, Assembly), E>,
    ) -> Result<(HeldReply, Assembly), E> {
        if !query.is_plain() {
            return assemble();
        }
        let hash = self.hasher.hash_one((query.variant, &query.region));
        let index = hash as usize % SLOTS;
        let own = &self.tables.get_or_default().0;
        let mut is_repeat = false;
        if let Some(mut table) = own.try_lock()
            && let Some(slot) = table.slot(index, &self.ledger)
        {
            if let Some(kept) = slot.kept.as_ref().filter(|it| it.is_for(query, pieces, forms)) {
                return Ok(kept.answer.clone());
            }
            is_repeat = std::mem::replace(&mut slot.last, hash) == hash;
        }
        let answer = assemble()?;
        if is_repeat
            && answer.0.reply.body.len() <= self.largest
            && forms.are_fixed()
            && let Some(mut table) = own.try_lock()
        {
            let bytes = Kept::bytes_for(query, pieces, &answer.0);
            let freed =
                table.slots.get(index).map(|slot| slot.kept.as_ref().map_or(0, |it| it.bytes));
            if freed.is_some_and(|freed| table.exchange(freed, bytes, &self.ledger)) {
                table.slots[index].kept = Some(Box::new(Kept::new(query, pieces, forms, &answer)));
            }
        }
        Ok(answer)
    }

    pub(crate) fn clear(&self) {
        for own in &self.tables {
            let table = std::mem::take(&mut *own.0.lock());
            self.ledger.release_from_repeats(table.reserved);
        }
    }
}

impl Drop for Repeats {
    fn drop(&mut self) {
        self.clear();
    }
}

impl Table {
    /// `None` if the budget has no memory for the slots.
    fn slot(&mut self, index: usize, ledger: &Ledger) -> Option<&mut Slot> {
        if self.slots.is_empty() && self.exchange(0, size_of::<[Slot; SLOTS]>() as u64, ledger) {
            self.slots.resize_with(SLOTS, Slot::default);
        }
        self.slots.get_mut(index)
    }

    /// Counts `added` bytes in the place of `freed` ones, if the budget allows.
    fn exchange(&mut self, freed: u64, added: u64, ledger: &Ledger) -> bool {
        let used = self.used - freed + added;
        if used > self.reserved {
            self.is_full = self.is_full || !ledger.reserve_for_repeats(used - self.reserved);
            if self.is_full {
                return false;
            }
            self.reserved = used;
        }
        self.used = used;
        true
    }
}

impl Kept {
    fn new(
        query: &Query,
        pieces: &[Piece<'_>],
        forms: &Arc<Forms>,
        (held, assembly): &(HeldReply, Assembly),
    ) -> Self {
        let reply = &held.reply;
        // Copies have no spare capacity, and reference counts that no other thread changes.
        let mut headers = reply.headers.clone();
        for value in headers.values_mut().filter(|value| !value.is_sensitive()) {
            if let Ok(copy) = HeaderValue::from_bytes(value.as_bytes()) {
                *value = copy;
            }
        }
        let body = Bytes::copy_from_slice(&reply.body);
        let reply = Reply { status: reply.status, headers, body };
        let weak = |(piece, indexed): (&Region, _)| (piece.clone(), Arc::downgrade(indexed));
        Self {
            query: query.clone(),
            pieces: sources(pieces).map(weak).collect(),
            forms: Arc::downgrade(forms),
            answer: (HeldReply { reply, address_holes: held.address_holes.clone() }, *assembly),
            bytes: Self::bytes_for(query, pieces, held),
        }
    }

    fn bytes_for(query: &Query, pieces: &[Piece<'_>], held: &HeldReply) -> u64 {
        let reply = &held.reply;
        let holes = held.address_holes.as_ref().map_or(0, AddressHoles::memory);
        let headers = reply.headers.values().map(|value| ITEM_OVERHEAD + value.len());
        let pieces = pieces.len() * (ITEM_OVERHEAD + size_of_val(query.region.intervals()));
        overhead(&query.region)
            + (reply.body.len() + headers.sum::<usize>() + pieces + holes) as u64
    }

    fn is_for(&self, query: &Query, pieces: &[Piece<'_>], forms: &Arc<Forms>) -> bool {
        let kept = self.pieces.iter().map(|(piece, indexed)| (piece, indexed.as_ptr()));
        self.query.is_alike(query)
            && self.forms.as_ptr() == Arc::as_ptr(forms)
            && kept.eq(sources(pieces).map(|(piece, indexed)| (piece, Arc::as_ptr(indexed))))
    }
}

/// The records from which each piece is taken.
fn sources<'a>(pieces: &'a [Piece<'_>]) -> impl Iterator<Item = (&'a Region, &'a Arc<Indexed>)> {
    pieces.iter().filter_map(|(piece, holding)| match &holding.content {
        Content::Here(indexed) => Some((piece, indexed)),
        Content::OnDisk(_) | Content::Elsewhere(_) => None,
    })
}
