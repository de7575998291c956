//! Routers that serve measurements over simulated links, with every answer checked against the
//! truth.

pub(crate) mod workload;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cellway_protocol::bounds::{
    Action, Answer, Bound, Bounds, Event, Id, Interval, LinkId, Message, Reading, Settings, Side,
    Wanted,
};

use crate::event_queue::EventQueue;
use crate::globe::name;

const TICK: Duration = Duration::from_secs(1);

pub struct Network {
    pub routers: Vec<Bounds>,
    events: EventQueue<(usize, Event)>,
    /// With the routers at its ends, and its delay.
    links: BTreeMap<LinkId, ([usize; 2], Duration)>,
    next_link: LinkId,
    /// Every value that each measurement has had, from when.
    truth: BTreeMap<Id, Vec<(Duration, f64)>>,
    queries: Vec<(Duration, usize, Bound)>,
    /// How long ago an answer may have been true.
    pub lag: Duration,
    pub tally: Tally,
    /// The routers that have been asked for values, and the latest answer.
    pub asked: BTreeSet<usize>,
    pub last_answer: Answer,
}

/// Messages are counted once for each link that they cross.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub reads: u64,
    /// Updates and splices.
    pub background: u64,
    /// Heartbeats and subtree filters, which are the same whether or not anything is cached.
    pub upkeep: u64,
    pub queries: u64,
    pub waited: Duration,
    pub values: u64,
    pub missing: u64,
    pub violations: u64,
}

impl Tally {
    pub fn traffic(&self) -> u64 {
        self.reads + self.background
    }
}

pub fn id(owner: usize) -> Id {
    format!("{}/value", name(owner)).into()
}

impl Network {
    pub fn new(count: usize, settings: Settings, lag: Duration) -> Self {
        let mut events = EventQueue::new();
        (0..count).for_each(|router| {
            events.at(TICK * router as u32 / count as u32, (router, Event::Tick))
        });
        Self {
            routers: (0..count)
                .map(|router| {
                    Bounds::new(&name(router), vec![format!("parity={}", router % 2)], settings)
                })
                .collect(),
            events,
            links: BTreeMap::new(),
            next_link: 0,
            truth: BTreeMap::new(),
            queries: Vec::new(),
            lag,
            tally: Tally::default(),
            asked: BTreeSet::new(),
            last_answer: Answer::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.events.now()
    }

    /// `side` is what `to` is to `from`.
    pub fn link(&mut self, from: usize, to: usize, side: Side, delay: Duration) -> LinkId {
        self.next_link += 1;
        self.links.insert(self.next_link, ([from, to], delay));
        self.tell(
            to,
            Event::Linked(self.next_link, if side == Side::Parent { Side::Child } else { side }),
        );
        self.tell(from, Event::Linked(self.next_link, side));
        self.next_link
    }

    /// Nothing more crosses it, and nobody is told.
    pub fn cut(&mut self, link: LinkId) {
        self.links.remove(&link);
    }

    /// The router at the other end.
    pub fn across(&self, link: LinkId, from: usize) -> Option<usize> {
        self.links.get(&link).map(|&([a, b], _)| if a == from { b } else { a })
    }

    pub fn publish(&mut self, owner: usize, value: f64) {
        let now = self.now();
        self.truth.entry(id(owner)).or_default().push((now, value));
        self.tell(owner, Event::Publish(id(owner), Reading { value, ..Reading::default() }));
    }

    pub fn query(&mut self, router: usize, wanted: Wanted) {
        let (count, bound) = if let Wanted::Values(ids, bound) = &wanted {
            (ids.len(), *bound)
        } else {
            (0, Bound::default())
        };
        self.queries.push((self.now(), count, bound));
        self.tell(router, Event::Query(self.queries.len() as u64 - 1, wanted));
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now() + time;
        while let Some((router, event)) = self.events.next(end) {
            match &event {
                Event::Tick => self.events.after(TICK, (router, Event::Tick)),
                Event::Received(link, _) if !self.links.contains_key(link) => continue,
                _ => {}
            }
            self.tell(router, event);
        }
        self.events.skip_to(end);
    }

    pub fn tell(&mut self, router: usize, event: Event) {
        for action in self.routers[router].handle(self.events.now(), event) {
            match action {
                Action::Send(link, messages) => self.send(router, link, messages),
                Action::Close(link) => self.cut(link),
                Action::Answered(serial, answer) => self.check(serial, answer),
                Action::Changed | Action::Unlocated(_) => {}
            }
        }
    }

    /// Whether the measurement has been in `interval` at some moment since `since`.
    pub fn was_true(&self, id: &Id, interval: Interval, since: Duration) -> bool {
        let values = self.truth.get(id).map_or(&[][..], Vec::as_slice);
        let first = values.partition_point(|&(from, _)| from <= since).saturating_sub(1);
        values[first..].iter().any(|&(_, value)| interval.contains(Interval::point(value)))
    }

    fn send(&mut self, from: usize, link: LinkId, messages: Vec<Message>) {
        let Some((to, &(_, delay))) = self.across(link, from).zip(self.links.get(&link)) else {
            return;
        };
        let has = |is_it: fn(&Message) -> bool| messages.iter().any(is_it);
        if has(|message| matches!(message, Message::Ask { .. })) {
            self.asked.insert(to);
        }
        if has(|message| matches!(message, Message::Ask { .. } | Message::Answer { .. })) {
            self.tally.reads += 1;
        } else if has(|message| {
            !matches!(message, Message::Beat(_) | Message::Echo(_) | Message::Subtree(_))
        }) {
            self.tally.background += 1;
        } else {
            self.tally.upkeep += 1;
        }
        self.events.after(delay, (to, Event::Received(link, messages)));
    }

    fn check(&mut self, serial: u64, answer: Answer) {
        let (began, count, bound) = self.queries[serial as usize];
        for found in &answer.found {
            let is_right = bound.around(found.reading.value).contains(found.interval)
                && self.was_true(&found.id, found.interval, began.saturating_sub(self.lag));
            self.tally.violations += u64::from(!is_right);
        }
        self.tally.queries += 1;
        self.tally.waited += self.events.now() - began;
        self.tally.values += answer.found.len() as u64;
        self.tally.missing += (count - answer.found.len()) as u64;
        self.last_answer = answer;
    }
}
