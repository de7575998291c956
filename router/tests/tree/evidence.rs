//! How a variant earns reuse, keeps it, and loses it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use cellway_router::status::VariantStatus;
use cellway_router::{Config, Router};
use http::StatusCode;
use serde_json::json;

use crate::scripted::*;
use crate::world::*;

fn variant(router: &Router) -> VariantStatus {
    router.status().services.remove(0).evidence.variants.remove(0)
}

fn disagreements(router: &Router, cause: &str) -> u64 {
    router.status().services[0].evidence.disagreements[cause]
}

/// A record at each multiple of ten, with a value.
fn valued(call: &Call, value: impl Fn(usize, i64) -> String) -> String {
    let records =
        tens(call).enumerate().map(|(row, x)| format!(r#"{{"x":{x},"v":{}}}"#, value(row, x)));
    format!(r#"{{"items":[{}]}}"#, records.collect::<Vec<_>>().join(","))
}

/// Asks for new ranges inside 0 to 1000, checking each answer, until one has `wanted` in its
/// status.
async fn ask_until(it: &Scripted, router: &Router, more: &str, wanted: &str) {
    let mut from = 0;
    until(wanted, async || {
        from = (from + 37) % 797;
        it.get_from(router, &format!("from={from}&to={}{more}", from + 55 + from % 90))
            .await
            .contains(wanted)
    })
    .await;
}

#[tokio::test]
async fn a_variant_climbs_as_replies_agree_and_says_where_it_stands() {
    let it = Scripted::ranged(("", LIST), |call| list(tens(&call))).await;
    it.range(0, 1000).await;
    assert_has(it.range(0, 1000).await, "hit");
    assert_has(it.range(15, 95).await, "fwd=miss; stored; rung=repeats; detail=unproved");
    assert_has(it.range(15, 95).await, "hit");
    assert_eq!(it.calls(), ["from=0&to=1000", "from=15&to=95"], "probation has cost no call");
    assert_eq!(variant(&it.root).reason, "1 of 6 replies have agreed with held data");

    ask_until(&it, &it.root, "", "hit").await;
    let VariantStatus { variant: name, rung, reason, .. } = variant(&it.root);
    assert_eq!((&*rung, &*reason), ("joins", "proved for replies of up to 101 records"));
    assert_eq!(metric(&it.root, r#"variants{service="it",rung="joins"}"#).await, 1);
    assert_eq!(metric(&it.root, "evidence_calls_total").await, 6);
    let asked = admin(&it.root, "GET", &format!("services/it/variants/{name}"), "").await;
    assert_eq!(asked.json()["rung"], "joins");

    // That was proved of replies up to this size, and of no larger one.
    it.range(5000, 9000).await;
    assert_has(it.range(6000, 6100).await, "rung=joins; detail=unproved-size");
}

#[tokio::test]
async fn an_undeclared_end_or_cap_is_named_with_the_key_that_would_state_it() {
    let open_ended = Scripted::ranged(("", LIST), |call| {
        list(tens(&call).filter(|&x| x as f64 != call.fraction("to")))
    });
    let capped = Scripted::ranged(("", LIST), |call| list(tens(&call).take(50)));
    for (it, key) in [(open_ended.await, "`high_exclusive = true`"), (capped.await, "`limit = 50`")]
    {
        it.range(0, 1000).await;
        // Whatever does not rest on the false claim is still reused.
        ask_until(&it, &it.root, "", "hit").await;
        assert_has(variant(&it.root).reason, key);
        for to in (100..=1000).step_by(50) {
            it.range(5, to).await;
        }
    }
}

#[tokio::test]
async fn a_cap_is_not_taken_for_rounding_when_the_lost_record_is_on_another_replys_edge() {
    let it = Scripted::ranged(("", LIST), |call| list(tens(&call).take(50))).await;
    // The first reply ends at 490, and the second has just one record more.
    it.range(0, 1000).await;
    it.range(455, 500).await;
    until("the diagnosis", async || variant(&it.root).reason.contains("the origin")).await;
    let reason = variant(&it.root).reason;
    assert!(reason.contains("`limit = 50`") && !reason.contains("edge"), "{reason}");
}

#[tokio::test]
async fn a_false_definition_lowers_that_variant_alone_on_every_router() {
    let numbers_rows = Arc::new(AtomicBool::new(false));
    let is_numbering = numbers_rows.clone();
    let it = Scripted::ranged(("verify = 1", LIST), move |call| {
        let is_odd = is_numbering.load(Relaxed) && call.number("layer") == 1;
        valued(&call, |row, _| if is_odd { row.to_string() } else { "0".into() })
    })
    .await;
    let near = below(it.root.mesh, config("near")).await;
    let far = below(it.root.mesh, config("far")).await;
    for layer in ["&layer=1", "&layer=2"] {
        it.get_from(&far, &format!("from=0&to=1000{layer}")).await;
        it.get_from(&near, &format!("from=0&to=1000{layer}")).await;
        ask_until(&it, &near, layer, "near; hit").await;
    }
    until("the other child hears", async || far.status().services[0].evidence.rungs["joins"] == 2)
        .await;
    assert_has(it.get_from(&far, "from=333&to=444&layer=1").await, "far; hit");

    numbers_rows.store(true, Relaxed);
    let mut from = 0;
    until("the sampled check finds out", async || {
        from += 1;
        get(near.listen, &format!("/?from={}&to=900&layer=1", 101 + from % 500), &[]).await;
        [&it.root, &near, &far].iter().all(|router| router.status().services[0].stopped == ["Find"])
    })
    .await;
    assert_has(
        it.get_from(&far, "from=333&to=444&layer=1").await,
        "rung=repeats; detail=reuse-stopped",
    );
    assert_has(it.get_from(&far, "from=333&to=444&layer=1").await, "far; hit");
    assert_has(it.get_from(&far, "from=333&to=444&layer=2").await, "far; hit");
    assert_has(variant(&far).reason, "reads differently");
}

#[tokio::test]
async fn data_that_changes_lowers_nothing() {
    let version = Arc::new(AtomicI64::new(0));
    let current = version.clone();
    let it = Scripted::ranged(("", LIST), move |call| {
        valued(&call, |_, _| current.load(Relaxed).to_string())
    })
    .await;
    it.range(0, 1000).await;
    version.store(1, Relaxed);
    ask_until(&it, &it.root, "", "hit").await;

    version.store(2, Relaxed);
    let mut from = 900;
    until("the second diagnosis", async || {
        from += 1;
        it.range(from, 3 * from).await;
        disagreements(&it.root, "changed") >= 2
    })
    .await;
    until("the review ends", async || variant(&it.root).rung == "joins").await;
    assert_eq!(disagreements(&it.root, "false"), 0);
}

#[tokio::test]
async fn an_origin_that_differs_from_itself_in_last_digits_still_climbs() {
    let it = Scripted::ranged(("", LIST), |call| {
        valued(&call, |_, x| format!("{x}.3000000000000{}", rand::random_range(1..9)))
    })
    .await;
    get(it.root.listen, "/?from=0&to=1000", &[]).await;
    let mut from = 0;
    until("a hit", async || {
        from += 1;
        get(it.root.listen, &format!("/?from={}&to=900", from % 800), &[])
            .await
            .cache_status()
            .contains("hit")
    })
    .await;
    assert_has(variant(&it.root).reason, "differs a little from itself");
    assert_eq!(disagreements(&it.root, "false"), 0);
}

#[tokio::test]
async fn evidence_outlasts_held_data_and_a_restart_but_not_its_definition() {
    let data = tempfile::tempdir().unwrap();
    let it = Scripted::ranged(("", LIST), |call| list(tens(&call))).await;
    let start = async |more: &str| {
        let mut definition = it.definition.clone();
        definition.toml += more;
        let services = vec![definition.compile().unwrap()];
        let router =
            Router::start(Config { services, data: Some(data.path().into()), ..config("root") });
        let router = router.await.unwrap();
        it.get_from(&router, "from=0&to=1000").await;
        router
    };
    let root = start("").await;
    ask_until(&it, &root, "", "hit").await;
    admin(&root, "POST", "services/it/invalidate", json!({})).await;
    it.get_from(&root, "from=0&to=1000").await;
    assert_has(it.get_from(&root, "from=1&to=22").await, "hit");
    root.drain(Default::default()).await;

    let root = start("").await;
    assert_has(it.get_from(&root, "from=1&to=22").await, "hit");
    let late = below(root.mesh, config("late")).await;
    until("a new child hears", async || late.status().services[0].evidence.rungs["joins"] == 1)
        .await;
    drop(late);
    root.drain(Default::default()).await;

    assert_has(it.get_from(&start("\n# Edited.").await, "from=1&to=22").await, "unproved");
}

#[tokio::test]
async fn times_with_an_offset_are_proved_apart_from_those_without() {
    let keys = "dimension = [{ name = 'x', type = 'time', min = 2020-01-01, max = 2030-01-01 }]";
    // The origin has a record each minute of one day, and reads only the clock time of a request.
    let it = Scripted::ranged((keys, LIST), |call| {
        let clock = |name| &call.text(name)[..19];
        let times = (0..1440).map(|it| format!("2024-05-01T{:02}:{:02}:00", it / 60, it % 60));
        let found = times.filter(|time| (clock("from")..=clock("to")).contains(&&**time));
        format!(
            r#"{{"items":[{}]}}"#,
            found.map(|it| format!(r#"{{"x":"{it}Z"}}"#)).collect::<Vec<_>>().join(",")
        )
    })
    .await;
    let between = |from: &str, to: &str, zone: &str| {
        format!("from=2024-05-01T{from}{zone}&to=2024-05-01T{to}{zone}")
    };
    it.get(&between("01:00:00", "05:00:00", "Z")).await;
    let mut second = 0;
    until("a hit", async || {
        second += 1;
        it.get(&between(&format!("02:{:02}:{:02}", second / 60 % 60, second % 60), "04:00:00", "Z"))
            .await
            .contains("hit")
    })
    .await;
    // These are the very instants of the held reply, and then some inside it.
    it.get(&between("00:00:00", "04:00:00", "-01:00")).await;
    it.get(&between("01:00:00", "02:00:00", "-01:00")).await;
}

#[tokio::test]
async fn pages_in_no_fixed_order_all_come_from_the_origin() {
    let keys = "records = { each = 'json:$.items[*]', id = 'json:@.x', order = 'any', \
        at.x = 'json:@.x' }\n\
                paging = { limit = 'param:take', offset = 'param:skip' }";
    let it = Scripted::ranged((TRUSTED, keys), |call| {
        let mut found: Vec<_> = tens(&call).collect();
        found.rotate_left(call.number("from") as usize % 3);
        list(
            found.into_iter().skip(call.number("skip") as usize).take(call.number("take") as usize),
        )
    })
    .await;
    it.get("from=0&to=990&take=500").await;
    for from in [300, 301, 302] {
        for skip in [0, 5, 10] {
            assert_has(it.get(&format!("from={from}&to=600&take=5&skip={skip}")).await, "fwd=miss");
        }
    }
}

#[tokio::test]
async fn a_caller_with_credentials_is_probed_for_only_while_it_waits() {
    let data = tempfile::tempdir().unwrap();
    let it = Scripted::ranged(("", LIST), |call| list(tens(&call))).await;
    let services = vec![it.definition.clone().compile().unwrap()];
    let root = Router::start(Config { services, data: Some(data.path().into()), ..config("root") })
        .await
        .unwrap();
    it.get_from(&root, "from=0&to=1000&api_key=a").await;
    // No waiting is needed, since the sixth of these returns only after its probes.
    for from in 1..=6 {
        assert_has(it.get_from(&root, &format!("from={from}&to=500&api_key=a")).await, "unproved");
    }
    assert_has(it.get_from(&root, "from=7&to=500&api_key=a").await, "hit");
    root.drain(Default::default()).await;
    assert!(!data.path().join("routers/root/evidence").exists());
}

#[tokio::test]
async fn an_origin_that_is_down_costs_no_rung_and_one_that_refuses_some_ranges_does() {
    let narrowest = Arc::new(AtomicI64::new(0));
    let least = narrowest.clone();
    let it = Scripted::ranged(("verify = 1", LIST), move |call| {
        let is_refused = call.number("to") - call.number("from") < least.load(Relaxed);
        if is_refused { Err(StatusCode::INTERNAL_SERVER_ERROR) } else { Ok(list(tens(&call))) }
    })
    .await;
    it.range(0, 1000).await;
    ask_until(&it, &it.root, "", "hit").await;
    let ask = async || get(it.root.listen, "/?from=5&to=25", &[]).await;

    narrowest.store(i64::MAX, Relaxed);
    until("some checks have failed", async || {
        assert_eq!(ask().await.status, 200);
        disagreements(&it.root, "unknown") > 4
    })
    .await;
    narrowest.store(50, Relaxed);
    until("the refusal is passed on", async || ask().await.status == 500).await;
}
