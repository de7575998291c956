//! Writes while routers stop, start and lose their links, and what operators see of that.

use std::time::Duration;

use cellway_http::{Handler, Incoming, Listener, Response, ServerOptions};
use cellway_mapping::Definition;
use cellway_router::{Config, Joining, Router};
use serde_json::json;

use crate::scripted::assert_has;
use crate::world::*;

async fn states(router: &Router) -> Vec<String> {
    let fleet = admin(router, "GET", "fleet", "").await.json();
    let line = |it: &serde_json::Value| {
        format!("{} {}", it["name"].as_str().unwrap(), it["state"].as_str().unwrap())
    };
    fleet.as_array().unwrap().iter().map(line).collect()
}

#[tokio::test]
async fn a_dead_router_is_named_only_for_what_it_held_and_only_until_it_is_forgotten() {
    let world = World::new().await;
    let root = root(world.trusted("1h", "")).await;
    let edge = below(root.mesh, config("edge")).await;
    world.find(&edge, PARIS).await;
    assert_eq!(states(&edge).await, ["root well", "edge well"]);
    assert_eq!(admin(&root, "DELETE", "fleet/edge", "").await.status, 409);

    edge.stop().await;
    until("it is missed", async || states(&root).await == ["root well", "edge absent"]).await;
    let elsewhere =
        admin(&root, "POST", "services/maps/invalidate", json!({"region": "lat=1..2"})).await;
    assert_eq!(elsewhere.json()["missing"], json!([]));
    assert_has(world.rename(&root, "Lutetia").await.cache_status(), "unconfirmed");
    assert_eq!(metric(&root, "unconfirmed_writes_total").await, 1);

    assert_eq!(admin(&root, "DELETE", "fleet/edge", "").await.status, 200);
    assert_eq!(world.rename(&root, "Paris").await.cache_status(), "root; fwd=bypass; detail=write");
    assert_eq!(admin(&root, "DELETE", "fleet/edge", "").await.status, 404);
}

#[tokio::test]
async fn a_router_that_leaves_in_good_order_is_gone() {
    let world = World::new().await;
    let root = root(world.trusted("1h", "")).await;
    let edge = below(root.mesh, config("edge")).await;
    world.find(&edge, PARIS).await;
    edge.drain(Duration::from_secs(5)).await;
    until("it is gone", async || states(&root).await == ["root well"]).await;
}

#[tokio::test]
async fn below_a_router_that_was_stopped_nothing_from_before_a_write_answers() {
    let world = World::new().await;
    let [entry, middle, root] = world.calm_chain().await;
    world.find(&entry, PARIS).await;
    middle.drain(Duration::from_secs(5)).await;
    world.rename(&root, "Lutetia").await;
    let answer = post(entry.listen, origin_demo::soap::find_places(LOUVRE), &[]).await;
    assert_eq!(answer.status, 502, "{}", answer.cache_status());
}

#[tokio::test]
async fn a_strict_write_is_safe_though_a_router_with_its_data_is_cut_off() {
    let world = World::new().await;
    let definition = world.trusted("1h", "");
    let root =
        root(Definition { toml: format!("strict = true\n{}", definition.toml), ..definition })
            .await;
    let mut wire = Wire::to(root.mesh, 0).await;
    let edge =
        below(wire.address, Config { is_unready_when_cut_off: true, ..config("edge") }).await;
    until("it has a lease", async || world.find(&edge, PARIS).await.starts_with("edge; hit")).await;

    wire.cut();
    assert_eq!(
        world.rename(&root, "Lutetia").await.cache_status(),
        "root; fwd=bypass; detail=write"
    );
    let answer = post(edge.listen, origin_demo::soap::find_places(PARIS), &[]).await;
    assert_eq!(answer.status, 502, "{}", answer.cache_status());
    until("it says that it is not ready", async || !edge.status().ready).await;

    wire.plug(root.mesh, 0);
    until("it is back", async || edge.status().ready).await;
    until("it answers again", async || world.find(&edge, PARIS).await.starts_with("edge; hit"))
        .await;
}

/// It says yes to everything, and passes on the headers that it is sent.
struct Stranger(tokio::sync::mpsc::UnboundedSender<http::HeaderMap>);

impl Handler for Stranger {
    async fn handle(&self, request: Incoming) -> Response {
        _ = self.0.send(request.headers);
        Response::default()
    }
}

#[tokio::test]
async fn an_address_that_cannot_answer_the_challenge_is_never_sent_the_token() {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let joining = Joining { join: vec![listener.address().into()], ..Joining::default() };
    let _router = Router::start(Config { joining, ..config("oslo") }).await.unwrap();
    let (sender, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let stranger = std::sync::Arc::new(Stranger(sender));
    for _ in 0..2 {
        let connection = listener.accept().await.establish(None).await.unwrap();
        connection.serve(stranger.clone(), ServerOptions::default()).await;
        let headers = heard.try_recv().unwrap();
        assert!(
            headers.contains_key("cellway-challenge") && !format!("{headers:?}").contains(SECRET)
        );
        assert!(heard.is_empty());
    }
}
