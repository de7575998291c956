//! Several services in one cache, eviction, and the ids that routers exchange.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::*;

fn get<'a>(rules: &'a Rules, target: &'a str, headers: &'a HeaderMap) -> Request<'a> {
    Request { rules, method: &Method::GET, target, headers, credentials: None }
}

#[test]
fn object_ids_are_those_of_the_first_release() {
    for (target, id) in
        [("/", 6089171941926331553), ("/tiles/3/4/2.png?style=dark", 4762350967441446795)]
    {
        let mut world = World::new();
        let headers = HeaderMap::new();
        let lookup = world.cache.look_up(get(&world.rules, target, &headers), world.now());
        let Lookup::Miss(fetch) = lookup else { panic!("it is empty") };
        world.ask(&format!("GET {target}"), FRESH);
        assert_eq!((fetch.object(), world.cache.objects(9)), (id, vec![id]));
    }
}

#[test]
fn a_handle_outlasts_the_clearing_of_its_service_and_sees_no_other() {
    let mut world = World::new();
    let handle = world.cache.service(&"it".into());
    let hits = |world: &World| {
        let lookup = handle.look_up(get(&world.rules, "/", &HeaderMap::new()), world.now());
        matches!(lookup, Lookup::Hit(..))
    };
    world.ask("GET /", FRESH);
    world.rules.service = "other".into();
    world.ask("GET /", FRESH);
    assert!(!hits(&world));

    world.cache.clear(Some("it"));
    assert!(world.hits("GET /"));
    world.rules.service = "it".into();
    assert!(!hits(&world));
    world.ask("GET /", FRESH);
    assert!(hits(&world));
}

#[test]
fn eviction_spares_a_response_that_is_in_use() {
    let mut world = World::with(FRESH);
    world.cache.set_budget(20_000);
    for number in 0..200 {
        world.ask(&format!("GET /{number}"), FRESH);
        assert!(world.hits("GET /"));
    }
    assert_eq!((world.hits("GET /0"), world.hits("GET /199")), (false, true));
}

#[test]
fn nothing_older_than_an_invalidation_is_answered_while_threads_race() {
    let World { cache, rules, .. } = &World::new();
    let now = World::new().now();
    let handle = cache.service(&rules.service);
    let asked = HeaderMap::new();
    let request = get(rules, "/", &asked);
    let (_, headers) = &message(FRESH);
    let head = Head { status: StatusCode::OK, headers, held_for: Duration::ZERO, may_keep: true };
    let [version, announced, hits] = &[0; 3].map(AtomicU64::new);

    let read = || {
        let oldest_allowed = announced.load(SeqCst);
        match handle.look_up(request, now) {
            Lookup::Hit(answer, _) => {
                assert!(u64::from_be_bytes(answer.body[..].try_into().unwrap()) >= oldest_allowed);
                hits.fetch_add(1, SeqCst);
            }
            Lookup::Miss(fetch) => {
                let body = version.load(SeqCst).to_be_bytes();
                if let Received::Pass(Some(storing)) = cache.received(&fetch, request, head, now) {
                    cache.store(storing, &body);
                }
            }
            Lookup::Unavailable => panic!("it did not ask for a stored response only"),
        }
    };
    let write = |turn: u64| {
        let written = version.fetch_add(1, SeqCst) + 1;
        match turn % 3 {
            0 => cache.invalidate(rules, "/"),
            1 => cache.clear(Some("it")),
            _ => cache.clear(None),
        }
        announced.fetch_max(written, SeqCst);
    };
    std::thread::scope(|threads| {
        for _ in 0..6 {
            threads.spawn(|| {
                for turn in 0..500 {
                    write(turn);
                    (0..3).for_each(|_| read());
                }
            });
        }
    });
    assert!(hits.load(SeqCst) > 0);
}
