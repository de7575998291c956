//! The ledger before a model origin, under workloads that suit it and workloads meant to defeat it.

use std::collections::BTreeMap;
use std::time::Duration;

use cellway_protocol::ledger::{
    self, Answer, Call, Ledger, Miss, Outcome, Plan, Purpose, Reach, State, Took, Window,
};
use cellway_space::{Axes, Interval, Region, Value, Variant, cover, patchwork, plan_fetches};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const TTL: Duration = Duration::from_secs(600);
const SIDE: f64 = 1e6;
/// What the manual promises for a service, at the start.
const ALLOWED_CALLS: f64 = 64.0;
const PROBES: usize = 8;

/// A router with a ledger, and an origin whose data is equally dense everywhere.
struct Model {
    ledger: Ledger,
    held: BTreeMap<Variant, Vec<Region>>,
    now: Duration,
    fixed_ms: f64,
    ms_per_byte: f64,
    can_slice: bool,
    is_link_busy: bool,
    /// The origin refuses regions of a greater area.
    largest_area: f64,
    refusals: usize,
    largest_bought: f64,
    direct: Bill,
    actual: Bill,
}

#[derive(Clone, Copy, Debug, Default)]
struct Bill {
    calls: f64,
    bytes: f64,
}

fn ranges() -> Axes {
    (0..2).collect()
}

fn square(x: f64, y: f64, side: f64) -> Region {
    let from = |start| Interval { start: Value::Number(start), end: Value::Number(start + side) };
    Region::new(vec![from(x), from(y)])
}

fn area(region: &Region) -> f64 {
    region.intervals().iter().map(Interval::length).product()
}

/// A square of side 10 has 2,000 bytes.
fn bytes(region: &Region) -> u64 {
    (20.0 * area(region)) as u64
}

impl Model {
    fn new(fixed_ms: f64, ms_per_byte: f64) -> Self {
        Self {
            ledger: Ledger::new(TTL),
            held: BTreeMap::new(),
            now: Duration::ZERO,
            fixed_ms,
            ms_per_byte,
            can_slice: true,
            is_link_busy: false,
            largest_area: f64::INFINITY,
            refusals: 0,
            largest_bought: 0.0,
            direct: Bill::default(),
            actual: Bill::default(),
        }
    }

    fn ask(&mut self, variant: u128, region: Region) {
        let variant = Variant(variant);
        self.now += Duration::from_millis(50);
        let held = self.held.entry(variant).or_default().iter().map(|held| (held, ()));
        let is_hit = self.can_slice && cover(&region, held).is_some();
        if !is_hit {
            self.fetch(variant, &region);
        }
        let bytes = bytes(&region);
        let miss = (!is_hit).then_some("not-held");
        let answer = Answer { region: &region, count: 1, bytes, waited: Duration::ZERO, miss };
        self.ledger.answered(variant, answer);
        self.direct.calls += 1.0;
        self.direct.bytes += bytes as f64;
    }

    fn fetch(&mut self, variant: Variant, region: &Region) {
        let held = self.held[&variant].iter().map(|held| (held, ()));
        let gaps = patchwork(region, held).and_then(|it| plan_fetches(region, ranges(), it.gaps));
        let parts =
            gaps.and_then(|it| self.ledger.plan_parts(self.now, variant, region, ranges(), it));
        let needed = ledger::needed(region, parts.as_deref());
        let miss = Miss {
            region,
            ranges: ranges(),
            needed: needed.unwrap_or(region),
            bounds: &square(0.0, 0.0, SIDE),
            is_link_busy: self.is_link_busy,
            reach: &|_, _| Reach::Proved,
        };
        let plan = needed.map_or(Plan::Rent, |_| self.ledger.plan(self.now, variant, &miss));
        let is_answered = match plan {
            Plan::Widen(cell) | Plan::BuyBehind(cell) => self.buy(variant, &cell),
            Plan::Rent => {
                self.ledger.rented(self.now, variant, region, bytes(region));
                parts.iter().flatten().for_each(|part| self.call(variant, Purpose::Part, part));
                parts.is_some()
            }
        };
        if !(is_answered && self.can_slice) {
            self.call(variant, Purpose::Miss, region);
        }
    }

    fn buy(&mut self, variant: Variant, cell: &Region) -> bool {
        self.largest_bought = self.largest_bought.max(area(cell));
        let is_refused = area(cell) > self.largest_area;
        self.refusals += usize::from(is_refused);
        let nothing = square(0.0, 0.0, 0.0);
        self.call(variant, Purpose::Purchase, if is_refused { &nothing } else { cell });
        let whole = Outcome::Whole { bytes: bytes(cell) };
        self.ledger.bought(
            self.now,
            variant,
            cell,
            if is_refused { Outcome::Refused } else { whole },
        );
        !is_refused
    }

    fn call(&mut self, variant: Variant, purpose: Purpose, region: &Region) {
        let bytes = bytes(region);
        let ms = self.fixed_ms + self.ms_per_byte * bytes as f64;
        let took = Some(Took::Origin(Duration::from_secs_f64(ms / 1e3)));
        self.ledger.called(variant, Call { purpose, bytes, took });
        self.held.entry(variant).or_default().insert(0, region.clone());
        self.actual.calls += 1.0;
        self.actual.bytes += bytes as f64;
    }

    /// Sends probes that prove nothing, if the ledger allows them.
    fn probe_in_vain(&mut self, variant: u128) {
        if self.ledger.allows(Variant(variant)) {
            let nothing = square(0.0, 0.0, 0.0);
            (0..PROBES).for_each(|_| self.call(Variant(variant), Purpose::Evidence, &nothing));
        }
    }

    fn share_of_calls(&self) -> f64 {
        self.actual.calls / self.direct.calls
    }

    #[track_caller]
    fn assert_no_dearer(&self) {
        let work = |it: Bill| it.calls * self.fixed_ms + it.bytes * self.ms_per_byte;
        let Self { direct, actual, .. } = *self;
        assert!(actual.calls <= 1.15 * direct.calls + ALLOWED_CALLS, "{actual:?} for {direct:?}");
        let allowed_work = ALLOWED_CALLS * work(direct) / direct.calls;
        assert!(work(actual) <= 1.15 * work(direct) + allowed_work, "{actual:?} for {direct:?}");
    }
}

/// Runs `step` 1,500 times before each of three origins, with several seeds.
fn try_to_defeat(step: impl Fn(&mut Model, &mut ChaCha8Rng, u32)) {
    for (seed, (fixed_ms, ms_per_byte)) in (0..).zip([(150.0, 1e-5), (20.0, 1e-3), (1.0, 1e-2)]) {
        let mut model = Model::new(fixed_ms, ms_per_byte);
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        (0..1500).for_each(|number| step(&mut model, &mut random, number));
        model.assert_no_dearer();
    }
}

fn somewhere(random: &mut ChaCha8Rng, within: f64) -> Region {
    square(random.random_range(0.0..within), random.random_range(0.0..within), 10.0)
}

#[test]
fn reads_with_no_locality_cost_no_more_than_with_no_proxy() {
    try_to_defeat(|model, random, _| model.ask(0, somewhere(random, 20_000.0)));
}

#[test]
fn nor_do_visits_that_end_as_soon_as_a_cell_is_bought() {
    try_to_defeat(|model, _, number| {
        let place = f64::from(number / 2) * 1024.0;
        model.ask(0, square(place + f64::from(number % 2) * 12.0, 0.0, 10.0));
    });
}

#[test]
fn nor_do_variants_that_are_probed_and_never_seen_again() {
    try_to_defeat(|model, random, number| {
        let variant = u128::from(number / 8);
        model.ask(variant, somewhere(random, 200.0));
        if number % 8 == 7 {
            model.probe_in_vain(variant);
        }
    });
}

#[test]
fn nor_does_data_that_changes_all_the_time() {
    try_to_defeat(|model, random, _| {
        model.held.clear();
        model.ask(0, somewhere(random, 3000.0));
    });
}

#[test]
fn nor_do_replies_that_can_never_be_sliced() {
    try_to_defeat(|model, random, _| {
        model.can_slice = false;
        model.ask(0, somewhere(random, 300.0));
    });
}

#[test]
fn cells_are_as_large_as_the_origins_costs_make_worthwhile() {
    let after_roaming = |fixed_ms, ms_per_byte| {
        let mut model = Model::new(fixed_ms, ms_per_byte);
        let mut random = ChaCha8Rng::seed_from_u64(1);
        (0..1000).for_each(|_| model.ask(0, somewhere(&mut random, 400.0)));
        model
    };
    let dear_calls = after_roaming(150.0, 1e-5);
    assert!(dear_calls.share_of_calls() < 0.2, "{:?}", dear_calls.actual);
    let learnt = dear_calls.ledger.statements()[0].price;
    assert!((learnt.fixed_ms - 150.0).abs() < 5.0, "{learnt:?}");

    let dear_bytes = after_roaming(1.0, 1e-2);
    assert!(dear_bytes.actual.bytes < dear_bytes.direct.bytes, "{:?}", dear_bytes.actual);
    assert!(dear_bytes.share_of_calls() > 0.5, "{:?}", dear_bytes.actual);
}

#[test]
fn a_width_that_was_refused_is_not_asked_for_again() {
    let mut model = Model { largest_area: 2000.0, ..Model::new(150.0, 1e-5) };
    let mut random = ChaCha8Rng::seed_from_u64(1);
    (0..1000).for_each(|_| model.ask(0, somewhere(&mut random, 300.0)));
    assert!((1..=3).contains(&model.refusals), "{}", model.refusals);
    assert!(model.share_of_calls() < 0.4, "{:?}", model.actual);
}

#[test]
fn after_one_refusal_no_fill_is_far_wider_than_what_was_answered() {
    let mut model = Model::new(150.0, 1e-5);
    model.ask(0, square(0.0, 0.0, 10.0));
    let is_too_wide = |model: &Model, side| {
        model.ledger.is_too_wide(model.now, Variant(0), &square(0.0, 0.0, side), ranges())
    };
    assert!(!is_too_wide(&model, 100_000.0));
    model.ledger.refused(model.now, Variant(0), &square(0.0, 0.0, 100_000.0), ranges());
    assert!(is_too_wide(&model, 100.0));
    assert!(!is_too_wide(&model, 30.0));
}

#[test]
fn on_a_busy_link_a_cell_is_little_larger_than_the_read_that_it_replaces() {
    let largest_bought = |is_link_busy| {
        let mut model = Model { is_link_busy, ..Model::new(150.0, 1e-5) };
        let mut random = ChaCha8Rng::seed_from_u64(1);
        (0..500).for_each(|_| model.ask(0, somewhere(&mut random, 100.0)));
        model.largest_bought / area(&somewhere(&mut random, 100.0))
    };
    assert!(largest_bought(false) > 4.0);
    assert!((0.1..=1.25).contains(&largest_bought(true)), "{}", largest_bought(true));
}

#[test]
fn a_variant_that_does_not_pay_backs_off_and_is_tried_again_later() {
    let mut model = Model::new(150.0, 1e-5);
    let state = |model: &Model| model.ledger.statements()[0].state;
    model.ask(0, square(0.0, 0.0, 10.0));
    assert_eq!(state(&model), State::Trying);
    (0..10).for_each(|_| model.probe_in_vain(0));
    assert_eq!(state(&model), State::BackedOff);
    assert_eq!(model.ledger.statements()[0].usual_miss, Some("not-held"));
    assert!(model.ledger.allows(Variant(1)));

    (1..40).for_each(|place| model.ask(0, square(f64::from(place) * 9000.0, 0.0, 10.0)));
    assert_eq!(state(&model), State::Trying);
    (0..40).for_each(|_| model.ask(0, square(0.0, 0.0, 10.0)));
    assert_eq!(state(&model), State::Saving);
}

#[test]
fn a_scan_of_neighbouring_regions_is_fetched_ahead() {
    let mut model = Model::new(150.0, 1e-5);
    (0..400).for_each(|step| model.ask(0, square(f64::from(step) * 10.0, 0.0, 10.0)));
    assert!(model.share_of_calls() < 0.5, "{:?}", model.actual);
}

#[test]
fn saved_calls_buy_only_a_few_times_the_bytes_that_clients_ask_for() {
    let mut model = Model::new(150.0, 0.0);
    (0..40).for_each(|step| model.ask(0, square(f64::from(step) * 10.0, 9000.0, 10.0)));
    for number in 0..3000 {
        let place = f64::from(number / 2) * 512.0;
        model.ask(0, square(place + f64::from(number % 2) * 10.0, 0.0, 10.0));
    }
    assert!(model.actual.bytes < 4.0 * model.direct.bytes, "{:?}", model.actual);
}

const HOUR: i64 = 3_600_000_000_000;

/// A ledger in which a variant has had `hits` reads for which no call was made.
fn after_hits(variant: Variant, hits: u32) -> Ledger {
    let mut ledger = Ledger::new(TTL);
    let region = &square(0.0, 0.0, 1.0);
    let waited = Duration::ZERO;
    ledger.answered(variant, Answer { region, count: hits, bytes: 1000, waited, miss: None });
    ledger
}

#[test]
fn a_slow_range_is_split_only_with_saved_calls_and_only_while_that_is_faster() {
    let variant = Variant(1);
    let window = Window { times: 0..8 * HOUR, now: 9 * HOUR };
    let plan_after = |hits, millis| {
        let mut ledger = after_hits(variant, hits);
        ledger.timed(variant, &window, Duration::from_millis(millis), false);
        (ledger.plan_split(variant, &window), ledger)
    };
    assert_eq!(plan_after(1, 2000).0, None);
    assert_eq!(plan_after(50, 100).0, None);

    let (parts, mut ledger) = plan_after(50, 2000);
    assert_eq!(parts.unwrap(), [0, 2, 4, 6].map(|it| it * HOUR..(it + 2) * HOUR));
    ledger.timed(variant, &window, Duration::from_millis(700), true);
    assert!(ledger.plan_split(variant, &window).is_some());
    ledger.timed(variant, &window, Duration::from_millis(1900), true);
    assert_eq!(ledger.plan_split(variant, &window), None);
}

#[test]
fn the_future_does_not_count_towards_the_size_of_a_gap() {
    let variant = Variant(1);
    let gaps: Vec<_> = std::iter::once(HOUR..100 * HOUR).collect();
    let plan = |now| {
        let window = Window { times: 0..100 * HOUR, now };
        after_hits(variant, 5).plan_stretches(variant, &window, gaps.clone(), false)
    };
    assert_eq!(plan(2 * HOUR).as_ref(), Some(&gaps));
    assert_eq!(plan(200 * HOUR), None);
}
