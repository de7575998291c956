//! Feeds the state machine for measurements, and carries out what it decides.

pub(crate) mod exposition;
mod links;
mod polls;
pub(crate) mod query;
mod scraping;
mod shortcuts;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::bounds::{
    Action, Answer, Bound, Bounds, Event, Id, LinkId, Listings, MOST_IDS, Message, Reading,
    Selector, Settings, Wanted,
};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use self::polls::Poller;
use self::query::Measurement;
use self::shortcuts::Shortcuts;
pub(crate) use self::shortcuts::serve_square;
use crate::clock::unix_time;
use crate::membership::Membership;
use crate::tree::Tree;
use crate::upstream::Upstream;

/// The measurements that every router takes of itself.
pub(crate) const OWN_NAMES: [&str; 4] =
    ["cellway_link_ms", "cellway_requests_per_s", "cellway_connections", "cellway_held_bytes"];
const TICK: Duration = Duration::from_millis(250);

/// A router's measurements. All its trees share them.
pub(crate) struct Measuring {
    /// The router's first tree.
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    membership: Arc<Membership>,
    state: Mutex<State>,
    shortcuts: Shortcuts,
    /// Marked when a watched measurement changes.
    changed: watch::Sender<()>,
}

struct State {
    machine: Bounds,
    outboxes: HashMap<LinkId, mpsc::Sender<Vec<Message>>>,
    waiting: HashMap<u64, oneshot::Sender<Answer>>,
    next_serial: u64,
    listings: Listings,
    /// When each pushed value that has a lifetime ends.
    expiring: HashMap<Id, Duration>,
    scraped: HashSet<Id>,
}

impl Measuring {
    pub(crate) fn start(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        membership: Arc<Membership>,
    ) -> Arc<Self> {
        let config = tree.config();
        let settings = Settings {
            epoch: config.epoch,
            most_entries: config.measure_entries,
            update_capacity: config.push_capacity,
        };
        let state = State {
            machine: Bounds::new(&config.name, config.labels.clone(), settings),
            outboxes: HashMap::new(),
            waiting: HashMap::new(),
            next_serial: 0,
            listings: Listings::default(),
            expiring: HashMap::new(),
            scraped: HashSet::new(),
        };
        let measuring = Arc::new(Self {
            tree: tree.clone(),
            upstream,
            membership,
            state: Mutex::new(state),
            shortcuts: Shortcuts::default(),
            changed: watch::Sender::new(()),
        });
        tree.tasks().spawn(measuring.clone().keep_ticking());
        for scrape in &config.scrapes {
            tree.tasks().spawn(scraping::keep_scraping(measuring.clone(), scrape.clone()));
        }
        measuring
    }

    pub(crate) fn handle(self: &Arc<Self>, event: Event) {
        self.step(&mut self.state.lock(), event);
    }

    /// Looks at the state machine, under its lock.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&Bounds) -> T) -> T {
        look(&self.state.lock().machine)
    }

    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub(crate) async fn ask_for(self: &Arc<Self>, wanted: Wanted) -> Answer {
        let (waiter, answer) = oneshot::channel();
        {
            let state = &mut *self.state.lock();
            state.next_serial += 1;
            state.waiting.insert(state.next_serial, waiter);
            self.step(state, Event::Query(state.next_serial, wanted));
        }
        answer.await.unwrap_or_default()
    }

    /// Reads values within `bound`. One that is missing is `None`.
    pub(crate) async fn read_values(
        self: &Arc<Self>,
        ids: &[Id],
        bound: Bound,
    ) -> BTreeMap<Id, Option<Measurement>> {
        let found = self.ask_for(Wanted::Values(ids.to_vec(), bound)).await.found;
        let mut values: BTreeMap<_, _> = ids.iter().map(|id| (id.clone(), None)).collect();
        values.extend(found.into_iter().map(|found| (found.id.clone(), Some(found.into()))));
        values
    }

    /// The same, but only from this router's cache.
    pub(crate) fn peek_values(
        &self,
        ids: &[Id],
        bound: Bound,
    ) -> BTreeMap<Id, Option<Measurement>> {
        let machine = &mut self.state.lock().machine;
        ids.iter().map(|id| (id.clone(), machine.peek(id, bound).map(Measurement::from))).collect()
    }

    /// The id of this router's measurement of that name.
    pub(crate) fn own_id(&self, name: &str) -> Id {
        format!("{}/{name}", self.tree.config().name).into()
    }

    pub(crate) fn is_scraped(&self, id: &Id) -> bool {
        self.state.lock().scraped.contains(id)
    }

    /// Says whether there was space for it.
    pub(crate) fn publish(self: &Arc<Self>, id: &Id, value: f64, ttl: Option<Duration>) -> bool {
        let state = &mut *self.state.lock();
        let has_space = state.machine.owns(id)
            || state.machine.owned_count() < MOST_IDS - OWN_NAMES.len()
            || OWN_NAMES.iter().any(|name| *id == self.own_id(name));
        if has_space {
            match ttl {
                Some(ttl) => state.expiring.insert(id.clone(), self.tree.now() + ttl),
                None => state.expiring.remove(id),
            };
            self.step(state, Event::Publish(id.clone(), reading_of(value)));
        }
        has_space
    }

    /// The ids that match, as they were at most an epoch ago.
    async fn list(self: &Arc<Self>, selector: Selector) -> Vec<Id> {
        let epoch = self.tree.config().epoch;
        if let Some(ids) = self.state.lock().listings.recent(self.tree.now(), epoch, &selector) {
            return ids;
        }
        let names = self.ask_for(Wanted::Names(selector.clone())).await.names;
        self.state.lock().listings.renew(self.tree.now(), epoch, selector, names)
    }

    async fn keep_ticking(self: Arc<Self>) {
        loop {
            self.tick();
            tokio::time::sleep(TICK.min(self.tree.config().epoch)).await;
        }
    }

    fn tick(self: &Arc<Self>) {
        let now = self.tree.now();
        let state = &mut *self.state.lock();
        let expired: Vec<_> = state.expiring.extract_if(|_, end| *end <= now).collect();
        for (id, _) in expired {
            self.step(state, Event::Withdraw(id));
        }
        self.step(state, Event::Tick);
    }

    /// Messages are queued under the lock, so that each link carries them in the order decided.
    fn step(self: &Arc<Self>, state: &mut State, event: Event) {
        if let Event::Withdraw(id) = &event {
            state.expiring.remove(id);
        }
        for action in state.machine.handle(self.tree.now(), event) {
            match action {
                Action::Send(link, messages) => {
                    let outbox = state.outboxes.get(&link);
                    if outbox.is_some_and(|outbox| outbox.try_send(messages).is_err()) {
                        state.outboxes.remove(&link);
                    }
                }
                Action::Close(link) => _ = state.outboxes.remove(&link),
                Action::Answered(serial, answer) => {
                    if let Some(waiter) = state.waiting.remove(&serial) {
                        _ = waiter.send(answer);
                    }
                }
                Action::Changed => self.changed.send_replace(()),
                Action::Unlocated(owner) => shortcuts::look_for(self, owner),
            }
        }
    }
}

fn reading_of(value: f64) -> Reading {
    let taken_at = unix_time().as_millis() as u64;
    Reading { value, taken_at, ..Reading::default() }
}
