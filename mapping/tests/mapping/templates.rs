//! A service that has seen similar requests maps the next one as a service that has seen none.

use cellway_mapping::MappedBy;
use proptest::prelude::*;

use super::*;

const VALUES: [&str; 16] = [
    "10",
    "-5.5",
    "1e1",
    "+20",
    "89",
    "91",
    "500",
    "NaN",
    "x",
    "p:x",
    "",
    " 7",
    "1<!---->0",
    "&#49;",
    "3</p:south><p:south>4",
    "<",
];

const FILES: [&str; 2] = ["places.toml", "places-xslt.toml"];
/// The four edges, the message id and the least population.
const USUAL: [&str; 6] = ["10", "30", "20", "40", "urn:uuid:1", "5"];

fn described(service: &Service, request: &Request) -> String {
    match service.map(request) {
        Mapped::Read(query) => {
            format!("{query:?}").split_once("region: Region").unwrap().1.to_owned()
        }
        _ => outcome(service, request),
    }
}

fn request([south, west, north, east, id, population]: [&str; 6], tenant: &str) -> Request {
    let id = format!("<MessageID xmlns='http://www.w3.org/2005/08/addressing'>{id}</MessageID>");
    let header = format!("<s:Header>{id}</s:Header>");
    let more = format!("<p:minPopulation>{population}</p:minPopulation>");
    let mut request = post(envelope(&header, &call(south, west, north, east, &more)));
    request.headers.extend(headers(&[("x-tenant", tenant)]));
    request
}

fn mapped_by(service: &Service, request: &Request) -> MappedBy {
    let (_, how) = service.map_traced(request);
    how
}

/// A service that has a template for the usual request.
fn practised(file: &str) -> Service {
    let service = shipped(file);
    let usual = request(USUAL, "a");
    let how = [(); 3].map(|()| mapped_by(&service, &usual));
    assert_eq!(how, [MappedBy::Parsing, MappedBy::Parsing, MappedBy::Template], "{file}");
    service
}

#[test]
fn a_request_is_parsed_only_if_more_than_its_region_and_id_is_new() {
    for (values, tenant, expected) in [
        (["-5.5", "1e1", "+20", "89", "urn:uuid:2", "5"], "a", MappedBy::Template),
        (["10", "30", "20", "40", "urn:uuid:1", "6"], "a", MappedBy::Parsing),
        (["&#49;", "30", "20", "40", "urn:uuid:1", "5"], "a", MappedBy::Parsing),
        (USUAL, "b", MappedBy::Parsing),
    ] {
        for file in FILES {
            let service = practised(file);
            let next = request(values, tenant);
            assert_eq!(mapped_by(&service, &next), expected, "{file}: {values:?}");
            assert_eq!(described(&service, &next), described(&shipped(file), &next));
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn what_was_seen_before_never_changes_how_a_request_is_mapped(
        file in prop::sample::select(FILES.to_vec()),
        changes in prop::collection::vec((0..6usize, prop::sample::select(VALUES.to_vec())), 1..3),
        tenant in prop::sample::select(vec!["a", "a", "a", "b"]),
    ) {
        let mut values = USUAL;
        changes.into_iter().for_each(|(at, value)| values[at] = value);
        let next = request(values, tenant);
        prop_assert_eq!(described(&practised(file), &next), described(&shipped(file), &next));
    }
}
