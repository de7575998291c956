//! Replicas that are also on disk: they outlast a restart, and can leave memory until needed.
//!
//! The store does no I/O. It is told what has been saved, and says what should be loaded.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Forms;
use cellway_space::{Region, Variant};
use serde::{Deserialize, Serialize};

use crate::admission::MOST_ATTEMPTS;
use crate::group::Key;
use crate::holding::{Content, Holding, overhead};
use crate::index::Indexed;
use crate::partition::{Edit, Writer};
use crate::uses::Uses;
use crate::{Filling, Refusal, Store};

/// All that the store needs to know of a replica while its records are on disk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    region: Region,
    covers: Vec<Region>,
    pub sent: Duration,
    pub expires: Duration,
    pub digest: u128,
    /// The memory that it takes once it is loaded.
    pub bytes: u64,
    #[serde(skip)]
    pub is_saved: bool,
}

impl Summary {
    fn of(holding: &Holding) -> Option<Self> {
        Some(Self {
            digest: holding.digest?,
            region: holding.region.clone(),
            covers: holding.covers.clone(),
            is_saved: holding.saved,
            sent: holding.sent,
            expires: holding.expires,
            bytes: if let Content::OnDisk(bytes) = holding.content { bytes } else { holding.bytes },
        })
    }
}

impl Store {
    /// The replicas in this store that are whole, by id.
    pub fn summaries(&self) -> HashMap<u64, Summary> {
        let mut summaries = HashMap::new();
        for partition in self.partitions() {
            for entry in partition.write().catalog().replicas() {
                summaries.extend(entry.holding.replica.zip(Summary::of(&entry.holding)));
            }
        }
        summaries
    }

    /// Notes that the replica's records with this digest are on disk.
    pub fn mark_saved(&self, id: u64, digest: u128) {
        self.with_replica(id, |writer, entry| {
            if entry.holding.digest == Some(digest) && !entry.holding.saved {
                let saved = Holding { saved: true, ..Holding::clone(&entry.holding) };
                writer.replace([(entry, Some(saved))]);
            }
        });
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
        let key = Key::divisible(variant);
        self.with_replica(id, |writer, older| writer.remove(vec![older]));
        let holding = Holding {
            is_bought: false,
            number: self.ledger().next_number(),
            bytes: overhead(&region),
            region,
            covers,
            repeatable: false,
            as_of: i64::MIN,
            edge_expires: None,
            sent,
            expires,
            stale_for,
            digest: Some(digest),
            superseded: false,
            saved: true,
            replica: Some(id),
            content: Content::OnDisk(bytes),
            uses: Arc::default(),
        };
        let partition = self.partition(service);
        let mut writer = partition.write();
        let group = writer.group_or_new(&key, true);
        writer.apply(key, &group, Edit { added: vec![Arc::new(holding)], ..Edit::default() });
    }

    /// The digest of a replica whose records are on disk only.
    pub fn unloaded(&self, id: u64) -> Option<u128> {
        let holding = self.with_replica(id, |_, entry| entry.holding)?;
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
        let query = &fill.records.query;
        let key = Key::of(query);
        let indexed = Arc::new(Indexed::for_replica(self.share(service, &fill.records)));
        let bytes = overhead(&query.region) + indexed.bytes();
        let partition = self.partition(service);
        let find = |writer: &Writer<'_>| {
            let entry = writer.catalog().replica(id).filter(|entry| entry.key() == key);
            let holding = entry.map(|entry| entry.holding.clone());
            holding
                .filter(|it| it.digest == Some(digest) && it.region == query.region)
                .ok_or(Refusal::Overtaken)
        };
        find(&partition.write())?;
        self.unload_replicas_for(bytes);
        self.reserve(service, bytes)?;

        let mut writer = partition.write();
        let unloaded = find(&writer).inspect_err(|_| self.ledger().release(bytes))?;
        let loaded = Holding {
            bytes,
            content: Content::Here(indexed),
            uses: Arc::new(Uses::new(unloaded.sent)),
            ..Holding::clone(&unloaded)
        };
        loaded.uses.move_to(self.ledger().next_number());
        // What only clients' replies can show about the envelope is learnt from them again.
        let group = writer.group_or_new(&key, true);
        let mut forms = Forms::clone(group.forms());
        for example in &fill.examples {
            _ = forms.learn(example, loaded.sent, loaded.expires);
        }
        let edit = Edit {
            removed: vec![unloaded.number],
            added: vec![Arc::new(loaded)],
            forms: Some(forms),
            reserved: bytes,
        };
        writer.apply(key, &group, edit);
        Ok(())
    }

    pub(crate) fn reserve(&self, service: &str, bytes: u64) -> Result<(), Refusal> {
        for _ in 0..MOST_ATTEMPTS {
            if self.ledger().reserve(bytes) {
                return Ok(());
            }
            self.evict_for(Some(service), bytes)?;
        }
        Err(Refusal::NoRoom)
    }
}
