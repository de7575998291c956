//! Comparing the pages of a reply with the reply that they make when joined.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Definition, Mapped, Records, Reply, Request, Service};
use cellway_proof::Findings;
use cellway_replica::Snapshot;
use http::{HeaderMap, Method, StatusCode};

const DEFINITION: &str = r#"
    name = "posts"
    origin = "http://127.0.0.1:1"
    path = "/"
    dimension = [{ name = "day", type = "integer", min = 0, max = 99 }]
    [[operation]]
    name = "List"
    when = "param:first"
    region.day = { low = "param:first", high = "param:last" }
    paging = { limit = "param:limit", offset = "param:offset" }
    [operation.records]
    each = "xpath:/posts/post"
    id = "xpath:@day"
    order = "id"
    at = { day = "xpath:@day" }
"#;

/// The page of at most two records at `offset`, with a post on each of `days`.
fn page(service: &Service, offset: usize, days: &[u8]) -> Arc<Records> {
    let target = format!("/?first=0&last=50&limit=2&offset={offset}").parse().unwrap();
    let request =
        Request { method: Method::GET, target, headers: HeaderMap::new(), body: "".into() };
    let Mapped::Read(query) = service.map(&request) else { panic!("{request:?} is no read") };
    let posts: String = days.iter().map(|day| format!("<post day='{day}'/>")).collect();
    let body = format!("<posts>{posts}</posts>").into();
    let reply = Reply { status: StatusCode::OK, headers: HeaderMap::new(), body };
    Arc::new(service.divide(&query, &reply).unwrap())
}

#[test]
fn the_first_page_of_a_joined_reply_is_not_taken_for_a_cap() {
    let service = Definition::new("posts.toml", DEFINITION).compile().unwrap();
    let findings = Findings::new(&service, Default::default(), Duration::ZERO);
    let agree = |first: &Arc<Records>, second: &Arc<Records>| {
        let [first, second] = [first, second].map(|it| Snapshot::new(it.clone(), i64::MAX));
        findings.compare(&first, &second).agrees()
    };
    let first = page(&service, 0, &[10, 20]);
    let joined = Records::join(&[first.clone(), page(&service, 2, &[30])]).unwrap();
    assert!(agree(&joined, &first));
    assert!(agree(&first, &joined));

    // A first page that skips a record still disagrees, with the whole and with the true page.
    let skipping = page(&service, 0, &[10, 30]);
    assert!(!agree(&joined, &skipping));
    assert!(!agree(&first, &skipping));
}
