//! What a router saves with every default, and what it does where it can save nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::response::IntoResponse;
use cellway_mapping::Definition;
use cellway_router::Router;
use cellway_router::status::SavingStatus;
use http::StatusCode;

use crate::scripted::{Call, LIST, Scripted, TRUSTED, assert_has, list, tens};
use crate::world::{get, metric, root, serve, until};

/// A root before a line with a record at each multiple of ten, whose every call takes 10 ms.
struct Line {
    root: Router,
    /// The calls that the origin has had, and the ones that it refused.
    counts: Arc<[AtomicU64; 2]>,
}

impl Line {
    async fn new(widest: f64) -> Self {
        let counts = Arc::new([0, 0].map(AtomicU64::new));
        let seen = counts.clone();
        let find = move |axum::extract::Path((low, high)): axum::extract::Path<(f64, f64)>| async move {
            tokio::time::sleep(Duration::from_millis(10)).await;
            seen[0].fetch_add(1, Relaxed);
            if high - low > widest {
                seen[1].fetch_add(1, Relaxed);
                return StatusCode::BAD_REQUEST.into_response();
            }
            records(low, high).into_response()
        };
        let origin =
            serve(axum::Router::new().route("/{low}/{high}", axum::routing::get(find))).await;
        let toml = format!(
            "name = 'line'\norigin = 'http://{origin}'\npath = '/'\ntarget_latency = '1h'\n\
             dimension = [{{ name = 'x', min = 0, max = 1e12 }}]\n\
             [[operation]]\nname = 'Find'\nwhen = 'path:2'\n\
             region.x = {{ low = 'path:1', high = 'path:2' }}\n{LIST}"
        );
        Self { root: root(Definition::new("line.toml", &toml)).await, counts }
    }

    /// Asks for 300 ranges that hardly overlap, and checks each answer. Returns the statuses.
    async fn roam(&self, headers: &[(&str, &str)]) -> Vec<String> {
        let mut statuses = Vec::new();
        for step in 0..300 {
            let low = f64::from(step * 7919 % 30_000);
            let high = low + f64::from(60 + step % 40);
            let answer = get(self.root.listen, &format!("/{low}/{high}"), headers).await;
            assert_eq!(answer.body, records(low, high), "{}", answer.cache_status());
            statuses.push(answer.cache_status());
        }
        statuses
    }

    fn calls(&self) -> u64 {
        self.counts[0].load(Relaxed)
    }
}

fn records(low: f64, high: f64) -> String {
    list((low.ceil() as i64..=high.floor() as i64).filter(|x| x % 10 == 0))
}

fn saving(router: &Router) -> SavingStatus {
    router.status().services.remove(0).saving
}

#[tokio::test]
async fn scattered_reads_buy_the_cells_around_them_though_the_target_is_met() {
    let line = Line::new(f64::INFINITY).await;
    let statuses = line.roam(&[]).await;
    assert!(line.calls() < 150, "{} calls: {statuses:?}", line.calls());
    assert!(statuses.iter().any(|status| status.ends_with("detail=bought-replica")));

    until("every call to be entered", async || saving(&line.root).actual.calls == line.calls())
        .await;
    let saving = saving(&line.root);
    assert!(saving.calls["purchase"] > 0 && saving.calls["evidence"] > 0, "{saving:?}");
    assert_eq!((saving.variants[0].state.as_str(), &saving.variants[0].reason), ("saving", &None));
    assert_eq!(metric(&line.root, "direct_calls_total").await, saving.direct.calls);
}

#[tokio::test]
async fn a_caller_with_credentials_buys_within_its_own_requests() {
    let line = Line::new(f64::INFINITY).await;
    let statuses = line.roam(&[("authorization", "Bearer ada")]).await;
    assert!(line.calls() < 150, "{} calls: {statuses:?}", line.calls());
    // Nothing is under way once its last request has been answered.
    assert_eq!(saving(&line.root).actual.calls, line.calls());

    let other = get(line.root.listen, "/0/60", &[("authorization", "Bearer bob")]).await;
    assert_has(other.cache_status(), "fwd=miss");
}

#[tokio::test]
async fn an_origin_that_refuses_wide_ranges_is_soon_asked_for_narrower_ones() {
    let line = Line::new(600.0).await;
    let statuses = line.roam(&[]).await;
    let refused = line.counts[1].load(Relaxed);
    assert!((1..=4).contains(&refused), "{refused}");
    assert!(statuses.iter().any(|status| status.ends_with("detail=bought-replica")));
}

#[tokio::test]
async fn status_says_why_a_variant_saves_nothing() {
    let private = |call: Call| ([("cache-control", "private")], list(tens(&call)));
    let it = Scripted::ranged(("target_latency = '0ms'", LIST), private).await;
    for step in 0..40 {
        it.range(step, step + 50).await;
    }
    let reason = saving(&it.root).variants.remove(0).reason.unwrap();
    assert!(reason.contains("`unshareable`"), "{reason}");
    assert_eq!(it.calls().len(), 40);
    assert_eq!(it.root.status().services[0].cells, 0);
}

#[tokio::test]
async fn two_small_gaps_are_fetched_in_one_call() {
    let it = Scripted::ranged((TRUSTED, LIST), |call| list(tens(&call))).await;
    it.range(0, 600).await;
    it.range(610, 900).await;
    it.range(910, 1000).await;
    it.calls();
    assert_has(it.range(0, 1000).await, "fwd=partial");
    assert_eq!(it.calls().len(), 1);
}

/// A list beside the time that its query took, which differs with each call.
fn timed() -> impl Fn(Call) -> String + Clone + Send + Sync {
    let calls = Arc::new(AtomicU64::new(0));
    move |call| {
        let took = calls.fetch_add(1, Relaxed);
        list(tens(&call)).replacen('{', &format!(r#"{{"meta":{{"took":{took},"v":2}},"#), 1)
    }
}

/// Asks for ranges inside one wide one, and says how many of the last 20 were hits.
async fn hits_in_the_end(it: &Scripted, count: i64) -> usize {
    let mut hits = 0;
    for step in 0..count {
        let (from, to) = if step % 10 == 0 { (0, 2000) } else { (step * 7, step * 9 + 300) };
        let answer = get(it.root.listen, &format!("/?from={from}&to={to}"), &[]).await;
        let expected: serde_json::Value =
            serde_json::from_str(&records(from as f64, to as f64)).unwrap();
        assert_eq!(answer.json()["items"], expected["items"]);
        let is_slice = to != 2000 && answer.cache_status().contains("; hit");
        hits += usize::from(step >= count - 20 && is_slice);
    }
    hits
}

#[tokio::test]
async fn a_value_that_changes_with_every_reply_can_be_declared() {
    let keys = format!("{LIST}\nenvelope.volatile = 'json:$.meta.took'");
    let it = Scripted::ranged((TRUSTED, &keys), timed()).await;
    // Two replies have to agree on the rest of the envelope.
    get(it.root.listen, "/?from=5000&to=5100", &[]).await;
    assert_eq!(hits_in_the_end(&it, 20).await, 18);
}

#[tokio::test]
async fn and_is_recognised_without_that() {
    let it = Scripted::ranged(("", LIST), timed()).await;
    assert!(hits_in_the_end(&it, 120).await >= 15);
}

#[tokio::test]
async fn but_a_value_that_follows_the_query_is_not_taken_for_one() {
    let timed = timed();
    let both = move |call: Call| {
        let count = tens(&call).count();
        timed(call).replacen('{', &format!(r#"{{"count":{count},"#), 1)
    };
    let it = Scripted::ranged(("", LIST), both).await;
    assert_eq!(hits_in_the_end(&it, 120).await, 0);
}

#[tokio::test]
async fn a_read_with_no_records_is_reused_for_repeats_in_any_format() {
    let reply = |call: Call| ([("content-type", call.text("type").to_owned())], "one");
    let operations = "[[operation]]\nname = 'Page'\nwhen = 'param:page'\nenvelope.html = true\n\
        [[operation]]\nname = 'Other'\nwhen = 'param:type'";
    let it = Scripted::new(operations, reply).await;
    for (query, second) in [
        ("type=image/png", "; hit"),
        ("type=text/html&page=1", "; hit"),
        ("type=text/html", "error-reply"),
    ] {
        it.get(query).await;
        assert_has(it.get(query).await, second);
    }
}

#[tokio::test]
async fn an_id_that_could_stand_for_one_result_is_never_given_to_another() {
    let timed = timed();
    let with_id = move |call: Call| timed(call).replace("took", "resultId");
    let it = Scripted::ranged(("", LIST), with_id).await;
    assert_eq!(hits_in_the_end(&it, 120).await, 0);
}
