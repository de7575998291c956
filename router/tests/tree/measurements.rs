//! Measurements in real routers: pushed, scraped, watched, and carried by a service's replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use cellway_router::{Config, Router};
use serde_json::{Value, json};

use crate::scripted::*;
use crate::world::*;

/// Two leaves, and their root.
async fn fork(a: Config) -> [Router; 3] {
    let root = Router::start(config("root")).await.unwrap();
    let tree = [below(root.mesh, a).await, below(root.mesh, config("b")).await, root];
    until("a is in reach", async || {
        read(&tree[1], "id=a/cellway_link_ms").await["missing"] == json!([])
    })
    .await;
    tree
}

async fn read(router: &Router, query: &str) -> Value {
    admin(router, "GET", &format!("measurements?{query}"), "").await.json()
}

async fn put(router: &Router, name: &str, value: f64) {
    assert_eq!(
        admin(router, "PUT", &format!("measurements/{name}"), json!({"value": value})).await.status,
        200
    );
}

#[tokio::test]
async fn owners_are_picked_by_pattern_label_and_condition() {
    let [a, b, root] = fork(Config { labels: vec!["site=oslo".into()], ..config("a") }).await;
    for (router, load) in [(&a, 1.0), (&b, 5.0), (&root, 9.0)] {
        put(router, "load", load).await;
    }
    let all = read(&b, "match=*/load&id=gone/load").await;
    assert_eq!(
        (&all["aggregates"]["mean"], &all["missing"]),
        (&json!({"low": 5.0, "high": 5.0}), &json!(["gone/load"]))
    );
    assert_eq!(read(&b, "match=*/load&label=site=oslo").await["aggregates"]["sum"]["low"], 1.0);
    assert_eq!(
        read(&b, "where=load<root/load").await["selection"],
        json!({"must": ["a", "b"], "may": []})
    );

    assert_eq!(
        read(&b, "id=a/load&where=load<gone/load").await["selection"],
        json!({"must": [], "may": ["a"]})
    );

    put(&a, "odd%20%22name", 2.0).await;
    let page =
        admin(&b, "GET", "measurements?match=a/odd*&id=x/y&format=prometheus", "").await.body;
    assert_has(page.clone(), "cellway_low_odd__name{name=\"odd \\\"name\",router=\"a\"} 2.0\n");
    assert_has(page, "cellway_measurement_missing{id=\"x/y\"} 1.0\n");
    for query in ["id=load", "within=-1", "where=load", "label=x", "ids=a/b", "id=@it/x"] {
        assert_eq!(
            admin(&b, "GET", &format!("measurements?{query}"), "").await.status,
            400,
            "{query}"
        );
    }
}

#[tokio::test]
async fn a_pushed_value_with_a_lifetime_goes_missing_when_nobody_renews_it() {
    let [a, b, _root] = fork(config("a")).await;
    admin(&a, "PUT", "measurements/load", json!({"value": 1, "ttl_s": 0.05})).await;
    until("it is missing", async || read(&b, "id=a/load").await["missing"] == json!(["a/load"]))
        .await;
}

#[tokio::test]
async fn a_watcher_hears_of_a_broken_bound_and_of_a_lost_owner() {
    let [a, b, _root] = fork(config("a")).await;
    put(&a, "load", 10.0).await;
    let url = format!("http://{}/v1/watch?id=a/load&within=1,3", b.admin);
    let mut events = client().get(url).bearer_auth(SECRET).send().await.unwrap();
    let mut next = async || loop {
        if let Some(data) = events.chunk().await.unwrap().unwrap().strip_prefix(b"data: ") {
            break serde_json::from_slice::<Value>(data).unwrap();
        }
    };
    assert_eq!(next().await["aggregates"]["sum"], json!({"low": 9.0, "high": 13.0}));
    until("b has the entry", async || {
        read(&b, "id=a/load&within=3").await["measurements"][0]["served_by"] == "b"
    })
    .await;
    put(&a, "load", 12.5).await;
    put(&a, "load", 8.5).await;
    assert_eq!(next().await["measurements"][0]["value"], 8.5);
    a.stop().await;
    assert_eq!(next().await["missing"], json!(["a/load"]));
}

#[tokio::test]
async fn a_scraped_series_is_withdrawn_when_its_page_breaks() {
    let page = Arc::new(parking_lot::Mutex::new(
        "# TYPE up gauge\nheat{room=\"a \\\"b}\",floor=\"1\",} 21.5 17\nnan NaN\n",
    ));
    let shown = page.clone();
    let exporter = serve(axum::Router::new().fallback(move || async move { *shown.lock() })).await;
    let scrapes = vec![format!("home=http://{exporter}").parse().unwrap()];
    let [a, b, _root] = fork(Config { scrapes, ..config("a") }).await;
    let heat = async || read(&b, "match=a/heat{*").await;
    until("the series", async || heat().await["measurements"][0]["value"] == 21.5).await;
    assert_eq!(
        heat().await["measurements"][0]["id"],
        r#"a/heat{floor="1",job="home",room="a \"b}"}"#
    );
    let push = async || {
        admin(&a, "PUT", "measurements/wind%7Bjob=%22home%22%7D", json!({"value": 1})).await.status
    };
    *page.lock() = "\u{FEFF}wind 3\r\n";
    until("its name is taken", async || push().await == 409).await;
    *page.lock() = "<html>";
    until("it is missing", async || heat().await["missing"][0].is_string()).await;
    until("its name is free", async || push().await == 200).await;
}

#[tokio::test]
async fn scraped_series_that_differ_stay_apart_when_labels_are_added() {
    let page = r#"load{job="a",exported_job="b"} 1
        load{job="a",exported_job="c"} 2
        load{job="a"} 3
        load{exported_job="a"} 4
        load{exported_job="a"} 400
        load{router="a"} 5
        load{exported_router="a"} 6
        cellway_low_load{router="a"} 7"#;
    let exporter = serve(axum::Router::new().fallback(move || async move { page })).await;
    let scrapes = vec![format!("all=http://{exporter}").parse().unwrap()];
    let root = Router::start(Config { scrapes, ..config("root") }).await.unwrap();
    let all = async || read(&root, "match=*/*load*").await;
    until("the series", async || all().await["measurements"].as_array().unwrap().len() == 7).await;
    assert_eq!(all().await["aggregates"]["sum"]["high"], 28.0);
    let written = admin(&root, "GET", "measurements?match=*/*load*&format=prometheus", "").await;
    assert_eq!(written.body.lines().filter(|line| !line.starts_with('#')).count(), 3 * 7);
}

#[tokio::test]
async fn a_client_with_a_tolerance_gets_the_origins_reply_from_nearby_while_the_root_polls() {
    let price = Arc::new(AtomicI64::new(100));
    let quoted = price.clone();
    let toml = "[[operation]]\nname = 'Quote'\nwhen = 'param:of'\n\
        measurement = { value = 'json:$.price', poll = '20ms' }";
    let it = Scripted::new(toml, move |_| format!(r#"{{"price":{}}}"#, quoted.load(Relaxed))).await;
    let entry = below(it.root.mesh, config("entry")).await;
    let quote = async |tolerance| get(entry.listen, "/?of=tin", &[("tolerance", tolerance)]).await;
    assert_has(quote("5").await.cache_status(), "root; fwd=miss; detail=not-polled");
    assert_has(quote("5").await.cache_status(), "stored; detail=not-polled");
    until("a nearby answer", async || {
        quote("5").await.cache_status() == "entry; hit; detail=measurement"
    })
    .await;

    price.store(103, Relaxed);
    until("an exact answer", async || quote("0").await.body == r#"{"price":103}"#).await;
    assert_has(it.get_from(&entry, "of=tin").await, "no-tolerance");
    price.store(200, Relaxed);
    until("the update", async || quote("5").await.body == r#"{"price":200}"#).await;
    assert_has(
        quote("5").await.headers["measurement-bound"].to_str().unwrap().into(),
        "value=200.0, low=",
    );
    assert_eq!(quote("much").await.status, 400);

    until("the polls end", async || {
        tokio::time::sleep(Duration::from_millis(200)).await;
        it.calls().is_empty()
    })
    .await;
}
