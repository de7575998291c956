//! A definition file. One that compiles also maps some requests and writes them for the whole
//! space.
#![no_main]

use cellway_mapping::{Definition, Mapped, Request};

const REQUESTS: [(&str, &str); 3] = [
    ("/maps", include_str!("../../examples/find-places.xml")),
    ("/api/v1/query_range?query=up&start=1700000000&end=1700000600&step=60", ""),
    ("/collections/cities/items?bbox=1,2,3,4&limit=10&f=json", ""),
];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut definition) = Definition::decode("fuzz.toml", bytes) else { return };
    let stylesheet = include_str!("../../stylesheets/centre.xsl");
    definition.stylesheets.insert("../stylesheets/centre.xsl".into(), stylesheet.into());
    let Ok(service) = definition.compile() else { return };
    for (target, body) in REQUESTS {
        let method = if body.is_empty() { http::Method::GET } else { http::Method::POST };
        let target = http::uri::PathAndQuery::from_static(target);
        let request = Request { method, target, headers: Default::default(), body: body.into() };
        if let Mapped::Read(query) = service.map(&request) {
            service.grid(&query).enclosing(&query.region, 8);
            _ = service.request_for(&request, service.space.whole(), 0);
        }
    }
});
