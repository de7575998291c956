//! Feeds each service's evidence with what the origin's replies show, and carries out what it decides.
//!
//! `cellway_protocol::evidence` makes the decisions, and `cellway_proof` compares and probes.

mod inquire;
mod review;
mod sharing;
mod status;
mod trust;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use cellway_mapping::{Query, Records, Service};
use cellway_proof::size_of;
use cellway_protocol::evidence::{Action, Event, Policy, Standing, Variants};
use cellway_protocol::placement;
use cellway_space::Variant;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

pub(crate) use self::review::{Review, Trial};
pub(crate) use self::sharing::Dossier;
pub(crate) use self::trust::Hopeful;
use crate::catalog::Entry;
use crate::clock::unix_time;
use crate::node::Node;

const MOST_CHECKS_AT_ONCE: usize = 4;
/// How long a request waits for probes that may let held data answer it.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// What one service's origin has shown about its variants.
pub(crate) struct Proving {
    variants: Mutex<Variants>,
    /// A sampled check that finds no free slot is left out.
    check_slots: Arc<Semaphore>,
    inquiry_ended: Notify,
    /// Calls made for evidence alone: probes, sampled checks and diagnoses.
    calls: AtomicU64,
}

impl Proving {
    pub(crate) fn new(service: &Service) -> Self {
        let policy = Policy { prove: service.prove, sampled: service.verify };
        Self {
            variants: Mutex::new(Variants::new(policy)),
            check_slots: Arc::new(Semaphore::new(MOST_CHECKS_AT_ONCE)),
            inquiry_ended: Notify::new(),
            calls: AtomicU64::new(0),
        }
    }

    pub(crate) fn standing(&self, variant: Variant) -> Standing {
        self.variants.lock().standing(unix_time(), variant)
    }

    /// Waits a moment if calls are under way that may remove a doubt about `variant`.
    pub(crate) async fn wait_for_inquiry(&self, variant: Variant) {
        let waiting = async {
            loop {
                let ended = self.inquiry_ended.notified();
                if !self.standing(variant).is_being_proved() {
                    break;
                }
                ended.await;
            }
        };
        _ = tokio::time::timeout(LONGEST_WAIT, waiting).await;
    }
}

impl Node {
    /// Tells the evidence of an event about `query`'s variant. Returns the call that it asks for, if any.
    pub(crate) fn weigh(
        self: &Arc<Self>,
        entry: &Entry,
        query: &Query,
        event: Event,
    ) -> Option<Action> {
        self.weigh_for(entry, (query.variant, &query.operation.name, query.private), event)
    }

    fn weigh_for(
        self: &Arc<Self>,
        entry: &Entry,
        about: (Variant, &str, bool),
        event: Event,
    ) -> Option<Action> {
        let (variant, operation, _) = about;
        let actions = entry.proving.variants.lock().handle(about, event);
        let mut call = None;
        for action in actions {
            match action {
                Action::Check | Action::Probe | Action::Diagnose => call = Some(action),
                Action::Share => self.share_evidence(entry, variant),
                Action::DropAll => self.withdraw(entry, variant, |_, _| true),
                Action::Withdraw => {
                    self.log_departure(entry, variant, operation);
                    self.save_soon();
                    // Below the root, even a past answer may have been put together on the old claims.
                    let are_answers_own = self.is_root() && !self.overlay.is_joined();
                    self.withdraw(entry, variant, |is_replica, _| is_replica || !are_answers_own);
                }
                Action::DropOversized => {
                    self.log_departure(entry, variant, operation);
                    let standing = entry.proving.standing(variant);
                    let is_over = |records: &Records| standing.finding(size_of(records)).is_some();
                    self.withdraw(entry, variant, |is_replica, held| {
                        is_replica && held.is_some_and(is_over)
                    });
                }
            }
        }
        call
    }

    fn withdraw(
        self: &Arc<Self>,
        entry: &Entry,
        variant: Variant,
        is_doomed: impl Fn(bool, Option<&Records>) -> bool,
    ) {
        let service = &entry.service;
        let lost = self.store.withdraw(&service.name, variant, is_doomed);
        if let Some(margin) = entry.proving.standing(variant).evidence().margin() {
            self.store.apply_margin(&service.name, variant, &service.space, margin);
        }
        lost.into_iter().for_each(|id| self.place(placement::Event::Lost(id)));
    }

    fn log_departure(&self, entry: &Entry, variant: Variant, operation: &str) {
        let (service, standing) = (&entry.service, entry.proving.standing(variant));
        let departures = standing.evidence().departures(&service.space);
        if !departures.is_empty() {
            tracing::warn!(
                router = self.config.name,
                service = &*service.name,
                operation,
                rung = standing.rung().name(),
                why = departures.join(". Also, "),
                "the origin differs from the definition"
            );
        }
    }
}
