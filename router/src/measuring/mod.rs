//! Feeds the state machine for measurements, and carries out what it decides.

pub(crate) mod exposition;
mod links;
mod polls;
pub(crate) mod query;
mod sources;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::bounds::{
    Action, Answer, Bounds, Event, Id, LinkId, Listings, MOST_IDS, Message, Reading, Settings,
    Wanted,
};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use self::sources::OWN_NAMES;
pub use self::sources::Scrape;
use crate::Config;
use crate::clock::unix_time;
use crate::node::Node;

const TICK: Duration = Duration::from_millis(250);

pub(crate) struct Measuring {
    pub(crate) state: Mutex<State>,
    /// Marked when a watched measurement changes.
    pub(crate) changed: watch::Sender<()>,
}

pub(crate) struct State {
    pub(crate) machine: Bounds,
    outboxes: HashMap<LinkId, mpsc::Sender<Vec<Message>>>,
    waiting: HashMap<u64, oneshot::Sender<Answer>>,
    next_serial: u64,
    listings: Listings,
    /// When each pushed value that has a lifetime ends.
    expiring: HashMap<Id, Duration>,
    pub(crate) scraped: HashSet<Id>,
    polled: HashSet<Id>,
    /// Requests with a tolerance that have come once. Polling begins at the second.
    asked_once: HashSet<Id>,
    /// Owners whose candidate cache was looked for in this epoch.
    locating: HashSet<Arc<str>>,
}

impl Measuring {
    pub(crate) fn new(config: &Config) -> Self {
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
            polled: HashSet::new(),
            asked_once: HashSet::new(),
            locating: HashSet::new(),
        };
        Self { state: Mutex::new(state), changed: watch::Sender::new(()) }
    }
}

fn reading_of(value: f64) -> Reading {
    let taken_at = unix_time().as_millis() as u64;
    Reading { value, taken_at, ..Reading::default() }
}

impl Node {
    pub(crate) fn start_measuring(self: &Arc<Self>) {
        let node = self.clone();
        self.spawn(async move {
            loop {
                {
                    let (now, mut state) = (node.now(), node.measuring.state.lock());
                    for (id, _) in
                        state.expiring.extract_if(|_, end| *end <= now).collect::<Vec<_>>()
                    {
                        node.step_measuring(&mut state, Event::Withdraw(id));
                    }
                    node.step_measuring(&mut state, Event::Tick);
                }
                tokio::time::sleep(TICK.min(node.config.epoch)).await;
            }
        });
        self.spawn(self.clone().follow_parent());
        self.spawn(self.clone().measure_self());
        self.config
            .scrapes
            .iter()
            .for_each(|scrape| _ = self.spawn(self.clone().keep_scraping(scrape.clone())));
    }

    pub(crate) fn measure(self: &Arc<Self>, event: Event) {
        self.step_measuring(&mut self.measuring.state.lock(), event);
    }

    /// Messages are queued under the lock, so that each link carries them in the order decided.
    fn step_measuring(self: &Arc<Self>, state: &mut State, event: Event) {
        if let Event::Withdraw(id) = &event {
            state.expiring.remove(id);
        }
        for action in state.machine.handle(self.now(), event) {
            match action {
                Action::Send(link, messages) => {
                    if state
                        .outboxes
                        .get(&link)
                        .is_some_and(|outbox| outbox.try_send(messages).is_err())
                    {
                        state.outboxes.remove(&link);
                    }
                }
                Action::Close(link) => _ = state.outboxes.remove(&link),
                Action::Answered(serial, answer) => {
                    _ = state.waiting.remove(&serial).map(|waiter| waiter.send(answer))
                }
                Action::Changed => self.measuring.changed.send_replace(()),
                Action::Unlocated(owner) => {
                    if self.config.joining.measures_by_squares
                        && state.locating.len() < MOST_IDS
                        && state.locating.insert(owner.clone())
                    {
                        let node = self.clone();
                        self.spawn(async move {
                            node.clone().take_shortcut(owner.clone()).await;
                            tokio::time::sleep(node.config.epoch).await;
                            node.measuring.state.lock().locating.remove(&owner);
                        });
                    }
                }
            }
        }
    }

    pub(crate) async fn ask_for(self: &Arc<Self>, wanted: Wanted) -> Answer {
        let (waiter, answer) = oneshot::channel();
        {
            let state = &mut *self.measuring.state.lock();
            state.next_serial += 1;
            state.waiting.insert(state.next_serial, waiter);
            self.step_measuring(state, Event::Query(state.next_serial, wanted));
        }
        answer.await.unwrap_or_default()
    }

    pub(crate) fn own_id(&self, name: &str) -> Id {
        format!("{}/{name}", self.config.name).into()
    }

    /// Says whether there was room for it.
    pub(crate) fn publish_value(
        self: &Arc<Self>,
        id: &Id,
        value: f64,
        lifetime: Option<Duration>,
    ) -> bool {
        let state = &mut *self.measuring.state.lock();
        let has_room = state.machine.owns(id)
            || state.machine.owned_count() < MOST_IDS - OWN_NAMES.len()
            || OWN_NAMES.iter().any(|name| *id == self.own_id(name));
        if has_room {
            match lifetime {
                Some(lifetime) => state.expiring.insert(id.clone(), self.now() + lifetime),
                None => state.expiring.remove(id),
            };
            self.step_measuring(state, Event::Publish(id.clone(), reading_of(value)));
        }
        has_room
    }
}
