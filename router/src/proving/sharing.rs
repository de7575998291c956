//! Passes evidence to linked routers and to the disk, so that nothing is proved twice.
//!
//! A router tells all its links of each change, and a router that learns something passes it on.
//! Evidence only ever merges upwards, so this ends even where links form a ring.

use std::sync::Arc;

use cellway_protocol::evidence::{Event, Report};
use cellway_space::Variant;
use serde::{Deserialize, Serialize};

use crate::catalog::Entry;
use crate::node::Node;

/// Evidence about some of one service's variants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Dossier {
    service: Arc<str>,
    /// Of the definition. Evidence about another one says nothing.
    revision: String,
    reports: Vec<Report>,
}

impl Dossier {
    fn of(entry: &Entry, reports: Vec<Report>) -> Self {
        let service = &entry.service;
        Self { service: service.name.clone(), revision: service.revision.to_string(), reports }
    }
}

impl Node {
    pub(super) fn share_evidence(&self, entry: &Entry, variant: Variant) {
        let reports = Vec::from_iter(entry.proving.variants.lock().report(variant));
        self.links.lock().tell_evidence(&Arc::new(Dossier::of(entry, reports)));
    }

    /// All that may be shared, for each service that has any.
    pub(crate) fn dossiers(&self) -> Vec<Arc<Dossier>> {
        let catalog = self.catalog().unwrap_or_default();
        let all = catalog
            .entries()
            .iter()
            .map(|entry| Dossier::of(entry, entry.proving.variants.lock().reports().collect()));
        all.filter(|dossier| !dossier.reports.is_empty()).map(Arc::new).collect()
    }

    pub(crate) fn take_in(self: &Arc<Self>, dossier: &Dossier) {
        let catalog = self.catalog().unwrap_or_default();
        let Some(entry) = catalog.named(&dossier.service) else { return };
        let service = &entry.service;
        if service.revision.to_string() != dossier.revision {
            return;
        }
        for Report { variant, operation, evidence } in &dossier.reports {
            let is_known = service.operations.iter().any(|known| known.name == **operation);
            if is_known && evidence.fits(&service.space) {
                self.weigh_for(
                    entry,
                    (*variant, operation, false),
                    Event::Learnt(evidence.clone()),
                );
            }
        }
    }

    /// Comes before the stored replicas are taken up, since old withdrawals would drop them.
    pub(crate) fn restore_evidence(self: &Arc<Self>) {
        self.disk.iter().flat_map(|disk| disk.evidence()).for_each(|it| self.take_in(&it));
    }

    pub(crate) fn save_evidence(&self) {
        let catalog = self.catalog().unwrap_or_default();
        let changed =
            catalog.entries().iter().filter(|it| it.proving.variants.lock().take_unsaved());
        if let Some(disk) = self.disk.as_ref().filter(|_| changed.count() > 0) {
            disk.save_evidence(&self.dossiers());
        }
    }
}
