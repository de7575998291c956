//! Tells placement what is asked for.

use std::sync::Arc;

use cellway_space::Hit;

use crate::outbound::Sender;
use crate::service::Read;
use crate::tree::{Observation, Tree};

/// A variant whose requests are larger is not replicated, which bounds the samples' memory.
const LARGEST_SAMPLE: usize = 64 << 10;

/// Counts an answered read in its variant's cell tree.
pub(super) fn observe(tree: &Tree, read: Read<'_>, hit: Hit) {
    let Read { service, outbound, query } = read;
    let epoch = tree.now().div_duration_f64(tree.config().epoch) as u64;
    let needs_description = !service.recent_samples().has(query.variant, epoch);
    let is_by_provider = service.grant_url.is_some() && !query.private;
    let is_sample = needs_description
        && (query.can_fill() || is_by_provider)
        && outbound.request.body.len() <= LARGEST_SAMPLE;
    let sample = is_sample.then(|| Arc::new(read.to_sample(Sender::Fill)));
    let observation = Observation::Answered {
        service: service.name.clone(),
        variant: query.variant,
        hit,
        description: needs_description.then(|| (service.grid(query), sample)),
    };
    if tree.inbox().observe(observation) && is_sample {
        service.recent_samples().note(query.variant, epoch);
    }
}
