//! Feeds each service's evidence with what the origin's replies show, and carries out what it
//! decides.
//!
//! `cellway_protocol::evidence` makes the decisions, and `cellway_proof` compares and probes.
//!
//! Evidence is passed to linked routers and to the disk, so that nothing is proved twice. A router
//! tells all its links of each change, and a router that learns something passes it on. Evidence
//! only ever merges upwards, so this ends even where links form a ring.

mod inquire;
mod review;

use std::sync::Arc;

use cellway_mapping::{Query, Records};
use cellway_proof::size_of;
use cellway_protocol::evidence::{Action, Event, Report};
use cellway_space::Variant;

pub(crate) use self::review::{Review, Trial};
use crate::messages::link::Dossier;
use crate::service::{ServiceState, Subject};
use crate::tree::{self, Tree};
use crate::upstream::Upstream;

/// Gathers the evidence for the services of one tree.
pub(crate) struct Prover {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
}

impl Prover {
    pub(crate) fn new(tree: Arc<Tree>, upstream: Arc<Upstream>) -> Arc<Self> {
        Arc::new(Self { tree, upstream })
    }

    /// Takes in evidence from another router or from the disk.
    pub(crate) fn take_in(&self, dossier: &Dossier) {
        let Ok(service) = self.tree.service(&dossier.service) else { return };
        if service.revision.to_string() != dossier.revision {
            return;
        }
        for Report { variant, operation, evidence } in &dossier.reports {
            let is_known = service.operations.iter().any(|known| known.name == **operation);
            if is_known && evidence.fits(&service.space) {
                let subject = Subject { variant: *variant, operation, is_private: false };
                self.weigh_about(&service, subject, Event::Learnt(evidence.clone()));
            }
        }
    }

    /// Tells the evidence of an event about `query`'s variant. Returns any call that it asks for.
    fn weigh(&self, service: &ServiceState, query: &Query, event: Event) -> Option<Action> {
        self.weigh_about(service, query.into(), event)
    }

    fn weigh_about(
        &self,
        service: &ServiceState,
        subject: Subject<'_>,
        event: Event,
    ) -> Option<Action> {
        let variant = subject.variant;
        let mut call = None;
        for action in service.evidence().handle(subject, event) {
            match action {
                Action::Check | Action::Probe | Action::Diagnose => call = Some(action),
                Action::Share => {
                    let dossier =
                        service.dossier(Vec::from_iter(service.evidence().report(variant)));
                    self.tree.post(tree::Event::EvidenceChanged(Arc::new(dossier)));
                }
                Action::DropAll => self.withdraw(service, variant, |_, _| true),
                Action::Withdraw => {
                    self.log_departure(service, subject);
                    self.tree.save_soon();
                    // Below the root, even a past answer may have been assembled on the old claims.
                    let are_answers_own = self.tree.is_root() && !self.tree.is_joined();
                    self.withdraw(service, variant, |is_replica, _| is_replica || !are_answers_own);
                }
                Action::DropOversized => {
                    self.log_departure(service, subject);
                    let standing = service.evidence().standing(variant);
                    let is_over = |records: &Records| standing.finding(size_of(records)).is_some();
                    self.withdraw(service, variant, |is_replica, held| {
                        is_replica && held.is_some_and(is_over)
                    });
                }
            }
        }
        call
    }

    fn withdraw(
        &self,
        service: &ServiceState,
        variant: Variant,
        is_doomed: impl Fn(bool, Option<&Records>) -> bool,
    ) {
        let store = self.tree.held().store();
        let lost = store.withdraw(&service.name, variant, is_doomed);
        if let Some(margin) = service.evidence().standing(variant).evidence().margin() {
            store.apply_margin(&service.name, variant, &service.space, margin);
        }
        self.tree.report_lost(lost);
    }

    fn log_departure(&self, service: &ServiceState, subject: Subject<'_>) {
        let standing = service.evidence().standing(subject.variant);
        let departures = standing.evidence().departures(&service.space);
        if !departures.is_empty() {
            tracing::warn!(
                router = self.tree.config().name,
                service = &*service.name,
                operation = subject.operation,
                rung = standing.rung().name(),
                why = departures.join(". Also, "),
                "the origin differs from the definition"
            );
        }
    }
}
