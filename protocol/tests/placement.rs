//! Placement stories on a chain of routers, in simulated time.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::placement::*;
use cellway_space::*;

const EPOCH: Duration = Duration::from_secs(1);
const TTL: Duration = Duration::from_secs(100);
const ORIGIN_MS: f64 = 800.0;

/// Routers from the entry to the root. Fills take no time unless they are held back.
struct Chain {
    routers: Vec<Placement<()>>,
    links_ms: Vec<f64>,
    grid: Grid,
    service: Arc<str>,
    now: Duration,
    requests: Vec<Order>,
    /// What comes of a fill: its size, a failure, or nothing yet.
    outcome: fn(&Order) -> Option<Result<u64, Failure>>,
}

impl Chain {
    fn new(links_ms: &[f64], rule: Rule, target_ms: u64) -> Self {
        let tree = TreeRules {
            split_heat: 4.0,
            decay: 0.9,
            min_depth: 4,
            max_depth: 10,
            max_cell_bytes: 1 << 20,
            sharing: Sharing::ByHits,
        };
        let target = Duration::from_millis(target_ms);
        let policy = Policy { target, ttl: TTL, rule, hot: 4.0, ramp_epochs: 20, tree };
        let service = Arc::from("maps");
        let router = |index| {
            let root = index == links_ms.len();
            let mut router = Placement::new(Settings { epoch: EPOCH, budget: 1000, root });
            router.define(&service, Some(policy));
            router
        };
        let x = Dimension::new("x", Kind::Number, Value::Number(0.0), Value::Number(1600.0));
        let space = Space::new(vec![x.unwrap()]).unwrap();
        Self {
            routers: (0..=links_ms.len()).map(router).collect(),
            links_ms: [links_ms, &[ORIGIN_MS]].concat(),
            grid: Grid::new(Arc::new(space), [0].into_iter().collect()),
            service,
            now: Duration::ZERO,
            requests: Vec::new(),
            outcome: |_| Some(Ok(400)),
        }
    }

    /// A client of the entry router asks around `x`; returns the time it waits.
    fn ask(&mut self, variant: u128, x: u32) -> f64 {
        let region = self.grid.space().parse_region(&format!("x={x}..{}", x + 1)).unwrap();
        let holds =
            |router: &Placement<()>| router.replicas().any(|r| r.order.region.contains(&region));
        let hops = self.routers.iter().position(holds).unwrap_or(self.routers.len());
        let waited = 1.0 + self.links_ms[..hops].iter().sum::<f64>();
        for (index, router) in self.routers.iter_mut().enumerate().take(hops + 1) {
            let timing =
                if index < hops { Timing::Link(self.links_ms[index]) } else { Timing::Local(1.0) };
            router.time(&self.service, timing);
            let client_ms = (index == 0).then_some(waited);
            let hit = Hit { region: region.clone(), bytes: Some(1), client_ms };
            router.observe(&self.service, Variant(variant), hit, || (self.grid.clone(), Some(())));
        }
        waited
    }

    /// Runs `epochs` epochs, asking in each for every (place, times) of `load`.
    fn run(&mut self, epochs: u32, load: &[(u32, u32)]) {
        for _ in 0..epochs {
            for &(x, times) in load {
                (0..times).for_each(|_| _ = self.ask(0, x));
            }
            self.now += EPOCH;
            // Parents first: the slowest order for a report to climb.
            (0..self.routers.len()).rev().for_each(|index| self.tell(index, Event::Epoch));
        }
    }

    fn tell(&mut self, index: usize, event: Event) {
        for action in self.routers[index].handle(self.now, event) {
            match action {
                Action::Report { needs, lifetime } => {
                    self.tell(index + 1, Event::Reported { child: 0, needs, lifetime });
                }
                Action::Request(order) => {
                    self.requests.push(order.clone());
                    self.tell(index, Event::Granted { id: order.id, grant: Grant::default() });
                }
                Action::Fill(order, _) => match ((self.outcome)(&order), order.id) {
                    (Some(Ok(bytes)), id) => {
                        self.tell(index, Event::Confirmed { id, bytes, expires: self.now + TTL });
                    }
                    (Some(Err(failure)), id) => self.tell(index, Event::Failed { id, failure }),
                    (None, _) => {}
                },
                Action::Release(_) | Action::Note { .. } => {}
            }
        }
    }

    /// Each replica as `ROUTER:CELL`.
    fn replicas(&self) -> Vec<String> {
        let of = |(index, router): (usize, &Placement<()>)| {
            router.replicas().map(|r| format!("{index}:{}", r.order.key.cell)).collect::<Vec<_>>()
        };
        self.routers.iter().enumerate().flat_map(of).collect()
    }
}

#[test]
fn the_slack_rule_places_one_replica_as_far_up_as_the_target_allows() {
    for (target_ms, replica) in
        [(0, "0:00000"), (90, "0:00000"), (200, "1:00000"), (500, "2:00000")]
    {
        let mut chain = Chain::new(&[100.0, 200.0], Rule::Slack, target_ms);
        chain.run(15, &[(10, 5)]);
        assert_eq!(chain.replicas(), [replica], "target {target_ms}");
        assert!(chain.ask(0, 20) <= (target_ms as f64).max(1.0));
    }
}

#[test]
fn satisfied_clients_cold_cells_and_scattered_requests_get_no_replica() {
    let mut satisfied = Chain::new(&[100.0], Rule::Slack, 2000);
    satisfied.run(10, &[(10, 50)]);
    assert_eq!(satisfied.requests, []);

    let mut scattered = Chain::new(&[100.0], Rule::Slack, 0);
    (0..48).for_each(|step| scattered.run(1, &[(step * 700 % 1600, 1)]));
    assert_eq!(scattered.requests, []);
}

#[test]
fn the_printed_rule_first_asks_for_a_replica_that_cannot_meet_the_target() {
    let mut printed = Chain::new(&[600.0], Rule::Printed, 500);
    printed.run(2, &[(10, 5)]);
    assert_eq!(printed.replicas(), ["1:00000"]);
    assert!(printed.ask(0, 10) > 500.0);

    let mut slack = Chain::new(&[600.0], Rule::Slack, 500);
    slack.run(2, &[(10, 5)]);
    assert_eq!(slack.replicas(), ["0:00000"]);
}

#[test]
fn fills_happen_one_at_a_time_hottest_first() {
    let mut chain = Chain::new(&[], Rule::Slack, 0);
    chain.outcome = |_| None;
    chain.run(3, &[(10, 5), (810, 9)]);
    assert_eq!(chain.requests.len(), 1);
    chain.tell(0, Event::Confirmed { id: chain.requests[0].id, bytes: 1, expires: TTL });
    let cells: Vec<_> = chain.requests.iter().map(|order| order.key.cell.to_string()).collect();
    assert_eq!(cells, ["01000", "00000"]);
}

#[test]
fn a_replica_outlasts_a_lull_and_is_released_after_a_long_one() {
    let mut chain = Chain::new(&[], Rule::Slack, 0);
    chain.run(3, &[(10, 500)]);
    chain.run(15, &[]);
    chain.run(1, &[(10, 5)]);
    chain.run(19, &[]);
    assert_eq!(chain.replicas(), ["0:00000"]);
    chain.run(5, &[]);
    assert!(chain.replicas().is_empty());
    assert_eq!(chain.requests.len(), 1);
}

#[test]
fn a_replica_in_use_is_refreshed_before_it_expires() {
    let mut chain = Chain::new(&[], Rule::Slack, 0);
    for _ in 0..200 {
        chain.run(1, &[(10, 5)]);
        assert_eq!(chain.replicas(), ["0:00000"]);
    }
    assert_eq!(chain.requests.len(), 3);
}

#[test]
fn a_full_budget_goes_to_the_hottest_cells_and_the_parent_takes_the_rest() {
    let mut chain = Chain::new(&[100.0], Rule::Slack, 0);
    chain.run(5, &[(10, 9), (110, 5)]);
    chain.run(15, &[(10, 9), (110, 5), (210, 40)]);
    assert_eq!(chain.replicas()[..3], ["0:00000", "0:00010", "1:00001"]);
}

#[test]
fn a_cell_too_large_for_the_root_is_replaced_by_its_hot_part() {
    let mut chain = Chain::new(&[100.0], Rule::Slack, 500);
    chain.outcome =
        |order| Some(if order.key.cell.depth() < 6 { Err(Failure::TooLarge) } else { Ok(1) });
    chain.run(6, &[(10, 5)]);
    assert_eq!(chain.replicas(), ["1:0000000"]);
}

#[test]
fn a_refused_cell_is_asked_for_less_and_less_often() {
    let mut chain = Chain::new(&[], Rule::Slack, 0);
    chain.outcome = |_| Some(Err(Failure::Other("refused".into())));
    chain.run(60, &[(10, 5)]);
    assert_eq!(chain.requests.len(), 5);
}

#[test]
fn a_flood_of_one_off_variants_is_bounded_and_spares_the_hot_one() {
    let mut chain = Chain::new(&[], Rule::Slack, 0);
    (0..5).for_each(|_| _ = chain.ask(0, 10));
    (1..2000).for_each(|variant| _ = chain.ask(variant, 10));
    assert_eq!(chain.routers[0].trees("maps").count(), 256);
    chain.run(1, &[]);
    assert_eq!(chain.replicas(), ["0:00000"]);
}
