//! A simulated tree of routers in front of one origin.
//!
//! Each router is a real [`Placement`]. Around it, this module stands in for the router crate:
//! it moves requests, fills and reports over the links, and carries out the actions.

mod fills;
mod misses;
mod outcome;
mod requests;
mod scenario;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::ledger::Ledger;
use cellway_protocol::placement::{self, Action, CopyId, Grant, Pacer, Placement, Settings};
use cellway_space::{
    Axes, Dimension, Grid, Interval, Kind, Region, Space, Value, patchwork, plan_fetches,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::fills::Fill;
use self::outcome::Recorder;
pub use self::outcome::{Outcome, Placed, Sample};
use self::requests::Request;
pub use self::scenario::{Method, SIDE, Scenario, Site, Uplink};
use crate::event_queue::EventQueue;
use crate::lane::Lane;

/// What a router takes to handle a request.
const ROUTER_TIME: Duration = Duration::from_millis(1);
/// The replicas' share of a router's default budget.
const BUDGET: u64 = 192 << 20;
/// About what a message, and each need in a report, take as JSON.
const MESSAGE_BYTES: u64 = 100;
const NEED_BYTES: u64 = 200;

struct World<'a> {
    scenario: &'a Scenario,
    service: Arc<str>,
    grid: Grid,
    random: ChaCha8Rng,
    events: EventQueue<Event>,
    routers: Vec<Router>,
    /// When each of the origin's workers is next free.
    workers: Vec<Duration>,
    fills: BTreeMap<u64, Fill>,
    fills_begun: u64,
    /// Counts data updates, as a store's ticket does.
    version: u64,
    recorder: Recorder<'a>,
}

struct Router {
    placement: Placement<()>,
    ledger: Ledger,
    children: Vec<usize>,
    /// The link to its parent, by [`Direction`].
    lanes: [Lane<Message>; 2],
    /// Its parent's pacer for that link.
    pacer: Pacer,
    copies: BTreeMap<CopyId, Region>,
    /// Newest first.
    past_answers: VecDeque<Region>,
    /// Requests that wait for the fill in progress.
    queued: Vec<Request>,
}

#[derive(Clone, Copy)]
enum Direction {
    Up,
    Down,
}

enum Event {
    Ask {
        client: usize,
        site: usize,
    },
    /// A lane may have a message through.
    Lane {
        link: usize,
        direction: Direction,
        version: u64,
    },
    Arrive {
        link: usize,
        direction: Direction,
        message: Message,
        transfer: Duration,
    },
    /// The router at the top of the request's path has its reply.
    Answered(Request),
    FromOrigin(Request),
    /// All of a fill's data is at the router that sends it first.
    FillReady(u64),
    PieceDue {
        fill: u64,
        hop: usize,
    },
    Epoch(usize),
    Wake(usize),
    Update,
    Sample,
}

enum Message {
    Request(Request),
    Reply { request: Request, service_time: Duration },
    FillRequest(u64),
    Piece { fill: u64, hop: usize },
    Placement(placement::Event),
}

impl Scenario {
    pub fn run(&self) -> Outcome {
        let mut world = World::new(self);
        while let Some(event) = world.events.next(self.duration) {
            world.handle(event);
        }
        world.recorder.finish()
    }
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let axis =
            |name| Dimension::new(name, Kind::Number, Value::Number(0.0), Value::Number(SIDE));
        let space = axis("lat")
            .and_then(|lat| Space::new(vec![lat, axis("lon")?]))
            .expect("the space is fixed");
        let service = Arc::from("maps");
        let method = scenario.method;
        let router = |site: &Site| {
            let settings = Settings {
                epoch: method.epoch,
                budget: BUDGET,
                root: site.uplink.is_none(),
                in_step: method.in_step,
            };
            let mut placement = Placement::new(settings);
            placement.define(&service, method.replicate.then_some(method.policy));
            let lanes =
                [(); 2].map(|()| Lane::new(site.uplink.map_or(1.0, |link| link.megabits_per_s)));
            Router {
                placement,
                children: Vec::new(),
                lanes,
                ledger: Ledger::new(scenario.method.policy.ttl),
                pacer: Pacer::default(),
                copies: BTreeMap::new(),
                past_answers: VecDeque::new(),
                queued: Vec::new(),
            }
        };
        let mut world = Self {
            scenario,
            routers: scenario.sites.iter().map(router).collect(),
            service,
            grid: Grid::new(Arc::new(space), (0..2).collect()),
            random: ChaCha8Rng::seed_from_u64(scenario.seed),
            events: EventQueue::new(),
            workers: vec![Duration::ZERO; scenario.origin_workers],
            fills: BTreeMap::new(),
            fills_begun: 0,
            version: 0,
            recorder: Recorder::new(scenario),
        };
        world.start();
        world
    }

    fn start(&mut self) {
        let scenario = self.scenario;
        let mut clients = 0..;
        for (site, description) in scenario.sites.iter().enumerate() {
            if let Some(link) = description.uplink {
                self.routers[link.parent].children.push(site);
                self.place(link.parent, placement::Event::ChildJoined(site as u64));
            }
            // Routers start within a few seconds of each other, and their clocks are not aligned.
            let head_start =
                scenario.method.epoch.min(Duration::from_secs(5)).mul_f64(self.random.random());
            self.events.at(scenario.method.epoch - head_start, Event::Epoch(site));
            for client in clients.by_ref().take(description.clients) {
                self.events.at(
                    scenario.request_interval.mul_f64(self.random.random()),
                    Event::Ask { client, site },
                );
            }
        }
        if let Some(time) = scenario.update_at {
            self.events.at(time, Event::Update);
        }
        self.events.after(outcome::SAMPLE_INTERVAL, Event::Sample);
    }

    fn handle(&mut self, event: Event) {
        let now = self.events.now();
        match event {
            Event::Ask { client, site } => self.ask(client, site),
            Event::Lane { link, direction, version } => {
                let Some((message, transfer)) =
                    self.routers[link].lanes[direction as usize].pop(now, version)
                else {
                    return;
                };
                self.watch_lane(link, direction);
                if let Message::Piece { fill, hop } = message {
                    self.piece_sent(fill, hop);
                }
                let delay = self.scenario.sites[link]
                    .uplink
                    .map_or(Duration::ZERO, |link| link.round_trip / 2);
                self.events.after(delay, Event::Arrive { link, direction, message, transfer });
            }
            Event::Arrive { link, direction, message, transfer } => {
                let router = match direction {
                    Direction::Up => self.parent(link).unwrap_or(link),
                    Direction::Down => link,
                };
                match message {
                    Message::Request(request) => self.receive(router, request),
                    Message::Reply { request, service_time } => {
                        self.returned(request, service_time, transfer)
                    }
                    Message::FillRequest(fill) => self.seek(fill, router),
                    Message::Piece { fill, hop } => self.piece_arrived(fill, hop),
                    Message::Placement(event) => self.place(router, event),
                }
            }
            Event::Answered(request) => self.answer(request),
            Event::FromOrigin(request) => self.returned(request, Duration::ZERO, Duration::ZERO),
            Event::FillReady(fill) => self.release_pieces(fill),
            Event::PieceDue { fill, hop } => self.send_piece(fill, hop),
            Event::Epoch(router) => {
                self.events.after(self.scenario.method.epoch, Event::Epoch(router));
                if self.parent(router).is_none() {
                    self.recorder.round_begins();
                }
                self.place(router, placement::Event::Epoch);
            }
            Event::Wake(router) => self.place(router, placement::Event::Wake),
            Event::Update => self.update(),
            Event::Sample => {
                self.recorder.sample(now);
                self.events.after(outcome::SAMPLE_INTERVAL, Event::Sample);
            }
        }
    }

    fn place(&mut self, router: usize, event: placement::Event) {
        for action in self.routers[router].placement.handle(self.events.now(), event) {
            match action {
                Action::Poll(poll) => {
                    for child in self.routers[router].children.clone() {
                        let bytes = MESSAGE_BYTES + NEED_BYTES * poll.declined.len() as u64;
                        self.tell(
                            child,
                            Direction::Down,
                            bytes,
                            placement::Event::Polled(poll.clone()),
                        );
                    }
                }
                Action::Report(report) => {
                    self.recorder.reported(report.needs.len());
                    let bytes = MESSAGE_BYTES + NEED_BYTES * report.needs.len() as u64;
                    self.tell(
                        router,
                        Direction::Up,
                        bytes,
                        placement::Event::Reported(router as u64, report),
                    );
                }
                Action::WakeAt(time) => self.events.at(time, Event::Wake(router)),
                // The origin is unmodified, so the root's standing grant applies.
                Action::Request(order) => self.place(
                    router,
                    placement::Event::Granted { id: order.id, grant: Grant::default() },
                ),
                Action::Fill(order, _) => self.begin_fill(router, order),
                Action::Release(id) => {
                    self.routers[router].copies.remove(&id);
                    self.recorder.released(self.events.now(), router, id);
                }
                Action::Note { .. } => {}
            }
        }
    }

    fn update(&mut self) {
        self.version += 1;
        for router in 0..self.routers.len() {
            self.routers[router].past_answers.clear();
            for id in self.routers[router].copies.keys().copied().collect::<Vec<_>>() {
                self.place(router, placement::Event::Lost(id));
            }
        }
    }

    fn parent(&self, router: usize) -> Option<usize> {
        self.scenario.sites[router].uplink.map(|link| link.parent)
    }

    /// When the origin will have dealt with a call made now.
    fn call_origin(&mut self) -> Duration {
        let now = self.events.now();
        let Some(worker) = self.workers.iter_mut().min() else { return now };
        *worker = now.max(*worker) + self.scenario.origin_time;
        *worker
    }

    fn tell(&mut self, link: usize, direction: Direction, bytes: u64, event: placement::Event) {
        self.recorder.message(link);
        self.send(link, direction, bytes, Message::Placement(event));
    }

    /// `link` is the router at the lower end.
    fn send(&mut self, link: usize, direction: Direction, bytes: u64, message: Message) {
        self.routers[link].lanes[direction as usize].push(self.events.now(), bytes, message);
        self.watch_lane(link, direction);
    }

    fn watch_lane(&mut self, link: usize, direction: Direction) {
        if let Some((time, version)) = self.routers[link].lanes[direction as usize].wake_up() {
            self.events.at(time, Event::Lane { link, direction, version });
        }
    }
}

impl Router {
    /// The parts of `region` to fetch, if that beats fetching all of it.
    fn missing(&self, region: &Region, axes: Axes) -> Option<Vec<Region>> {
        let held = self.copies.values().chain(&self.past_answers).map(|held| (held, ()));
        plan_fetches(region, axes, patchwork(region, held)?.gaps)
    }

    fn holds(&self, region: &Region) -> bool {
        let held = || self.copies.values().chain(&self.past_answers);
        held().any(|held| held.contains(region))
            || cellway_space::cover(region, held().map(|held| (held, ()))).is_some()
    }
}

/// A square, moved as little as will bring it into the space.
fn square(centre: (f64, f64), side: f64) -> Region {
    let interval = |middle: f64| {
        let start = (middle - side / 2.0).clamp(0.0, (SIDE - side).max(0.0));
        Interval { start: Value::Number(start), end: Value::Number(start + side) }
    };
    Region::new(vec![interval(centre.0), interval(centre.1)])
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
