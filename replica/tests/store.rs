//! The store against an origin that is a plain filter.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Definition, Mapped, Query, Records, Reply, Request, Service, Unkept};
use cellway_replica::{Fetched, Filling, Lookup, Purpose, Refusal, Spot, Store, Ticket, Wanted};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const TTL: Duration = Duration::from_secs(60);
const DEFINITION: &str = r#"
    name = "dots"
    origin = "http://127.0.0.1:1"
    path = "/"
    dimension = [
        { name = "x", min = 0, max = 12 },
        { name = "y", type = "integer", min = 0, max = 12 },
    ]
    [[operation]]
    name = "Find"
    when = "param:x0"
    region.x = { low = "param:x0", high = "param:x1" }
    region.y = { low = "param:y0", high = "param:y1" }
    [operation.records]
    each = "xpath:/reply/dots/dot"
    id = "xpath:@id"
    order = "id"
    at = { x = "xpath:@x", y = "xpath:@y" }
"#;

/// x from, x to, y from, y to; all inclusive.
type Area = [u8; 4];

struct World {
    service: Service,
    store: Store,
    /// By id.
    dots: Vec<(u8, u8)>,
    /// What the origin writes before the records, given how many there are.
    preamble: fn(usize) -> String,
    now: Duration,
}

impl World {
    fn new(dots: &[(u8, u8)]) -> Self {
        Self::defined(DEFINITION, dots)
    }

    fn defined(definition: &str, dots: &[(u8, u8)]) -> Self {
        let service = Definition::new("dots.toml", definition).compile().unwrap();
        Self {
            service,
            store: Store::new(1 << 20),
            dots: dots.to_vec(),
            preamble: |_| String::new(),
            now: Duration::ZERO,
        }
    }

    fn origin(&self, [x0, x1, y0, y1]: Area) -> String {
        let inside = self
            .dots
            .iter()
            .enumerate()
            .filter(|(_, (x, y))| (x0..=x1).contains(x) && (y0..=y1).contains(y));
        let dots: Vec<_> =
            inside.map(|(id, (x, y))| format!("\n  <dot id='{id}' x='{x}' y='{y}'/>")).collect();
        let list = if dots.is_empty() {
            String::new()
        } else {
            format!("<dots>{}\n</dots>", dots.concat())
        };
        format!("<reply>{}{list}</reply>", (self.preamble)(dots.len()))
    }

    fn query(&self, [x0, x1, y0, y1]: Area) -> Query {
        let target = format!("/?x0={x0}&x1={x1}&y0={y0}&y1={y1}").parse().unwrap();
        let request = Request {
            method: http::Method::GET,
            target,
            headers: Default::default(),
            body: "".into(),
        };
        let Mapped::Read(query) = self.service.map(&request) else { panic!("{request:?}") };
        query
    }

    fn fetch(&self, area: Area) -> (Records, Ticket) {
        let reply = Reply {
            status: http::StatusCode::OK,
            headers: Default::default(),
            body: self.origin(area).into(),
        };
        let query = self.query(area);
        let records = self.service.divide(&query, &reply).unwrap();
        (records, self.store.ticket())
    }

    fn store(
        &self,
        replica: Option<u64>,
        (records, ticket): (Records, Ticket),
    ) -> Result<(), Refusal> {
        let (fetched, records) =
            (Fetched::at(&self.service.name, ticket, self.now, TTL), Arc::new(records));
        match replica {
            Some(id) => self
                .store
                .place(id, fetched, &Filling { examples: vec![records.clone()], records }, false)
                .map(drop),
            None => self.store.keep(fetched, records),
        }
    }

    fn keep(&self, area: Area) -> Result<(), Refusal> {
        self.store(None, self.fetch(area))
    }

    /// Moves a dot, and invalidates where it was and where it is.
    fn write(&mut self, id: usize, to: (u8, u8)) -> Vec<u64> {
        let touched = [std::mem::replace(&mut self.dots[id], to), to];
        let invalidate = |(x, y)| {
            self.store.invalidate(Some(&self.service.name), Some(&self.query([x, x, y, y]).region))
        };
        touched.into_iter().flat_map(invalidate).collect()
    }

    /// "hit", having checked the answer, or the reason for a miss.
    fn ask(&self, area: Area) -> &'static str {
        let service = &self.service.name;
        let query = &self.query(area);
        match self.store.look_up(Wanted {
            service,
            query,
            now: self.now,
            purpose: Purpose::Answer,
            only: None,
        }) {
            Lookup::Hit(answer) => {
                assert_eq!(answer.reply.body, self.origin(area));
                "hit"
            }
            Lookup::Miss(miss) => miss.name(),
            Lookup::Elsewhere(_) | Lookup::OnDisk(_) => "elsewhere",
        }
    }
}

const DOTS: [(u8, u8); 4] = [(9, 1), (6, 6), (1, 1), (7, 2)];
const ALL: Area = [0, 12, 0, 12];
const LEFT: Area = [0, 6, 0, 12];
const RIGHT: Area = [6, 12, 0, 12];

#[test]
fn neighbouring_answers_merge_with_a_border_record_taken_once() {
    let mut world = World::new(&DOTS);
    (0..5).for_each(|_| world.keep(LEFT).unwrap());
    assert_eq!((world.ask([1, 6, 1, 6]), world.ask(ALL)), ("hit", "not-held"));
    world.keep(RIGHT).unwrap();
    assert_eq!((world.ask(ALL), world.store.usage().past_answers), ("hit", 2));
    world.now += TTL;
    assert_eq!(world.ask(LEFT), "not-held");
}

#[test]
fn nothing_is_merged_without_an_id_and_a_certain_order() {
    for definition in [
        DEFINITION.replace("order = \"id\"", ""),
        DEFINITION.replace("id = \"xpath:@id\"", "").replace("\"id\"", "\"any\""),
        DEFINITION.replace("\"id\"", "{ by = 'xpath:1', type = 'number' }"),
    ] {
        let world = World::defined(&definition, &DOTS);
        world.keep(LEFT).and(world.keep(RIGHT)).unwrap();
        assert_eq!((world.ask([7, 9, 0, 3]), world.ask(ALL)), ("hit", "cannot-merge"));
    }
}

#[test]
fn an_empty_answer_is_given_only_in_a_form_the_origin_has_used() {
    let world = World::new(&DOTS);
    world.keep(LEFT).unwrap();
    assert_eq!(world.ask([3, 4, 3, 4]), "empty-reply-unseen");
    world.keep([11, 12, 11, 12]).unwrap();
    assert_eq!(world.ask([3, 4, 3, 4]), "hit");
}

#[test]
fn an_envelope_with_a_count_serves_exact_repeats_only() {
    let world = World { preamble: |count| format!("<count>{count}</count>"), ..World::new(&DOTS) };
    world.keep(ALL).unwrap();
    assert_eq!((world.ask(ALL), world.ask(LEFT)), ("hit", "envelope-varies"));
    world.keep([1, 7, 1, 7]).unwrap();
    assert_eq!((world.ask(ALL), world.ask(LEFT)), ("hit", "envelope-varies"));
    assert_eq!(world.store(Some(1), world.fetch(RIGHT)), Err(Refusal::EnvelopeVaries));
}

#[test]
fn an_envelope_with_a_constant_is_reused_once_two_replies_agree() {
    let world = World { preamble: |_| "<status>OK</status>".into(), ..World::new(&DOTS) };
    world.keep(ALL).unwrap();
    assert_eq!(world.ask(LEFT), "envelope-varies");
    world.keep([1, 7, 1, 7]).unwrap();
    assert_eq!(world.ask(LEFT), "hit");
}

#[test]
fn an_element_with_nothing_in_it_may_still_be_a_flag() {
    let flagged = World { preamble: |_| "<truncated/>".into(), ..World::new(&DOTS) };
    flagged.keep(ALL).unwrap();
    assert_eq!(flagged.ask(LEFT), "envelope-varies");

    let refusing = World { preamble: |_| "<tooManyResults/>".into(), ..World::new(&[]) };
    refusing.keep(ALL).unwrap();
    assert_eq!(refusing.ask(LEFT), "envelope-varies");
}

#[test]
fn a_reply_is_not_taken_for_empty_because_the_selector_is_wrong() {
    let world = World::defined(&DEFINITION.replace("dots/dot", "dots/spot"), &DOTS);
    assert_eq!(world.keep(ALL), Err(Unkept::NotPlainlyEmpty.into()));
}

#[test]
fn data_fetched_before_a_write_proves_nothing_where_it_wrote() {
    let mut world = World::new(&DOTS);
    let left = world.fetch(LEFT);
    let right = world.fetch(RIGHT);
    world.write(2, (2, 2));
    assert_eq!(world.store(None, left), Err(Refusal::Overtaken));
    assert_eq!(world.store(None, right), Ok(()));
}

#[test]
fn eviction_spares_replicas_and_answers_in_use() {
    // There is room for about six holdings.
    let world = World { store: Store::new(20_000), ..World::new(&DOTS) };
    world.store(Some(1), world.fetch([9, 9, 1, 1])).unwrap();
    world.keep([1, 1, 1, 1]).unwrap();
    for x in 0..12 {
        world.keep([x, x, 12, 12]).unwrap();
        assert_eq!(world.ask([1, 1, 1, 1]), "hit");
    }
    assert_eq!((world.ask([9, 9, 1, 1]), world.ask([0, 0, 12, 12])), ("hit", "not-held"));
}

#[derive(Clone, Debug)]
enum Step {
    Keep(Area),
    Fill(Area),
    Release(u64),
    Write(prop::sample::Index, (u8, u8)),
    Wait(u64),
    Ask(Area),
}

fn step() -> impl Strategy<Value = Step> {
    let area = || {
        [0..=12u8, 0..=12, 0..=12, 0..=12]
            .prop_map(|[a, b, c, d]| [a.min(b), a.max(b), c.min(d), c.max(d)])
    };
    prop_oneof![
        6 => area().prop_map(Step::Keep),
        3 => area().prop_map(Step::Fill),
        1 => (0..60u64).prop_map(Step::Release),
        1 => (any::<prop::sample::Index>(), (0..=12u8, 0..=12u8))
            .prop_map(|(id, to)| Step::Write(id, to)),
        1 => (0..40u64).prop_map(Step::Wait),
        10 => area().prop_map(Step::Ask),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_order_of_fills_evictions_and_queries_equals_a_plain_filter(
        dots in prop::collection::vec((0..=12u8, 0..=12u8), 1..40),
        steps in prop::collection::vec(step(), 1..60),
        budget in 8_000..60_000u64,
    ) {
        let mut world = World { store: Store::new(budget), ..World::new(&dots) };
        let mut replicas = Vec::new();
        for (id, step) in (0u64..).zip(steps) {
            match step {
                Step::Keep(area) => if world.keep(area).is_ok() {
                    prop_assert_ne!(world.ask(area), "not-held");
                },
                Step::Fill(area) => if world.store(Some(id), world.fetch(area)).is_ok() {
                    replicas.push((id, area, world.now + TTL));
                },
                Step::Release(id) => {
                    world.store.release(id, world.now);
                    replicas.retain(|replica| replica.0 != id);
                }
                Step::Write(dot, to) => {
                    let lost = world.write(dot.index(dots.len()), to);
                    replicas.retain(|replica| !lost.contains(&replica.0));
                }
                Step::Wait(seconds) => {
                    world.now += Duration::from_secs(seconds);
                    world.store.sweep(world.now);
                }
                Step::Ask(area) => {
                    let allowed = ["hit", "not-held", "empty-reply-unseen", "envelope-varies"];
                    prop_assert!(allowed.contains(&world.ask(area)));
                }
            }
            prop_assert!(world.store.usage().bytes <= budget);
            for &(_, area, expires) in &replicas {
                let is_expired = expires <= world.now;
                prop_assert!(is_expired || world.ask(area) == "hit", "a replica was evicted");
            }
        }
        world.store.invalidate(None, None);
        prop_assert_eq!(world.store.usage().bytes, 0);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(5),
        cases: 64,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_replica_with_holes_and_patches_answers_as_the_origin_does(
        dots in prop::collection::vec((0..=12u8, 0..=12u8), 20..40),
        moves in prop::collection::vec((0..20usize, (0..=12u8, 0..=12u8), any::<bool>()), 1..6),
    ) {
        let mut world = World::new(&dots);
        world.store(Some(1), world.fetch([0, 12, 0, 12])).unwrap();
        for (id, (x, y), is_patched) in moves {
            let (from_x, from_y) = std::mem::replace(&mut world.dots[id], (x, y));
            let name = &world.service.name;
            let id = id.to_string();
            let mut lost = world.store.cut(name, Spot::Record(&world.service.space, &id));
            lost.extend(world.store.cut(name, Spot::Region(&world.query([x, x, y, y]).region)));
            prop_assert_eq!(lost, [0; 0]);
            if is_patched {
                for (x, y) in [(from_x, from_y), (x, y)] {
                    world.keep([x.saturating_sub(1), 12.min(x + 1), y, y]).unwrap();
                }
                prop_assert_eq!(world.ask([x, x, y, y]), "hit");
            }
            for at in 0..12 {
                world.ask([0, at, 0, 12]);
                world.ask([at, 12, at, 12]);
            }
        }
    }
}

#[test]
fn one_service_cannot_push_another_out_of_its_share() {
    let dots: Vec<_> = (0..=12).flat_map(|x| (0..=12).map(move |y| (x, y))).collect();
    let mut world = World { store: Store::new(40_000), ..World::new(&dots) };
    world.keep([0, 0, 0, 12]).unwrap();
    let quiet = std::mem::replace(&mut world.service.name, "busy".into());
    dots.iter().for_each(|&(x, y)| world.keep([x, x, y, y]).unwrap());
    assert_eq!(world.ask([0, 0, 0, 0]), "not-held");
    world.service.name = quiet;
    assert_eq!(world.ask([0, 0, 0, 0]), "hit");
}

#[test]
fn a_holding_of_many_slabs_answers_as_a_plain_filter_and_repeats_follow_changes() {
    let dots: Vec<_> =
        (0..3000u32).map(|id| ((id * 7 % 13) as u8, (id * id % 23 % 13) as u8)).collect();
    let mut world = World { store: Store::new(1 << 30), ..World::new(&dots) };
    world.store(Some(1), world.fetch([0, 6, 0, 12])).unwrap();
    world.store(Some(2), world.fetch([6, 12, 0, 12])).unwrap();
    for at in 0..12 {
        let areas = [[0, at, 0, 12], [at, 12, 1, 9], [at, at + 1, 2, 4]];
        assert_eq!(areas.map(|area| world.ask(area)), ["hit"; 3]);
    }
    let repeated = [4, 8, 1, 4];
    assert_eq!([repeated; 3].map(|area| world.ask(area)), ["hit"; 3]);
    assert_eq!(world.write(0, (5, 2)), [1]);
    assert_eq!(world.ask(repeated), "not-held");
    world.store(Some(3), world.fetch([0, 6, 0, 12])).unwrap();
    assert_eq!(world.ask(repeated), "hit");
}

#[test]
fn a_large_replica_whose_records_are_moved_in_memory_answers_in_the_origins_order() {
    let dots: Vec<_> = (0..3000u32).map(|id| ((id * 7 % 13) as u8, (id * id % 11) as u8)).collect();
    let world = World::new(&dots);
    world.store(Some(1), world.fetch(ALL)).unwrap();
    for area in [ALL, LEFT, [3, 3, 0, 12], [2, 4, 3, 5], [5, 5, 4, 4]] {
        assert_eq!(world.ask(area), "hit");
    }
}
