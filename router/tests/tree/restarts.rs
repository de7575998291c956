//! What outlasts a restart, and stopping without dropping a request.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cellway_router::{Config, Router};
use origin_demo::atlas::Area;
use origin_demo::load::Panning;
use serde_json::json;

use crate::scripted::assert_has;
use crate::world::*;

const LASTING: &str = "[placement]\nramp_epochs = 100000";
/// In the cell to the west of the one that has Paris.
const BREST: Area = Area { south: 48.0, west: -5.0, north: 49.0, east: -4.0 };

fn storing(name: &str, data: &Path) -> Config {
    Config { data: Some(data.to_owned()), ..config(name) }
}

async fn storing_root(world: &World, config: Config) -> Router {
    let services = vec![world.definition("0ms", LASTING).compile().unwrap()];
    Router::start(Config { services, ..config }).await.unwrap()
}

fn files(folder: PathBuf) -> Vec<PathBuf> {
    folder
        .read_dir()
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|file| file.is_file())
        .collect()
}

/// Replicates four cells, and stops the router with no warning once they are on disk.
async fn replicate_and_crash(world: &World, router: Router, folder: PathBuf) {
    world.pan_until_replicated(&router, &router).await;
    until("the index lists them", async || {
        String::from_utf8_lossy(&fs::read(folder.join("index")).unwrap_or_default())
            .matches("replicas/")
            .count()
            == 4
    })
    .await;
    router.stop().await;
}

#[tokio::test]
async fn replicas_outlast_a_crash_except_those_that_were_invalidated_meanwhile() {
    let (world, data) = (World::new().await, tempfile::tempdir().unwrap());
    let root = root(world.definition("0ms", LASTING)).await;
    let entry = below(root.mesh, storing("entry", data.path())).await;
    replicate_and_crash(&world, entry, data.path().join("routers/entry")).await;

    let id = world.origin.atlas.read().within(LOUVRE).next().unwrap().id;
    world.origin.atlas.write().rename(id, "Lutetia");
    admin(&root, "POST", "services/maps/invalidate", json!({"region": "lat=48..49,lon=2..3"}))
        .await;
    let entry = below(root.mesh, storing("entry", data.path())).await;
    until("one is dropped", async || replicas(&entry).len() == 3).await;
    until("another answers", async || world.find(&entry, BREST).await.ends_with("detail=replica"))
        .await;
    assert_has(world.find(&entry, PARIS).await, "entry; fwd=");
}

#[tokio::test]
async fn stored_replicas_do_not_answer_until_the_root_has_vouched_for_them() {
    let (world, data) = (World::new().await, tempfile::tempdir().unwrap());
    let root = root(world.definition("0ms", LASTING)).await;
    let entry = below(root.mesh, storing("entry", data.path())).await;
    replicate_and_crash(&world, entry, data.path().join("routers/entry")).await;

    let (_closed, nowhere) = closed_port();
    let entry = below(nowhere, storing("entry", data.path())).await;
    assert_eq!((entry.status().services.len(), replicas(&entry).len()), (1, 4));
    assert_eq!(post(entry.listen, origin_demo::soap::find_places(PARIS), &[]).await.status, 502);
}

#[tokio::test]
async fn a_roots_restart_keeps_the_trees_data_and_its_memory_of_absent_children() {
    let (world, data) = (World::new().await, tempfile::tempdir().unwrap());
    let root = storing_root(&world, storing("root", data.path())).await;
    let mut wire = Wire::to(root.mesh, 0).await;
    let entry = below(wire.address, config("entry")).await;
    world.find(&entry, TOKYO).await;
    wire.cut();
    root.drain(Duration::from_secs(60)).await;

    let root = storing_root(&world, storing("root", data.path())).await;
    let outcome =
        admin(&root, "POST", "services/maps/invalidate", json!({"region": "lon=2..3"})).await;
    assert_eq!(outcome.json()["missing"], json!(["entry"]));
    wire.plug(root.mesh, 0);
    until("it has caught up", async || {
        world.find(&entry, BREST).await.contains("stored; detail=not-held, entry")
    })
    .await;
    assert_has(world.find(&entry, TOKYO).await, "entry; hit");
}

#[tokio::test]
async fn damage_to_any_cache_file_costs_only_cached_data() {
    let (world, original) = (World::new().await, tempfile::tempdir().unwrap());
    let folder = original.path().join("routers/root");
    let root = storing_root(&world, storing("root", original.path())).await;
    replicate_and_crash(&world, root, folder.clone()).await;

    let all = [files(folder.clone()), files(folder.join("replicas"))].concat();
    let damages: [fn(&mut Vec<u8>); 3] = [
        |_| {},
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.iter_mut().filter(|byte| **byte == b'4').for_each(|byte| *byte = b'5'),
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        for damaged in all.iter().take(if number == 0 { 1 } else { all.len() }) {
            let data = tempfile::tempdir().unwrap();
            fs::create_dir_all(data.path().join("routers/root/replicas")).unwrap();
            for file in &all {
                let mut bytes = fs::read(file).unwrap();
                if file == damaged {
                    damage(&mut bytes);
                }
                fs::write(data.path().join(file.strip_prefix(original.path()).unwrap()), bytes)
                    .unwrap();
            }
            let root = storing_root(&world, storing("root", data.path())).await;
            let status =
                world.find(&root, Area { south: 40.0, west: -9.0, north: 50.0, east: 9.0 }).await;
            assert!(
                number > 0
                    || status.contains("hit")
                    || status.contains("disk")
                    || !cfg!(target_os = "linux"),
                "{status}"
            );
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_costs_only_what_would_have_been_saved() {
    let (world, data) = (World::new().await, tempfile::tempdir().unwrap());
    let folder = data.path().join("routers/root");
    fs::create_dir_all(&folder).unwrap();
    for name in ["history", "index", "identity", "children"] {
        std::os::unix::fs::symlink("/dev/full", folder.join(name).with_extension("draft")).unwrap();
    }
    let root = storing_root(&world, storing("root", data.path())).await;
    let entry = below(root.mesh, config("entry")).await;
    world.pan_until_replicated(&root, &root).await;
    world.find(&entry, PARIS).await;
    assert_eq!(world.rename(&entry, "Lutetia").await.status, 200);
    world.find(&entry, PARIS).await;
    assert!(metric(&root, "disk_errors_total").await >= 3);
}

#[tokio::test]
async fn replicas_may_take_more_than_the_memory() {
    const BUDGET: u64 = 40_000;
    let (world, data) = (World::new().await, tempfile::tempdir().unwrap());
    let root =
        storing_root(&world, Config { budget: BUDGET, ..storing("root", data.path()) }).await;
    let mut panning = Panning::new((48.86, 2.35), 1.5, 0.3, 0);
    until("more replicas than fit", async || {
        world.find(&root, panning.next_area()).await;
        assert!(root.status().held_bytes <= BUDGET);
        replicas(&root).iter().map(|replica| replica.bytes).sum::<u64>() > BUDGET
    })
    .await;
    assert!(root.status().replicas_on_disk_only > 0);
    // Each of them answers, from wherever it is.
    for replica in replicas(&root) {
        let ends: Vec<f64> = replica
            .region
            .split([',', '=', '<'])
            .flat_map(|part| part.split(".."))
            .filter_map(|part| part.parse().ok())
            .collect();
        let area =
            Area { south: ends[0], north: ends[1] - 1e-6, west: ends[2], east: ends[3] - 1e-6 };
        until("it answers", async || world.find(&root, area).await.contains("hit")).await;
        assert!(root.status().held_bytes <= BUDGET);
    }
}

#[tokio::test]
async fn a_draining_router_finishes_its_requests_and_sends_its_children_elsewhere() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let first = below(root.mesh, config("first")).await;
    let parents = vec![first.mesh.into(), root.mesh.into()];
    let entry = Router::start(Config { parents, ..config("entry") }).await.unwrap();
    until("the link", async || first.status().children == ["entry"] && entry.status().ready).await;

    let (listen, admin) = (first.listen, first.admin);
    world.gate.send_replace(false);
    let slow = tokio::spawn(post(listen, origin_demo::soap::find_places(PARIS), &[]));
    until("it reaches the origin", async || world.origin.calls() == 1).await;
    let draining = tokio::spawn(first.drain(Duration::from_secs(60)));
    until("the port closes", async || tokio::net::TcpStream::connect(listen).await.is_err()).await;
    assert_eq!(get(admin, "/readyz", &[]).await.status, 503);
    until("the child leaves", async || root.status().children.contains(&"entry".to_owned())).await;

    world.gate.send_replace(true);
    assert_eq!(slow.await.unwrap().body, world.origin.would_find(PARIS));
    draining.await.unwrap();
    world.find(&entry, TOKYO).await;
}

#[tokio::test]
async fn a_reload_changes_what_its_files_changed_and_nothing_if_one_is_wrong() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let file = folder.path().join("plain.toml");
    let write = |path: &str| {
        fs::write(
            &file,
            format!("name = 'plain'\norigin = 'http://{}'\npath = {path}", world.address),
        )
        .unwrap()
    };
    write("'/nowhere'");
    let root =
        storing_root(&world, Config { service_files: vec![file.clone()], ..config("root") }).await;
    let entry = below(root.mesh, config("entry")).await;
    world.find(&entry, TOKYO).await;

    write("'/__count'");
    assert_eq!(admin(&root, "POST", "reload", "").await.json()["changed"], json!(["plain"]));
    write("oops");
    assert_has(admin(&root, "POST", "reload", "").await.body, "plain.toml:3");
    assert_eq!(get(entry.listen, "/__count", &[]).await.status, 200);
    assert_has(world.find(&entry, TOKYO).await, "entry; hit");
}

#[tokio::test]
async fn a_child_restarts_with_the_services_that_it_last_confirmed() {
    let world = World::new().await;
    let data = tempfile::tempdir().unwrap();
    let root = root(world.definition("1h", "")).await;
    let entry = below(root.mesh, storing("entry", data.path())).await;
    for name in ["a", "b", "c", "d"] {
        let toml =
            format!("name = '{name}'\norigin = 'http://{}'\npath = '/{name}'", world.address);
        assert_eq!(admin(&root, "POST", "services", toml).await.status, 200);
    }
    let outcome = admin(&root, "DELETE", "services/b", "").await.json();
    assert_eq!(outcome["applied"], json!(["root", "entry"]));
    entry.stop().await;
    assert!(data.path().join("routers/entry/service-changes").exists());

    let (_closed, nowhere) = closed_port();
    let entry = below(nowhere, storing("entry", data.path())).await;
    let names: Vec<_> = entry.status().services.into_iter().map(|service| service.name).collect();
    assert_eq!(names, ["a", "c", "d", "maps"]);
}
