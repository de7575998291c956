//! Whatever an origin quietly does, no client gets a wrong answer; and an honest one costs little
//! to prove.

use std::ops::Range;
use std::sync::Arc;

use cellway_mapping::Definition;
use futures_util::StreamExt;
use http::StatusCode;
use origin_demo::load::Panning;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::quirky::{Asked, Quirk, Quirky, TOP};
use crate::scripted::*;
use crate::world::*;

const WHOLE_SPACE: Asked = Asked { ranges: [(1.0, TOP - 1.0); 2], skip: 0, take: None };

/// A root before `origin`, with these keys added to the definition.
async fn stand_before(origin: &Arc<Quirky>, keys: &str) -> Scripted {
    let quirky = origin.clone();
    Scripted::new(&format!("{keys}\n{}", origin.definition()), move |call| {
        let range =
            |name: &str| (call.fraction(&format!("{name}0")), call.fraction(&format!("{name}1")));
        let take = Some(call.number("take") as usize).filter(|&take| take > 0);
        let asked =
            Asked { ranges: ["x", "y"].map(range), skip: call.number("skip") as usize, take };
        quirky.reply(asked).ok_or(StatusCode::BAD_REQUEST)
    })
    .await
}

/// Asks for each in turn, and describes the answers that were not the origin's.
async fn wrong_answers(it: &Scripted, origin: &Quirky, requests: &[Asked]) -> Vec<String> {
    let (client, mut wrong) = (client(), Vec::new());
    for (number, &asked) in requests.iter().enumerate() {
        let query = origin.query(asked);
        let answer = Answer::to(client.get(format!("http://{}/?{query}", it.root.listen))).await;
        if answer.body != origin.reply(asked).unwrap_or_default() {
            wrong.push(format!("request {number}, {query}: {}", answer.cache_status()));
        }
    }
    wrong
}

/// Each seed draws every quirk once. `SEEDS=1..50` tries others.
fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or("0..1".into());
    let (first, end) = given.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn no_quiet_departure_from_the_definition_gives_a_wrong_answer() {
    let quirks = |seed| Quirk::all(&mut StdRng::seed_from_u64(seed)).into_iter().zip(seed * 100..);
    let try_one = async |(quirk, seed)| {
        let origin = Arc::new(Quirky::new(quirk, seed));
        let random = &mut StdRng::seed_from_u64(!seed);
        let target = if random.random() { "0ms" } else { "1h" };
        let mut requests: Vec<_> = (0..120).map(|_| origin.invent(random)).collect();
        // Someone zooms all the way out: first, or once narrower requests have been proved, or
        // never.
        if let Some(&at) = [0, 60].get(random.random_range(0..3)) {
            requests.insert(at, WHOLE_SPACE);
        }
        let it = stand_before(&origin, &format!("target_latency = '{target}'")).await;
        let wrong = wrong_answers(&it, &origin, &requests).await;
        let Quirky { dimensions, is_whole, has_pages, .. } = *origin;
        let about =
            format!("{dimensions} dimensions, whole {is_whole}, pages {has_pages}, {target}");
        wrong
            .first()
            .map(|first| format!("{seed}: {quirk:?}, {about}: {} wrong, from {first}", wrong.len()))
    };
    let outcomes = futures_util::stream::iter(seeds().flat_map(quirks)).map(try_one).buffered(3);
    let failures: Vec<_> = outcomes.filter_map(std::future::ready).collect().await;
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Three in a hundred of [`REQUESTS`].
const ALLOWED_CALLS: usize = 30;
const REQUESTS: usize = 1000;

#[tokio::test(flavor = "multi_thread")]
async fn a_true_definition_is_cheap_to_prove_for_ranges_of_every_size() {
    for seed in seeds().flat_map(|seed| seed * 2..seed * 2 + 2) {
        let origin = Arc::new(Quirky::new(Quirk::Honest, seed));
        let random = &mut StdRng::seed_from_u64(seed);
        let mut requests: Vec<_> = (0..REQUESTS).map(|_| origin.invent(random)).collect();
        if seed % 2 == 0 {
            requests[0] = WHOLE_SPACE;
        }
        let calls = async |keys| {
            let it = stand_before(&origin, keys).await;
            assert_eq!(wrong_answers(&it, &origin, &requests).await, [""; 0], "seed {seed}");
            it.calls().len()
        };
        let (proving, trusting) = tokio::join!(calls(""), calls(TRUSTED));
        println!("seed {seed}: {proving} calls with evidence, {trusting} on trust");
        assert!(proving <= trusting + ALLOWED_CALLS);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_true_definition_is_cheap_to_prove_for_a_client_that_pans() {
    let calls = async |definition: fn(&World, &str, &str) -> Definition| {
        let world = World::new().await;
        let root = root(definition(&world, "1h", "")).await;
        let mut panning = Panning::new((48.86, 2.35), 1.5, 0.3, 0);
        for _ in 0..REQUESTS {
            world.find(&root, panning.next_area()).await;
        }
        world.origin.calls() as usize
    };
    let (proving, trusting) = tokio::join!(calls(World::definition), calls(World::trusted));
    println!("panning: {proving} calls with evidence, {trusting} on trust");
    assert!(proving <= trusting + ALLOWED_CALLS);
}
