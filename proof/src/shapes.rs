//! Finds the records that show whether an origin tests shapes or their envelopes.

use std::collections::HashSet;

use cellway_replica::Snapshot;
use cellway_space::ShapeTest;

use crate::Findings;

impl Findings<'_> {
    /// Notes each record whose envelope alone meets the box of `reply`: those that it has, and
    /// those of `others` that it lacks.
    pub fn witness_shapes(&mut self, reply: &Snapshot, others: &[Snapshot]) {
        let reply = self.adjusted(reply);
        let records = reply.records();
        let query = reply.query();
        if !query.has_geometry() {
            return;
        }
        for record in (0..records.len()).filter(|&it| records.meets_by_envelope_only(it, query)) {
            self.evidence.witness(ShapeTest::Envelope, records.identity(record));
        }
        if !records.is_whole() {
            return;
        }
        let present: HashSet<_> = (0..records.len()).map(|it| records.identity(it)).collect();
        for other in others {
            let held = other.records();
            for record in other.within(query.outer()) {
                let identity = held.identity(record);
                if !present.contains(&identity) && held.meets_by_envelope_only(record, query) {
                    self.evidence.witness(ShapeTest::Shape, identity);
                }
            }
        }
    }
}
