//! What web maps ask for, under the ready definitions for ArcGIS and STAC.

use serde_json::{Value, json};

use crate::scripted::*;
use crate::world::*;

/// A ready definition without the keys that [`Scripted`] sets.
pub(crate) fn ready(toml: &str) -> String {
    let is_set = |line: &&str| {
        ["origin =", "path =", "target_latency"].iter().any(|it| line.starts_with(it))
    };
    let lines = toml.lines().skip_while(|line| !line.starts_with("name =")).skip(1);
    lines.filter(|line| !is_set(line)).collect::<Vec<_>>().join("\n")
}

/// The id and position of each point of a grid that lies in the box.
fn points([west, south, east, north]: [f64; 4]) -> impl Iterator<Item = (u32, f64, f64)> {
    let all = (0..400).map(|id| (id, f64::from(id % 20) + 0.25, f64::from(id / 20) + 0.75));
    all.filter(move |(_, x, y)| (west..=east).contains(x) && (south..=north).contains(y))
}

fn feature_server(call: Call) -> String {
    let geometry = percent_encoding::percent_decode_str(call.text("geometry")).decode_utf8_lossy();
    let geometry: Value = serde_json::from_str(&geometry).unwrap();
    let area = ["xmin", "ymin", "xmax", "ymax"].map(|edge| geometry[edge].as_f64().unwrap());
    let feature =
        |(id, x, y)| json!({"attributes": {"OBJECTID": id}, "geometry": {"x": x, "y": y}});
    let features: Vec<_> = points(area).map(feature).collect();
    let mut reply =
        json!({"objectIdFieldName": "OBJECTID", "features": features[..features.len().min(300)]});
    if features.len() > 300 {
        reply["exceededTransferLimit"] = true.into();
    }
    format!("/**/{}({reply});", call.text("callback").replace(['%', '(', ')'], ""))
}

async fn view(it: &Scripted, [west, south, east, north]: [i32; 4], callback: &str) -> String {
    let area = json!({"xmin": west, "ymin": south, "xmax": east, "ymax": north}).to_string();
    let area = percent_encoding::utf8_percent_encode(&area, percent_encoding::NON_ALPHANUMERIC);
    let kind = "geometryType=esriGeometryEnvelope&inSR=4326&outSR=4326&f=json";
    it.get_target(&it.root, &format!("/0/query?geometry={area}&{kind}&callback={callback}")).await
}

#[tokio::test]
async fn jsonp_clients_share_features_and_each_gets_its_own_function_called() {
    let toml = ready(include_str!("../../../services/arcgis.toml"));
    let it = Scripted::new(&format!("{TRUSTED}\n{toml}"), feature_server).await;
    view(&it, [0, 0, 10, 10], "first").await;
    view(&it, [11, 11, 15, 15], "second").await;
    assert_has(view(&it, [0, 0, 10, 10], "jQuery112_17").await, "hit");
    assert_has(view(&it, [2, 3, 7, 8], "maps.callbacks.c4").await, "hit");
    assert_has(view(&it, [2, 3, 7, 8], "alert(1)%3Bf").await, "fwd=miss");

    for _ in 0..2 {
        assert_has(view(&it, [0, 0, 20, 20], "capped").await, "incomplete");
    }
}

/// An item a day in January 2024, the latest first. The last one has a range of times.
fn catalogue(call: Call) -> String {
    let search: Value = serde_json::from_str(&call.body).unwrap();
    let area: [f64; 4] = serde_json::from_value(search["bbox"].clone()).unwrap();
    let (from, to) = search["datetime"].as_str().unwrap().split_once('/').unwrap();
    let time = |id: u32| format!("2024-01-{:02}T12:00:00Z", 1 + id % 31);
    let mut found: Vec<_> = points(area)
        .filter(|it| *time(it.0) >= *from && (to == ".." || *time(it.0) <= *to))
        .collect();
    found.sort_by_key(|it| std::cmp::Reverse(time(it.0)));
    let item = |&(id, x, y): &(u32, f64, f64)| {
        let properties =
            json!({"datetime": time(id), "start_datetime": (id == 399).then(|| time(0))});
        json!({"id": id, "geometry": {"type": "Point", "coordinates": [x, y]}, "properties": properties})
    };
    let items: Vec<_> = found.iter().map(item).collect();
    json!({"features": items, "numberMatched": items.len(), "links": []}).to_string()
}

async fn search(it: &Scripted, area: [i32; 4], times: &str) -> String {
    let body = json!({"bbox": area, "datetime": times, "limit": 100}).to_string();
    let ask = async |address| {
        Answer::to(client().post(format!("http://{address}/search")).body(body.clone())).await
    };
    let answer = ask(it.root.listen).await;
    assert_eq!(answer.body, ask(it.origin).await.body, "{}", answer.cache_status());
    answer.cache_status()
}

#[tokio::test]
async fn a_search_with_an_open_end_answers_for_any_later_range() {
    let toml = ready(include_str!("../../../services/stac.toml"));
    let it = Scripted::new(&format!("{TRUSTED}\n{toml}"), catalogue).await;
    search(&it, [0, 0, 9, 9], "2024-01-03T00:00:00Z/..").await;
    search(&it, [10, 10, 14, 14], "2024-01-01T00:00:00Z/2024-01-20T00:00:00Z").await;
    assert_has(search(&it, [1, 1, 8, 8], "2024-01-10T00:00:00Z/..").await, "hit");
    assert_has(search(&it, [1, 1, 8, 8], "2024-01-10T00:00:00Z/2024-01-15T00:00:00Z").await, "hit");

    let all = "2024-01-01T00:00:00Z/..";
    search(&it, [15, 15, 20, 20], all).await;
    assert_has(search(&it, [15, 15, 20, 20], all).await, "hit");
    assert_has(search(&it, [16, 16, 20, 20], all).await, "fwd=miss");
}
