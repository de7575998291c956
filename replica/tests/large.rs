//! A very large record is stored once, however many replies have it.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Definition, Mapped, Query, Reply, Request, Service};
use cellway_replica::{Fetched, Lookup, Store, Wanted};

const DEFINITION: &str = r#"
    name = "coast"
    origin = "http://127.0.0.1:1"
    path = "/"
    dimension = [{ name = "x", min = 0, max = 100 }, { name = "y", min = -9, max = 9 }]
    [[operation]]
    name = "Find"
    when = "param:west"
    region.x = { low = "param:west", high = "param:east" }
    region.y = { low = "param:south", high = "param:north" }
    [operation.records]
    each = "json:$[*]"
    id = "json:@.id"
    order = "id"
    geometry = { from = "json:@", axes = ["x", "y"] }
"#;

fn query(service: &Service, west: f64, east: f64) -> Query {
    let target = format!("/?west={west}&east={east}&south=-2&north=2").parse().unwrap();
    let (headers, body) = Default::default();
    match service.map(&Request { method: http::Method::GET, target, headers, body }) {
        Mapped::Read(query) => query,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_coastline_in_ten_cells_takes_its_memory_once_and_gives_it_back() {
    let service = Definition::new("coast.toml", DEFINITION).compile().unwrap();
    let vertices = (0..20_000).map(|at| format!("[{},{}]", f64::from(at) / 200.0, at % 2));
    let coast = format!(r#"{{"id":0,"paths":[[{}]]}}"#, vertices.collect::<Vec<_>>().join(","));
    let town = |cell: u32| format!(r#"{{"id":{},"x":{},"y":0}}"#, cell + 1, 10 * cell + 5);
    let store = Store::new(1 << 30);
    let keep = |cell: u32| {
        let asked = query(&service, f64::from(10 * cell), f64::from(10 * cell + 10));
        let body = format!("[{coast},{}]", town(cell)).into();
        let reply = Reply { status: http::StatusCode::OK, headers: Default::default(), body };
        let fetched = Fetched::at(&service.name, store.ticket(), Duration::ZERO, service.ttl);
        store.keep(fetched, Arc::new(service.divide(&asked, &reply).unwrap())).unwrap();
        store.usage().bytes
    };
    let for_one = keep(0);
    let for_ten = (1..10).map(keep).max().unwrap();
    assert!(for_one > coast.len() as u64 && for_ten < for_one * 5 / 4, "{for_one}, {for_ten}");

    let answer = |west, east| match store.look_up(Wanted::new(
        &service.name,
        &query(&service, west, east),
        Duration::ZERO,
    )) {
        Lookup::Hit(answer) => answer.reply.body,
        other => panic!("{other:?}"),
    };
    assert!(answer(32.0, 48.0) == format!("[{coast},{},{}]", town(3), town(4)));
    assert!(answer(70.0, 80.0) == format!("[{coast},{}]", town(7)));

    store.invalidate(None, None);
    assert_eq!(store.usage().bytes, 0);
}
