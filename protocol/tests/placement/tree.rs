//! Routers with fixed link times. Messages and fills take no time, unless a fill is held back.

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::placement::*;
use cellway_space::*;

pub(crate) const EPOCH: Duration = Duration::from_secs(1);
pub(crate) const TTL: Duration = Duration::from_secs(100);
pub(crate) const ORIGIN_MS: f64 = 800.0;
pub(crate) const LOCAL_MS: f64 = 1.0;

pub(crate) struct Tree {
    pub(crate) routers: Vec<Placement<()>>,
    /// Each router's parent, which comes after it, and link time. The root is last.
    pub(crate) links: Vec<(usize, f64)>,
    pub(crate) now: Duration,
    pub(crate) requests: Vec<Order>,
    /// What comes of a fill: its size, a failure, or nothing yet.
    pub(crate) outcome: fn(&Order) -> Option<Result<u64, Failure>>,
    /// A reply's size, and how long it takes to arrive.
    pub(crate) bytes: u64,
    pub(crate) transfer_ms: f64,
    /// A router that hears no poll.
    pub(crate) deaf: Option<usize>,
    grid: Grid,
    service: Arc<str>,
}

impl Tree {
    pub(crate) fn new(links: &[(usize, f64)], rule: Rule, target_ms: u64) -> Self {
        let policy = Policy { rule, ..Policy::new(Duration::from_millis(target_ms), TTL) };
        let service = Arc::from("maps");
        let router = |index| {
            let settings = Settings {
                epoch: EPOCH,
                budget: 100_000_000,
                root: index == links.len(),
                in_step: true,
            };
            let mut router = Placement::new(settings);
            router.define(&service, Some(policy));
            for child in (0..links.len()).filter(|&child| links[child].0 == index) {
                router.handle(Duration::ZERO, Event::ChildJoined(child as u64));
            }
            router
        };
        let x = Dimension::new("x", Kind::Number, Value::Number(0.0), Value::Number(1600.0));
        let space = Space::new(vec![x.unwrap()]).unwrap();
        Self {
            routers: (0..=links.len()).map(router).collect(),
            links: [links, &[(usize::MAX, ORIGIN_MS)]].concat(),
            now: Duration::ZERO,
            requests: Vec::new(),
            outcome: |_| Some(Ok(40_000_000)),
            bytes: 1,
            transfer_ms: 0.0,
            deaf: None,
            grid: Grid::new(Arc::new(space), [0].into_iter().collect()),
            service,
        }
    }

    /// Routers from the entry to the root.
    pub(crate) fn chain(links_ms: &[f64], rule: Rule, target_ms: u64) -> Self {
        Self::new(&(1..).zip(links_ms.iter().copied()).collect::<Vec<_>>(), rule, target_ms)
    }

    /// A client of `entry` asks around `x`; returns the time it waits.
    pub(crate) fn ask(&mut self, entry: usize, variant: u128, x: u32) -> f64 {
        let region = self.grid.space().parse_region(&format!("x={x}..{}", x + 1)).unwrap();
        self.serve(entry, Variant(variant), &region, true)
    }

    fn serve(&mut self, index: usize, variant: Variant, region: &Region, is_entry: bool) -> f64 {
        let Some(router) = self.routers.get(index) else { return LOCAL_MS };
        let (waited_ms, timing) =
            if router.replicas().any(|replica| replica.order.region.contains(region)) {
                (LOCAL_MS, Timing::Local(LOCAL_MS))
            } else {
                let (parent, link_ms) = self.links[index];
                let upstream_ms = self.serve(parent, variant, region, false);
                let waited_ms = upstream_ms + link_ms;
                let transfer_ms = self.transfer_ms;
                let bytes = self.bytes;
                (waited_ms, Timing::Forwarded { waited_ms, upstream_ms, transfer_ms, bytes })
            };
        // Replies arrive one after another.
        self.now += Duration::from_secs_f64(self.transfer_ms / 1e3);
        let hit = Hit {
            weight: 1.0,
            region: region.clone(),
            bytes: Some(1),
            client_ms: is_entry.then_some(waited_ms),
        };
        self.routers[index].time(self.now, &self.service, timing);
        self.routers[index].observe(&self.service, variant, hit, || (self.grid.clone(), Some(())));
        waited_ms
    }

    /// Runs `epochs` epochs, in each of which router 0's clients ask for every (place, times) of
    /// `load`.
    pub(crate) fn run(&mut self, epochs: u32, load: &[(u32, u32)]) {
        for _ in 0..epochs {
            for &(x, times) in load {
                (0..times).for_each(|_| _ = self.ask(0, 0, x));
            }
            self.end_epoch();
        }
    }

    pub(crate) fn end_epoch(&mut self) {
        self.now += EPOCH;
        (0..self.routers.len()).rev().for_each(|index| self.tell(index, Event::Epoch));
    }

    pub(crate) fn tell(&mut self, index: usize, event: Event) {
        for action in self.routers[index].handle(self.now, event) {
            match action {
                Action::Poll(poll) => {
                    for child in 0..index {
                        if self.links[child].0 == index && self.deaf != Some(child) {
                            self.tell(child, Event::Polled(poll.clone()));
                        }
                    }
                }
                Action::Report(report) => {
                    self.tell(self.links[index].0, Event::Reported(index as u64, report))
                }
                Action::Request(order) => {
                    self.requests.push(order.clone());
                    self.tell(index, Event::Granted { id: order.id, grant: Grant::default() });
                }
                Action::Fill(order, _) => match ((self.outcome)(&order), order.id) {
                    (Some(Ok(bytes)), id) => self.tell(
                        index,
                        Event::Confirmed { id, bytes, expires: self.now + TTL, pushed: false },
                    ),
                    (Some(Err(failure)), id) => self.tell(index, Event::Failed { id, failure }),
                    (None, _) => {}
                },
                // The next epoch wakes it soon enough.
                Action::WakeAt(_) | Action::Release(_) | Action::Note { .. } => {}
            }
        }
    }

    /// Each replica as `ROUTER:CELL`.
    pub(crate) fn replicas(&self) -> Vec<String> {
        let of = |(index, router): (usize, &Placement<()>)| {
            router.replicas().map(|r| format!("{index}:{}", r.order.key.cell)).collect::<Vec<_>>()
        };
        self.routers.iter().enumerate().flat_map(of).collect()
    }
}
