//! Feeds the freshness state machine, and carries out what it decides.

mod apply;
mod errand;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Service;
use cellway_protocol::fresh::{
    self, Action, Change, Cutoff, Freshness, Journal, Peer, Receipt, Standing, Start, Terms,
};
use cellway_protocol::placement::{CopyId, Key};
use cellway_replica::wire::{Asked, Message};
use cellway_space::Region;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::Config;
use crate::disk::Disk;
use crate::mesh::{Down, Links, Services, Up};
use crate::node::Node;

pub(crate) type Event = fresh::Event<Services, Arc<Asked>, News>;

/// What an update says.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum News {
    /// A cell's records have this digest. A copy that differs is filled again, at the pace of fills.
    Digest(u128),
    /// The origin's reply for a small region.
    Records(Arc<(Asked, Message)>),
}

pub(crate) struct Fresh {
    pub(crate) machine: Freshness<Services, Arc<Asked>, News>,
    /// Who waits for each change. Number 0 is for those that nobody waits for.
    waiting: HashMap<u64, oneshot::Sender<Receipt>>,
    next_change: u64,
    /// The replicas that the machine knows of, with the hits that it has been told.
    subscribed: HashMap<Key, (CopyId, f64)>,
    saved_roster: fresh::Roster,
}

impl Fresh {
    pub(crate) fn new(now: Duration, config: &Config, own: Peer, disk: Option<&Disk>) -> Self {
        let journal = config.is_root().then(|| {
            let journal = disk
                .filter(|_| !config.is_grouped_root())
                .and_then(Disk::journal)
                .unwrap_or_else(|| Journal::new(rand::random()));
            disk.inspect(|disk| disk.save_journal(&journal));
            journal
        });
        let (mark, roster) =
            (disk.and_then(Disk::mark), disk.map(Disk::roster).unwrap_or_default());
        let start =
            Start { own, capacity: config.push_capacity, journal, mark, roster: roster.clone() };
        Self {
            machine: Freshness::new(now, start),
            waiting: HashMap::new(),
            next_change: 0,
            subscribed: HashMap::new(),
            saved_roster: roster,
        }
    }
}

impl Node {
    pub(crate) fn freshen(self: &Arc<Self>, event: Event) {
        self.with_links(|links| self.step(links, event));
    }

    /// Starts a change before it returns. The future gives the receipt.
    pub(crate) fn announce(
        self: &Arc<Self>,
        change: Change<Services>,
    ) -> impl Future<Output = Receipt> + use<> {
        let (finished, receipt) = oneshot::channel();
        self.with_links(|links| {
            links.fresh.next_change += 1;
            let id = links.fresh.next_change;
            links.fresh.waiting.insert(id, finished);
            self.step(links, Event::Announce(id, change));
        });
        async { receipt.await.unwrap_or_default() }
    }

    pub(crate) fn step(self: &Arc<Self>, links: &mut Links, event: Event) {
        for action in links.fresh.machine.handle(self.now(), event) {
            match action {
                Action::ToChild(child, message) => links.send_down(child, Down::Fresh(message)),
                Action::ToParent(message) => links.send_up(Up::Fresh(message)),
                Action::Disconnect(child) => links.disconnect(child),
                Action::Record(_, scope) => {
                    if let Some((disk, journal)) =
                        self.disk.as_ref().zip(links.fresh.machine.journal())
                    {
                        disk.record(&scope, journal);
                    }
                }
                Action::Invalidate(scope) => links.later.extend(self.invalidate(&scope)),
                Action::Apply(update) => self.apply(links, update),
                Action::Fetch(errand) => _ = self.spawn(self.clone().run_errand(errand)),
                Action::Finished(id, receipt) => {
                    links.fresh.waiting.remove(&id).map(|finished| finished.send(receipt));
                }
            }
        }
        if links.fresh.machine.standing() == Standing::InStep && !self.checked.is_cancelled() {
            self.checked.cancel();
        }
    }

    pub(crate) fn set_terms(&self, services: &[Arc<Service>]) {
        let terms = |service: &Arc<Service>| {
            let terms = Terms {
                lifetime: service.ttl + service.stale_if_error,
                cutoff: match service.cutoff {
                    cellway_mapping::Cutoff::SecondChance => Cutoff::SecondChance,
                    cellway_mapping::Cutoff::Linear(factor) => Cutoff::Linear(factor),
                    cellway_mapping::Cutoff::Logarithmic(factor) => Cutoff::Logarithmic(factor),
                },
                // A provider's server brings its own data, and in a mesh so may a neighbour.
                everywhere: service.grant_url.is_some() || self.overlay.is_joined(),
                ..Terms::new(service.ttl, self.config.epoch)
            };
            (service.name.clone(), terms)
        };
        self.links.lock().fresh.machine.define(self.now(), services.iter().map(terms).collect());
    }

    /// Whether `region`, which another router sent, is one of this service's.
    pub(crate) fn admits(&self, service: &str, region: &Region) -> bool {
        self.service(service).is_ok_and(|service| service.space.admits(region))
    }

    /// Stores who may hold data, so that after a restart the absent ones can still be named.
    pub(crate) fn save_roster(&self, links: &mut Links) {
        if let Some(disk) = &self.disk
            && let roster = links.fresh.machine.roster()
            && roster != links.fresh.saved_roster
        {
            disk.save_roster(&roster);
            links.fresh.saved_roster = roster;
        }
    }
}
