use super::*;

fn with_header(name: &'static str, value: &str) -> Request {
    let mut request = post(find());
    request.headers.extend(headers(&[(name, value)]));
    request
}

#[test]
fn spelling_changes_neither_region_nor_variant() {
    let service = compile(PLACES);
    let plain = read(&service, &post(find()));
    let respelled = format!(
        "<?xml version='1.0'?>\r\n<Envelope xmlns='{SOAP_1_1}'>\r\n <Body><!-- hello -->\r\n  \
         <FindPlaces xmlns='urn:example:places'>\r\n   <south>1e1</south><west><![CDATA[30]]>\
         </west>\
         <north> 20.0 </north><east>40<!-- east --></east></FindPlaces></Body></Envelope>"
    );
    for request in [
        post(respelled),
        post(format!("\u{FEFF}{}", find())),
        post(utf16(&format!("<?xml version='1.0' encoding='UTF-16'?>{}", find()))),
        Request { body: gzip(find().as_bytes()).into(), ..with_header("content-encoding", "gzip") },
        with_header("content-type", "Text/XML; charset=\"ISO-8859-1\""),
        with_header("traceparent", "00-abc-def-01"),
        with_header("accept", "*/*"),
    ] {
        let query = read(&service, &request);
        assert_eq!((&query.region, query.variant), (&plain.region, plain.variant), "{request:?}");
    }
    let elsewhere = read(&service, &post(envelope("", &call("1", "2", "3", "4", ""))));
    assert_eq!(elsewhere.variant, plain.variant);
}

#[test]
fn anything_that_could_change_the_answer_is_another_variant() {
    let service = compile(PLACES);
    let with = |more: &str| post(envelope("", &call("10", "30", "20", "40", more)));
    let requests = [
        post(find()),
        with("<p:minPopulation>5</p:minPopulation>"),
        with("<p:minPopulation>6</p:minPopulation>"),
        with("<p:kind xmlns:k='urn:a'>k:town</p:kind>"),
        with("<p:kind xmlns:k='urn:b'>k:town</p:kind>"),
        post(find().replace("<p:south>", "<p:south unit='rad'>")),
        post(find().replace(SOAP_1_1, "http://www.w3.org/2003/05/soap-envelope")),
        post(envelope(
            "<s:Header><tenant>a</tenant></s:Header>",
            &call("10", "30", "20", "40", ""),
        )),
        Request { target: "/soap11?v=2".parse().unwrap(), ..post(find()) },
        with_header("x-tenant", "a"),
        with_header("authorization", "Basic YTpi"),
        with_header("authorization", "Basic Yzpk"),
    ];
    let variants: std::collections::BTreeSet<_> =
        requests.iter().map(|r| read(&service, r).variant).collect();
    assert_eq!(variants.len(), requests.len());
    assert!(!read(&service, &with_header("cookie", "id=1")).can_fill());

    let by_address = compile(&format!("separate_headers = ['X-Forwarded-For']\n{PLACES}"));
    let from = |address| read(&by_address, &with_header("x-forwarded-for", address)).variant;
    assert_ne!(from("192.0.2.1"), from("192.0.2.2"));
}

#[test]
fn what_is_in_doubt_is_forwarded_with_a_reason() {
    let service = compile(PLACES);
    let good = call("10", "30", "20", "40", "");
    let boxed = |south, west, north, east| envelope("", &call(south, west, north, east, ""));
    for (body, expected) in [
        (boxed("10", "170", "20", "-170"), "empty-range"),
        (boxed("NaN", "30", "20", "40"), "no-region"),
        (boxed("1<!-- -->0", "30", "20", "40"), "no-region"),
        (boxed("10", "30", "91", "40"), "outside-space"),
        (envelope("", &call("10", "30", "20", "40", "<p:east>50</p:east>")), "no-region"),
        (find().replace("urn:example:places", "urn:other"), "no-operation"),
        (envelope(&format!("<s:Header>{good}</s:Header>"), "<p:DeleteAll/>"), "no-operation"),
        (envelope("", &format!("{good}<p:DeleteAll/>")), "batch"),
        (envelope("<s:Header><Security xmlns='urn:wsse'/></s:Header>", &good), "ws-security"),
        (format!("<!DOCTYPE x [<!ENTITY e SYSTEM 'secret.txt'>]>{}", find()), "unreadable"),
        ("<a>".repeat(100_000), "unreadable"),
        ("--boundary".to_owned(), "unreadable"),
        (envelope("", "<p:RenamePlace/>"), "write"),
        (envelope("", &format!("{good}<p:RenamePlace/>")), "write"),
    ] {
        assert_eq!(outcome(&service, &post(body.clone())), expected, "{body:.300}");
    }
}

#[test]
fn the_request_for_a_cell_is_the_clients_with_its_ranges_rewritten() {
    let service = compile(PLACES);
    let more = "<p:name>Åre</p:name>";
    let declared = |encoding, call| {
        format!("<?xml version='1.0' encoding='{encoding}'?>{}", envelope("", call))
    };
    let asked = call("10", "30", "20", "40", more);
    let filled = call("-0.1", "-1", "45.1", "91", more);
    let sample = post(latin1(&declared("ISO-8859-1", &asked)));
    let cell = service.space.parse_region("lat=0..45,lon=0..90").unwrap();
    let (request, query) = service.request_for(&sample, &cell, 0).unwrap();
    assert_eq!(request.body, declared("UTF-8", &filled));
    assert!(query.region.contains(&cell));
}

const READINGS: &str = r#"
    name = "readings"
    origin = "http://127.0.0.1:9000"
    path = "/stations"
    dimension = [
        { name = "station", type = "text" },
        { name = "time", type = "time", min = 2020-01-01, max = 2030-01-01 },
        { name = "sensor", type = "text" },
    ]
    [[operation]]
    name = "Readings"
    when = { from = "path:3", equals = "readings" }
    region.station.point = "path:2"
    region.time.low = { from = "param:during", item = 1, separator = "/" }
    region.time.high = { from = "param:during", item = 2, separator = "/" }
    region.time.high_exclusive = true
    region.sensor = { low = "header:x-first", high = "xpath:/sensors/@last" }
"#;

fn readings(station: &str, params: &str) -> Request {
    let target = format!("/stations/{station}/readings?{params}");
    Request {
        headers: headers(&[("x-first", "a")]),
        body: "<sensors last='m'/>".into(),
        ..get(&target)
    }
}

const DURING: &str = "during=2024-05-01T02:00:00%2B02:00/2024-05-02T00:00:00Z";

#[test]
fn points_times_and_texts_come_from_paths_parameters_headers_and_attributes() {
    let service = compile(READINGS);
    assert_eq!(
        outcome(&service, &readings("%C3%85re", DURING)),
        r#"station="Åre",time=2024-05-01T00:00:00Z..<2024-05-02T00:00:00Z,sensor="a".."m""#
    );
    let variant = |station, params: String| read(&service, &readings(station, &params)).variant;
    assert_eq!(
        variant("a", format!("{DURING}&unit=C")),
        variant("a", format!("unit=%43&{DURING}"))
    );
    assert_ne!(variant("a", format!("{DURING}&unit=C")), variant("a", format!("{DURING}&unit=F")));
    assert_ne!(variant("a", DURING.into()), variant("b", DURING.into()));
}

#[test]
fn text_stays_text_in_a_generated_request() {
    let service = compile(READINGS);
    let mut cell =
        service.space.parse_region("time=2024-01-01T00:00:00Z..2024-02-01T00:00:00Z").unwrap();
    let text = |text: &str| cellway_space::Value::Text(text.into());
    cell.set(2, cellway_space::Interval { start: text("!"), end: text("\"/><x y='&") });
    let (request, _) =
        service.request_for(&readings("a", &format!("{DURING}&q=1+2")), &cell, 0).unwrap();
    assert_eq!(
        request.target,
        "/stations/a/readings?during=2023-12-31T23:59:59Z%2F2024-02-01T00:00:01Z&q=1+2"
    );
    assert_eq!(request.headers["x-first"], "!");
    assert_eq!(request.body, r#"<sensors last="&quot;/&gt;&lt;x y='&amp;"/>"#);
}

#[test]
fn the_ready_definitions_forward_what_they_cannot_vouch_for() {
    let prometheus = shipped("prometheus.toml");
    let wfs = shipped("wfs.toml");
    let range = |query: &str, step: &str| {
        outcome(
            &prometheus,
            &get(&format!(
                "/api/v1/query_range?query={query}&start=1700000000&end=1700000100&step={step}"
            )),
        )
    };
    for step in ["90", "1m30s", "89s1000ms"] {
        assert_eq!(range("up", step), "time=1700000000..<1700000180");
    }
    for step in ["30s1m", "1.001", "0", "1y"] {
        assert_eq!(range("up", step), "no-region", "{step}");
    }
    let features = |more: &str| {
        outcome(&wfs, &get(&format!("/wfs?request=GetFeature&VERSION=2.0.0&BBOX=1,2,3,4{more}")))
    };
    assert_eq!(features(""), "lat=1..3,lon=2..4");
    assert_eq!(features(",urn:ogc:def:crs:OGC:1.3:CRS84"), "lat=2..4,lon=1..3");
    for more in [",EPSG:3857", "&RESOURCEID=a.1", "&SORTBY=name", "&RESULTTYPE=hits"] {
        // These cannot be sliced, so each stands for the whole space and serves only repeats.
        assert_eq!(features(more), "lat=-90..90,lon=-180..180", "{more}");
    }
}

#[test]
fn a_request_that_is_not_sliced_is_told_which_condition_it_fails() {
    let wfs = shipped("wfs.toml");
    let sliced = "/wfs?request=GetFeature&version=2.0.0&typenames=a&bbox=1,2,3,4";
    assert!(wfs.nearest_operation(&get(sliced)).is_none());
    let miss = wfs.nearest_operation(&get(&format!("{sliced}&sortby=name"))).unwrap();
    assert_eq!(miss.operation.name, "2.0 BBOX as GML");
    assert_eq!(miss.failures, ["param:sortby must not be found"]);
}
