//! Parents, origins and peers that fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use cellway_mapping::Definition;
use cellway_router::{Config, Router};
use http::StatusCode;
use serde_json::json;

use crate::scripted::*;
use crate::world::*;

async fn with_parents(parents: [std::net::SocketAddr; 2], first: &Router) -> Router {
    let entry =
        Router::start(Config { parents: parents.map(Into::into).into(), ..config("entry") })
            .await
            .unwrap();
    until("the first link", async || first.status().children == ["entry"] && entry.status().ready)
        .await;
    entry
}

#[tokio::test]
async fn a_read_that_waits_on_a_silent_parent_goes_to_the_next_and_the_first_is_taken_back() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let (first, second) =
        (below(root.mesh, config("first")).await, below(root.mesh, config("second")).await);
    // Unplugged, it takes connections and says nothing.
    let mut wire = Wire::to(first.mesh, 0).await;
    let entry = with_parents([wire.address, second.mesh], &first).await;
    world.find(&entry, PARIS).await;

    wire.cut();
    assert_has(world.find(&entry, TOKYO).await, "second; fwd=miss");
    until("the second link", async || second.status().children == ["entry"]).await;
    assert_has(world.find(&entry, PARIS).await, "entry; hit");
    // What came through the first parent is invalidated through the second.
    world.rename(&root, "Lutetia").await;
    until("it is dropped", async || entry.status().past_answers == 0).await;
    world.find(&entry, PARIS).await;

    wire.plug(first.mesh, 0);
    until("the return", async || {
        first.status().children == ["entry"] && second.status().children.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_parent_that_has_lost_the_root_is_left() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let mut wire = Wire::to(root.mesh, 0).await;
    let first = below(wire.address, config("first")).await;
    let entry = with_parents([first.mesh, root.mesh], &first).await;
    wire.cut();
    until("the root takes it on", async || root.status().children == ["entry"]).await;
    until("it is known why", async || entry.status().parents[0].health == "stranded").await;
    world.find(&entry, PARIS).await;
}

#[tokio::test]
async fn a_router_that_returns_drops_only_what_changed_while_it_was_away() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let mut wire = Wire::to(root.mesh, 0).await;
    let middle = below(wire.address, config("middle")).await;
    let entry = below(middle.mesh, config("entry")).await;
    world.find(&entry, PARIS).await;
    world.find(&entry, TOKYO).await;

    wire.cut();
    admin(&root, "POST", "services/maps/invalidate", json!({"region": "lon=2..3"})).await;
    wire.plug(root.mesh, 0);
    until("it catches up", async || entry.status().past_answers == 1).await;
    assert_has(world.find(&entry, TOKYO).await, "entry; hit");
}

/// An origin that counts its calls and answers with `status` and its name.
async fn named_origin(name: &'static str, status: StatusCode) -> (String, Arc<AtomicU64>) {
    let calls = Arc::new(AtomicU64::new(0));
    let seen = calls.clone();
    let answer = move || async move { (calls.fetch_add(1, Relaxed), (status, name)).1 };
    (format!("'http://{}'", serve(axum::Router::new().fallback(answer)).await), seen)
}

async fn root_of(origins: &[&str]) -> Router {
    let toml =
        format!("name = 'it'\npath = '/'\ntimeout = '300ms'\norigin = [{}]", origins.join(","));
    root(Definition::new("it.toml", &toml)).await
}

#[tokio::test]
async fn a_read_tries_each_origin_and_a_write_only_those_that_it_did_not_reach() {
    let ((_closed, refusing), silent) = (closed_port(), Wire::new().await);
    let [refusing, silent] =
        [refusing, silent.address].map(|address| format!("'http://{address}'"));
    let (busy, _) = named_origin("busy", StatusCode::SERVICE_UNAVAILABLE).await;
    let (good, calls) = named_origin("good", StatusCode::OK).await;

    let root = root_of(&[&refusing, &silent, &busy, &good]).await;
    assert_eq!(get(root.listen, "/", &[]).await.body, "good");
    assert_eq!(root.status().services[0].failing_origins.len(), 3);

    assert_eq!(
        post(root_of(&[&refusing, &good]).await.listen, "write".into(), &[]).await.body,
        "good"
    );
    let before = calls.load(Relaxed);
    assert_eq!(
        post(root_of(&[&silent, &good]).await.listen, "write".into(), &[]).await.status,
        504
    );
    assert_eq!(post(root_of(&[&busy, &good]).await.listen, "write".into(), &[]).await.body, "busy");
    assert_eq!(calls.load(Relaxed), before);
}

#[tokio::test]
async fn a_request_cannot_choose_its_own_origin() {
    let (elsewhere, calls) = named_origin("elsewhere", StatusCode::OK).await;
    let elsewhere = elsewhere.trim_matches('\'').to_owned();
    let location = elsewhere.clone();
    let it =
        Scripted::new("", move |_| (StatusCode::FOUND, [("location", location.clone())])).await;
    let host = elsewhere.trim_start_matches("http://");
    for line in [
        format!("GET {elsewhere}/"),
        format!("GET //{host}/"),
        format!("GET /@{host}"),
        format!("CONNECT {host}"),
    ] {
        let reply =
            raw(it.root.listen, format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes())
                .await;
        assert!(["HTTP/1.1 302", "HTTP/1.1 400"].contains(&&reply[..12]), "{line}: {reply}");
    }
    assert_eq!(calls.load(Relaxed), 0);
}

#[tokio::test]
async fn expired_data_answers_for_a_failing_origin_only_if_allowed_and_never_once_invalidated() {
    for allowed in [true, false] {
        let is_down = Arc::new(AtomicBool::new(false));
        let keys = if allowed { "ttl = '50ms'\nstale_if_error = '1h'" } else { "ttl = '50ms'" };
        let failing = is_down.clone();
        let it = Scripted::ranged((&format!("{TRUSTED}\n{keys}"), LIST), move |call| {
            if failing.load(Relaxed) { Err(StatusCode::BAD_GATEWAY) } else { Ok(list(tens(&call))) }
        })
        .await;
        it.range(0, 100).await;
        is_down.store(true, Relaxed);
        let ask = async || get(it.root.listen, "/?from=10&to=20", &[]).await;
        until("it expires", async || !ask().await.cache_status().contains("hit")).await;

        let answer = ask().await;
        if allowed {
            assert_eq!(answer.body, list([10, 20].into_iter()));
            assert_has(answer.cache_status(), "fwd=stale; ttl=-");
            admin(&it.root, "POST", "services/it/invalidate", "").await;
        }
        assert_eq!(ask().await.status, 502);
    }
}

/// Two roots that stand as one node, and the wires to their mesh ports.
async fn twins(world: &World) -> ([Router; 2], [Wire; 2]) {
    let mut wires = [Wire::new().await, Wire::new().await];
    let start = async |name| {
        let services =
            vec![world.definition("0ms", "[placement]\nramp_epochs = 10000").compile().unwrap()];
        let peers = wires.iter().map(|wire| wire.address.into()).collect();
        Router::start(Config { services, peers, ..config(name) }).await.unwrap()
    };
    let twins = [start("a").await, start("b").await];
    wires.iter_mut().zip(&twins).for_each(|(wire, twin)| wire.plug(twin.mesh, 0));
    until("they meet", async || {
        twins.iter().flat_map(|twin| twin.status().peers).all(|peer| peer.health == "well")
    })
    .await;
    (twins, wires)
}

#[tokio::test]
async fn a_group_replicates_each_cell_once_and_goes_on_without_its_owner() {
    let world = World::new().await;
    let (twins, _wires) = twins(&world).await;
    let mut panning = world.panning();
    until("four replicas between them", async || {
        for twin in &twins {
            world.find(twin, panning.next_area()).await;
        }
        twins.iter().map(|twin| replicas(twin).len()).sum::<usize>() >= 4
    })
    .await;
    let [a, b] = twins;
    let (owner, other) = if replicas(&a).is_empty() { (b, a) } else { (a, b) };
    assert!(replicas(&other).is_empty());
    assert_has(world.find(&other, PARIS).await, "detail=replica, ");

    world.rename(&other, "Lutetia").await;
    world.find(&other, PARIS).await;
    owner.stop().await;
    world.pan_until_replicated(&other, &other).await;
}

#[tokio::test]
async fn a_root_that_missed_a_change_in_its_group_is_named_and_then_drops_everything() {
    let world = World::new().await;
    let ([a, b], mut wires) = twins(&world).await;
    let entry = below(b.mesh, config("entry")).await;
    world.find(&entry, PARIS).await;

    wires[1].cut();
    assert_eq!(
        admin(&a, "POST", "services/maps/invalidate", "").await.json()["missing"],
        json!(["b"])
    );
    wires[1].plug(b.mesh, 0);
    until("its tree forgets", async || entry.status().held_bytes == 0).await;
}
