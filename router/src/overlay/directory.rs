//! Feeds each service's range directory, and carries out what it decides.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Service;
use cellway_protocol::directory::{Action, Directory, Event, Forwarding, Range, Settings};
use cellway_protocol::fresh::Scope;
use cellway_protocol::placement::Key;
use cellway_space::CellId;
use serde::de::IgnoredAny;
use tokio::sync::oneshot;

use super::{Detour, Note, gossip};
use crate::catalog::Entry;
use crate::mesh::header;
use crate::node::Node;

/// A warm-up query asks for at most this share of the space.
const LARGEST_WARM_UP: f64 = 1.0 / 16.0;

impl Node {
    /// A root is the source for its services, and serves as that even if it does not search itself.
    pub(crate) fn tell_directory(self: &Arc<Self>, service: &Arc<str>, event: Event<Arc<str>>) {
        let (joining, root) = (&self.config.joining, self.overlay.root.read().clone());
        let takes_part = joining.range_directory.is_some()
            || self.is_root() && matches!(event, Event::Received(..));
        let mut state = self.overlay.state.lock();
        if takes_part
            && !state.directories.contains_key(service)
            && let Some((root, defined)) = root
                .zip(self.service(service).ok())
                .filter(|(_, it)| !it.space.dimensions().is_empty())
        {
            let settings = Settings {
                dimensions: defined.space.dimensions().len(),
                fit: joining.acceptable_fit,
                forwarding: joining.range_directory.unwrap_or(Forwarding::Flood),
                looks_on_the_way: true,
                split_point: 32,
                routing_threshold: 50,
                most_pointers: 1024,
                pointer_lifetime: defined.ttl,
            };
            let directory = Directory::new(
                self.config.name.as_str().into(),
                root,
                gossip::generation(),
                settings,
            );
            state.directories.insert(service.clone(), directory);
        }
        let actions =
            state.directories.get_mut(service).map(|directory| directory.handle(self.now(), event));
        drop(state);
        for action in actions.into_iter().flatten() {
            let (node, service) = (self.clone(), service.clone());
            match action {
                Action::Send(to, letter) => {
                    _ = self.spawn(async move {
                        let ((url, _), from) = (
                            node.overlay.membership.way_to(&to)?,
                            node.config.name.as_str().into(),
                        );
                        node.write_to::<IgnoredAny>(
                            &url,
                            header::NOTE,
                            &Note::Directory { service, from, letter },
                        )
                        .await
                        .ok()
                    })
                }
                Action::Found(serial, holder) => {
                    _ = self.overlay.state.lock().searches.remove(&serial).map(|it| it.send(holder))
                }
                Action::WarmUp(range) if joining.warms_up && range.volume() <= LARGEST_WARM_UP => {
                    _ = self.spawn(node.warm_up(service, range))
                }
                Action::WarmUp(_) => {}
            }
        }
    }

    pub(super) fn tend_directories(self: &Arc<Self>) {
        self.tell_directories(&Event::Tick);
    }

    pub(super) fn leave_directories(self: &Arc<Self>) {
        self.tell_directories(&Event::Leave);
    }

    pub(super) fn forget_member(self: &Arc<Self>, name: &Arc<str>) {
        self.forget_summary(name);
        self.tell_directories(&Event::Failed(name.clone()));
    }

    fn tell_directories(self: &Arc<Self>, event: &Event<Arc<str>>) {
        let catalog = self.catalog().unwrap_or_default();
        catalog.services().for_each(|service| self.tell_directory(&service.name, event.clone()));
    }

    pub(crate) fn directory_zones(&self, service: &str) -> usize {
        self.overlay.state.lock().directories.get(service).map_or(0, |it| it.zones().len())
    }

    pub(crate) fn drop_directory(&self, service: &str) {
        self.overlay.state.lock().directories.remove(service);
    }

    /// At the root: has the zones drop their pointers to what is invalidated.
    pub(crate) fn update_directory(self: &Arc<Self>, scope: &Scope) {
        if let Some(service) = scope
            .service
            .as_ref()
            .filter(|_| self.overlay.is_joined())
            .and_then(|name| self.service(name).ok())
        {
            let region = scope.region.as_ref().unwrap_or(service.space.whole());
            self.tell_directory(&service.name, Event::Changed(Range(service.space.shares(region))));
        }
    }

    /// Searches for half as long as going upstream would take, and leaves the rest for the detour.
    pub(crate) async fn search_directory(
        self: &Arc<Self>,
        entry: &Entry,
        key: u64,
        range: Range,
    ) -> Option<Detour> {
        let (upstream_ms, began) = (
            self.config.joining.range_directory.and_then(|_| self.upstream_ms(entry))?,
            self.now(),
        );
        let (waiter, found) = oneshot::channel();
        let serial = {
            let mut state = self.overlay.state.lock();
            // A new one each time, even after a restart, since zones remember the floods that they have seen.
            state.next_search = (state.next_search + 1).max(gossip::generation() << 16);
            let serial = state.next_search;
            state.searches.retain(|_, waiter| !waiter.is_closed());
            state.searches.insert(serial, waiter);
            serial
        };
        self.tell_directory(&entry.service.name, Event::Find(serial, key, range));
        let holder = tokio::time::timeout(Duration::from_secs_f64(upstream_ms / 2e3), found)
            .await
            .ok()?
            .ok()??;
        self.detour_to(vec![holder], upstream_ms - crate::clock::millis(self.now() - began))
    }

    /// Fetches the widest range of a new zone, for the variant that is hottest here.
    async fn warm_up(self: Arc<Self>, service: Arc<str>, range: Range) -> Option<()> {
        let sample = {
            let machine = self.placing.machine.lock();
            let heats = machine
                .trees(&service)
                .map(|(variant, tree)| (variant, tree.leaves().map(|leaf| leaf.heat).sum::<f64>()));
            let (variant, _) = heats.max_by(|a, b| a.1.total_cmp(&b.1))?;
            machine.sample(&Key { service, variant, cell: CellId::ROOT })?.clone()
        };
        let service: &Service = &sample.entry.service;
        let (request, query) = service
            .request_for(&sample.outbound.request, &service.space.at_shares(&range.0), 0)
            .ok()?;
        self.prefetch(
            &sample.entry,
            &crate::path::Outbound { request, ..sample.outbound.clone() },
            &query,
        )
        .await
    }
}
