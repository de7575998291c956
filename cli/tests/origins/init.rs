//! `cellway init` writes a definition that `cellway verify` then proves.

use super::*;

const PROVED: &str = "0 differently";

#[test]
fn a_wfs_gets_its_page_cap_its_alias_and_its_layers_in_whatever_order_they_come() {
    let server = Server::start(mocks::wfs);
    let shell = Shell::new();
    let said = shell.init(&format!("WFS:{}/wfs?map=towns&request=GetCapabilities", server.url));
    said.expect_success("limit = 500");
    said.expect_success("aliases = [\"maps.example\"]");
    said.expect_success("equals = [\"t:towns\", \"towns\", \"t:shuffled\", \"shuffled\"]");
    said.expect_success("t:shuffled  any range");

    let sample =
        "SERVICE=WFS&VERSION=2.0.0&REQUEST=GetFeature&TYPENAMES=t:towns&BBOX=48.5,2,49.5,3";
    let verified =
        shell.run(&format!("verify service.toml {}/wfs?{sample} --count 10", server.url));
    verified.expect_success(PROVED);
}

#[test]
fn an_ogc_api_is_found_from_any_of_its_pages_and_each_collection_is_tried() {
    let server = Server::start(mocks::ogc_api);
    let shell = Shell::new();
    let items = format!("{}/geo/collections/towns/items", server.url);
    let said = shell.init(&items);
    said.expect_success("path = \"/geo\"");
    said.expect_success("towns  any range");

    let sample = format!("{items}?bbox=2,48.5,3,49.5&limit=1000");
    shell.run(&format!("verify service.toml {sample} --count 10")).expect_success(PROVED);
}

#[test]
fn a_prometheus_is_found_from_the_url_in_a_browser() {
    let server = Server::start(mocks::prometheus);
    let shell = Shell::new();
    let said = shell.init(&format!("{}/prom/graph?g0.expr=up", server.url));
    said.expect_success("path = \"/prom\"");
    said.expect_success("query_range  any range");

    let range = "query_range?query=load&start=1700000040&end=1700003640&step=60";
    let sample = format!("{}/prom/api/v1/{range}", server.url);
    shell.run(&format!("verify service.toml {sample} --count 10")).expect_success(PROVED);
}

#[test]
fn a_wsdl_gives_reads_that_wait_to_be_confirmed_and_no_operation_is_called() {
    let server = Server::start(mocks::places);
    let shell = Shell::new();
    let said = shell.init(&format!("{}/soap11", server.url));
    said.expect_success("when = \"xpath:/*/*/s:RenamePlace\"\nwrites = true");
    assert!(server.requests.lock().iter().all(|request| request.method == "GET"));

    shell.write("call.xml", &mocks::find_places_call("urn:example:places", [48.5, 2.0, 49.5, 3.0]));
    let verify = "verify service.toml call.xml --count 10";
    shell.run(verify).expect_failure("is not a read of this definition");
    shell.write("service.toml", &said.stdout.replace("\n#> ", "\n").replace("\n#>\n", "\n\n"));
    shell.run(verify).expect_success(PROVED);
}

#[test]
fn any_other_server_gets_a_plain_proxy_and_a_warning() {
    let server = Server::start(|_| mocks::ok("text/html", "<html>Welcome</html>"));
    let shell = Shell::new();
    let said = shell.init(&format!("{}/shop", server.url));
    said.expect_success("warning: no WFS, OGC API, Prometheus or WSDL answers");
    said.expect_success("path = \"/shop\"");
    assert!(shell.run("check service.toml").has_succeeded);
}

#[test]
fn a_box_in_a_cql_filter_is_sliced_only_where_the_server_reads_it() {
    let asked = |server: &Server, filter: &str| {
        let start =
            "REQUEST=GetFeature&VERSION=2.0.0&TYPENAMES=t:towns&OUTPUTFORMAT=application/json";
        format!("service.toml {}/wfs?{start}&CQL_FILTER={filter}", server.url)
    };
    let one_box = "BBOX(where,+48.5,+2,+49.5,+3)";
    let shell = Shell::new();
    let server = Server::start(mocks::wfs_with_cql);
    shell.init(&format!("{}/wfs", server.url));
    shell.run(&format!("verify {} --count 10", asked(&server, one_box))).expect_success(PROVED);
    let either = asked(&server, &format!("{one_box}+AND+a=1+or+b=2"));
    shell.run(&format!("explain {either}")).expect_success("Other CQL_FILTER");

    let deaf = Server::start(mocks::wfs);
    shell.init(&format!("{}/wfs", deaf.url));
    shell.run(&format!("explain {}", asked(&deaf, one_box))).expect_success("Other CQL_FILTER");
}

#[test]
fn a_box_may_pass_the_edge_of_the_world_unless_the_server_wraps_it() {
    let shell = Shell::new();
    for (mock, outcome) in
        [(mocks::ogc_api as fn(&_) -> _, "lon=-180..3"), (mocks::wrapping_ogc_api, "outside-space")]
    {
        let server = Server::start(mock);
        shell.init(&format!("{}/geo", server.url));
        let zoomed_out = format!("{}/geo/collections/towns/items?bbox=-400,-120,3,50", server.url);
        let said = shell.run(&format!("explain service.toml {zoomed_out}"));
        assert!((said.stdout + &said.stderr).contains(outcome), "{outcome}");
    }
}

#[test]
fn an_arcgis_service_gets_the_name_of_its_id_field() {
    let server = Server::start(mocks::arcgis);
    let shell = Shell::new();
    let said = shell.init(&format!("{}/arcgis/rest/services/Towns/FeatureServer/0", server.url));
    said.expect_success("path = \"/arcgis/rest/services/Towns/FeatureServer\"");
    said.expect_success("Towns  any range");
}

#[test]
fn a_stac_api_is_told_from_the_ogc_api_that_it_also_is() {
    let standards =
        r#"{"conformsTo": ["ogcapi-features", "https://api.stacspec.org/v1.0.0/item-search"]}"#;
    let server = Server::start(move |_| mocks::ok("application/json", standards));
    Shell::new().init(&format!("{}/search", server.url)).expect_success("name = \"stac\"");
}
