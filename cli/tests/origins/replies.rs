//! Each ready definition divides a reply, and a slice of it is what the origin says itself.

use std::path::Path;
use std::time::Duration;

use cellway_mapping::{Definition, Mapped};
use cellway_replica::{Fetched, Lookup, Store, Wanted};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};
use origin_demo::atlas::{Area, Atlas};

use super::*;

/// South, west, north and east. The last box lies inside the first.
const BOXES: [[f64; 4]; 3] =
    [[48.2, 1.2, 49.8, 3.8], [49.85, 1.0, 50.0, 4.0], [48.60005, 2.00005, 49.10005, 2.90005]];
/// A time by which all the samples have settled.
const NOW: Duration = Duration::from_secs(1_800_000_000);

fn get(target: String) -> Request {
    let target = target.parse().unwrap();
    Request { method: Method::GET, target, headers: HeaderMap::new(), body: "".into() }
}

fn post(path: &str, body: String) -> Request {
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, "text/xml".parse().unwrap())]);
    Request { method: Method::POST, headers, body: body.into(), ..get(path.to_owned()) }
}

/// Holds the origin's replies to the first two requests, and answers the third from them.
/// It takes two to show what in an envelope is constant.
#[track_caller]
fn check(file: &str, origin: impl Fn(&Request) -> Reply, [wide, other, narrow]: [Request; 3]) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../services").join(file);
    let service = Definition::load(&path).unwrap().compile().unwrap();
    let read = |request| match service.map(request) {
        Mapped::Read(query) => query,
        other => panic!("{request:?} is not a read: {other:?}"),
    };
    let store = Store::new(1 << 26);
    let [held, _] = [&wide, &other].map(|request| {
        let records = Arc::new(service.divide(&read(request), &origin(request)).unwrap());
        let fetched = Fetched::at(&service.name, store.ticket(), NOW, service.ttl);
        store.keep(fetched, records.clone()).unwrap();
        records.len()
    });

    let query = read(&narrow);
    let answer = match store.look_up(Wanted::new(&service.name, &query, NOW)) {
        Lookup::Hit(answer) => answer.reply,
        other => panic!("{narrow:?} is not answered: {other:?}"),
    };
    let direct = origin(&narrow);
    let sliced = service.divide(&query, &direct).unwrap().len();
    assert!(1 < sliced && sliced < held, "{sliced} of {held} records make no slice");
    assert_eq!(answer.text(), direct.text());
    assert_eq!(answer.headers[CONTENT_TYPE], direct.headers[CONTENT_TYPE]);
}

#[test]
fn places_are_sliced_by_selectors_and_by_a_stylesheet() {
    for file in ["places.toml", "places-xslt.toml"] {
        let call = |edges| post("/soap11", mocks::find_places_call("urn:example:places", edges));
        check(file, mocks::places, BOXES.map(call));
    }
}

#[test]
fn maps_are_sliced_as_the_demo_origin_would() {
    let demo = origin_demo::service::Origin::new(Atlas::generate(20_000), Duration::ZERO);
    let call = |edges| post("/maps", mocks::find_places_call("urn:cellway:maps", edges));
    let origin = |request: &Request| {
        let asked = BOXES.into_iter().find(|&edges| call(edges).body == request.body);
        let [south, west, north, east] = asked.unwrap();
        mocks::ok("text/xml; charset=utf-8", demo.would_find(Area { south, west, north, east }))
    };
    check("maps.toml", origin, BOXES.map(call));
}

#[test]
fn wfs_features_are_sliced_in_each_version_and_as_geojson() {
    for version in ["2.0.0", "2.0.0&OUTPUTFORMAT=geojson", "1.1.0", "1.0.0"] {
        let request = |[south, west, north, east]: [f64; 4]| {
            let bbox = match version {
                "1.0.0" => format!("{west},{south},{east},{north}"),
                _ => format!("{south},{west},{north},{east},urn:ogc:def:crs:EPSG::4326"),
            };
            get(format!("/wfs?REQUEST=GetFeature&TYPENAME=t:towns&VERSION={version}&BBOX={bbox}"))
        };
        check("wfs.toml", mocks::wfs, BOXES.map(request));
    }
}

#[test]
fn ogc_api_items_are_sliced_with_their_counts() {
    let request = |[south, west, north, east]: [f64; 4]| {
        get(format!("/geo/collections/towns/items?bbox={west},{south},{east},{north}&limit=1000"))
    };
    check("ogcapi.toml", mocks::ogc_api, BOXES.map(request));
}

#[test]
fn prometheus_series_are_sliced_to_a_shorter_window() {
    let request = |minutes: [u64; 2]| {
        let [start, end] = minutes.map(|minute| 1_700_000_040 + 60 * minute);
        get(format!("/prom/api/v1/query_range?query=load&start={start}&end={end}&step=60"))
    };
    check("prometheus.toml", mocks::prometheus, [[0, 60], [100, 110], [20, 30]].map(request));
}
