//! A read with its service: borrowed while it is answered, and owned as a sample to make others
//! from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cellway_mapping::Query;
use cellway_protocol::filter::mix;
use cellway_space::{Region, Variant};

use super::ServiceState;
use crate::clock::unix_time;
use crate::outbound::{Outbound, Sender};

/// One read on its way through the stages.
#[derive(Clone, Copy)]
pub(crate) struct Read<'a> {
    pub(crate) service: &'a Arc<ServiceState>,
    pub(crate) outbound: &'a Outbound,
    pub(crate) query: &'a Query,
}

/// A client's read, from which the request for any region of its variant can be made.
pub(crate) struct Sample {
    pub(crate) service: Arc<ServiceState>,
    pub(crate) outbound: Outbound,
    pub(crate) query: Query,
}

/// The variants of which placement has had a sample in this epoch, so that most hits need not
/// copy their request. A variant that loses its slot to another only sends one more.
#[derive(Default)]
pub(crate) struct RecentSamples([AtomicU64; 32]);

impl Read<'_> {
    /// Whether no more records can arrive for any of its times, so that its reply can be held.
    pub(crate) fn is_settled(self) -> bool {
        let Query { region, .. } = self.query;
        !self.query.operation.has_settling_times()
            || self.query.settled(region, unix_time().as_nanos() as i64) == *region
    }

    /// Whether a copy of the cell around it could answer it.
    pub(crate) fn can_be_replicated(self) -> bool {
        self.is_settled() && !self.query.is_cut()
    }

    /// A copy that is just like it, credentials and all.
    pub(crate) fn to_owned(self) -> Sample {
        let Self { service, outbound, query } = self;
        Sample { service: service.clone(), outbound: outbound.clone(), query: query.clone() }
    }

    /// The requests that are made from the sample will come from `sender`.
    pub(crate) fn to_sample(self, sender: Sender) -> Sample {
        let outbound = self.service.template(self.outbound, sender);
        Sample { service: self.service.clone(), outbound, query: self.query.clone() }
    }
}

impl Sample {
    pub(crate) fn read(&self) -> Read<'_> {
        Read { service: &self.service, outbound: &self.outbound, query: &self.query }
    }

    /// A cell, narrowed to the points that the variant fixes.
    pub(crate) fn narrow(&self, cell: &Region) -> Region {
        let mut region = self.query.region.clone();
        for axis in self.service.grid(&self.query).axes().iter() {
            region.set(axis, cell.intervals()[axis].clone());
        }
        region
    }
}

impl RecentSamples {
    pub(crate) fn has(&self, variant: Variant, epoch: u64) -> bool {
        self.slot(variant).load(Relaxed) == tag(variant, epoch)
    }

    pub(crate) fn note(&self, variant: Variant, epoch: u64) {
        self.slot(variant).store(tag(variant, epoch), Relaxed);
    }

    fn slot(&self, variant: Variant) -> &AtomicU64 {
        &self.0[variant.0 as usize % self.0.len()]
    }
}

fn tag(variant: Variant, epoch: u64) -> u64 {
    variant.0 as u64 ^ mix(epoch)
}
