//! `cellway init` reads WSDLs as servers really publish them.

use super::*;

const BOX: [&str; 4] = ["south", "west", "north", "east"];

fn fields(names: &[&str], kind: &str) -> String {
    names.iter().map(|name| format!(r#"<x:element name="{name}" type="{kind}"/>"#)).collect()
}

fn element(name: &str, fields: &str) -> String {
    format!(
        r#"<x:element name="{name}"><x:complexType><x:sequence>{fields}</x:sequence></x:complexType></x:element>"#
    )
}

/// A WSDL whose operations each have an element of their own name in `schema`.
fn wsdl(schema: &str, operations: &[&str], addresses: &[&str]) -> String {
    let each =
        |write: &dyn Fn(&str) -> String| operations.iter().map(|it| write(it)).collect::<String>();
    let ports: String = addresses
        .iter()
        .map(|it| format!(r#"<port><soap:address location="{it}"/></port>"#))
        .collect();
    format!(
        r#"<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:t="urn:t" targetNamespace="urn:t"
             xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/" xmlns:x="http://www.w3.org/2001/XMLSchema">
           <types><x:schema targetNamespace="urn:t" elementFormDefault="qualified">{schema}</x:schema></types>
           {}<portType name="P">{}</portType>
           <binding name="B" type="t:P"><soap:binding style="document"/></binding>
           <service name="S">{ports}</service></definitions>"#,
        each(&|it| format!(r#"<message name="{it}"><part name="p" element="t:{it}"/></message>"#)),
        each(&|it| format!(r#"<operation name="{it}"><input message="t:{it}"/></operation>"#)),
    )
}

fn box_wsdl(addresses: &[&str]) -> String {
    wsdl(&element("Find", &fields(&BOX, "x:double")), &["Find"], addresses)
}

/// What `init` prints for a file, which must also compile once its reads are confirmed.
fn init_file(text: &str) -> Output {
    let shell = Shell::new();
    shell.write("service.wsdl", text);
    let said = shell.init("service.wsdl");
    shell.write("service.toml", &said.stdout.replace("\n#> ", "\n").replace("\n#>\n", "\n\n"));
    shell.run("check service.toml").expect_success("ok");
    said
}

#[test]
fn ranges_are_proposed_from_names_at_any_depth() {
    let corner = |name| element(name, &fields(&["Lon", "Lat"], "x:double"));
    let cases = [
        (
            corner("upperLeft") + &corner("lowerRight"),
            r#"lat = { low = "xpath://s:lowerRight/s:Lat", high = "xpath://s:upperLeft/s:Lat" }"#,
        ),
        (
            fields(&["lowerLeftLongitude", "upperRightLongitude"], "x:decimal"),
            r#"lon = { low = "xpath://s:lowerLeftLongitude""#,
        ),
        (
            element("request", &fields(&["placedTo", "placedFrom"], "x:dateTime")),
            r#"time = { low = "xpath://s:placedFrom""#,
        ),
        (fields(&["beginDate", "endDate"], "x:string"), r#"date = { low = "xpath://s:beginDate""#),
    ];
    for (arguments, range) in cases {
        init_file(&wsdl(&element("Find", &arguments), &["Find"], &["http://geo.example/s"]))
            .expect_success(range);
    }
    let parts_of_dates = fields(&["beginMonth", "beginDay", "endMonth", "endDay"], "x:int");
    let said =
        init_file(&wsdl(&element("Find", &parts_of_dates), &["Find"], &["http://geo.example/s"]));
    assert!(!said.stdout.contains("region."), "{said:?}");
}

#[test]
fn rpc_parts_are_arguments_and_an_http_port_type_does_not_hide_them() {
    let parts: String = BOX.map(|it| format!(r#"<part name="{it}" type="x:float"/>"#)).concat();
    let by_get = r#"<portType name="G"><operation name="Find"><input message="t:None"/></operation></portType><binding "#;
    let text =
        box_wsdl(&["http://geo.example/s"]).replace(r#"<part name="p" element="t:Find"/>"#, &parts);
    let text = text.replacen("<binding ", by_get, 1).replace(
        r#"<soap:binding style="document"/>"#,
        r#"<soap:binding style="rpc"/><operation name="Find"><input><soap:body namespace="urn:rpc"/></input></operation>"#,
    );
    let said = init_file(&text);
    said.expect_success("s = \"urn:rpc\"");
    said.expect_success(r#"region.lon = { low = "xpath://west", high = "xpath://east" }"#);
}

#[test]
fn version_2_is_read_too() {
    let said = init_file(&format!(
        r#"<description xmlns="http://www.w3.org/ns/wsdl" xmlns:t="urn:t" xmlns:x="http://www.w3.org/2001/XMLSchema">
           <types><x:schema targetNamespace="urn:t">{}</x:schema></types>
           <interface name="I"><operation name="Find"><input element="t:Find"/></operation></interface>
           <service name="S"><endpoint binding="t:Soap" address="https://geo.example:8443/s"/></service></description>"#,
        element("Find", &fields(&BOX, "x:double"))
    ));
    said.expect_success("origin = \"https://geo.example:8443\"");
    said.expect_success("region.lat");
}

#[test]
fn fifteen_hundred_operations_make_a_definition_that_fits() {
    let names: Vec<_> =
        (0..1500).map(|it| format!("Ledger{it}_{}Entries", ["Read", "Delete"][it % 2])).collect();
    let schema: String = names.iter().map(|it| element(it, &fields(&["n"], "x:int"))).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let said = init_file(&wsdl(&schema, &names, &["http://geo.example/s"]));
    assert!(names.iter().all(|name| said.stdout.contains(name)));
}

#[test]
fn the_origin_is_the_endpoint_and_each_of_its_ports_is_claimed() {
    let files = Server::start(|_| {
        mocks::ok("text/xml", box_wsdl(&["http://127.0.0.1:9/s.One/", "http://127.0.0.1:9/s.Two/"]))
    });
    let said = Shell::new().init(&format!("{}/files/s.wsdl", files.url));
    said.expect_success("origin = \"http://127.0.0.1:9\"\npath = [\"/s.One\", \"/s.Two\"]");

    // This one serves the WSDL at the endpoint's own path, so it is the endpoint by another name.
    let inside =
        Server::start(|_| mocks::ok("text/xml", box_wsdl(&["https://front.example/Geo.asmx"])));
    let said = Shell::new().init(&format!("{}/Geo.asmx?WSDL", inside.url));
    said.expect_success(&format!("origin = \"{}\"\npath = \"/Geo.asmx\"", inside.url));
    said.expect_success("`ignore_cache_control = true` lifts that");
}

#[test]
fn each_import_is_found_from_its_importer_and_a_missing_one_is_reported() {
    let schema = |inside: &str| {
        format!(
            r#"<x:schema xmlns:x="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:t">{inside}</x:schema>"#
        )
    };
    let include = |location| format!(r#"<x:include schemaLocation="{location}"/>"#);
    let server = Server::start(move |request| match request.target.path() {
        "/w/s.wsdl" => mocks::ok(
            "text/xml",
            wsdl(&(include("xsd/a.xsd") + &include("file:///etc/hostname")), &["Find"], &["/s"]),
        ),
        "/w/xsd/a.xsd" => mocks::ok("text/xml", schema(&(include("b.xsd") + &include("lost.xsd")))),
        "/w/xsd/b.xsd" => {
            mocks::ok("text/xml", schema(&element("Find", &fields(&BOX, "x:double"))))
        }
        _ => mocks::not_found(),
    });
    let said = Shell::new().init(&format!("{}/w/s.wsdl", server.url));
    said.expect_success("region.lat");
    said.expect_success("/w/xsd/lost.xsd is left out: the server answers 404");
    said.expect_success("a server may not name a file");
}

#[test]
fn a_login_is_sent_to_its_own_server_only_and_is_not_printed() {
    let elsewhere = Server::start(|_| mocks::ok("text/xml", box_wsdl(&["/s"])));
    let target = format!("{}/s.wsdl", elsewhere.url);
    let server = Server::start(move |request| match request.headers.get("authorization") {
        // This is `app:p@ss`.
        Some(login) if login == "Basic YXBwOnBAc3M=" => mocks::redirect(302, &target),
        _ => Reply { status: http::StatusCode::UNAUTHORIZED, ..mocks::not_found() },
    });
    let shell = Shell::new();
    shell
        .run(&format!("init {}/s?wsdl", server.url))
        .expect_failure("401 Unauthorized; give a login");

    let said = shell.init(&format!("{}/s?wsdl", server.url.replace("//", "//app:p%40ss@")));
    said.expect_success("region.lat");
    assert!(!said.stdout.contains("app:") && !said.stderr.contains("app:"));
    assert!(elsewhere.requests.lock().iter().all(|it| !it.headers.contains_key("authorization")));
}

#[test]
fn a_false_charset_is_overlooked_and_anything_that_is_no_wsdl_is_named() {
    let server = Server::start(|request| match request.target.path() {
        "/s" => {
            let text =
                box_wsdl(&["/s"]).replace("<types>", "<documentation>Météo</documentation><types>");
            mocks::ok(
                "text/xml; charset=utf-8",
                format!(r#"<?xml version="1.0" encoding="ISO-8859-1"?>{text}"#),
            )
        }
        "/page" => mocks::ok("text/html", "<!DOCTYPE html><html>Sign in</html>"),
        _ => mocks::ok("text/xml", "<definitions>"),
    });
    let shell = Shell::new();
    shell.init(&format!("{}/s?wsdl", server.url)).expect_success("region.lat");
    shell.run(&format!("init {}/page?wsdl", server.url)).expect_failure("it is a web page");
    shell.run(&format!("init {}/cut?wsdl", server.url)).expect_failure("not well-formed");
    shell.run("init ./lost.wsdl").expect_failure("cannot read the file");
}
