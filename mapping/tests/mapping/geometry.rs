//! Lines and areas are found in a box as the origin finds them, or else left to it.

use std::time::Duration;

use cellway_mapping::{Forms, Records, Unkept};
use cellway_space::ShapeTest;

use super::*;

const JSON: &str = r#"each = "json:$.f[*]"
    id = "json:@.id"
    geometry = { from = "json:@.g", axes = ["x", "y"] }"#;
const GML: &str = r#"each = "xpath:/all/f"
    geometry = { from = "xpath:.", axes = ["x", "y"] }"#;

/// A square with a square hole.
const FRAME: &str =
    "[[[0,0],[1,0],[1,1],[0,1],[0,0]],[[0.3,0.3],[0.7,0.3],[0.7,0.7],[0.3,0.7],[0.3,0.3]]]";
const IN_THE_HOLE: &str = "0.4,0.4,0.6,0.6";
const IN_THE_RIM: &str = "0.1,0.4,0.2,0.6";

fn definition(records: &str) -> String {
    format!(
        r#"name = "n"
           origin = "http://127.0.0.1:1"
           path = "/"
           dimension = [{{ name = "x", min = -180, max = 180 }}, {{ name = "y", min = -90, max = 90 }}]
           [[operation]]
           name = "features"
           when = "param:box"
           region.x = {{ low = {{ from = "param:box", item = 1 }}, high = {{ from = "param:box", item = 3 }} }}
           region.y = {{ low = {{ from = "param:box", item = 2 }}, high = {{ from = "param:box", item = 4 }} }}
           [operation.records]
           margin = 1e-6
           {records}"#
    )
}

fn asked(service: &Service, area: &str) -> Query {
    read(service, &get(&format!("/?box={area}")))
}

fn divide(service: &Service, body: String) -> Result<Records, Unkept> {
    service.divide(&asked(service, "-9,-9,9,9"), &reply(body))
}

/// Whether a box has the one feature with this geometry, for an origin that tests as `test` says.
fn found(test: Option<ShapeTest>, geometry: &str, area: &str) -> Result<Option<bool>, Unkept> {
    let (keys, body) = if geometry.starts_with('<') {
        (
            GML,
            format!(
                "<all xmlns:g='http://www.opengis.net/gml/3.2'><f><at>{geometry}</at></f></all>"
            ),
        )
    } else {
        (JSON, format!(r#"{{"f":[{{"id":1,"g":{geometry}}}]}}"#))
    };
    let service = compile(&definition(keys));
    let mut query = asked(&service, area);
    test.inspect(|&test| query.set_shape_test(test));
    Ok(divide(&service, body)?.answers(0, &query))
}

fn by_shape(geometry: &str, area: &str) -> Option<bool> {
    found(Some(ShapeTest::Shape), geometry, area).unwrap()
}

#[test]
fn a_box_in_a_hole_waits_for_evidence_on_how_the_origin_tests() {
    let frame = format!(r#"{{"coordinates":{FRAME},"type":"Polygon"}}"#);
    let tests = [None, Some(ShapeTest::Shape), Some(ShapeTest::Envelope)];
    let in_box = |area| tests.map(|test| found(test, &frame, area).unwrap());
    assert_eq!(in_box(IN_THE_HOLE), [None, Some(false), Some(true)]);
    assert_eq!(in_box(IN_THE_RIM), [Some(true); 3]);
    assert_eq!(in_box("2,2,3,3"), [Some(false); 3]);
    assert_eq!(in_box("1.0000001,0,2,1"), [None; 3], "it touches within rounding");
}

#[test]
fn an_area_reads_alike_in_each_format() {
    let ring = |list| format!("<g:LinearRing><g:posList>{list}</g:posList></g:LinearRing>");
    let edge = |list| {
        format!(
            "<g:curveMember><g:Curve><g:segments><g:LineStringSegment><g:posList>{list}</g:posList>\
             </g:LineStringSegment></g:segments></g:Curve></g:curveMember>"
        )
    };
    let hole = format!("<g:interior>{}</g:interior>", ring(".3 .3 .7 .3 .7 .7 .3 .7 .3 .3"));
    let forms = [
        format!(r#"{{"rings":{FRAME},"spatialReference":{{"wkid":4326}}}}"#),
        format!(
            r#"{{"type":"GeometryCollection","geometries":[{{"type":"MultiPolygon","coordinates":[{FRAME}]}}]}}"#
        ),
        format!(
            "<g:Polygon><g:exterior>{}</g:exterior>{hole}</g:Polygon>",
            ring("0 0\n1 0 1 1\t0 1")
        ),
        format!(
            "<g:Surface><g:patches><g:PolygonPatch><g:exterior><g:Ring>{}{}</g:Ring></g:exterior>{hole}\
             </g:PolygonPatch></g:patches></g:Surface>",
            edge("0 0 1 0 1 1"),
            edge("1 1 0 1 0 0")
        ),
    ];
    for form in forms {
        assert_eq!(
            [IN_THE_HOLE, IN_THE_RIM].map(|it| by_shape(&form, it)),
            [Some(false), Some(true)],
            "{form}"
        );
    }
}

#[test]
fn a_long_edge_leaves_room_for_the_course_that_it_takes_in_another_projection() {
    let line = |end| format!(r#"{{"type":"LineString","coordinates":[[0,0],[{end},{end}]]}}"#);
    let beside = "0.05,0,0.09,0.04";
    assert_eq!(by_shape(&line(0.1), beside), Some(false));
    assert_eq!(by_shape(&line(5.0), beside), None);
}

#[test]
fn what_only_the_origin_can_test_is_left_to_it() {
    let twice = format!(r#"{{"type":"MultiPolygon","coordinates":[{FRAME},{FRAME}]}}"#);
    assert_eq!(by_shape(&twice, IN_THE_RIM), None, "its parts overlap");
    let point = |at| format!("<g:Point><g:pos>{at} {at}</g:pos></g:Point>");
    assert_eq!(by_shape(&(point(0) + &point(5)), "-1,-1,1,1"), None, "it has two geometries");

    let deep = r#"{"geometries":["#.repeat(30) + &"]}".repeat(30);
    for (geometry, why) in [
        ("<g:Curve><g:segments><g:Bezier/></g:segments></g:Curve>", "kind of curve"),
        (r#"{"curveRings":[]}"#, "kind of curve"),
        ("<g:LineString><g:posList>0 0 1</g:posList></g:LineString>", "srsDimension"),
        (r#"{"type":"Point","coordinates":[1,"NaN"]}"#, "not a number"),
        ("null", "has no geometry"),
        ("{}", "finds no GeoJSON"),
        (&deep, "nested more than"),
    ] {
        let refusal = found(None, geometry, IN_THE_RIM).unwrap_err().to_string();
        assert!(refusal.contains(why), "{refusal}");
    }
}

#[test]
fn a_loose_order_is_answered_by_id_and_the_asked_box_is_written_anew() {
    let envelope = r#"order = ["id", "any"]
        [operation.envelope]
        constant = true
        asked = { at = "json:$.box", numbers = ["x.low", "y.high"], decimals = 3 }"#;
    let service = compile(&definition(&format!("{JSON}\n{envelope}")));
    let body = |area: &str, ids: &[u32]| {
        let features: Vec<_> =
            ids.iter().map(|id| format!(r#"{{"id":{id},"g":{{"x":{id},"y":0}}}}"#)).collect();
        format!(r#"{{"box":"{area}","f":[{}]}}"#, features.join(","))
    };
    let held = divide(&service, body("-9 9", &[3, 1, 4, 2])).unwrap();
    assert_eq!(held.flaw(), None);
    let mut forms = Forms::default();
    forms.learn(&held, Duration::ZERO, Duration::MAX).unwrap();

    let all = (0..held.len()).map(|record| (&held, record)).collect();
    let answer =
        forms.answer(&asked(&service, "1.49999,-1,8,2.12345"), all, Duration::ZERO).unwrap();
    assert_eq!(answer.body, body("1.5 2.123", &[2, 3, 4]));
}

#[test]
fn a_pattern_finds_a_box_in_a_text_and_only_the_box_is_rewritten() {
    let in_text = r#"from = "param:box", pattern = 'BBOX\(\w+,([-0-9., ]+)\)'"#;
    let service = compile(&definition(JSON).replace(r#"from = "param:box""#, in_text));
    let request = |area, kind| get(&format!("/?box=BBOX(at,{area})+AND+kind={kind}"));
    let first = read(&service, &request("1,+2,+3,+4", 7));
    assert_eq!(service.space.describe(&first.region), "x=1..3,y=2..4");
    let second = read(&service, &request("10.5,20,30,40", 7));
    assert_eq!(second.variant, first.variant);
    assert_ne!(read(&service, &request("1,2,3,4", 8)).variant, first.variant);

    let ends = service.ends_of(&second, &second.region);
    let (made, query) =
        service.request_page(&request("1,+2,+3,+4", 7), ends, Default::default()).unwrap();
    assert_eq!((query.region, query.variant), (second.region, first.variant), "{made:?}");
}

#[test]
fn mistakes_in_a_geometry_or_a_pattern_name_their_remedy() {
    for (old, new, remedy) in [
        (r#"["x", "y"]"#, r#"["x", "x"]"#, "write two"),
        ("margin = 1e-6", "at.x = 'json:@.x'", "remove it from `at`"),
        ("item = 1", "pattern = '('", "regular expression"),
        ("item = 1", "pattern = '(a{999}){999}'", "regular expression"),
    ] {
        let text = definition(JSON).replace(old, new);
        let mistake = Definition::new("test.toml", &text).compile().unwrap_err().to_string();
        assert!(mistake.contains(remedy), "{mistake}");
    }
}

#[test]
fn only_a_box_that_cuts_the_extent_of_an_arc_is_left_to_the_origin() {
    // This is the upper half of the circle around 0,0, with no stated point at its top.
    let arc = |kind| {
        format!(
            "<g:Curve><g:segments><g:{kind}><g:posList>-5 0 3 4 5 0</g:posList></g:{kind}></g:segments></g:Curve>"
        )
    };
    let in_boxes =
        |kind| ["-6,-1,6,6", "-1,4.5,1,6", "-1,-6,1,-4.5"].map(|it| by_shape(&arc(kind), it));
    assert_eq!(in_boxes("Arc"), [Some(true), None, Some(false)]);
    assert_eq!(in_boxes("Circle"), [None; 3]);
}

#[test]
fn a_feature_with_no_geometry_is_in_every_box_if_the_definition_says_so() {
    let service = compile(&definition(&format!("{JSON}\nunplaced = 'everywhere'")));
    let body = r#"{"f":[{"id":1,"g":null},{"id":2,"g":{"type":"Point","coordinates":[5,5]}}]}"#;
    let records = divide(&service, body.to_owned()).unwrap();
    let elsewhere = asked(&service, IN_THE_RIM);
    assert_eq!([0, 1].map(|it| records.answers(it, &elsewhere)), [Some(true), Some(false)]);
}

#[test]
fn a_box_may_reach_past_the_limits_where_the_origin_has_nothing() {
    let strict = definition(JSON);
    let lenient = compile(&strict.replace("max = 180", "max = 180, beyond = 'nothing'"));
    let around = get("/?box=-200,1,400,2");
    assert_eq!(outcome(&compile(&strict), &around), "outside-space");
    assert_eq!(outcome(&lenient, &around), "x=-180..180,y=1..2");
    assert_eq!(outcome(&lenient, &get("/?box=..,1,,2")), "x=-180..180,y=1..2");
    assert_eq!(outcome(&lenient, &get("/?box=190,1,200,2")), "empty-range");
    assert_eq!(outcome(&lenient, &get("/?box=1,-100,2,2")), "outside-space");

    // The origin might state the box in its reply, so another overhang is no exact repeat.
    let records = lenient.divide(&read(&lenient, &around), &reply(r#"{"f":[]}"#)).unwrap();
    let repeats = |area| records.repeat(&asked(&lenient, area), Duration::ZERO).is_some();
    assert_eq!(["-200,1,400,2", "-210,1,400,2"].map(repeats), [true, false]);
}
