//! A service whose origin has one record at each whole number of a line.
#![allow(clippy::unwrap_used, dead_code, reason = "each test program uses a part of it")]

use std::ops::RangeInclusive;
use std::sync::Arc;

use cellway_mapping::{Definition, Mapped, Query, Records, Reply, Request, Service};

const DEFINITION: &str = r#"
    origin = "http://127.0.0.1:1"
    path = "/"
    dimension = [{ name = "x", type = "integer", min = 0, max = 1000000 }]
    [[operation]]
    name = "Find"
    when = "param:from"
    region.x = { low = "param:from", high = "param:to" }
    records = { each = "xpath:/dots/dot", id = "xpath:@x", order = "id", at = { x = "xpath:@x" } }
    [[operation]]
    name = "Draw"
    when = "param:left"
    region.x = { low = "param:left", high = "param:right" }
"#;

pub(crate) struct Line(pub(crate) Service);

impl Line {
    pub(crate) fn new(name: &str) -> Self {
        let definition = format!("name = {name:?}\n{DEFINITION}");
        Self(Definition::new("line.toml", &definition).compile().unwrap())
    }

    pub(crate) fn name(&self) -> &Arc<str> {
        &self.0.name
    }

    /// A query for records. Each layer is a variant.
    pub(crate) fn find(&self, layer: u64, range: RangeInclusive<u64>) -> Query {
        self.query(&format!("/?layer={layer}&from={}&to={}", range.start(), range.end()))
    }

    /// The reply to [`Self::find`], with `version` in every record.
    pub(crate) fn found(
        &self,
        layer: u64,
        range: RangeInclusive<u64>,
        version: u64,
    ) -> Arc<Records> {
        let dots: String = range.clone().map(|x| format!("<dot x='{x}' v='{version}'/>")).collect();
        self.divide(&self.find(layer, range), format!("<dots>{dots}</dots>"))
    }

    /// A reply that cannot be divided, and so answers for its own region only.
    pub(crate) fn drawn(&self, x: u64) -> Arc<Records> {
        self.divide(
            &self.query(&format!("/?left={x}&right={x}")),
            format!("<picture>{}</picture>", "~".repeat(1000)),
        )
    }

    fn query(&self, target: &str) -> Query {
        let request = Request {
            method: http::Method::GET,
            target: target.parse().unwrap(),
            headers: Default::default(),
            body: Default::default(),
        };
        let Mapped::Read(query) = self.0.map(&request) else { panic!("{target} is no read") };
        query
    }

    fn divide(&self, query: &Query, body: String) -> Arc<Records> {
        let reply =
            Reply { status: http::StatusCode::OK, headers: Default::default(), body: body.into() };
        Arc::new(self.0.divide(query, &reply).unwrap())
    }
}
