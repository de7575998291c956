//! A reply to each ready definition's read, and to one for CSV. XML in batches must give what a
//! tree of the whole gives, and the records must go back into a reply.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use cellway_mapping::{
    Definition, DivideOptions, Forms, Mapped, Query, Records, Reply, Request, Service, Unkept,
};

const ROWS: &str = r#"
name = "rows"
origin = "http://127.0.0.1:1"
path = "/"
ttl = "1m"
dimension = [{ name = "n", min = 0, max = 100 }]

[[operation]]
name = "rows"
when = "param:from"
region.n = { low = "param:from", high = "param:to" }
records = { each = "csv:*", id = "csv:name", at.n = "csv:n", order = "id" }
"#;

/// A definition, and the target and body of a read.
const READS: [(&str, &str, &str); 5] = [
    (include_str!("../../services/places.toml"), "/soap11", FIND_PLACES),
    (
        include_str!("../../services/wfs.toml"),
        "/wfs?SERVICE=WFS&REQUEST=GetFeature&VERSION=2.0.0&TYPENAMES=a\
         &BBOX=0,0,50,50,urn:ogc:def:crs:EPSG::4326",
        "",
    ),
    (include_str!("../../services/ogcapi.toml"), "/collections/a/items?bbox=0,0,50,50", ""),
    (
        include_str!("../../services/prometheus.toml"),
        "/api/v1/query_range?query=up&start=1700000000&end=1700000600&step=1",
        "",
    ),
    (ROWS, "/?from=0&to=50", ""),
];

const FIND_PLACES: &str = "<Envelope xmlns='http://schemas.xmlsoap.org/soap/envelope/'><Body>\
    <FindPlaces xmlns='urn:example:places'><south>0</south><west>0</west><north>50</north>\
    <east>50</east></FindPlaces></Body></Envelope>";

static QUERIES: LazyLock<[(Service, Query); 5]> = LazyLock::new(|| {
    READS.map(|(toml, target, body)| {
        let service = Definition::new("fuzz.toml", toml).compile().expect("a sound definition");
        let method = if body.is_empty() { http::Method::GET } else { http::Method::POST };
        let target = http::uri::PathAndQuery::from_static(target);
        let request = Request { method, target, headers: Default::default(), body: body.into() };
        let Mapped::Read(query) = service.map(&request) else { panic!("{request:?} is no read") };
        (service, query)
    })
});

/// The two XML parsers word a fault in their own ways.
fn describe(divided: &Result<Records, Unkept>) -> String {
    match divided {
        Ok(records) => {
            let again = records.repeat(&records.query, Duration::ZERO).map(|it| it.body.len());
            format!("{:x} {:?} {again:?}", records.digest(), records.flaw())
        }
        Err(Unkept::Unreadable(_)) => "unreadable".to_owned(),
        Err(why) => why.to_string(),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let body = bytes.to_vec().into();
    let reply = Reply { status: http::StatusCode::OK, headers: Default::default(), body };
    for (service, query) in QUERIES.iter() {
        let [tree, batches] = [usize::MAX, 1 + bytes.len() % 64].map(|size| {
            service.divide_within(query, &reply, DivideOptions::default().batch_bytes(size))
        });
        assert_eq!(describe(&tree), describe(&batches));

        let Ok(records) = batches else { continue };
        let mut forms = Forms::default();
        _ = forms.learn(&records, Duration::ZERO, Duration::MAX);
        let some = (0..records.len()).step_by(2).map(|record| (&records, record));
        _ = forms.answer(query, some.collect(), Duration::ZERO);
    }
});
