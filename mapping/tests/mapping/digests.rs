//! Routers name held data by these digests, on disk and to each other, so they must not change.
//!
//! The definitions and the values are those of the release at 72c85d8.

use super::*;

fn released(name: &str) -> Service {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/release/fixtures/72c85d8/services");
    Definition::load(&Path::new(folder).join(name)).unwrap().compile().unwrap()
}

#[test]
fn a_revision_is_the_hash_of_the_hashes_of_the_toml_and_its_stylesheets() {
    let service = released("maps.toml");
    let Definition { toml, stylesheets, .. } = &service.definition;
    let hashes = [toml, &stylesheets["../stylesheets/centre.xsl"]]
        .map(|text| *blake3::hash(text.as_bytes()).as_bytes());
    assert_eq!(service.revision, blake3::hash(&hashes.concat()));
}

/// Each variant covers its service's revision, so that is pinned too.
#[test]
fn variants_keep_their_released_values() {
    let soap = |call: &str| Request {
        target: "/maps".parse().unwrap(),
        ..post(format!("<Envelope xmlns='{SOAP_1_1}'><Body>{call}</Body></Envelope>"))
    };
    let find = "<FindPlaces xmlns='urn:cellway:maps'><south>48.8</south><west>2.3</west>\
                <north>48.9</north><east>2.4</east></FindPlaces>";
    let around = "<PlacesAround xmlns='urn:cellway:maps'><lat>48.5</lat><lon>2.5</lon>\
                  <height>1</height><width>3</width></PlacesAround>";
    let items = get("/collections/cities/items?bbox=2,48,3.5,49");
    let in_french = Request { headers: headers(&[("accept-language", "fr")]), ..items.clone() };
    let range = get("/api/v1/query_range?query=up&start=1700000000&end=1700003600&step=60");
    let features =
        get("/wfs?SERVICE=WFS&REQUEST=GetFeature&VERSION=1.0.0&TYPENAME=cities&BBOX=2,48,3.5,49");
    for (file, request, expected) in [
        ("maps.toml", soap(find), "229478a7e9d356008784e26a7a4c1d3a"),
        ("maps.toml", soap(around), "0a73e86c13a0295daf05f019739e7484"),
        ("ogcapi.toml", items, "9e833155103c340a4519b0c9c7def032"),
        ("ogcapi.toml", in_french, "bbc09f1a7d5671031da6159d239e7869"),
        ("prometheus.toml", range, "b1514975332a8afe4a6f1c1c9a4e1b68"),
        ("wfs.toml", features, "0622baf95f6ee82783af6991047eb0f2"),
    ] {
        assert_eq!(read(&released(file), &request).variant.to_string(), expected, "{request:?}");
    }
}
