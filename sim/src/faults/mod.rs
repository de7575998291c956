//! Routers under loss, delay, partitions and restarts, with every answer checked.
//!
//! Each seed draws its own tree, in which most routers have two parents. Data changes with an
//! invalidation, and also silently. The simulator knows when the origin gave each copy, so it can
//! tell an answer that is too old whatever the routers' own clocks say.

mod links;
mod reads;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::failover::{BEAT, Health, Parents};
use cellway_protocol::fresh::{
    self, Action, Change, Freshness, Journal, Kind, Mark, Peer, Reach, Scope, Standing, Start,
    Terms,
};
use cellway_protocol::placement::Key;
use cellway_space::{CellId, Interval, Region, Value, Variant};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::links::{Link, Message};
use self::reads::Read;
use crate::event_queue::EventQueue;

const CELLS: usize = 6;
const TTL: Duration = Duration::from_secs(20);
const DURATION: Duration = Duration::from_secs(150);

/// What happened in one run, or in many.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub answers: u64,
    pub held_answers: u64,
    pub invalidations: u64,
    /// Invalidations whose receipt named no router as missing.
    pub fully_confirmed: u64,
    pub faults: u64,
    pub refreshes: u64,
    pub past_ttl: u64,
    /// Old data given by a router that had confirmed its invalidation, or by any router once the
    /// invalidation was fully confirmed.
    pub after_acknowledgement: u64,
}

/// What the origin said about a cell, and when.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Data {
    version: u64,
    as_of: Duration,
}

type Machine = Freshness<(), usize, Data>;

struct World {
    events: EventQueue<Event>,
    random: ChaCha8Rng,
    service: Arc<str>,
    /// The root is first.
    sites: Vec<Site>,
    links: Vec<Link>,
    /// Pairs of child and parent between which nothing passes.
    cut: BTreeSet<(usize, usize)>,
    versions: [u64; CELLS],
    /// For each cell, the least version that any router may give.
    floors: [u64; CELLS],
    /// Each invalidation's cell and version, by its number.
    writes: Vec<(usize, u64)>,
    /// Routers ignore what they missed while they were away.
    careless: bool,
    tally: Tally,
}

/// A machine, and what outlasts a restart of the router on it.
struct Site {
    parents: Vec<usize>,
    router: Option<Router>,
    journal: Option<Journal>,
    roster: fresh::Roster,
    checkpoint: Option<Checkpoint>,
}

/// Copies, with their expiry in the simulator's time, that were good at a mark.
type Checkpoint = (Mark, BTreeMap<usize, (Data, Duration)>);

struct Router {
    /// Its clock counts from here, which also tells it from an earlier one on its site.
    started: Duration,
    fresh: Machine,
    choice: Parents,
    link: Option<usize>,
    /// With their expiry.
    copies: BTreeMap<usize, (Data, Duration)>,
    /// Copies from before a restart, which wait until it has caught up.
    unchecked: BTreeSet<usize>,
    /// How often each cell was invalidated here, to refuse a fetch that was overtaken.
    tickets: [u64; CELLS],
    /// The versions whose invalidation it has confirmed.
    floors: [u64; CELLS],
}

enum Event {
    Tick,
    Beat {
        child: usize,
        index: usize,
        health: Health,
    },
    Deliver(usize, Message),
    /// One end of a link notices that it is gone.
    Notice {
        link: usize,
        at_child: bool,
    },
    Ask,
    Up(Read, usize),
    Down(Read),
    Write,
    Fetched {
        root_started: Duration,
        order: u64,
        data: Data,
        sent: Duration,
    },
    Fault,
    Heal(usize, usize),
    Start(usize),
}

/// Runs one seed. With `careless` routers, the checks should fail.
pub fn run(seed: u64, careless: bool) -> Tally {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let site = |index: usize, random: &mut ChaCha8Rng| {
        let mut parents: Vec<_> =
            (0..index.min(2)).map(|_| random.random_range(index / 3..index)).collect();
        parents.dedup();
        Site { parents, router: None, journal: None, roster: Default::default(), checkpoint: None }
    };
    let sites = (0..random.random_range(4..10)).map(|index| site(index, &mut random)).collect();
    let mut world = World {
        events: EventQueue::new(),
        random,
        service: "data".into(),
        sites,
        links: Vec::new(),
        cut: BTreeSet::new(),
        versions: [0; CELLS],
        floors: [0; CELLS],
        writes: Vec::new(),
        careless,
        tally: Tally::default(),
    };
    (0..world.sites.len()).for_each(|site| world.start(site));
    for event in [Event::Tick, Event::Ask, Event::Write, Event::Fault] {
        world.events.after(BEAT, event);
    }
    while let Some(event) = world.events.next(DURATION) {
        world.step(event);
    }
    world.tally
}

impl World {
    fn step(&mut self, event: Event) {
        match event {
            Event::Tick => {
                (0..self.sites.len()).for_each(|site| self.tick(site));
                self.events.after(BEAT, Event::Tick);
            }
            Event::Beat { child, index, health } => {
                if let Some((router, now)) = self.router(child) {
                    router.choice.heard(now, index, health);
                }
            }
            Event::Deliver(link, message) => self.deliver(link, message),
            Event::Notice { link, at_child } => self.notice(link, at_child),
            Event::Ask => {
                self.ask();
                self.again(0..200, Event::Ask);
            }
            Event::Up(read, site) => self.serve(read, site),
            Event::Down(read) => self.reply(read),
            Event::Write => {
                self.write();
                self.again(0..4000, Event::Write);
            }
            Event::Fetched { root_started, order, data, sent } => {
                if self.router(0).is_some_and(|(root, _)| root.started == root_started) {
                    self.tell(0, fresh::Event::Fetched(order, Some((sent + TTL, data))));
                }
            }
            Event::Fault => {
                self.fault();
                self.again(0..25_000, Event::Fault);
            }
            Event::Heal(child, parent) => _ = self.cut.remove(&(child, parent)),
            Event::Start(site) => self.start(site),
        }
    }

    fn tick(&mut self, site: usize) {
        self.tend_link(site);
        self.tell(site, fresh::Event::Tick);
        let saves = self.random.random_bool(0.2);
        let Site { router: Some(router), checkpoint, .. } = &mut self.sites[site] else { return };
        if let Some(mark) = router.fresh.mark().filter(|_| saves) {
            let lasting =
                router.copies.iter().map(|(&c, &(d, end))| (c, (d, router.started + end)));
            *checkpoint = Some((mark, lasting.collect()));
        }
    }

    fn write(&mut self) {
        let cell = self.random.random_range(0..CELLS);
        self.versions[cell] += 1;
        if self.random.random_bool(0.7) && self.sites[0].router.is_some() {
            let service = Some(self.service.clone());
            let region = Some(region(cell));
            let scope = Scope { service, region, reach: Reach::Whole };
            self.writes.push((cell, self.versions[cell]));
            let id = self.writes.len() as u64 - 1;
            self.tell(0, fresh::Event::Announce(id, Change::Invalidate(scope.clone())));
            self.tell(0, fresh::Event::Hasten(Kind::Append, scope));
        }
    }

    fn fault(&mut self) {
        self.tally.faults += 1;
        let site = self.random.random_range(0..self.sites.len());
        let parents = self.sites[site].parents.clone();
        if parents.is_empty() || self.random.random_bool(0.4) {
            if self.sites[site].router.take().is_some() {
                self.break_links(|link| link.child == site || link.parent == site);
                self.again(1..8000, Event::Start(site));
            }
        } else {
            let parent = parents[self.random.random_range(0..parents.len())];
            self.cut.insert((site, parent));
            self.break_links(|link| (link.child, link.parent) == (site, parent));
            self.again(200..30_000, Event::Heal(site, parent));
        }
    }

    fn start(&mut self, index: usize) {
        let started = self.events.now();
        let history = self.random.random();
        let capacity = [0.0, 0.3, 1000.0, 1000.0][self.random.random_range(0..4)];
        let site = &mut self.sites[index];
        if index == 0 && (site.journal.is_none() || self.random.random_bool(0.3)) {
            site.journal = Some(Journal::new(history));
        }
        site.checkpoint.take_if(|_| self.random.random_bool(0.3));
        let (mark, kept) = site.checkpoint.clone().unzip();
        let own = Peer { name: format!("r{index}"), identity: index as u64 };
        let journal = site.journal.clone();
        let roster = site.roster.clone();
        let mut fresh =
            Machine::new(Duration::ZERO, Start { own, capacity, journal, mark, roster });
        fresh.define(
            Duration::ZERO,
            [(self.service.clone(), Terms::new(TTL, Duration::from_secs(1)))].into(),
        );
        let kept = kept.into_iter().flatten();
        let copies: BTreeMap<_, _> =
            kept.map(|(cell, (data, end))| (cell, (data, end.saturating_sub(started)))).collect();
        site.router = Some(Router {
            started,
            fresh,
            choice: Parents::new(Duration::ZERO, site.parents.len()),
            link: None,
            unchecked: copies.keys().copied().collect(),
            copies,
            tickets: [0; CELLS],
            floors: [0; CELLS],
        });
        self.tell(index, fresh::Event::Tick);
    }

    /// Gives a router's machine an event, and carries out what it decides.
    fn tell(&mut self, site: usize, event: fresh::Event<(), usize, Data>) {
        let is_ignored = self.careless
            && matches!(event, fresh::Event::FromParent(fresh::Down::CaughtUp { .. }));
        let Some((router, now)) = self.router(site) else { return };
        let actions = router.fresh.handle(now, event);
        if router.fresh.standing() == Standing::InStep {
            router.unchecked.clear();
        }
        for action in actions {
            if !(is_ignored && matches!(action, Action::Invalidate(_))) {
                self.carry_out(site, action);
            }
        }
    }

    fn carry_out(&mut self, site: usize, action: Action<(), usize, Data>) {
        let service = self.service.clone();
        let Some((router, now)) = self.router(site) else { return };
        match action {
            Action::ToChild(link, message) => self.send(link as usize, Message::Down(message)),
            Action::ToParent(message) => {
                router.link.into_iter().for_each(|l| self.send(l, Message::Up(message.clone())))
            }
            Action::Disconnect(link) => self.break_link(link as usize),
            Action::Record(_, scope) => {
                self.sites[site].journal.as_mut().map(|journal| journal.record(scope));
            }
            Action::Invalidate(scope) => {
                for cell in (0..CELLS).filter(|&cell| scope.touches(&service, &region(cell))) {
                    router.copies.remove(&cell);
                    router.tickets[cell] += 1;
                }
            }
            Action::Apply(update) => {
                let cell = update.key.variant.0 as usize;
                router.unchecked.remove(&cell);
                router.copies.insert(cell, (update.payload, update.expires));
                self.tally.refreshes += 1;
            }
            Action::Fetch(order) => {
                let root_started = router.started;
                let data = self.read_origin(order.sample);
                self.again(
                    1..1500,
                    Event::Fetched { root_started, order: order.id, data, sent: now },
                );
            }
            Action::Finished(id, receipt) => self.confirmed(self.writes[id as usize], &receipt),
        }
    }

    fn confirmed(&mut self, (cell, version): (usize, u64), receipt: &fresh::Receipt) {
        self.tally.invalidations += 1;
        if receipt.missing.is_empty() {
            self.tally.fully_confirmed += 1;
            self.floors[cell] = self.floors[cell].max(version);
        }
        // One that has restarted since it answered is a new router, and has confirmed nothing.
        for peer in &receipt.applied {
            if let Some((router, now)) = self.router(peer.identity as usize)
                && now > fresh::PATIENCE + BEAT
            {
                router.floors[cell] = router.floors[cell].max(version);
            }
        }
    }

    fn read_origin(&self, cell: usize) -> Data {
        Data { version: self.versions[cell], as_of: self.events.now() }
    }

    /// The router on a site if it is running, and the time by its clock.
    fn router(&mut self, site: usize) -> Option<(&mut Router, Duration)> {
        let router = self.sites[site].router.as_mut()?;
        let now = self.events.now() - router.started;
        Some((router, now))
    }

    fn again(&mut self, millis: std::ops::Range<u64>, event: Event) {
        self.events.after(Duration::from_millis(self.random.random_range(millis)), event);
    }

    /// How long a message takes. Now and then a packet is lost and sent again.
    fn delay(&mut self) -> Duration {
        let longest = if self.random.random_bool(0.02) { 3000 } else { 120 };
        Duration::from_millis(self.random.random_range(1..longest))
    }

    fn key(&self, cell: usize) -> Key {
        Key { service: self.service.clone(), variant: Variant(cell as u128), cell: CellId::ROOT }
    }
}

fn region(cell: usize) -> Region {
    let [start, end] = [cell, cell + 1].map(|x| Value::Number(x as f64));
    Region::new(vec![Interval { start, end }])
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            answers: self.answers + other.answers,
            held_answers: self.held_answers + other.held_answers,
            invalidations: self.invalidations + other.invalidations,
            fully_confirmed: self.fully_confirmed + other.fully_confirmed,
            faults: self.faults + other.faults,
            refreshes: self.refreshes + other.refreshes,
            past_ttl: self.past_ttl + other.past_ttl,
            after_acknowledgement: self.after_acknowledgement + other.after_acknowledgement,
        }
    }
}
