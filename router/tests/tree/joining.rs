//! Routers that are given one address, and find data at their neighbours.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Definition;
use cellway_router::{Config, Forwarding, Joining, Router};
use origin_demo::atlas::{Area, Atlas};
use origin_demo::service::Origin;
use serde_json::json;

use crate::scripted::*;
use crate::world::*;

/// Its origin is slow enough for any neighbour to be worth asking.
async fn slow_world() -> World {
    World::with(Origin::new(Atlas::generate(4000), Duration::from_millis(400))).await
}

async fn joined(name: &str, member: &Router, joining: Joining) -> Router {
    let joining = Joining { join: vec![member.mesh.into()], ..joining };
    let router = Router::start(Config { joining, ..config(name) }).await.unwrap();
    until("it is ready", async || router.status().ready).await;
    router
}

/// A root that keeps nothing and asks no neighbour, and two children of it.
async fn siblings(definition: Definition, joining: Joining) -> [Router; 3] {
    let aloof = Joining { lookaround: 0, ..Joining::default() };
    let root = Config {
        services: vec![definition.compile().unwrap()],
        joining: aloof,
        budget: 1000,
        ..config("root")
    };
    let root = Router::start(root).await.unwrap();
    // Their ids share no digit with the root's, so neither can be the other's parent.
    let tree = [
        joined(NAMES[0], &root, joining.clone()).await,
        joined(NAMES[1], &root, joining).await,
        root,
    ];
    until("all know all", async || {
        tree.iter().all(|it| it.status().members.len() == 3) && tree[2].status().children.len() == 2
    })
    .await;
    tree
}

const NAMES: [&str; 2] = ["oslo", "lima"];

/// Asks `b` for new boxes inside one that only `a` holds, until `a` answers.
async fn borrow(world: &World, [a, b, root]: &[Router; 3], detail: &str) {
    world.prove(a, PARIS).await;
    let mut south = PARIS.south;
    until("the sibling answers", async || {
        south += 0.004;
        let (calls, area) = (world.origin.calls(), Area { south, north: south + 0.003, ..LOUVRE });
        let status = world.find(b, area).await;
        status.ends_with(detail) && world.origin.calls() == calls
    })
    .await;
    let (calls, status) = (world.origin.calls(), world.find(b, LOUVRE).await);
    assert!(
        status.starts_with(&format!("{}; hit", NAMES[0])) && world.origin.calls() == calls,
        "{status}"
    );
    let is_kept = detail.starts_with("stored");
    assert_eq!(world.find(b, LOUVRE).await.starts_with(&format!("{}; hit", NAMES[1])), is_kept);

    // The root never saw any copy being made.
    let id = world.origin.atlas.read().within(LOUVRE).next().unwrap().id;
    world.origin.atlas.write().rename(id, "Lutetia");
    let receipt =
        admin(root, "POST", "services/maps/invalidate", json!({"region": "lat=48.6..48.7"}))
            .await
            .json();
    assert_eq!(receipt["missing"], json!([]));
    assert!(!is_kept || receipt["applied"].as_array().unwrap().len() == 3);
    assert_has(world.find(b, LOUVRE).await, "root; fwd=miss");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_region_that_only_a_sibling_holds_comes_from_there_and_an_invalidation_reaches_the_copy()
{
    let world = slow_world().await;
    let mut read_only = world.definition("1h", "");
    let write = read_only.toml[..read_only.toml.find("writes =").unwrap()].rfind("[[operation]]");
    read_only.toml.truncate(write.unwrap());
    borrow(&world, &siblings(read_only, Joining::default()).await, "stored; detail=neighbour")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_sibling_gives_for_a_service_with_writes_is_not_kept() {
    let world = slow_world().await;
    let tree = siblings(world.definition("1h", ""), Joining::default()).await;
    borrow(&world, &tree, "fwd=miss; detail=neighbour").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_range_directory_finds_the_holder_without_summaries() {
    let world = slow_world().await;
    let joining =
        Joining { lookaround: 0, range_directory: Some(Forwarding::Flood), ..Joining::default() };
    let tree = siblings(world.definition("1h", ""), joining).await;
    until("they have registered", async || tree[2].status().services[0].directory_zones == 1).await;
    borrow(&world, &tree, "detail=directory").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_comes_from_a_sibling_unless_this_router_has_seen_a_write_since() {
    let count = Arc::new(std::sync::atomic::AtomicU32::new(0));
    let tiles = move || async move {
        tokio::time::sleep(Duration::from_millis(200)).await;
        (
            [("cache-control", "max-age=600")],
            count.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_string(),
        )
    };
    let origin = serve(axum::Router::new().fallback(tiles)).await;
    let toml = format!("name = 'tiles'\norigin = 'http://{origin}'\npath = '/'");
    let [a, b, _root] = siblings(Definition::new("tiles.toml", &toml), Joining::default()).await;
    let old = get(a.listen, "/maps", &[]).await.body;
    let mut number = 0;
    until("the sibling answers", async || {
        number += 1;
        get(a.listen, &format!("/{number}"), &[]).await;
        get(b.listen, &format!("/{}", number / 2), &[]).await.cache_status().starts_with(NAMES[0])
    })
    .await;
    post(b.listen, String::new(), &[]).await;
    assert_ne!(get(b.listen, "/maps", &[]).await.body, old);
}

#[tokio::test]
async fn with_a_cache_radius_only_one_router_in_three_keeps_a_reply() {
    let world = World::new().await;
    let spaced = |name| Config {
        joining: Joining { cache_radius: 3, ..Joining::default() },
        ..config(name)
    };
    let root = Router::start(Config {
        services: vec![world.definition("1h", "").compile().unwrap()],
        ..spaced("root")
    })
    .await
    .unwrap();
    let middle = below(root.mesh, spaced("middle")).await;
    let entry = below(middle.mesh, spaced("entry")).await;
    assert_eq!(world.find(&entry, PARIS).await.matches("stored").count(), 1);
    assert_has(world.find(&entry, PARIS).await, "hit");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_root_has_a_tree_for_its_services_and_measurements_reach_everyone() {
    let world = World::new().await;
    let first = root(world.definition("1h", "")).await;
    let second = joined("other", &first, Joining { is_root: true, ..Joining::default() }).await;
    let by_squares =
        Joining { measures_by_squares: true, features: vec![1.0, 2.0], ..Joining::default() };
    let edge = joined("edge", &first, by_squares).await;
    let origin = serve(axum::Router::new().fallback(async || "pong")).await;
    admin(
        &second,
        "POST",
        "services",
        format!("name = 'ping'\norigin = 'http://{origin}'\npath = '/ping'"),
    )
    .await;
    for router in [&first, &second, &edge] {
        until("both services", async || router.status().services.len() == 2).await;
        assert_has(get(router.listen, "/ping", &[]).await.cache_status(), "other; fwd");
        world.find(router, PARIS).await;
    }
    let receipt = admin(&second, "POST", "services/maps/invalidate", "").await.json();
    assert_eq!(receipt["missing"], json!([]));
    assert_has(world.find(&edge, PARIS).await, "root; fwd=miss");

    for router in [&first, &edge] {
        admin(router, "PUT", "measurements/load", json!({"value": 1})).await;
    }
    for (reader, query, count) in [
        (&edge, "", 2),
        (&second, "&like=1,2.5&radius=1", 1),
        (&first, "&near=edge&radius=9999", 2),
    ] {
        let path = format!("measurements?match=*/load{query}");
        let read = async || admin(reader, "GET", &path, "").await.json();
        until(query, async || read().await["aggregates"]["count"] == count).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_router_with_a_members_name_is_told_why_it_cannot_join() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let twin = Config {
        joining: Joining { join: vec![root.mesh.into()], ..Joining::default() },
        ..config("root")
    };
    let twin = Router::start(twin).await.unwrap();
    until("the refusal", async || {
        twin.status().parent.unwrap().error.is_some_and(|why| why.contains("own --name"))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_router_that_members_cannot_call_back_is_told_to_advertise_another_url() {
    let world = World::new().await;
    let (root, (_deaf, elsewhere)) = (root(world.definition("1h", "")).await, listen().await);
    let joining = Joining {
        join: vec![root.mesh.into()],
        advertise: Some(elsewhere.into()),
        ..Joining::default()
    };
    let lost = Router::start(Config { joining, ..config("lost") }).await.unwrap();
    until("the advice", async || {
        lost.status().parent.unwrap().error.is_some_and(|why| why.contains("--advertise"))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_roots_with_one_service_every_router_uses_the_same() {
    let world = World::new().await;
    let first = root(world.definition("1h", "")).await;
    let edge = joined("edge", &first, Joining::default()).await;
    let alpha = Config {
        services: vec![world.definition("1h", "").compile().unwrap()],
        joining: Joining { join: vec![first.mesh.into()], is_root: true, ..Joining::default() },
        ..config("alpha")
    };
    let alpha = Router::start(alpha).await.unwrap();
    let mut south = 10.0;
    for router in [&first, &edge, &alpha] {
        until("a miss goes to alpha", async || {
            south += 0.01;
            let area = Area { south, north: south + 0.005, ..LOUVRE };
            world.find(router, area).await.starts_with("alpha; fwd")
        })
        .await;
        let shown = &router.status().services[0];
        assert_eq!((shown.root.as_deref(), shown.forwarded > 0), (Some("alpha"), true));
    }
}
