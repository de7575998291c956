//! Replicas: where they are placed, how they are filled, and who may hold them.

use std::collections::HashMap;

use axum::extract::Path;
use cellway_mapping::Definition;
use cellway_protocol::placement::Pacer;
use cellway_router::{Config, Router, Token};
use http::StatusCode;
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
    // It is taller than any one cell, so the origin has yet to show that it gives such a reply
    // whole.
    assert!(world.find(&entry, ACROSS_FOUR_CELLS).await.ends_with("detail=unproved-size"));
    for area in [ACROSS_FOUR_CELLS, NOWHERE, PARIS] {
        assert!(world.find(&entry, area).await.ends_with("detail=replica"));
    }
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

/// A root before a line of 4,000 dots, whose origin passes each list of dots through `reply`.
/// Asks for small ranges, checking each answer, until a replica gives one.
async fn replicate_dots(config: Config, reply: fn(Vec<String>) -> (StatusCode, String)) -> Router {
    let dots = |low: f64, high: f64| {
        let inside = (0..4000).filter(|&x| (low..=high).contains(&f64::from(x)));
        inside.map(|x| format!("<dot>{x}</dot>")).collect::<Vec<_>>()
    };
    let find = move |Path((low, high))| async move { reply(dots(low, high)) };
    let origin = serve(axum::Router::new().route("/{low}/{high}", axum::routing::get(find))).await;
    let toml = format!(
        "name = 'dots'\norigin = 'http://{origin}'\npath = '/'\ntarget_latency = '0ms'\n\
         dimension = [{{ name = 'x', min = 0, max = 16000 }}]\n\
         [[operation]]\nname = 'Find'\nwhen = 'path:2'\n\
         region.x = {{ low = 'path:1', high = 'path:2' }}\n\
         records = {{ each = 'xpath://dot', id = 'xpath:.', order = 'id', at.x = 'xpath:.' }}"
    );
    let services = vec![Definition::new("dots.toml", &toml).compile().unwrap()];
    let root = Router::start(Config { services, ..config }).await.unwrap();
    let mut step = 0;
    until("a replica", async || {
        step += 1;
        let low = 700.0 + f64::from(step * 7 % 40);
        let high = low + f64::from(1 + step % 3);
        let answer = get(root.listen, &format!("/{low}/{high}"), &[]).await;
        assert_eq!(answer.body, reply(dots(low, high)).1);
        answer.cache_status().contains("detail=replica")
    })
    .await;
    root
}

#[tokio::test]
async fn a_cap_that_the_definition_omits_is_caught_before_it_gives_a_wrong_answer() {
    let capped = |dots: Vec<String>| {
        (StatusCode::OK, format!("<dots>{}</dots>", dots[..dots.len().min(100)].concat()))
    };
    let root = replicate_dots(config("root"), capped).await;
    assert!(root.status().decisions[0].reason.contains("lacks records"));
}

#[tokio::test]
async fn a_cell_that_the_origin_refuses_splits() {
    let fussy = |dots: Vec<String>| match dots.len() {
        ..200 => (StatusCode::OK, format!("<dots>{}</dots>", dots.concat())),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, "too many".to_owned()),
    };
    assert_eq!(replicate_dots(config("root"), fussy).await.status().decisions[0].step, "split");
}

#[tokio::test]
async fn a_replica_server_takes_the_routers_word_on_an_envelope() {
    let (listener, address) = listen().await;
    tokio::spawn(cellway_replica::server::serve(listener, token(), 1 << 30));
    let labelled =
        |dots: Vec<String>| (StatusCode::OK, format!("<dots status='OK'>{}</dots>", dots.concat()));
    let root =
        replicate_dots(Config { replica: Some(address.into()), ..config("root") }, labelled).await;
    assert!(replicas(&root)[0].server.is_some());
}

#[tokio::test]
async fn a_paced_fill_arrives_whole_and_no_sooner_than_its_rate_allows() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let bearer = format!("Bearer {SECRET}");
    let mesh =
        [("cellway-token", &bearer[..]), ("cellway-protocol", "1"), ("cellway-channel", "fill")];
    let paced = [&mesh[..], &[("cellway-identity", "7"), ("cellway-fill-rate", "100000")]].concat();
    let began = std::time::Instant::now();
    let answer = post(root.mesh, soap::find_places(ACROSS_FOUR_CELLS), &paced).await;
    assert_eq!(answer.body, world.origin.would_find(ACROSS_FOUR_CELLS));
    let before_last_piece = answer.body.len() - 2 * Pacer::PIECE;
    assert!(began.elapsed().as_secs_f64() >= before_last_piece as f64 / 100_000.0);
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
    let root = root(world.trusted("0ms", "")).await;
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

    let definition = world.definition(
        "0ms",
        &format!(
            "[placement]\ngrant_url = 'http://{granting}/grant'\nreplica_servers = ['http://{}']",
            to_site.address
        ),
    );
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
