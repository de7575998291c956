//! What keeps callers apart, what counts as a credential, and which requests are writes.

use super::*;

fn sent_with(pairs: &[(&'static str, &str)]) -> Request {
    let mut request = post(find());
    request.headers.extend(headers(pairs));
    request
}

#[test]
fn the_forwarded_host_and_the_referring_site_separate_and_the_callers_address_does_not() {
    let service = compile(PLACES);
    for (name, one, other, is_shared) in [
        ("x-forwarded-host", "a.test", "b.test", false),
        ("x-forwarded-port", "80", "81", false),
        ("x-forwarded-proto", "http", "https", false),
        ("x-forwarded-prefix", "/a", "/b", false),
        ("forwarded", "for=192.0.2.1;host=a.test", "for=192.0.2.1;host=b.test", false),
        ("forwarded", "for=192.0.2.1;host=a.test", "For=192.0.2.2; host=a.test", true),
        ("referer", "https://a.test/map", "https://b.test/map", false),
        ("referer", "https://a.test/map", "https://a.test?page=2", true),
        ("x-forwarded-for", "192.0.2.1", "192.0.2.2, 192.0.2.3", true),
    ] {
        let variant = |value| read(&service, &sent_with(&[(name, value)])).variant;
        // The third request of a kind is mapped without being parsed.
        for _ in 0..3 {
            assert_eq!(variant(one) == variant(other), is_shared, "{name}: {other}");
        }
    }
    let sample = service.sample(&sent_with(&[("referer", "https://a.test/map?login=ann")]));
    assert_eq!(sample.headers["referer"], "https://a.test/map");
}

#[test]
fn a_value_that_looks_secret_is_a_credential_wherever_it_stands() {
    let service = compile(PLACES);
    let in_each_place = |value: &str| {
        let field = format!("<p:v>{}</p:v>", value.replace('&', "&amp;"));
        let escaped: String = value.bytes().map(|byte| format!("%{byte:02X}")).collect();
        [
            sent_with(&[("x-viewer", value)]),
            Request { target: format!("/soap11?v={escaped}").parse().unwrap(), ..post(find()) },
            post(envelope(&format!("<s:Header>{field}</s:Header>"), &call("1", "2", "3", "4", ""))),
            post(envelope("", &call("1", "2", "3", "4", &field))),
        ]
        .map(|request| read(&service, &request).private)
    };
    for secret in [
        "eyJhbGciOiJub25lIn0.eyJzdWIiOiJhbm4ifQ.",
        "Bearer abc123",
        "9f86d081884c7d659a2feaa0",
        "made_up_Zq3kP9xWv2LmT7aRb",
        "dGhpcyBpcyBtYWRlIHVwLCB0b28h+/Q=",
        "0b0e3a52-6f1c-4d0a-9a57-5d1e0c3b7f21",
        "hunter2!again",
        "https://ann:sesame@feed.test/",
    ] {
        assert_eq!(in_each_place(secret), [true; 4], "{secret}");
    }
    for plain in [
        "urn:ogc:def:crs:EPSG::4326",
        "ms:PopulatedPlacesOfTheWorld2020",
        "2024-05-01T12:00:00.000+02:00",
        "sum(rate(http_requests_total{code!='500'}[5m]))",
        "node_memory_MemAvailable_bytes",
        "application/gml+xml; version=3.2",
        "http://www.opengis.net/def/crs/OGC/1.3/CRS84",
    ] {
        assert_eq!(in_each_place(plain), [false; 4], "{plain}");
    }
    assert!(
        read(&service, &post(envelope("", &call("1", "2", "3", "4", "<p:Pwd>a</p:Pwd>")))).private
    );
}

#[test]
fn the_ready_definitions_miss_no_write() {
    let sent = |target: &str, body: &str| Request { target: target.parse().unwrap(), ..post(body) };
    for (file, request) in [
        ("wfs.toml", get("/wfs?Request=TRANSACTION")),
        ("wfs.toml", sent("/wfs", "<transaction/>")),
        (
            "wfs.toml",
            sent("/wfs", &envelope("", "<Transaction xmlns='http://www.opengis.net/wfs/2.0'/>")),
        ),
        ("ogcapi.toml", sent("/collections/a/items.json", r#"{"type":"Feature"}"#)),
        ("ogcapi.toml", sent("/collections/a/items/", r#"{"type":"FeatureCollection"}"#)),
        ("prometheus.toml", sent("/api/v1/admin/tsdb/delete_series?match[]=up", "")),
    ] {
        assert_eq!(outcome(&shipped(file), &request), "write", "{request:?}");
    }
    let lower_case = "name = 'a'\norigin = 'http://a'\npath = '/'\n[[operation]]\nname = 'Put'\n\
        writes = true\n\
                      when = { from = 'param:do', equals = 'put' }";
    assert_eq!(outcome(&compile(lower_case), &get("/?do=PUT")), "write");
    // Samples that are pushed in cannot be read, and must not empty the cache each time.
    assert!(!shipped("prometheus.toml").may_be_write(&sent("/api/v1/write", "")));
}

#[test]
fn the_ready_definitions_match_an_operation_only_at_the_bodys_child() {
    let order =
        envelope("", &format!("<p:SubmitOrder>{}</p:SubmitOrder>", call("1", "2", "3", "4", "")));
    assert_eq!(outcome(&compile(PLACES), &post(order)), "no-operation");
}

#[test]
fn a_probe_writes_its_times_as_the_client_does() {
    let service = shipped("prometheus.toml");
    let sample = get(
        "/api/v1/query_range?query=up&step=60&start=2024-05-01T12:00:00.000%2B02:00&end=1714561200",
    );
    let query = read(&service, &sample);
    let (request, _) =
        service.request_between(&sample, service.ends_of(&query, &query.region)).unwrap();
    assert_eq!(request.target, sample.target);
}
