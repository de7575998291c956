//! Past answers, merged misses, writes and invalidation.

use futures_util::future::join_all;
use origin_demo::soap;
use serde_json::json;

use crate::world::*;

#[tokio::test]
async fn a_past_answer_serves_any_query_that_it_contains() {
    let world = World::new().await;
    let [entry, middle, _root] = world.calm_chain().await;
    let miss = "fwd=miss; stored; detail=not-held";
    assert_eq!(
        world.find(&entry, PARIS).await,
        format!("root; {miss}, middle; {miss}, entry; {miss}")
    );
    for router in [&entry, &middle] {
        let status = world.find(router, LOUVRE).await;
        assert!(
            status.contains("; hit; ttl=") && status.ends_with("detail=past-answer"),
            "{status}"
        );
    }
    assert_eq!(world.origin.calls(), 1);
}

#[tokio::test]
async fn data_is_as_old_at_a_child_as_it_was_at_its_parent() {
    let world = World::new().await;
    let [entry, _middle, root] = world.calm_chain().await;
    world.find(&root, PARIS).await;
    let age = async |router: &cellway_router::Router| {
        let answer = post(router.listen, soap::find_places(PARIS), &[]).await;
        answer.headers["age"].to_str().unwrap().parse::<u64>().unwrap()
    };
    until("the answer has aged", async || age(&root).await >= 1).await;
    world.find(&entry, PARIS).await;
    assert!(world.find(&entry, PARIS).await.starts_with("entry; hit"));
    assert!(age(&entry).await >= 1);
}

#[tokio::test]
async fn an_answer_is_reused_until_its_ttl_and_then_fetched_again() {
    let world = World::new().await;
    let mut definition = world.definition("1h", "");
    definition.toml = definition.toml.replace("\"5m\"", "\"500ms\"");
    let [entry, _middle, _root] = chain(definition).await;
    until("it is reused", async || world.find(&entry, PARIS).await.contains("entry; hit")).await;

    // The origin changes, and tells nobody.
    let id = world.origin.atlas.read().within(LOUVRE).next().unwrap().id;
    world.origin.atlas.write().rename(id, "Lutetia");
    until("the held answer expires", async || {
        let answer = post(entry.listen, origin_demo::soap::find_places(PARIS), &[]).await;
        let is_new = answer.body.contains("Lutetia");
        assert!(is_new || answer.headers["age"] == "0", "{:?}", answer.headers);
        is_new
    })
    .await;
}

#[tokio::test]
async fn concurrent_equal_misses_make_one_call() {
    let world = World::new().await;
    let [entry, middle, root] = world.calm_chain().await;
    world.gate.send_replace(false);
    let clients = join_all(
        [&entry, &middle, &root].repeat(8).into_iter().map(|router| world.find(router, PARIS)),
    );
    let open_the_gate = async {
        until("the first call", async || world.origin.calls() > 0).await;
        // Another box passes through every router after the crowd has.
        let other = world.find(&entry, TOKYO);
        let arrived = async {
            until("the other call", async || world.origin.calls() > 1).await;
            world.gate.send_replace(true);
        };
        tokio::join!(other, arrived);
    };
    let (statuses, ()) = tokio::join!(clients, open_the_gate);
    assert_eq!(world.origin.calls(), 2);
    assert!(statuses.iter().any(|status| status.contains("collapsed")), "{statuses:?}");
}

#[tokio::test]
async fn a_write_invalidates_the_whole_tree_before_it_returns() {
    let world = World::new().await;
    let [entry, middle, root] = world.calm_chain().await;
    let far = below(Wire::to(root.mesh, 100).await.address, config("far")).await;
    for name in ["Lutetia", "<Paname> & co"] {
        for router in [&entry, &far] {
            world.find(router, PARIS).await;
        }
        assert!(
            world
                .rename(&entry, name)
                .await
                .cache_status()
                .ends_with("entry; fwd=bypass; detail=write")
        );
        for router in [&far, &entry, &middle, &root] {
            world.find(router, LOUVRE).await;
        }
    }
}

#[tokio::test]
async fn a_read_in_flight_during_a_write_is_neither_kept_nor_shared() {
    let world = World::new().await;
    let [entry, _middle, _root] = world.calm_chain().await;
    world.gate.send_replace(false);
    let early = tokio::spawn(post(entry.listen, soap::find_places(PARIS), &[]));
    until("the early read", async || world.origin.calls() == 1).await;
    world.rename(&entry, "Lutetia").await;

    let open_the_gate = async {
        until("the late read", async || world.origin.calls() == 3).await;
        world.gate.send_replace(true);
    };
    tokio::join!(world.find(&entry, PARIS), open_the_gate);
    let early = early.await.unwrap();
    assert!(
        !early.body.contains("Lutetia")
            && early.cache_status().ends_with("detail=invalidated-meanwhile")
    );
    assert!(world.find(&entry, LOUVRE).await.starts_with("entry; hit"));
}

#[tokio::test]
async fn a_request_too_large_to_read_counts_as_a_write() {
    let world = World::new().await;
    let [entry, _middle, _root] = world.calm_chain().await;
    world.find(&entry, PARIS).await;
    let answer = world.rename(&entry, &"a".repeat(1_100_000)).await;
    assert!(answer.cache_status().ends_with("detail=request-too-large"));
    world.find(&entry, PARIS).await;

    // One that the origin refuses costs nothing.
    assert_eq!(post(entry.listen, "<broken".into(), &[]).await.status, 500);
    assert!(
        world.find(&entry, TOKYO).await.contains("miss")
            && world.find(&entry, LOUVRE).await.contains("hit")
    );
}

#[tokio::test]
async fn invalidating_a_region_from_any_router_spares_the_rest() {
    let world = World::new().await;
    let [entry, _middle, _root] = world.calm_chain().await;
    world.find(&entry, PARIS).await;
    world.find(&entry, TOKYO).await;
    let outcome =
        admin(&entry, "POST", "services/maps/invalidate", json!({"region": "lat=49..50,lon=1..2"}))
            .await;
    assert_eq!(
        outcome.json(),
        json!({"service": "maps", "applied": ["root", "middle", "entry"], "missing": []})
    );
    assert!(!world.find(&entry, PARIS).await.contains("hit"));
    assert!(world.find(&entry, TOKYO).await.starts_with("entry; hit"));

    let refusal =
        admin(&entry, "POST", "services/maps/invalidate", json!({"region": "alt=1"})).await;
    assert_eq!((refusal.status, refusal.body.contains("use one of: lat, lon")), (422, true));
}

#[tokio::test]
async fn one_clients_data_never_answers_another() {
    let world = World::new().await;
    let [entry, _middle, _root] = world.calm_chain().await;
    let mut calls = Vec::new();
    for header in [
        ("authorization", "Bearer a"),
        ("authorization", "Bearer b"),
        ("x-tenant", "a"),
        ("authorization", "Bearer a"),
    ] {
        post(entry.listen, soap::find_places(PARIS), &[header]).await;
        calls.push(world.origin.calls());
    }
    assert_eq!(calls, [1, 2, 3, 3]);
}

#[tokio::test]
async fn a_write_that_commits_after_its_timeout_is_still_seen() {
    let world = World::new().await;
    let origin =
        world.origin.routes().route("/maps/stuck", axum::routing::post(std::future::pending::<()>));
    let mut definition = world.definition("1h", "");
    let address = serve(origin).await.to_string();
    definition.toml = format!(
        "timeout = '2s'\n{}",
        definition.toml.replace(&world.address.to_string(), &address)
    );
    let root = root(definition).await;
    let write = soap::request("RenamePlace", &[]);
    let head =
        format!("POST /maps/stuck HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", write.len());
    assert!(raw(root.listen, (head + &write).as_bytes()).await.starts_with("HTTP/1.1 504"));

    world.find(&root, PARIS).await;
    let id = world.origin.atlas.read().within(PARIS).next().unwrap().id;
    world.origin.atlas.write().rename(id, "Lutetia");
    until("the late write", async || {
        post(root.listen, soap::find_places(PARIS), &[]).await.body.contains("Lutetia")
    })
    .await;
}
