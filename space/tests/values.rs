//! Reading, writing and describing values and regions.
#![allow(clippy::unwrap_used)]

use cellway_space::{CellId, Dimension, End, Kind, Space, TimeFormat};

fn dimension(name: &str, kind: Kind, min: &str, max: &str) -> Dimension {
    Dimension::new(name, kind, kind.parse(min).unwrap(), kind.parse(max).unwrap()).unwrap()
}

fn map() -> Space {
    let lat = dimension("lat", Kind::Number, "-90", "90");
    Space::new(vec![lat, dimension("lon", Kind::Number, "-180", "180")]).unwrap()
}

#[test]
fn values_are_written_in_one_form_however_they_arrive() {
    let time = Kind::Time;
    for (kind, text, written) in [
        (Kind::Number, " 1e1\n", Some("10")),
        (Kind::Number, "-0.0", Some("0")),
        (Kind::Number, "1e-07", Some("0.0000001")),
        (Kind::Number, "1234567890123456789", None),
        (time(TimeFormat::Rfc3339), "2024-05-01T14:59:60Z", None),
        (Kind::Number, "NaN", None),
        (Kind::Number, "INF", None),
        (Kind::Number, "1,5", None),
        (Kind::Integer, "+42", Some("42")),
        (Kind::Integer, "4.5", None),
        (Kind::Integer, "9007199254740993", None),
        (time(TimeFormat::Rfc3339), "2024-05-01T14:00:00+02:00", Some("2024-05-01T12:00:00Z")),
        (time(TimeFormat::Rfc3339), "2024-05-01T14:00:00", None),
        (time(TimeFormat::Rfc3339), "9999-12-31T00:00:00Z", None),
        (time(TimeFormat::Local), "2024-05-01T14:00:00.50", Some("2024-05-01T14:00:00.5")),
        (time(TimeFormat::Local), "2024-05-01T14:00:00+02:00", None),
        (time(TimeFormat::Date), "2024-02-29", Some("2024-02-29")),
        (time(TimeFormat::Date), "2023-02-29", None),
        (time(TimeFormat::Unix), "1700000000.250", Some("1700000000.25")),
        (time(TimeFormat::Unix), "-0.5", Some("-0.5")),
        (time(TimeFormat::UnixMs), "1700000000000", Some("1700000000000")),
        (Kind::Text, " Åre ", Some(" Åre ")),
    ] {
        let read = kind.parse(text).map(|value| kind.format(&value));
        assert_eq!(read.as_deref(), written, "{text:?} as {kind:?}");
    }
}

#[test]
fn a_region_reads_back_as_it_was_written() {
    for (text, described) in [
        ("lat=1..2,lon=3..4", "lat=1..2,lon=3..4"),
        ("lat=45..<56.25,lon=..", "lat=45..<56.25,lon=-180..180"),
        ("lon=-0.1..0", "lat=-90..90,lon=-0.1..0"),
        ("lat=5, lon=..7.25", "lat=5,lon=-180..7.25"),
    ] {
        assert_eq!(map().describe(&map().parse_region(text).unwrap()), described);
    }
}

#[test]
fn text_in_a_region_may_be_quoted() {
    let space = Space::new(vec![dimension("at", Kind::Text, "", "\u{10FFFF}")]).unwrap();
    let read = |text| space.describe(&space.parse_region(text).unwrap());
    assert_eq!(read("at=Zürich"), r#"at="Zürich""#);
    for text in [r#"at="Zürich""#, r#"at="a,\"b..c"..<"d""#, "at=..", r#"at="""#] {
        assert_eq!(read(text), text);
    }
}

#[test]
fn a_bad_region_is_refused_with_its_cause() {
    for (text, cause) in [
        ("lat", "NAME=LOW..HIGH"),
        ("alt=1..2", "use one of: lat, lon"),
        ("lat=2..1", "reversed"),
        ("lat=91..92", "outside its limits"),
        ("lat=a..b", "finite number"),
        ("lat=1,lat=2", "twice"),
    ] {
        let error = map().parse_region(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn a_cell_is_asked_for_with_round_values_just_outside_it() {
    for (dimension, start, end, low, high) in [
        (dimension("x", Kind::Number, "-90", "90"), "47.8125", "50.625", "47.81", "50.63"),
        (dimension("x", Kind::Number, "-90", "90"), "45", "90", "44.9", "90"),
        (dimension("x", Kind::Integer, "0", "100"), "25", "50", "24", "51"),
        (dimension("x", Kind::Time(TimeFormat::Unix), "0", "100"), "12.5", "25", "12", "26"),
    ] {
        let kind = dimension.kind();
        let cell = dimension.interval(
            (kind.parse(start).unwrap(), End::Inclusive),
            (kind.parse(end).unwrap(), End::Exclusive),
        );
        let (from, to) = dimension.enclose(&cell);
        assert_eq!((kind.format(&from).as_str(), kind.format(&to).as_str()), (low, high));
    }
}

#[test]
fn a_cell_contains_the_cells_whose_names_extend_its_own() {
    let cell = |name: &str| name.parse::<CellId>().unwrap();
    assert!(cell("003").contains(cell("0030223")));
    assert!(!cell("0030").contains(cell("003")));
    assert!(!cell("002").contains(cell("0030223")));
    assert_eq!(cell("0030223").to_string(), "0030223");
    assert!("18".parse::<CellId>().is_err());
}

#[test]
fn a_box_on_a_dimension_of_dates_takes_each_day_that_it_touches() {
    let days = dimension("day", Kind::Time(TimeFormat::Date), "2024-05-01", "2024-05-11");
    let space = Space::new(vec![days]).unwrap();
    for (shares, region) in [
        ([0.15, 0.35], "day=2024-05-02..<2024-05-05"),
        ([0.52, 0.54], "day=2024-05-06..<2024-05-07"),
    ] {
        assert_eq!(space.describe(&space.at_shares(&shares)), region);
    }
}
