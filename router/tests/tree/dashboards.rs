//! What dashboards ask for, under the ready definitions for their servers.

use std::ops::Range;
use std::time::SystemTime;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

use crate::maps::ready;
use crate::scripted::*;
use crate::world::*;

const PAST: i64 = 1_700_000_000;

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 / 20 * 20
}

fn prometheus_definition() -> String {
    format!("{TRUSTED}\n{}", ready(include_str!("../../../services/prometheus.toml")))
}

/// One series, which has native histograms in every third minute and numbers otherwise.
fn prometheus(call: Call) -> String {
    if call.number("step") == 0 {
        return r#"{"status":"success","data":["job"]}"#.to_owned();
    }
    let times = (call.number("start")..=call.number("end")).step_by(call.number("step") as usize);
    let (sums, values): (Vec<_>, Vec<_>) = times.partition(|time| time / 60 % 3 == 0);
    let mixes = call.text("query") == "mixed";
    let values: Vec<_> = values.iter().map(|time| json!([time, "1"])).collect();
    let sums: Vec<_> = sums.iter().map(|time| json!([time, {"count": "2", "sum": "3"}])).collect();
    let mut series = r#"{"metric":{"job":"a"}"#.to_owned();
    if call.text("query") != "latency" && !values.is_empty() {
        series += &format!(r#","values":{}"#, json!(values));
    }
    if (mixes || call.text("query") == "latency") && !sums.is_empty() {
        series += &format!(r#","histograms":{}"#, json!(sums));
    }
    format!(r#"{{"status":"success","data":{{"resultType":"matrix","result":[{series}}}]}}}}"#)
}

fn range(query: &str, start: i64, end: i64) -> String {
    format!("/api/v1/query_range?query={query}&start={start}&end={end}&step=20")
}

fn seconds_left(status: &str) -> u64 {
    status.split("ttl=").nth(1).unwrap().split(';').next().unwrap().parse().unwrap()
}

#[tokio::test]
async fn viewers_share_the_live_edge_for_a_short_time_and_then_fetch_only_that() {
    let it = Scripted::new(&prometheus_definition(), prometheus).await;
    let end = now();
    let view = async |start, end| it.get_target(&it.root, &range("up", start, end)).await;
    view(end - 3600, end).await;
    assert!(seconds_left(&view(end - 3600, end).await) <= 15);
    assert!(seconds_left(&view(end - 3600, end - 600).await) > 500);
    assert_eq!(it.calls().len(), 1);

    // Times in the future cost the origin nothing, so they are no reason to fetch the past again.
    assert_has(view(end - 3580, end + 86_400).await, "partial");
    let calls = it.calls();
    assert_eq!(calls.len(), 1);
    assert!(calls[0].contains(&format!("start={}", end + 20)), "{calls:?}");
}

#[tokio::test]
async fn an_edge_expires_long_before_the_settled_times_that_came_with_it() {
    let toml = prometheus_definition().replace(r#"edge_ttl = "15s""#, r#"edge_ttl = "50ms""#);
    let it = Scripted::new(&toml, prometheus).await;
    let target = range("up", now() - 3600, now());
    it.get_target(&it.root, &target).await;
    until("the edge is fetched", async || {
        it.get_target(&it.root, &target).await.contains("partial")
    })
    .await;
}

#[tokio::test]
async fn an_operation_has_a_ttl_of_its_own() {
    let it = Scripted::new(&prometheus_definition(), prometheus).await;
    let settled = format!("/api/v1/labels?start={PAST}&end={}", PAST + 60);
    for (target, left) in [("/api/v1/labels", 0..=10), (&settled, 500..=600)] {
        it.get_target(&it.root, target).await;
        assert!(left.contains(&seconds_left(&it.get_target(&it.root, target).await)));
    }
}

#[tokio::test]
async fn native_histograms_are_sliced_and_a_series_of_both_kinds_is_never_mixed_up() {
    let it = Scripted::new(&prometheus_definition(), prometheus).await;
    let view = async |query, start, end| {
        it.get_target(&it.root, &range(query, PAST + start, PAST + end)).await
    };
    view("latency", 0, 3600).await;
    assert_has(view("latency", 600, 1200).await, "hit");
    assert_has(view("latency", 600, 4200).await, "partial");
    for (start, end) in [(0, 3600), (0, 3600), (600, 1200), (40, 80), (600, 4200)] {
        view("mixed", start, end).await;
    }
}

/// Counts points by buckets of 20 s. One host has a point every second, and one only in one minute.
fn influxdb(call: Call) -> String {
    let text = percent_decode_str(call.text("q")).decode_utf8_lossy().replace('+', " ");
    if text.contains("missing") {
        return r#"{"results":[{"statement_id":0,"error":"database not found"}]}"#.to_owned();
    }
    let result = |(number, statement): (usize, &str)| {
        let bound = |mark| {
            let text = statement.split(mark).nth(1).unwrap().split(' ').next().unwrap();
            text.strip_suffix("ms").map_or_else(
                || text.parse::<i64>().unwrap(),
                |it| it.parse::<i64>().unwrap() * 1_000_000,
            )
        };
        let asked = (bound("time >= ") + 999_999_999) / 1_000_000_000
            ..bound("time <= ") / 1_000_000_000 + 1;
        let series = |(host, has_points): (&str, Range<i64>)| {
            let sum = |start: i64| {
                (start..start + 20)
                    .filter(|it| asked.contains(it) && has_points.contains(it))
                    .count()
            };
            let starts = (asked.start / 20 * 20..asked.end).step_by(20);
            let rows: Vec<Value> =
                starts.map(|it| json!([it * 1000, Some(sum(it)).filter(|&it| it > 0)])).collect();
            let head = format!(r#""name":"b","tags":{{"host":"{host}"}},"columns":["time","sum"]"#);
            rows.iter()
                .any(|row| !row[1].is_null())
                .then(|| format!(r#"{{{head},"values":{}}}"#, json!(rows)))
        };
        let hosts = [("brief", PAST + 100..PAST + 160), ("steady", 0..i64::MAX)];
        let series: Vec<_> = hosts.into_iter().filter_map(series).collect();
        format!(r#"{{"statement_id":{number},"series":[{}]}}"#, series.join(","))
    };
    let results: Vec<_> = text.split(';').enumerate().map(result).collect();
    format!("{{\"results\":[{}]}}\n", results.join(","))
}

async fn graph(it: &Scripted, table: &str, start: i64, end: i64) -> String {
    let [start, end] = [(PAST + start) * 1000, (PAST + end) * 1000 + 999];
    let text = format!(
        "SELECT sum(v) FROM {table} WHERE time >= {start}ms and time <= {end}ms GROUP BY time(20s), host fill(null)"
    );
    let text = utf8_percent_encode(&text, NON_ALPHANUMERIC);
    it.get_target(&it.root, &format!("/query?db=m&epoch=ms&q={text}")).await
}

#[tokio::test]
async fn cut_buckets_are_fetched_in_one_call_and_series_come_and_go_as_at_the_origin() {
    let toml = format!("{TRUSTED}\n{}", ready(include_str!("../../../services/influxdb.toml")));
    let it = Scripted::new(&toml, influxdb).await;
    graph(&it, "b", 5, 3605).await;
    assert_has(graph(&it, "b", 5, 3605).await, "hit");
    assert_eq!(it.calls().len(), 1);

    for start in [12, 107, 150, 161, 333] {
        assert_has(graph(&it, "b", start, start + 3600).await, "partial");
        assert_eq!(it.calls().len(), 1);
    }

    for _ in 0..2 {
        assert_has(graph(&it, "missing", 0, 599).await, "fwd=miss");
    }
}

#[tokio::test]
async fn rows_are_repeated_unless_an_error_follows_them() {
    let script = |call: Call| {
        let end =
            if call.body.contains("fails") { "Code: 241. DB::Exception: no memory\n" } else { "" };
        let rows = if call.body.contains("JSON") { "{\"v\":1}\n{\"v\":2}" } else { "a\t1\nb\t2" };
        format!("{rows}\n{end}")
    };
    let it = Scripted::new(&ready(include_str!("../../../services/clickhouse.toml")), script).await;
    let twice = async |text: &str| {
        let ask = || {
            Answer::to(client().post(format!("http://{}/", it.root.listen)).body(text.to_owned()))
        };
        ask().await;
        ask().await.cache_status()
    };
    for format in ["JSONEachRow", "TSV"] {
        assert_has(twice(&format!("SELECT v FROM b FORMAT {format}")).await, "hit");
        assert_has(twice(&format!("SELECT v FROM fails FORMAT {format}")).await, "fwd=miss");
    }
}
