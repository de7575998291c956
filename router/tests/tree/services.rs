//! Registering services, and what a root stores.

use cellway_router::{Config, Router};
use serde_json::json;

use crate::world::*;

fn names(router: &Router) -> Vec<String> {
    router.status().services.into_iter().map(|service| service.name).collect()
}

#[tokio::test]
async fn a_registered_service_reaches_every_router_and_outlives_the_root() {
    let (world, data) = (World::new().await, tempfile::tempdir().unwrap());
    let start_root =
        async || Router::start(Config { data: Some(data.path().into()), ..config("root") }).await;
    let root = start_root().await.unwrap();
    let mut wire = Wire::to(root.mesh, 0).await;
    let early = below(wire.address, config("early")).await;
    assert_eq!(get(early.listen, "/maps", &[]).await.status, 404);

    let outcome = admin(&root, "POST", "services", json!(world.definition("1h", ""))).await;
    assert_eq!(outcome.json()["applied"], json!(["root", "early"]));
    let late = below(early.mesh, config("late")).await;
    world.find(&late, PARIS).await;
    assert!(start_root().await.err().unwrap().to_string().contains("its own folder"));

    root.stop().await;
    let root = start_root().await.unwrap();
    assert_eq!(names(&root), ["maps"]);
    wire.plug(root.mesh, 0);
    until("the child is back", async || root.status().children == ["early"]).await;
    until("the child is welcomed", async || early.status().parent.unwrap().linked).await;

    assert_eq!(admin(&late, "DELETE", "services/maps", "").await.status, 200);
    assert_eq!(get(late.listen, "/maps", &[]).await.status, 404);
    assert_eq!(admin(&root, "DELETE", "services/maps", "").await.status, 404);
    root.stop().await;
    assert!(names(&start_root().await.unwrap()).is_empty());
}

#[tokio::test]
async fn the_longest_path_wins_and_a_path_has_one_owner() {
    let world = World::new().await;
    let [entry, _middle, root] = world.calm_chain().await;
    let other = serve(axum::Router::new().fallback("other")).await;
    let register = async |name, path| {
        admin(
            &root,
            "POST",
            "services",
            format!("name = '{name}'\norigin = 'http://{other}'\npath = '{path}'"),
        )
        .await
    };
    world.find(&entry, PARIS).await;
    assert_eq!(register("rest", "/").await.status, 200);
    assert_eq!(get(entry.listen, "/mapsx", &[]).await.body, "other");
    assert!(
        world.find(&entry, PARIS).await.contains("hit"),
        "another service's arrival drops nothing"
    );

    let clash = register("thief", "/maps").await;
    assert_eq!((clash.status, clash.body.contains("unregister `maps`")), (409, true));
    let broken = register("bad", "maps").await;
    assert_eq!((broken.status, broken.body.contains("definition:3: ")), (422, true));
    assert_eq!(names(&entry), ["maps", "rest"]);
}

#[tokio::test]
async fn a_changed_definition_drops_what_was_held_under_the_old_one() {
    let world = World::new().await;
    let [entry, _middle, root] = world.calm_chain().await;
    world.find(&entry, PARIS).await;
    admin(&root, "POST", "services", json!(world.definition("2h", ""))).await;
    assert_eq!(entry.status().held_bytes, 0);
}

#[tokio::test]
async fn a_data_folder_of_a_later_format_is_left_alone() {
    let data = tempfile::tempdir().unwrap();
    std::fs::write(data.path().join("format"), "2\n").unwrap();
    let refused = Router::start(Config { data: Some(data.path().into()), ..config("root") }).await;
    assert!(refused.err().unwrap().to_string().contains("upgrade Cellway"));
    assert_eq!(data.path().read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn the_catalogue_lists_the_services_only_where_it_is_turned_on() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let entry = below(root.mesh, Config { offers_catalogue: true, ..config("entry") }).await;
    assert_eq!(get(root.listen, "/.well-known/api-catalog", &[]).await.status, 404);
    let answer = get(entry.listen, "/.well-known/api-catalog", &[]).await;
    assert!(answer.headers["content-type"].as_bytes().starts_with(b"application/linkset+json"));
    assert_eq!(
        answer.json()["linkset"][0]["item"][0]["href"],
        format!("http://{}/maps", entry.listen)
    );
    let head =
        raw(entry.listen, b"HEAD /.well-known/api-catalog HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(head.contains("rel=\"api-catalog\""), "{head}");
}
