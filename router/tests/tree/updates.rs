//! Refreshes, appends and deletes, and which links hear of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use cellway_router::{Config, Router};
use parking_lot::Mutex;
use serde_json::json;

use crate::scripted::*;
use crate::world::*;

fn with_ttl(world: &World, ttl: &str) -> cellway_mapping::Definition {
    let mut definition = world.definition("0ms", "[placement]\nramp_epochs = 10000");
    definition.toml = definition.toml.replace("\"5m\"", &format!("\"{ttl}\""));
    definition
}

fn was(router: &Router, step: &str, reason: &str) -> bool {
    router.status().decisions.iter().any(|it| it.step == step && it.reason.contains(reason))
}

#[tokio::test]
async fn an_invalidation_goes_only_to_routers_that_were_given_the_region() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    let (paris, tokyo) =
        (below(root.mesh, config("paris")).await, below(root.mesh, config("tokyo")).await);
    world.find(&paris, PARIS).await;
    world.find(&tokyo, TOKYO).await;

    let region = json!({"region": "lat=48.5,lon=2.5"});
    let outcome = admin(&tokyo, "POST", "services/maps/invalidate", region).await.json();
    assert_eq!((&outcome["applied"], &outcome["missing"]), (&json!(["root", "paris"]), &json!([])));
    assert_eq!(metric(&root, "invalidations_spared_total").await, 1);
    assert_has(world.find(&paris, PARIS).await, "paris; fwd=miss");
    assert_has(world.find(&tokyo, TOKYO).await, "tokyo; hit");
}

#[tokio::test]
async fn a_replica_in_use_is_kept_fresh_down_its_own_path_only_and_is_cut_off_when_idle() {
    let world = World::new().await;
    let root = root(with_ttl(&world, "2s")).await;
    let slow = |name| Config { epoch: std::time::Duration::from_millis(400), ..config(name) };
    let middle = below(root.mesh, slow("middle")).await;
    let (entry, other) =
        (below(middle.mesh, slow("entry")).await, below(middle.mesh, slow("other")).await);
    until("a pushed refresh", async || {
        world.find(&entry, LOUVRE).await;
        was(&entry, "refreshed", "pushed")
    })
    .await;
    assert!(metric(&middle, "updates_pushed_total").await > 0);
    assert_eq!(other.status().subscriptions, 0);

    until("the clear-bit reaches the root", async || root.status().subscriptions == 0).await;
    until("the replica expires", async || replicas(&entry).is_empty()).await;
}

#[tokio::test]
async fn a_refresh_brings_a_change_that_nobody_announced() {
    let world = World::new().await;
    let [entry, _middle, root] = chain(with_ttl(&world, "1h")).await;
    for router in [&root, &entry] {
        world.pan_until_replicated(router, router).await;
    }
    until("the subscriptions", async || entry.status().subscriptions == 4).await;
    let id = world.origin.atlas.read().within(LOUVRE).next().unwrap().id;
    world.origin.atlas.write().rename(id, "Lutetia");

    until("the new name", async || {
        admin(
            &entry,
            "POST",
            "services/maps/update",
            json!({"kind": "refresh", "region": "lat=48..49,lon=2..3"}),
        )
        .await;
        post(entry.listen, origin_demo::soap::find_places(LOUVRE), &[])
            .await
            .body
            .contains("Lutetia")
    })
    .await;
    assert_has(world.find(&root, PARIS).await, "detail=replica");
}

#[tokio::test]
async fn with_no_capacity_replicas_expire_and_invalidations_still_arrive() {
    let world = World::new().await;
    let services = vec![with_ttl(&world, "2s").compile().unwrap()];
    let root =
        Router::start(Config { services, push_capacity: 0.0, ..config("root") }).await.unwrap();
    let entry = below(root.mesh, config("entry")).await;
    until("a replica expires though it is in use", async || {
        world.find(&entry, LOUVRE).await;
        was(&entry, "released", "expired")
    })
    .await;
    assert_eq!(metric(&root, "updates_pushed_total").await, 0);
    world.find(&entry, LOUVRE).await;
    world.rename(&root, "Lutetia").await;
    world.find(&entry, LOUVRE).await;
}

/// A line of labelled records, replicated at an entry router.
struct Line {
    records: Arc<Mutex<BTreeMap<i64, &'static str>>>,
    it: Scripted,
    entry: Router,
}

impl Line {
    async fn new() -> Self {
        let records =
            Arc::new(Mutex::new((0..600).map(|x| (x * 10, "old")).collect::<BTreeMap<_, _>>()));
        let shared = records.clone();
        let keys = "target_latency = '0ms'\nttl = '1h'\nplacement.ramp_epochs = 10000";
        let add = "[[operation]]\nname = 'Add'\nwhen = 'param:add'\nregion.x.point = 'param:add'\n\
            writes = 'append'";
        let it = Scripted::ranged((keys, &format!("{LIST}\n{add}")), move |call| {
            if call.number("add") > 0 {
                shared.lock().insert(call.number("add"), "written");
                return "{}".to_owned();
            }
            let records = shared.lock();
            let found = records.iter().filter(|(x, _)| call.range().contains(x));
            let items: Vec<_> = found.map(|(x, label)| json!({"x": x, "label": label})).collect();
            json!({"items": items}).to_string()
        })
        .await;
        let line = Self { entry: below(it.root.mesh, config("entry")).await, records, it };
        until("a replica", async || line.find(1000, 1100).await.ends_with("detail=replica")).await;
        until("its subscription", async || line.it.root.status().subscriptions == 1).await;
        line
    }

    async fn find(&self, from: i64, to: i64) -> String {
        self.it.get_from(&self.entry, &format!("from={from}&to={to}")).await
    }

    async fn update(&self, update: serde_json::Value) {
        let outcome = admin(&self.entry, "POST", "services/it/update", update).await.json();
        assert_eq!(outcome["applied"], json!(["root", "entry"]));
    }

    /// Waits for the pushed records, and checks that the origin was asked for nothing else.
    async fn expect_patch(&self, patches: usize) {
        until("the patch", async || self.entry.status().past_answers == patches).await;
        assert_has(self.find(1500, 5000).await, "entry; hit");
        assert_eq!(self.it.calls().len(), 1);
    }
}

#[tokio::test]
async fn appends_and_deletes_reach_a_replica_without_another_fill() {
    let line = Line::new().await;
    line.it.calls();
    line.records.lock().insert(2005, "new");
    line.update(json!({"kind": "append", "region": "x=2005"})).await;
    line.expect_patch(1).await;

    line.records.lock().retain(|x, _| !(3000..=3050).contains(x));
    line.update(json!({"kind": "delete", "region": "x=3000..3050"})).await;
    line.expect_patch(2).await;

    assert_eq!(get(line.entry.listen, "/?add=4005", &[]).await.status, 200);
    until("the write's patch", async || line.entry.status().past_answers == 3).await;
    assert_has(line.find(1500, 5000).await, "entry; hit");
    assert!(!was(&line.entry, "released", ""));
}

#[tokio::test]
async fn a_record_deleted_by_its_id_costs_one_small_fetch() {
    let line = Line::new().await;
    line.records.lock().remove(&2000);
    line.records.lock().remove(&2500);
    line.update(json!({"kind": "delete", "id": "2000"})).await;
    line.update(json!({"kind": "delete", "id": "2500"})).await;
    assert_has(line.find(100, 1900).await, "detail=replica");
    // The routers that the missing part passed are named too.
    assert_has(line.find(1900, 2400).await, ", entry; fwd=partial");
    assert_has(line.find(1800, 2600).await, "entry; fwd=partial");
    assert_has(line.find(1700, 2700).await, "entry; hit");
}

#[tokio::test]
async fn an_update_that_says_too_little_is_refused() {
    let world = World::new().await;
    let root = root(world.definition("1h", "")).await;
    for (update, status, says) in [
        (json!({"kind": "append"}), 422, "give a region"),
        (json!({"kind": "refresh", "id": "7"}), 422, "only a delete"),
        (json!({"kind": "delete"}), 422, "give one of them"),
        (json!({"kind": "delete", "region": "height=3"}), 422, "no dimension"),
        (json!({"kind": "upsert"}), 400, "unknown variant"),
    ] {
        let answer = admin(&root, "POST", "services/maps/update", update).await;
        assert_eq!(answer.status, status);
        assert_has(answer.body, says);
    }
}
