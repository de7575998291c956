//! Replicas that are also on disk: they outlast a restart, and can leave memory until they are needed.
//!
//! The store does no I/O. It is told what has been saved, and says what should be loaded.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Region, Variant};
use serde::{Deserialize, Serialize};

use crate::holding::{Content, Holding, OVERHEAD};
use crate::index::Indexed;
use crate::shelves::Label;
use crate::{Filling, Refusal, Store};

/// All that the store needs to know of a replica while its records are on disk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    region: Region,
    covers: Vec<Region>,
    pub sent: Duration,
    pub expires: Duration,
    pub digest: u128,
    /// Once it is loaded.
    pub bytes: u64,
    #[serde(skip)]
    pub is_saved: bool,
}

impl Store {
    /// The replicas in this store that are whole, by id.
    pub fn summaries(&self) -> HashMap<u64, Summary> {
        let summary = |holding: &Arc<Holding>| {
            let summary = Summary {
                digest: holding.digest?,
                region: holding.region.clone(),
                covers: holding.covers.clone(),
                is_saved: holding.saved,
                sent: holding.sent,
                expires: holding.expires,
                bytes: if let Content::OnDisk(bytes) = holding.content {
                    bytes
                } else {
                    holding.bytes
                },
            };
            Some((holding.replica?, summary))
        };
        self.state.read().holdings().filter_map(summary).collect()
    }

    /// Notes that the replica's records with this digest are on disk.
    pub fn mark_saved(&self, id: u64, digest: u128) {
        self.state.write().change(id, |holding| holding.saved |= holding.digest == Some(digest));
    }

    /// Takes up a replica that is on disk. Invalidations apply to it as to any other.
    pub fn restore(
        &self,
        id: u64,
        (service, variant): (&Arc<str>, Variant),
        summary: Summary,
        stale_for: Duration,
    ) {
        let Summary { region, covers, sent, expires, digest, bytes, .. } = summary;
        let holding = Holding {
            region,
            covers,
            repeatable: false,
            sent,
            expires,
            stale_for,
            digest: Some(digest),
            superseded: false,
            saved: true,
            replica: Some(id),
            content: Content::OnDisk(bytes),
            bytes: OVERHEAD as u64,
            uses: Arc::default(),
        };
        let label = Label { service: service.clone(), variant, exactly: None };
        let mut state = self.state.write();
        state.bytes += holding.bytes;
        state.shelves.entry(label).or_default().holdings.push(Arc::new(holding));
    }

    /// The digest of a replica whose records are on disk only.
    pub fn unloaded(&self, id: u64) -> Option<u128> {
        let state = self.state.read();
        let holding = state.holdings().find(|holding| holding.replica == Some(id))?;
        holding.digest.filter(|_| matches!(holding.content, Content::OnDisk(_)))
    }

    /// Brings back the records that were saved under `digest`.
    pub fn load(
        &self,
        service: &Arc<str>,
        id: u64,
        digest: u128,
        fill: &Filling,
    ) -> Result<(), Refusal> {
        let (label, indexed) =
            (Label::of(service, &fill.records.query), Indexed::for_replica(fill.records.clone()));
        let mut state = self.state.write();
        let is_it = |holding: &&Arc<Holding>| {
            holding.replica == Some(id)
                && holding.digest == Some(digest)
                && holding.region == fill.records.query.region
        };
        let found = state.shelves.get(&label).and_then(|shelf| shelf.holdings.iter().find(is_it));
        let unloaded = Holding::clone(found.ok_or(Refusal::Overtaken)?);
        let (sent, expires, bytes) = (unloaded.sent, unloaded.expires, indexed.bytes());
        let loaded = Holding { bytes, content: Content::Here(Arc::new(indexed)), ..unloaded };
        self.touch(&loaded);
        state.make_room(service, &loaded, self.budget())?;
        state.change(id, |holding| *holding = loaded);
        // What only clients' replies can show about the envelope is learnt from them again.
        if let Some(shelf) = state.shelves.get_mut(&label) {
            let forms = Arc::make_mut(&mut shelf.forms);
            fill.examples.iter().for_each(|example| _ = forms.learn(example, sent, expires));
        }
        Ok(())
    }
}
