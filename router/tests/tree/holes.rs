//! Held data is searched for the origin's addresses once, and a hit only fills in the client's.

use cellway_router::{Config, Router};

use crate::scripted::*;
use crate::world::*;

const REWRITTEN: &str = "prove = false\nrewrite_addresses = true";

/// A record at each of `positions`, with the text that `note` gives.
fn noted(positions: impl Iterator<Item = i64>, note: impl Fn(i64) -> String) -> String {
    let records: Vec<_> =
        positions.map(|x| format!(r#"{{"x":{x},"note":"{}"}}"#, note(x))).collect();
    format!(r#"{{"items":[{}]}}"#, records.join(","))
}

async fn ask(router: &Router, from: i64, to: i64) -> Answer {
    get(router.listen, &format!("/?from={from}&to={to}"), &[]).await
}

#[tokio::test]
async fn each_client_gets_its_own_routers_address_from_the_same_held_data() {
    let it = Scripted::ranged((REWRITTEN, LIST), |call| {
        let origin = call.headers["host"].to_str().unwrap();
        let body = noted(tens(&call), |x| format!("http://{origin}/{x}"));
        ([("content-type", "application/json")], body)
    })
    .await;
    let entry = below(it.root.mesh, config("entry")).await;
    ask(&it.root, 0, 100).await;

    // The slice is asked for often enough to be remembered as a repeat.
    let slices = [(20, 50, "hit"); 8];
    for (from, to, status) in
        [(0, 100, "hit")].into_iter().chain(slices).chain([(0, 130, "partial")])
    {
        for router in [&it.root, &entry] {
            let answer = ask(router, from, to).await;
            let expected =
                noted((from..=to).step_by(10), |x| format!("http://{}/{x}", router.listen));
            assert_eq!(answer.body, expected);
            assert_has(answer.cache_status(), status);
        }
    }
}

/// A body that has to be searched, with no memory for a copy, is streamed and loses its length.
#[tokio::test]
async fn a_hit_without_holes_needs_no_memory_for_rewriting() {
    let note = |_| "http://elsewhere.example/ ".repeat(1000);
    let it = Scripted::ranged((REWRITTEN, LIST), move |call| {
        ([("content-type", "application/json")], noted(tens(&call), note))
    })
    .await;
    // This leaves 8 MiB for buffers, and the whole answer has 3 MiB.
    let entry = below(it.root.mesh, Config { budget: 25 << 20, ..config("entry") }).await;
    for from in (0..1200).step_by(100) {
        ask(&entry, from, from + 100).await;
    }

    let answer = ask(&entry, 0, 1200).await;
    assert_has(answer.cache_status(), "entry; hit");
    assert!(answer.body == noted((0..=1200).step_by(10), note));
    assert_eq!(answer.headers.get("content-length"), Some(&answer.body.len().into()));
}
