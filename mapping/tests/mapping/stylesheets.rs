use super::*;

const BY_STYLESHEET: &str = include_str!("../../../services/places-xslt.toml");

fn definition(toml: &str, stylesheet: &str) -> Definition {
    let mut definition =
        Definition::new("test.toml", &toml.replace("../stylesheets/box.xsl", "map.xsl"));
    definition.stylesheets.insert("map.xsl".to_owned(), stylesheet.to_owned());
    definition
}

fn stylesheet(templates: &str) -> String {
    format!(
        "<xsl:stylesheet version='1.0' xmlns:xsl='http://www.w3.org/1999/XSL/Transform'>\n\
         {templates}</xsl:stylesheet>"
    )
}

#[test]
fn a_stylesheet_maps_as_selectors_do() {
    let selectors = shipped("places.toml");
    let stylesheet = shipped("places-xslt.toml");
    for (south, north) in [("10", "20"), ("1e-07", " 2E1 "), ("20", "10"), ("x", "1"), ("0", "91")]
    {
        let request = post(envelope("", &call(south, "30", north, "40", "")));
        assert_eq!(outcome(&stylesheet, &request), outcome(&selectors, &request));
    }
    let sample =
        post(envelope("", &call("1", "2", "3", "4", "<p:minPopulation>5</p:minPopulation>")));
    let cell = selectors.space.parse_region("lat=0..45,lon=0..90").unwrap();
    let fill = |service: &Service| service.request_for(&sample, &cell, 0).unwrap().0.body;
    assert_eq!(fill(&stylesheet), fill(&selectors));
    // What the template does not name still separates.
    assert_ne!(read(&stylesheet, &sample).variant, read(&stylesheet, &post(find())).variant);
}

#[test]
fn a_centre_and_size_become_a_box_and_back() {
    let service = shipped("maps.toml");
    let around = "<PlacesAround xmlns='urn:cellway:maps'><lat>10</lat><lon>20</lon>\
        <height>2</height><width>4</width></PlacesAround>";
    let sample = post(envelope("", around));
    assert_eq!(outcome(&service, &sample), "lat=9..11,lon=18..22");
    let cell = service.space.parse_region("lat=0..11.25,lon=0..22.5").unwrap();
    assert!(service.request_for(&sample, &cell, 0).unwrap().1.region.contains(&cell));
}

#[test]
fn a_write_invalidates_the_bounds_of_its_points() {
    let toml = format!("{PLACES}\nstylesheet = 'map.xsl'");
    let service =
        definition(&toml, include_str!("../../../stylesheets/bounds.xsl")).compile().unwrap();
    let write = |points| {
        outcome(&service, &post(envelope("", &format!("<p:RenamePlace>{points}</p:RenamePlace>"))))
    };
    assert_eq!(
        write("<at lat='9' lon='-4'/><at lat='10' lon='-30'/><at lat='2' lon='5'/>"),
        "write lat=2..10,lon=-30..5"
    );
    assert_eq!(write(""), "write");
}

#[test]
fn a_runaway_stylesheet_is_stopped_and_the_request_forwarded() {
    let endless = stylesheet(
        "<xsl:template match='/' name='again'><xsl:call-template name='again'/></xsl:template>",
    );
    let service = definition(BY_STYLESHEET, &endless).compile().unwrap();
    assert_eq!(outcome(&service, &post(find())), "stylesheet-failed");
}

#[test]
fn file_access_is_refused_with_the_stylesheets_own_line() {
    let error = definition(BY_STYLESHEET, &stylesheet("<xsl:include href='other.xsl'/>"))
        .compile()
        .unwrap_err();
    assert!(error.to_string().starts_with("map.xsl:2: "), "{error}");
}
