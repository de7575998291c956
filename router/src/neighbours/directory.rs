//! Feeds each service's range directory, and carries out what it decides.

use std::collections::HashMap;
use std::sync::Arc;

use cellway_protocol::directory::{Action, Directory, Event, Forwarding, Letter, Range, Settings};
use cellway_protocol::fresh::Scope;
use parking_lot::Mutex;
use serde::de::IgnoredAny;
use tokio::sync::oneshot;

use super::Note;
use crate::membership::{Membership, generation};
use crate::messages::Channel;
use crate::tree::{self, Tree};
use crate::upstream::Upstream;

/// A warm-up query asks for at most this share of the space.
const LARGEST_WARM_UP: f64 = 1.0 / 16.0;

/// This router's part of the range directory of each service in one tree.
pub(crate) struct Directories {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    membership: Arc<Membership>,
    by_service: Mutex<HashMap<Arc<str>, Directory<Arc<str>>>>,
    searches: Mutex<Searches>,
}

#[derive(Default)]
struct Searches {
    /// Each is told the name of a router that holds its range, if there is one.
    waiting: HashMap<u64, oneshot::Sender<Option<Arc<str>>>>,
    last_serial: u64,
}

impl Directories {
    pub(super) fn new(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        membership: Arc<Membership>,
    ) -> Arc<Self> {
        let by_service = Mutex::default();
        Arc::new(Self { tree, upstream, membership, by_service, searches: Mutex::default() })
    }

    /// How many zones of a service's directory this router owns.
    pub(crate) fn zones(&self, service: &str) -> usize {
        self.by_service.lock().get(service).map_or(0, |directory| directory.zones().len())
    }

    pub(crate) fn forget(&self, service: &str) {
        self.by_service.lock().remove(service);
    }

    pub(crate) fn forget_all(&self) {
        self.by_service.lock().clear();
    }

    /// Hands this router's zones to others.
    pub(crate) fn leave(self: &Arc<Self>) {
        self.tell_all(&Event::Leave);
    }

    /// At the root: has the zones drop their pointers to what is invalidated.
    pub(crate) fn invalidate(self: &Arc<Self>, scope: &Scope) {
        let name = scope.service.as_ref().filter(|_| self.tree.is_joined());
        if let Some(service) = name.and_then(|name| self.tree.service(name).ok()) {
            let region = scope.region.as_ref().unwrap_or(service.space.whole());
            self.tell(&service.name, Event::Changed(Range(service.space.shares(region))));
        }
    }

    /// The name of a router that holds the range, if the directory knows of one.
    pub(super) async fn search(
        self: &Arc<Self>,
        service: &Arc<str>,
        key: u64,
        range: Range,
    ) -> Option<Arc<str>> {
        let (waiter, found) = oneshot::channel();
        let serial = self.searches.lock().begin(waiter);
        self.tell(service, Event::Find(serial, key, range));
        found.await.ok()?
    }

    pub(super) fn tell_all(self: &Arc<Self>, event: &Event<Arc<str>>) {
        for service in self.tree.catalog().services() {
            self.tell(&service.name, event.clone());
        }
    }

    /// A root is the source for its services, and serves as that even if it does not search itself.
    pub(super) fn tell(self: &Arc<Self>, service: &Arc<str>, event: Event<Arc<str>>) {
        let joining = &self.tree.config().joining;
        let takes_part = joining.range_directory.is_some()
            || self.tree.is_root() && matches!(event, Event::Received(..));
        let mut directories = self.by_service.lock();
        if takes_part && !directories.contains_key(service) {
            directories.extend(self.open(service).map(|directory| (service.clone(), directory)));
        }
        let Some(directory) = directories.get_mut(service) else { return };
        let actions = directory.handle(self.tree.now(), event);
        drop(directories);
        for action in actions {
            match action {
                Action::Send(to, letter) => {
                    self.tree.tasks().spawn(self.clone().send(to, service.clone(), letter));
                }
                Action::Found(serial, holder) => {
                    if let Some(waiter) = self.searches.lock().waiting.remove(&serial) {
                        _ = waiter.send(holder);
                    }
                }
                Action::WarmUp(range) if joining.warms_up && range.volume() <= LARGEST_WARM_UP => {
                    self.tree.post(tree::Event::WarmUp(service.clone(), range));
                }
                Action::WarmUp(_) => {}
            }
        }
    }

    fn open(&self, service: &str) -> Option<Directory<Arc<str>>> {
        let config = self.tree.config();
        let service = self.tree.service(service).ok()?;
        let settings = Settings {
            dimensions: Some(service.space.dimensions().len()).filter(|&count| count > 0)?,
            fit: config.joining.acceptable_fit,
            forwarding: config.joining.range_directory.unwrap_or(Forwarding::Flood),
            looks_on_the_way: true,
            split_point: 32,
            routing_threshold: 50,
            most_pointers: 1024,
            pointer_lifetime: service.ttl,
        };
        Some(Directory::new(config.name.as_str().into(), self.tree.root()?, generation(), settings))
    }

    async fn send(self: Arc<Self>, to: Arc<str>, service: Arc<str>, letter: Letter<Arc<str>>) {
        let Some((url, _)) = self.membership.locate(&to) else { return };
        let note =
            Note::Directory { service, from: self.tree.config().name.as_str().into(), letter };
        _ = self.upstream.routers().send_letter::<IgnoredAny>(&url, Channel::Note, &note).await;
    }
}

impl Searches {
    /// The serial is new even after a restart, since zones remember the floods that they have seen.
    fn begin(&mut self, waiter: oneshot::Sender<Option<Arc<str>>>) -> u64 {
        self.last_serial = (self.last_serial + 1).max(generation() << 16);
        self.waiting.retain(|_, waiter| !waiter.is_closed());
        self.waiting.insert(self.last_serial, waiter);
        self.last_serial
    }
}
