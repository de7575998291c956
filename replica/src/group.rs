//! The holdings that may answer one another's queries, as a snapshot that never changes.
//!
//! A writer makes a new [`Group`] and swaps it in, so readers never wait for one.

use std::sync::Arc;

use cellway_mapping::{Forms, Query};
use cellway_space::{Region, Variant, cover};

use crate::holding::Holding;

/// What a group costs besides its holdings: itself, and its entry in the service's table.
const OVERHEAD: u64 = 384;
/// What the forms of a group cost, once it has learnt one.
const FORMS_OVERHEAD: u64 = 1344;

/// All that is held under one [`Key`]. Both lists are in order of number, and so oldest first.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    replicas: Vec<Arc<Holding>>,
    answers: Vec<Arc<Holding>>,
    forms: Arc<Forms>,
    overhead: u64,
}

/// Names a group within its service.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) variant: Variant,
    /// Set if replies cannot be divided, and so answer for their own region only.
    pub(crate) exactly: Option<Region>,
}

impl Key {
    pub(crate) fn of(query: &Query) -> Self {
        let exactly = (!query.is_divisible()).then(|| query.region.clone());
        Self { variant: query.variant, exactly }
    }

    /// The key of a variant's divisible replies, and of its replicas that are not in memory.
    pub(crate) fn divisible(variant: Variant) -> Self {
        Self { variant, exactly: None }
    }
}

impl Group {
    /// An empty group. Only replies that have records teach it forms.
    pub(crate) fn new(has_records: bool) -> Self {
        Self {
            replicas: Vec::new(),
            answers: Vec::new(),
            forms: Arc::default(),
            overhead: if has_records { OVERHEAD + FORMS_OVERHEAD } else { OVERHEAD },
        }
    }

    pub(crate) fn replicas(&self) -> &[Arc<Holding>] {
        &self.replicas
    }

    pub(crate) fn answers(&self) -> &[Arc<Holding>] {
        &self.answers
    }

    pub(crate) fn holdings(&self) -> impl Iterator<Item = &Arc<Holding>> {
        self.replicas.iter().chain(&self.answers)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.replicas.is_empty() && self.answers.is_empty()
    }

    pub(crate) fn forms(&self) -> &Arc<Forms> {
        &self.forms
    }

    /// The bytes that it takes besides its holdings, for as long as it has any.
    pub(crate) fn overhead(&self) -> u64 {
        self.overhead
    }

    /// A copy with other forms, without the holdings whose numbers are in the sorted list
    /// `removed`, and with those in `added`.
    pub(crate) fn edited(
        &self,
        forms: Arc<Forms>,
        removed: &[u64],
        added: &[Arc<Holding>],
    ) -> Self {
        let edit = |old: &[Arc<Holding>], are_replicas: bool| {
            let kept = old.iter().filter(|old| removed.binary_search(&old.number).is_err());
            let added = added.iter().filter(|new| new.replica.is_some() == are_replicas);
            let mut holdings: Vec<_> = kept.chain(added).cloned().collect();
            holdings.sort_by_key(|holding| holding.number);
            holdings.shrink_to_fit();
            holdings
        };
        Self {
            replicas: edit(&self.replicas, true),
            answers: edit(&self.answers, false),
            forms,
            overhead: self.overhead,
        }
    }

    /// The numbers of the past answers that go when `new`, the reply to `query`, comes. Unless it
    /// `may_be_sliced`, it serves only its own region.
    pub(crate) fn displaced_by(
        &self,
        new: &Holding,
        query: &Query,
        may_be_sliced: bool,
    ) -> Vec<u64> {
        let covers = new.covers.first().filter(|_| may_be_sliced);
        let neighbours = self.neighbours_of(new, query);
        let is_covered = |part: &Region| {
            covers.is_some_and(|covers| {
                let together = neighbours.iter().copied().chain([covers]).map(|it| (it, ()));
                covers.contains(part)
                    || !neighbours.is_empty()
                        && covers.overlaps(part)
                        && cover(part, together).is_some()
            })
        };
        let wording = |it: &Query| (it.page, it.notation, it.ends_digest());
        let is_needless = |old: &Holding| {
            let asked = old.indexed().map(|old| &old.records.query);
            let is_same =
                old.region == new.region && asked.is_some_and(|old| wording(old) == wording(query));
            // A replica answers first, and is kept fresh.
            let is_outlasted = old.expires <= new.expires || new.replica.is_some();
            new.indexed().is_some()
                && is_outlasted
                && (is_same || !old.covers.is_empty() && old.covers.iter().all(is_covered))
        };
        let needless = self.answers.iter().filter(|old| is_needless(old));
        let mut displaced: Vec<_> = needless.map(|old| old.number).collect();
        if displaced.is_empty() && self.answers.len() >= Variant::MOST_ANSWERS {
            let idlest = self.answers.iter().min_by_key(|old| old.uses.recency());
            displaced.extend(idlest.map(|old| old.number));
        }
        displaced
    }

    /// What the other replicas cover, if `new` is one too. Together they may cover a past answer
    /// that lies across their border.
    fn neighbours_of(&self, new: &Holding, query: &Query) -> Vec<&Region> {
        if new.replica.is_none() || !query.can_span_replies() {
            return Vec::new();
        }
        let others = self.replicas.iter().filter(|other| {
            other.replica != new.replica && other.indexed().is_some() && other.expires > new.sent
        });
        others.flat_map(|other| &other.covers).collect()
    }
}
