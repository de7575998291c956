//! All that is held for one variant, and what its replies have shown about their envelope.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Envelope, Query, Records};
use cellway_space::Region;

use crate::Refusal;
use crate::holding::{Fetched, Filling, Holding};

#[derive(Debug, Default)]
pub(crate) struct Shelf {
    /// Oldest first.
    pub(crate) holdings: Vec<Arc<Holding>>,
    pub(crate) shape: Shape,
}

/// What one variant's replies look like around their records.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shape {
    /// A reply with no records. Origins shape these differently, so one is never made up.
    pub(crate) empty: Option<Arc<Records>>,
    witness: Option<Witness>,
    /// Two replies had different envelopes; the doubt lasts as long as either could.
    doubted_until: Duration,
    /// A router has seen enough replies to vouch for the envelope; this store sees only fills.
    pub(crate) vouched: bool,
}

/// A reply with records.
#[derive(Clone, Debug)]
struct Witness {
    envelope: Envelope,
    region: Region,
    count: usize,
    /// The envelope is bare, or came unchanged around other records for another region.
    constant: bool,
}

impl Shape {
    /// Whether one reply's envelope may be put around another query's records. An empty reply
    /// alone shows nothing, since it might be an error in disguise.
    pub(crate) fn is_reusable(&self, now: Duration) -> bool {
        self.vouched
            || now >= self.doubted_until
                && self.witness.as_ref().is_some_and(|witness| witness.constant)
    }

    pub(crate) fn learn(
        &mut self,
        fetched: Fetched<'_>,
        records: &Arc<Records>,
    ) -> Result<(), Refusal> {
        if !fetched.query.operation.has_records() {
            return Ok(());
        } else if records.is_empty() {
            return self.witness_empty(records);
        }
        self.witness(fetched.query, records, fetched.expires);
        Ok(())
    }

    /// Learns from a fill, and checks that its envelope can serve the queries inside it.
    pub(crate) fn learn_fill(
        &mut self,
        now: Duration,
        fetched: Fetched<'_>,
        fill: &Filling,
    ) -> Result<(), Refusal> {
        self.learn(fetched, &fill.records)?;
        if let Some(empty) = fill.empty.as_ref().filter(|empty| empty.is_empty()) {
            // If it is in doubt, empty regions are forwarded; the replica is still of use.
            _ = self.witness_empty(empty);
        }
        if self.is_reusable(now) { Ok(()) } else { Err(Refusal::EnvelopeVaries) }
    }

    fn witness(&mut self, query: &Query, records: &Records, expires: Duration) {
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
    fn witness_empty(&mut self, records: &Arc<Records>) -> Result<(), Refusal> {
        let envelope = records.envelope();
        match &self.witness {
            _ if self.vouched => {}
            Some(witness) if envelope.is_emptied(&witness.envelope) => {}
            None if envelope.is_bare() => {}
            _ => return Err(Refusal::NotPlainlyEmpty),
        }
        self.empty = Some(records.clone());
        Ok(())
    }
}
