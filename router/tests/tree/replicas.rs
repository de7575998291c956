//! Replicas: where they are placed, how they are filled, and who may hold them.

use std::collections::HashMap;

use cellway_router::{Config, Router, Token};
use origin_demo::atlas::Area;
use origin_demo::{provider, soap};

use crate::world::*;

const ACROSS_FOUR_CELLS: Area = Area { south: 35.0, west: -20.0, north: 55.0, east: 20.0 };
const NOWHERE: Area = Area { south: 44.999, west: -0.001, north: 45.001, east: 0.001 };

#[tokio::test]
async fn at_target_zero_hot_cells_come_to_the_entry_and_go_when_idle() {
    let world = World::new().await;
    let [entry, middle, root] = chain(world.definition("0ms", "")).await;
    world.pan_until_replicated(&entry, &entry).await;
    let calls = world.origin.calls();
    for area in [ACROSS_FOUR_CELLS, NOWHERE, PARIS] {
        assert!(world.find(&entry, area).await.ends_with("detail=replica"));
    }
    assert_eq!(world.origin.calls(), calls);
    assert!(replicas(&middle).is_empty() && replicas(&root).is_empty());

    world.rename(&root, "Lutetia").await;
    world.pan_until(&entry, "detail=replica").await;
    world.find(&entry, PARIS).await;
    until("the replicas are released", async || replicas(&entry).is_empty()).await;
}

#[tokio::test]
async fn a_replica_goes_no_further_down_than_the_target_needs() {
    let world = World::new().await;
    let root = root(world.definition("400ms", "[placement]\nramp_epochs = 1000\nhot = 2")).await;
    let middle = below(Wire::to(root.mesh, 500).await.address, config("middle")).await;
    let entry = below(middle.mesh, config("entry")).await;
    let mut panning = origin_demo::load::Panning::new((48.0, 5.0), 1.0, 0.1, 0);
    until("a replica", async || {
        futures_util::future::join_all([(); 4].map(|()| world.find(&entry, panning.next_area())))
            .await;
        !replicas(&middle).is_empty()
    })
    .await;
    assert!(replicas(&entry).is_empty() && replicas(&root).is_empty());
    // Each link's time is its own: the parent's service time has been taken out.
    let link_ms = |router: &Router| router.status().services[0].link_ms.unwrap();
    assert!(link_ms(&middle) >= 500.0 && link_ms(&entry) < link_ms(&middle));
}

#[tokio::test]
async fn a_fill_comes_from_the_nearest_holder() {
    let world = World::new().await;
    let [entry, middle, root] =
        chain(world.definition("0ms", "[placement]\nramp_epochs = 1000")).await;
    world.pan_until_replicated(&middle, &middle).await;
    let forwarded = root.status().services[0].forwarded;
    world.pan_until_replicated(&entry, &entry).await;
    assert_eq!(root.status().services[0].forwarded, forwarded);
}

#[tokio::test]
async fn an_operation_mapped_by_stylesheet_is_replicated_too() {
    let world = World::new().await;
    let root = root(world.definition("0ms", "")).await;
    let mut panning = world.panning();
    until("a replica answers", async || {
        let Area { south: lat, west: lon, .. } = panning.next_area();
        let request = soap::request(
            "PlacesAround",
            &[("lat", &lat), ("lon", &lon), ("height", &2.5), ("width", &4)],
        );
        let answer = post(root.listen, request.clone(), &[]).await;
        assert_eq!(answer.body, post(world.address, request, &[]).await.body);
        answer.cache_status().ends_with("detail=replica") && answer.body.contains("<Place>")
    })
    .await;
}

#[tokio::test]
async fn a_replica_in_use_is_refreshed() {
    let world = World::new().await;
    let mut definition = world.definition("0ms", "");
    definition.toml = definition.toml.replace("\"5m\"", "\"1s\"");
    let root = root(definition).await;
    until("a refresh", async || {
        world.find(&root, PARIS).await;
        root.status().decisions.iter().any(|decision| decision.step == "refreshed")
    })
    .await;
}

#[tokio::test]
async fn a_cell_over_the_origins_page_limit_splits_until_it_is_whole() {
    let world = World::new().await;
    let mut definition = world.definition("0ms", "");
    definition.toml = definition.toml.replace("order = \"id\"", "order = \"id\"\nlimit = 300");
    let root = root(definition).await;
    until("a replica", async || world.find(&root, LOUVRE).await.ends_with("detail=replica")).await;
    assert!(replicas(&root).iter().all(|replica| replica.cell.len() > 5));
}

#[tokio::test]
async fn requests_for_a_cell_can_wait_for_its_fill() {
    let world = World::new().await;
    let root = root(world.definition("0ms", "[placement]\nqueue_during_fill = true")).await;
    world.find(&root, LOUVRE).await;
    world.gate.send_replace(false);
    until("the fill begins", async || {
        world.find(&root, LOUVRE).await;
        world.origin.calls() == 2
    })
    .await;
    let open_the_gate = async {
        let other = world.find(&root, TOKYO);
        let arrived = async {
            until("a request elsewhere passes", async || world.origin.calls() > 2).await;
            world.gate.send_replace(true);
        };
        tokio::join!(other, arrived)
    };
    let (status, _) = tokio::join!(world.find(&root, PARIS), open_the_gate);
    assert!(status.ends_with("detail=replica"), "{status}");
}

#[tokio::test]
async fn held_data_stays_within_the_budget() {
    let world = World::new().await;
    let services = vec![world.definition("0ms", "").compile().unwrap()];
    let root = Router::start(Config { budget: 100_000, services, ..config("root") }).await.unwrap();
    let mut panning = origin_demo::load::Panning::new((48.86, 2.35), 2.0, 0.5, 0);
    let mut asked = 0;
    until("replicas and many answers", async || {
        world.find(&root, panning.next_area()).await;
        assert!(root.status().held_bytes <= 100_000);
        asked += 1;
        asked > 200 && !replicas(&root).is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_replica_server_holds_the_routers_replicas_and_its_loss_costs_only_speed() {
    let world = World::new().await;
    let (listener, address) = listen().await;
    tokio::spawn(cellway_replica::server::serve(listener, token(), 1 << 30));
    let mut wire = Wire::to(address, 0).await;
    let root = root(world.definition("0ms", "")).await;
    let entry =
        below(root.mesh, Config { replica: Some(wire.address.into()), ..config("entry") }).await;
    world.pan_until_replicated(&entry, &entry).await;
    assert!(world.find(&entry, ACROSS_FOUR_CELLS).await.ends_with("detail=replica-server"));
    assert_eq!(get(address, "/v1/answer/maps", &[]).await.status, 401);

    world.rename(&entry, "Lutetia").await;
    world.pan_until_replicated(&entry, &entry).await;
    assert!(world.find(&entry, ACROSS_FOUR_CELLS).await.ends_with("detail=replica-server"));

    wire.cut();
    assert!(
        world.find(&entry, ACROSS_FOUR_CELLS).await.ends_with("detail=replica-server-declined")
    );
}

#[tokio::test]
async fn a_provider_grants_places_and_serves_with_its_own_code() {
    let world = World::new().await;
    let mut to_site = Wire::new().await;
    let sites = HashMap::from([("middle".to_owned(), format!("http://{}", to_site.address))]);
    let granting = serve(provider::granting(world.origin.clone(), sites, "provider")).await;
    to_site.plug(
        serve(provider::replica(&format!("http://{granting}"), "provider").unwrap()).await,
        0,
    );

    let definition =
        world.definition("0ms", &format!("[placement]\ngrant_url = 'http://{granting}/grant'"));
    let (services, provider_token) =
        (vec![definition.compile().unwrap()], Token::new("provider").ok());
    let root = Router::start(Config { services, provider_token, ..config("root") }).await.unwrap();
    let middle = below(root.mesh, config("middle")).await;
    let entry = below(middle.mesh, config("entry")).await;

    // The provider has no site near the entry router, so the next router up takes the cells.
    world.pan_until_replicated(&entry, &middle).await;
    assert!(entry.status().decisions[0].reason.contains("there is no site near entry"));
    let calls = world.origin.calls();
    assert!(world.find(&middle, ACROSS_FOUR_CELLS).await.ends_with("detail=replica-server"));
    assert_eq!(world.origin.calls(), calls);
}
