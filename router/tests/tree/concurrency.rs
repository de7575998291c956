//! Reads take no lock that writes take, and are right all the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use cellway_router::{Config, Router};
use serde_json::json;

use crate::scripted::{LIST, Scripted, TRUSTED, assert_has};
use crate::world::*;

const WRITES: u64 = 150;

/// The version that a router gives for the record at `x`.
async fn version_at(client: &reqwest::Client, router: std::net::SocketAddr, x: u64) -> u64 {
    let answer = Answer::to(client.get(format!("http://{router}/?from={x}&to={x}.5"))).await;
    answer.json()["items"][0]["version"].as_u64().unwrap()
}

/// A child is told of an invalidation only if it has a lease there. So each write is to a new
/// place, and the children take their first leases on it while it is being invalidated.
#[tokio::test(flavor = "multi_thread", worker_threads = 8)]
async fn no_child_keeps_data_whose_lease_raced_its_invalidation() {
    let written_up_to = Arc::new(AtomicU64::new(0));
    let origins_view = written_up_to.clone();
    let it = Scripted::ranged((TRUSTED, LIST), move |call| {
        let x = call.number("from") as u64;
        let version = u64::from(x <= origins_view.load(SeqCst));
        format!(r#"{{"items":[{{"x":{x},"version":{version}}}]}}"#)
    })
    .await;
    let client = client();
    for x in 1..=WRITES {
        assert_eq!(version_at(&client, it.root.listen, x).await, 0);
    }

    // A router merges its leases once it has many, so new children take over now and then.
    for batch in 0..WRITES / 25 {
        let mut children = Vec::new();
        for number in 0..4 {
            children.push(below(it.root.mesh, config(&format!("child-{batch}-{number}"))).await);
        }
        for x in batch * 25 + 1..=batch * 25 + 25 {
            let is_confirmed = Arc::new(AtomicBool::new(false));
            let read = |child: &Router| {
                let child = child.listen;
                let client = client.clone();
                let is_confirmed = is_confirmed.clone();
                tokio::spawn(async move {
                    while !is_confirmed.load(SeqCst) {
                        version_at(&client, child, x).await;
                    }
                    version_at(&client, child, x).await
                })
            };
            written_up_to.store(x, SeqCst);
            let readers: Vec<_> = children.iter().map(read).collect();
            let url = format!("http://{}/v1/services/it/invalidate", it.root.admin);
            let region = json!({"region": format!("x={x}..{x}.5")});
            let outcome = Answer::to(client.post(url).bearer_auth(SECRET).json(&region)).await;
            let missing = outcome.json()["missing"].to_string();
            assert!(!missing.contains(&format!("child-{batch}")), "{missing}");
            is_confirmed.store(true, SeqCst);
            for reader in readers {
                assert_eq!(reader.await.unwrap(), 1, "a child has the old record at {x}");
            }
        }
    }
}

/// The routers share one thread here, so nothing would answer if any of them waited for the disk.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn while_the_journal_waits_for_the_disk_reads_go_on_and_no_change_is_confirmed() {
    let world = World::new().await;
    let data = tempfile::tempdir().unwrap();
    let services = vec![world.trusted("1h", "").compile().unwrap()];
    let storing = Config { services, data: Some(data.path().to_owned()), ..config("root") };
    let root = Router::start(storing).await.unwrap();
    let entry = below(root.mesh, config("entry")).await;
    world.find(&entry, PARIS).await;

    // Opening a pipe waits for a reader. The journal's thread opens this one when a child joins.
    let pipe = data.path().join("routers/root/children.draft");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let parents = vec![root.mesh.into()];
    let _newcomer = Router::start(Config { parents, ..config("newcomer") }).await.unwrap();
    until("the root has the newcomer", async || root.status().children.len() == 2).await;

    let invalidating =
        admin(&root, "POST", "services/maps/invalidate", json!({"region": "lon=2..3"}));
    let mut invalidating = std::pin::pin!(invalidating);
    let reading = async {
        until("the root has dropped it", async || root.status().past_answers == 0).await;
        assert_has(world.find(&entry, TOKYO).await, "entry; fwd=miss; stored");
        assert_has(world.find(&entry, TOKYO).await, "entry; hit");
        assert_has(world.find(&root, TOKYO).await, "root; hit");
    };
    let was_confirmed = tokio::select! {
        _ = &mut invalidating => true,
        () = reading => false,
    };
    tokio::task::spawn_blocking(|| std::fs::read(pipe)).await.unwrap().unwrap();
    assert!(!was_confirmed, "the change was confirmed before it was on disk");
    assert_eq!(invalidating.await.json()["applied"], json!(["root", "entry"]));
    assert_has(world.find(&entry, PARIS).await, "entry; fwd=miss");
}

#[test]
fn an_answer_of_many_records_waits_for_a_worker_thread_while_small_ones_go_on() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.max_blocking_threads(1).enable_all().build().unwrap().block_on(async {
        let it = Scripted::ranged((TRUSTED, LIST), |call| {
            let items: Vec<_> = call.range().map(|x| format!(r#"{{"x":{x}}}"#)).collect();
            format!(r#"{{"items":[{}]}}"#, items.join(","))
        })
        .await;
        it.get("from=0&to=6000").await;
        let (release, released) = std::sync::mpsc::channel::<()>();
        let _only_worker = tokio::task::spawn_blocking(move || released.recv());

        let mut large = std::pin::pin!(it.get("from=1&to=5000"));
        let small_ones = async {
            for from in 0..30 {
                assert_has(it.get(&format!("from={from}&to=40")).await, "hit");
            }
        };
        tokio::select! {
            _ = &mut large => panic!("the large answer was made on the async thread"),
            () = small_ones => drop(release),
        }
        assert_has(large.await, "hit");
    });
}
