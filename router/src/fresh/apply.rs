//! Applies invalidations and updates to the store, and says which cells this router wants them for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Mapped;
use cellway_protocol::fresh::{Interest, Reach, Scope, Update};
use cellway_protocol::placement::{self, CopyId, Key};
use cellway_replica::wire::{Asked, Message};
use cellway_replica::{Fetched, Refreshed, Spot, Ticket};

use super::{Event, News};
use crate::mesh::Links;
use crate::node::Node;

impl Node {
    /// Returns what placement must be told.
    pub(crate) fn invalidate(&self, scope: &Scope) -> Vec<placement::Event> {
        let name = scope.service.as_ref();
        let service = name.and_then(|name| self.service(name).ok());
        // A region from another version of the definition could mean anything.
        let region = scope
            .region
            .as_ref()
            .filter(|region| service.as_ref().is_some_and(|s| s.space.admits(region)));
        let lost = match (&scope.reach, &service, region) {
            (Reach::Part, Some(service), Some(region)) => {
                self.store.cut(&service.name, Spot::Region(region))
            }
            (Reach::Record(id), Some(service), _) => {
                self.store.cut(&service.name, Spot::Record(&service.space, id))
            }
            _ => self.drop_held(name, region),
        };
        lost.into_iter().map(placement::Event::Lost).collect()
    }

    pub(super) fn apply(self: &Arc<Self>, links: &mut Links, update: Update<News>) {
        let Update { key, region, expires, payload, .. } = update;
        match payload {
            News::Digest(digest) => {
                if let Some(&(id, _)) = links.fresh.subscribed.get(&key) {
                    links.later.extend(self.refresh(id, digest, expires));
                }
                self.store.supersede(&key.service, key.variant, &region, expires);
            }
            News::Records(exchange) => {
                let (node, ticket) = (self.clone(), self.store.ticket());
                self.tasks
                    .spawn_blocking(move || node.keep_pushed(&key, ticket, expires, &exchange));
            }
        }
    }

    fn refresh(&self, id: CopyId, digest: u128, expires: Duration) -> Option<placement::Event> {
        match self.store.refresh(id, digest, expires) {
            Refreshed::Extended => Some(placement::Event::Renewed { id, bytes: None, expires }),
            Refreshed::Differs => Some(placement::Event::Outdated(id)),
            Refreshed::Unchanged => None,
        }
    }

    /// Keeps the records that fill a hole in a replica. They are checked as any reply is.
    fn keep_pushed(
        &self,
        key: &Key,
        ticket: Ticket,
        expires: Duration,
        (asked, reply): &(Asked, Message),
    ) -> Option<()> {
        let entry = self.entry(&key.service).ok()?;
        let service = &entry.service;
        let Mapped::Read(query) = service.map(&asked.to_request()?) else { return None };
        let records = service
            .divide(entry.proved(&query).query(), &reply.to_reply()?)
            .ok()
            .filter(|_| query.variant == key.variant)?;
        let stamp = Fetched { ticket, ..self.stamp(service) };
        self.keep_reply(
            &entry,
            stamp.aged(stamp.expires.saturating_sub(expires)),
            Arc::new(records),
        )
        .ok()
    }

    /// Tells the machine of replicas that have come or gone, and of their hits.
    pub(crate) fn sync_interests(self: &Arc<Self>, links: &mut Links) {
        let mut gone = std::mem::take(&mut links.fresh.subscribed);
        let mut new = Vec::new();
        {
            let placement = self.placing.machine.lock();
            for replica in placement.replicas().filter(|replica| replica.pushed) {
                let (order, hits) = (&replica.order, replica.total_hits);
                if let Some((key, (id, told))) = gone.remove_entry(&order.key) {
                    let told = if id == order.id { told } else { 0.0 };
                    links.fresh.machine.count(&key, (hits - told) as u64);
                    links.fresh.subscribed.insert(key, (id, hits));
                    if id == order.id {
                        continue;
                    }
                }
                new.extend(
                    placement
                        .sample(&order.key)
                        .map(|sample| (order.clone(), hits, sample.clone())),
                );
            }
        }
        gone.into_keys().for_each(|key| self.step(links, Event::Dropped(key)));

        let is_wanted = !new.is_empty() && self.checked.is_cancelled();
        let summaries = if is_wanted { self.store.summaries() } else { HashMap::new() };
        for (order, hits, sample) in new {
            let Some(summary) = summaries.get(&order.id) else { continue };
            links.fresh.subscribed.insert(order.key.clone(), (order.id, hits));
            let interest = Interest {
                key: order.key,
                region: sample.narrow(&order.region),
                fresh_for: summary.expires.saturating_sub(self.now() + Duration::from_millis(1)),
                sample: Arc::new(Asked::new(&sample.outbound.request)),
            };
            self.step(links, Event::Holds(interest, News::Digest(summary.digest)));
        }
    }

    /// The id of this router's own subscribed replica of a cell.
    pub(super) fn own_copy(&self, key: &Key) -> Option<CopyId> {
        self.links.lock().fresh.subscribed.get(key).map(|&(id, _)| id)
    }
}
