//! The measurements that a router takes of itself, and its link for everyone else's.

use std::sync::Arc;

use cellway_protocol::bounds::{Event, Id};

use super::Forest;
use crate::clock::millis;
use crate::measuring::{Measuring, OWN_NAMES};

pub(super) fn start(forest: &Arc<Forest>, measuring: &Arc<Measuring>) {
    let tasks = forest.first().tree().tasks();
    let trees = forest.clone();
    let parent = move || Some(trees.for_measurements().tree().snapshot().linked_parent()?.url);
    tasks.spawn(measuring.clone().follow_parent(parent));
    tasks.spawn(keep_measuring(forest.clone(), measuring.clone()));
}

async fn keep_measuring(forest: Arc<Forest>, measuring: Arc<Measuring>) {
    let tree = forest.first().tree();
    let epoch = tree.config().epoch;
    let ids = OWN_NAMES.map(|name| measuring.own_id(name));
    let mut requests_before = 0;
    let mut named_link: Option<Id> = None;
    loop {
        let requests: u64 =
            forest.services().iter().map(|(_, it)| it.counts().total(|_| true)).sum();
        let rate = requests.saturating_sub(requests_before) as f64 / epoch.as_secs_f64();
        requests_before = requests;
        let link_ms = measuring.read(|machine| machine.round_trip()).map(millis);
        let connections = tree.tasks().open_connections() as f64;
        let values = [link_ms, Some(rate), Some(connections), Some(tree.held().bytes() as f64)];
        for (id, value) in ids.iter().zip(values) {
            match value {
                Some(value) => _ = measuring.publish(id, value, None),
                None => measuring.handle(Event::Withdraw(id.clone())),
            }
        }

        // The link is published again with the parent's name, from which the dashboard draws the
        // tree.
        let parent = forest.for_measurements().tree().snapshot().upward.parent_name.clone();
        let name = parent.filter(|_| link_ms.is_some());
        let id =
            name.map(|name| measuring.own_id(&format!("cellway_link_ms{{parent=\"{name}\"}}")));
        if let Some(old) = named_link.filter(|old| id.as_ref() != Some(old)) {
            measuring.handle(Event::Withdraw(old));
        }
        if let Some((id, link_ms)) = id.as_ref().zip(link_ms) {
            measuring.publish(id, link_ms, None);
        }
        named_link = id;
        tokio::time::sleep(epoch).await;
    }
}
