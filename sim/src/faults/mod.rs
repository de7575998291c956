//! Routers under loss, delay, partitions, freezes and restarts, with every answer checked.
//!
//! Each seed draws its own tree, in which most routers have two parents, or in a joined mesh choose their own. Data changes with an
//! invalidation, and also silently. The simulator knows when the origin gave each copy, so it can
//! tell an answer that is too old whatever the routers' own clocks say.

mod links;
mod mesh;
mod reads;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::failover::{BEAT, Health, Parents};
use cellway_protocol::fresh::{
    self, Action, Assurance, Freshness, Journal, Mark, Peer, Standing, Start, Terms,
};
use cellway_protocol::placement::Key;
use cellway_space::{CellId, Interval, Region, Value, Variant};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::links::{Link, Message};
use self::mesh::Member;
use self::reads::Read;
use crate::event_queue::EventQueue;

const CELLS: usize = 6;
const TTL: Duration = Duration::from_secs(20);
const DURATION: Duration = Duration::from_secs(150);

/// What kind of routers a run has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setting {
    /// They choose their own parents, and ask their neighbours.
    pub is_joined: bool,
    /// Their copies answer only under a lease, so every write counts as fully confirmed.
    pub is_strict: bool,
    /// For a control: a rule that they break, so that a check should fail.
    pub flaw: Option<Flaw>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    IgnoresWhatItMissed,
    KeepsNeighboursCopies,
    AnswersWithoutLease,
    /// A root that starts again does not invalidate the writes that were under way.
    ForgetsWrites,
    /// Copies are kept for longer than their `ttl`.
    OutlivesTtl,
}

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
    /// The writes that the root has noted on disk, and not yet invalidated.
    intents: BTreeSet<usize>,
    setting: Setting,
    tally: Tally,
}

/// A machine, and what outlasts a restart of the router on it.
struct Site {
    parents: Vec<usize>,
    router: Option<Router>,
    journal: Option<Journal>,
    roster: fresh::Roster,
    checkpoint: Option<Checkpoint>,
    /// Until then it does nothing, and whatever comes for it waits.
    frozen_until: Duration,
}

/// Copies, with their expiry in the simulator's time, that were good at a mark.
type Checkpoint = (Mark, BTreeMap<usize, (Data, Duration)>);

struct Router {
    /// Its clock counts from here, which also tells it from an earlier one on its site.
    started: Duration,
    fresh: Machine,
    assurance: Assurance,
    choice: Parents,
    /// Set in a joined mesh.
    member: Option<Member>,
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
        parent: usize,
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
    /// The origin's reply to a write reaches the root.
    Written {
        root_started: Duration,
        write: usize,
    },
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
    let flaw = careless.then_some(Flaw::IgnoresWhatItMissed);
    run_in(seed, Setting { flaw, ..Setting::default() })
}

pub fn run_in(seed: u64, setting: Setting) -> Tally {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let site = |index: usize, random: &mut ChaCha8Rng| {
        let mut parents: Vec<_> =
            (0..index.min(2)).map(|_| random.random_range(index / 3..index)).collect();
        parents.dedup();
        Site {
            parents,
            router: None,
            journal: None,
            roster: Default::default(),
            checkpoint: None,
            frozen_until: Duration::ZERO,
        }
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
        intents: BTreeSet::new(),
        setting,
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
        if let Some(site) = self.receiver(&event).filter(|&site| self.is_frozen(site)) {
            return self.events.at(self.sites[site].frozen_until, event);
        }
        match event {
            Event::Tick => {
                (0..self.sites.len()).for_each(|site| self.tick(site));
                self.events.after(BEAT, Event::Tick);
            }
            Event::Beat { child, parent, health } => {
                let index = self.sites[child].parents.iter().position(|&it| it == parent);
                if let Some(((router, now), index)) = self.router(child).zip(index) {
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
            Event::Written { root_started, write } => self.written(root_started, write),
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

    /// The site on which an event happens, if it is one that waits for a frozen site.
    fn receiver(&self, event: &Event) -> Option<usize> {
        let end = |link: usize, is_child| {
            if is_child { self.links[link].child } else { self.links[link].parent }
        };
        match event {
            Event::Beat { child: site, .. } | Event::Up(_, site) => Some(*site),
            Event::Deliver(link, message) => Some(end(*link, message.goes_down())),
            Event::Notice { link, at_child } => Some(end(*link, *at_child)),
            Event::Down(read) => read.waiter(),
            Event::Written { .. } | Event::Fetched { .. } => Some(0),
            _ => None,
        }
    }

    fn is_frozen(&self, site: usize) -> bool {
        self.events.now() < self.sites[site].frozen_until
    }

    fn has_flaw(&self, flaw: Flaw) -> bool {
        self.setting.flaw == Some(flaw)
    }

    fn tick(&mut self, site: usize) {
        if self.is_frozen(site) {
            return;
        }
        self.follow_root(site);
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

    fn fault(&mut self) {
        self.tally.faults += 1;
        let site = self.random.random_range(0..self.sites.len());
        let parents = self.sites[site].parents.clone();
        if self.random.random_bool(0.2) {
            // No other event has this very time, so those that waited come first.
            let pause = Duration::from_millis(self.random.random_range(500..12_000))
                + Duration::from_nanos(1);
            self.sites[site].frozen_until =
                self.sites[site].frozen_until.max(self.events.now() + pause);
        } else if parents.is_empty() || self.random.random_bool(0.4) {
            self.crash(site);
        } else {
            let parent = parents[self.random.random_range(0..parents.len())];
            self.cut.insert((site, parent));
            self.break_links(|link| (link.child, link.parent) == (site, parent));
            self.again(200..30_000, Event::Heal(site, parent));
        }
    }

    fn crash(&mut self, site: usize) {
        if self.sites[site].router.take().is_some() {
            self.break_links(|link| link.child == site || link.parent == site);
            self.again(1..8000, Event::Start(site));
        }
    }

    fn start(&mut self, index: usize) {
        let member =
            (self.setting.is_joined && index > 0).then(|| Member::new(index, self.sites.len()));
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
        fresh.set_strict(&self.service, self.setting.is_strict);
        let kept = kept.into_iter().flatten();
        let copies: BTreeMap<_, _> =
            kept.map(|(cell, (data, end))| (cell, (data, end.saturating_sub(started)))).collect();
        site.router = Some(Router {
            started,
            fresh,
            choice: Parents::new(Duration::ZERO, site.parents.len()),
            assurance: Assurance::new(index == 0),
            member,
            link: None,
            unchecked: copies.keys().copied().collect(),
            copies,
            tickets: [0; CELLS],
            floors: [0; CELLS],
        });
        self.tell(index, fresh::Event::Tick);
        if index == 0 {
            self.resume_writes();
        }
    }

    /// Gives a router's machine an event, and carries out what it decides.
    fn tell(&mut self, site: usize, event: fresh::Event<(), usize, Data>) {
        let is_ignored = self.has_flaw(Flaw::IgnoresWhatItMissed)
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
        self.share_permit(site);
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
