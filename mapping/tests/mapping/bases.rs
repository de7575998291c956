//! A definition may extend a built-in one, and use its parts for other dimensions.

use super::*;

const HEAD: &str = "base = 'wfs'\nname = 'n'\norigin = 'http://127.0.0.1:1'\npath = '/'\n";
const GET: &str = "/?request=GetFeature&version=2.0.0&outputformat=json";
const ONE_FEATURE: &str = r#"{"numberMatched":1,"features":[
    {"id":7,"geometry":{"type":"Point","coordinates":[1500,2500]}}]}"#;

#[test]
fn a_part_adds_to_the_conditions_of_its_namesake_in_the_base() {
    let service = compile(&format!("{HEAD}part.any-get.when = 'param:typenames'"));
    let operation = |more: &str| {
        read(&service, &get(&format!("{GET}&bbox=1,2,3,4{more}"))).operation.name.clone()
    };
    assert_eq!(operation("&typenames=a"), "2.0 BBOX as GeoJSON");
    assert_eq!(operation(""), "Other BBOX");
    assert_eq!(operation("&typenames=a&sortby=b"), "Other BBOX");
}

#[test]
fn renamed_parts_read_boxes_and_shapes_on_other_dimensions() {
    let service = compile(&format!(
        "{HEAD}
         dimension = [{{ name = 'x', min = 0, max = 9999 }}, {{ name = 'y', min = 0, max = 9999, margin = 0.5 }}]
         part.geojson.records.id = 'json:@.id'
         part.grid = {{ like = ['lon-lat', 'geojson'], rename = {{ lon = 'x', lat = 'y' }} }}
         operation = [{{ name = 'in metres', when = 'param:metres', like = ['grid'] }}]"
    ));
    let query = read(&service, &get(&format!("{GET}&metres&bbox=1000,2000,3000,4000")));
    assert!(service.space.describe(&query.region).ends_with("x=1000..3000,y=2000..4000"));
    assert_eq!([query.margin(2), query.margin(3)], [1e-6, 0.5]);
    let records = service.divide(&query, &reply(ONE_FEATURE)).unwrap();
    assert_eq!(records.position(0)[2..], [1500.0, 2500.0].map(cellway_space::Value::Number));
}

#[test]
fn an_unknown_base_and_a_mistake_that_shows_in_the_base_are_named() {
    let error = |toml: &str| Definition::new("f.toml", toml).compile().unwrap_err().to_string();
    assert!(error(&HEAD.replace("wfs", "wms")).starts_with("f.toml:1: there is no such base"));
    let as_text = format!("{HEAD}dimension = [{{ name = 'lat', type = 'text' }}]");
    assert!(error(&as_text).starts_with("f.toml: in its base, a geometry's positions"));
}

#[test]
fn a_base_never_changes_since_stored_data_and_other_routers_rest_on_it() {
    let digest = blake3::hash(cellway_mapping::base_text("wfs").unwrap().as_bytes()).to_string();
    assert_eq!(&digest[..16], "aa138f61fd79874c");
}
