//! All that is held for one variant, and what its replies have shown about their envelope.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Envelope, Query, Records};
use cellway_space::Region;

use crate::Refusal;
use crate::holding::Holding;

#[derive(Debug, Default)]
pub(crate) struct Shelf {
    /// Oldest first.
    pub(crate) holdings: Vec<Arc<Holding>>,
    /// A reply with no records. Origins shape these differently, so one is never made up.
    pub(crate) empty: Option<Arc<Records>>,
    witness: Option<Witness>,
    /// Two replies had different envelopes; the doubt lasts as long as either could.
    doubted_until: Duration,
}

/// A reply with records.
#[derive(Debug)]
struct Witness {
    envelope: Envelope,
    region: Region,
    count: usize,
    /// The envelope is bare, or came unchanged around other records for another region.
    constant: bool,
}

impl Shelf {
    /// Whether one reply's envelope may be put around another query's records.
    pub(crate) fn envelope_is_reusable(&self, now: Duration) -> bool {
        now >= self.doubted_until && self.witness.as_ref().is_none_or(|witness| witness.constant)
    }

    /// Learns from a reply with records.
    pub(crate) fn witness(&mut self, query: &Query, records: &Records, expires: Duration) {
        let envelope = records.envelope();
        match &mut self.witness {
            Some(witness) if witness.envelope == *envelope => {
                let differs = |axis: usize| {
                    let (then, now) =
                        (&witness.region.intervals()[axis], &query.region.intervals()[axis]);
                    then.start != now.start && then.end != now.end
                };
                witness.constant |=
                    witness.count != records.len() && query.ranges.iter().all(differs);
                return;
            }
            Some(_) => self.doubted_until = self.doubted_until.max(expires),
            None => {}
        }
        // What passed for an empty reply before may turn out to have been something else.
        if self.empty.take_if(|empty| !empty.envelope().is_emptied(envelope)).is_some() {
            self.doubted_until = self.doubted_until.max(expires);
        }
        let (region, count) = (query.region.clone(), records.len());
        self.witness = Some(Witness {
            envelope: envelope.clone(),
            region,
            count,
            constant: envelope.is_bare(),
        });
    }

    /// Learns from a reply in which no record was found. It may be an error in disguise, or the
    /// definition may look for records in the wrong place.
    pub(crate) fn witness_empty(&mut self, records: &Arc<Records>) -> Result<(), Refusal> {
        let envelope = records.envelope();
        match &self.witness {
            Some(witness) if envelope.is_emptied(&witness.envelope) => {}
            None if envelope.is_bare() => {}
            _ => return Err(Refusal::NotPlainlyEmpty),
        }
        self.empty = Some(records.clone());
        Ok(())
    }
}
