//! Fetching only what is missing, and knowing what a reply does not prove.

use std::io::Write;
use std::sync::Arc;
use std::time::SystemTime;

use axum::response::IntoResponse;
use parking_lot::Mutex;

use crate::scripted::*;
use crate::world::*;

const TIME: &str = "prove = false\n\
    dimension = [{ name = 'x', type = 'time', format = 'unix', min = 0, max = 4000000000 }]";

#[tokio::test]
async fn only_the_missing_part_is_fetched_and_each_record_comes_once() {
    let it = Scripted::ranged((TRUSTED, LIST), |call| list(tens(&call))).await;
    for _ in 0..5 {
        it.range(0, 60).await;
    }
    assert_eq!(it.root.status().past_answers, 1);
    it.range(60, 120).await;
    it.calls();
    assert_has(it.range(0, 360).await, "fwd=partial");
    assert_eq!(it.calls(), ["from=120&to=361"]);
    assert_has(it.range(5, 355).await, "hit");
}

#[tokio::test]
async fn fifty_gaps_cost_a_few_calls_at_most() {
    let it = Scripted::ranged((TRUSTED, LIST), |call| list(tens(&call))).await;
    for start in (0..51).map(|patch| patch * 100) {
        it.range(start, start + 90).await;
    }
    it.calls();
    it.range(0, 5090).await;
    assert!(it.calls().len() <= 4);
}

#[tokio::test]
async fn a_missing_part_that_may_not_be_held_stays_uncovered_and_the_client_sees_why() {
    let keys = format!("{}, incomplete = 'json:$.partial' }}", LIST.trim_end_matches('}'));
    let flagged = Scripted::ranged((TRUSTED, &keys), |call| match call.range().end() {
        ..=100 => list(tens(&call)),
        _ => list(tens(&call)).replace("]}", r#"],"partial":true}"#),
    });
    let unstorable = Scripted::ranged((TRUSTED, LIST), |call| {
        (
            [("cache-control", if *call.range().end() > 100 { "no-store" } else { "public" })],
            list(tens(&call)),
        )
    });
    for (it, why) in [(flagged.await, "incomplete"), (unstorable.await, "unshareable")] {
        it.range(0, 100).await;
        for _ in 0..2 {
            assert_has(it.range(0, 130).await, why);
        }
    }
}

#[tokio::test]
async fn a_gzipped_range_and_a_plain_one_make_one_answer() {
    let it = Scripted::ranged((TRUSTED, LIST), |call| {
        if !call.headers.contains_key("accept-encoding") {
            return list(tens(&call)).into_response();
        }
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(list(tens(&call)).as_bytes()).unwrap();
        (
            [("content-encoding", "gzip"), ("content-type", "text/plain; charset=utf-8")],
            encoder.finish().unwrap(),
        )
            .into_response()
    })
    .await;
    let zipped = |target| get(it.root.listen, target, &[("accept-encoding", "gzip")]);
    assert_eq!(zipped("/?from=0&to=50").await.headers["content-encoding"], "gzip");
    it.range(50, 100).await;
    assert_has(it.range(0, 100).await, "hit");
    let union = zipped("/?from=0&to=100").await;
    assert!(!union.headers.contains_key("content-encoding"));
    assert_eq!(union.body, list((0..=100).step_by(10)));
}

#[tokio::test]
async fn records_that_arrive_late_are_still_found() {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let times = Arc::new(Mutex::new(vec![now - 3000, now - 1000]));
    let known = times.clone();
    let it = Scripted::ranged((TIME, LIST), move |call| {
        list(known.lock().iter().copied().filter(|t| call.range().contains(t)))
    })
    .await;
    it.range(now - 3600, now + 25).await;
    times.lock().extend([now - 5, now + 2]);
    assert_has(it.range(now - 3600, now + 25).await, "fwd=partial");
    assert_has(it.range(now - 3600, now - 600).await, "hit");
}

#[tokio::test]
async fn stepped_times_are_reused_only_on_the_same_steps() {
    let keys = format!("region.x.step = 'param:step'\n{LIST}");
    let it = Scripted::ranged((TIME, &keys), |call| {
        list(call.range().step_by(call.number("step") as usize))
    })
    .await;
    it.get("from=0&to=600&step=60").await;
    assert_has(it.get("from=15&to=315&step=60").await, "not-held");
    assert_has(it.get("from=0&to=300&step=30").await, "not-held");
    assert_has(it.get("from=120&to=659&step=60").await, "hit");
    it.calls();
    assert_has(it.get("from=120&to=720&step=60").await, "fwd=partial");
    assert_eq!(it.calls(), ["from=660&to=720&step=60"]);
}

#[tokio::test]
async fn a_line_across_two_held_ranges_comes_once_and_one_across_an_edge_is_left_to_the_origin() {
    let lines = |call: Call| {
        let meets = |&(_, low, high): &(u8, i64, i64)| {
            low <= *call.range().end() && *call.range().start() <= high
        };
        let found = [(1, 40, 70), (2, 10, 20), (3, 80, 90)].into_iter().filter(meets);
        format!(
            "[{}]",
            found
                .map(|(id, a, b)| format!(r#"{{"id":{id},"line":[[{a},0],[{b},0]]}}"#))
                .collect::<Vec<_>>()
                .join(",")
        )
    };
    for (extent, across_an_edge) in [("shape", "on-the-edge"), ("overlaps", "hit")] {
        let keys = format!(
            "records = {{ each = 'json:$[*]', id = 'json:@.id', order = 'id', extent = '{extent}', \
             at.x = {{ from = 'json:@.line', item = 1 }} }}"
        );
        let it = Scripted::ranged((TRUSTED, &keys), lines).await;
        it.range(0, 50).await;
        it.range(50, 100).await;
        assert_has(it.range(5, 95).await, "hit");
        assert_has(it.range(60, 95).await, across_an_edge);
    }
}

#[tokio::test]
async fn a_record_within_the_margin_of_an_edge_is_left_to_the_origin() {
    let keys = format!("{}, margin = 0.001 }}", LIST.trim_end_matches('}'));
    let it = Scripted::ranged((TRUSTED, &keys), |call| list(tens(&call))).await;
    it.range(5, 95).await;
    assert_has(it.range(15, 35).await, "hit");
    assert_has(it.range(15, 40).await, "on-the-edge");
}

/// Twelve records in pages of at most ten, with a count and a link to the next page.
fn paged(call: Call) -> String {
    let all: Vec<_> = (1..=12).filter(|x| call.range().contains(x)).collect();
    let (offset, limit) = (
        call.number("skip") as usize,
        if call.number("take") == 0 { 10 } else { call.number("take").min(10) },
    );
    let page: Vec<_> = all.iter().copied().skip(offset).take(limit as usize).collect();
    let more = if offset + page.len() < all.len() { r#""more":true,"# } else { "" };
    list(page.into_iter()).replacen('{', &format!(r#"{{{more}"total":{},"#, all.len()), 1)
}

const PAGING: &str = "paging = { limit = 'param:take', offset = 'param:skip', \
    more = 'json:$.more' }\n\
                      envelope = { constant = true, matched = 'json:$.total' }";

#[tokio::test]
async fn a_capped_page_proves_nothing_and_a_fill_pages_on() {
    let it = Scripted::ranged((TRUSTED, &format!("{LIST}\n{PAGING}")), paged).await;
    it.range(0, 20).await;
    assert_has(it.range(11, 12).await, "not-held");

    let it =
        Scripted::ranged(("target_latency = '0ms'", &format!("{LIST}\n{PAGING}")), paged).await;
    until("a replica", async || it.range(0, 20).await.ends_with("detail=replica")).await;
    assert!(it.calls().iter().any(|call| call.contains("skip=10")));
    // Each kind of page goes to the origin once at most, and is then served for any range.
    for query in [
        "from=2&to=12&take=3&skip=3",
        "from=1&to=9&take=50",
        "from=1&to=12&take=50",
        "from=4&to=9&take=4&skip=4",
    ] {
        it.get(query).await;
    }
    assert_has(it.get("from=3&to=11&take=2&skip=2").await, "detail=replica");
    assert_has(it.get("from=2&to=12&take=40").await, "detail=replica");
}

#[tokio::test]
async fn a_mismatch_found_by_verification_stops_reuse() {
    // The origin leaves out its upper end, and the definition does not say so.
    let it = Scripted::ranged(("prove = false\nverify = 1", LIST), |call| {
        list(tens(&call).filter(|x| x != call.range().end()))
    })
    .await;
    let counts = || {
        it.root
            .status()
            .services
            .into_iter()
            .map(|service| (service.verified, service.mismatches))
            .next()
            .unwrap()
    };
    it.range(0, 95).await;
    it.range(5, 45).await;
    until("the first check", async || counts() == (1, 0)).await;
    get(it.root.listen, "/?from=0&to=50", &[]).await;
    until("the second check", async || counts() == (2, 1)).await;
    assert_has(it.range(0, 50).await, "reuse-stopped");
    assert_eq!(it.root.status().services[0].stopped, ["Find"]);
}
