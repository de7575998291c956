//! Definitions, requests and replies, through the crate's public interface.
#![allow(clippy::unwrap_used)]

mod bases;
mod callers;
mod definitions;
mod digests;
mod geometry;
mod holes;
mod packing;
mod replies;
mod requests;
mod statements;
mod streams;
mod stylesheets;
mod templates;
mod times;
mod wsdl;

use std::path::Path;

use cellway_mapping::{Definition, Mapped, Query, Reply, Request, Service};
use http::{HeaderMap, Method, StatusCode};
use proptest::test_runner::{Config, RngSeed};

const PLACES: &str = include_str!("../../../services/places.toml");
const SOAP_1_1: &str = "http://schemas.xmlsoap.org/soap/envelope/";

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

fn compile(toml: &str) -> Service {
    Definition::new("test.toml", toml).compile().unwrap()
}

fn shipped(name: &str) -> Service {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../services").join(name);
    Definition::load(&path).unwrap().compile().unwrap()
}

fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn post(body: impl Into<Vec<u8>>) -> Request {
    Request {
        method: Method::POST,
        target: "/soap11".parse().unwrap(),
        headers: headers(&[("content-type", "text/xml")]),
        body: body.into().into(),
    }
}

fn get(target: &str) -> Request {
    Request {
        method: Method::GET,
        target: target.parse().unwrap(),
        headers: HeaderMap::new(),
        body: "".into(),
    }
}

fn reply(body: impl Into<Vec<u8>>) -> Reply {
    Reply {
        status: StatusCode::OK,
        headers: headers(&[("content-type", "text/xml")]),
        body: body.into().into(),
    }
}

fn envelope(header: &str, body: &str) -> String {
    format!(
        "<s:Envelope xmlns:s=\"{SOAP_1_1}\" xmlns:p=\"urn:example:places\">\
         {header}<s:Body>{body}</s:Body></s:Envelope>"
    )
}

fn call(south: &str, west: &str, north: &str, east: &str, more: &str) -> String {
    format!(
        "<p:FindPlaces><p:south>{south}</p:south><p:west>{west}</p:west>\
         <p:north>{north}</p:north><p:east>{east}</p:east>{more}</p:FindPlaces>"
    )
}

/// FindPlaces for lat=10..20, lon=30..40.
fn find() -> String {
    envelope("", &call("10", "30", "20", "40", ""))
}

fn read(service: &Service, request: &Request) -> Query {
    match service.map(request) {
        Mapped::Read(query) => query,
        other => panic!("{request:?} is not a read: {other:?}"),
    }
}

/// The region of a read or write, or the reason for forwarding.
fn outcome(service: &Service, request: &Request) -> String {
    match service.map(request) {
        Mapped::Read(query) => service.space.describe(&query.region),
        Mapped::Write { region: Some(region), .. } => {
            format!("write {}", service.space.describe(&region))
        }
        Mapped::Write { region: None, .. } => "write".to_owned(),
        Mapped::Forward(forward) => forward.reason.name().to_owned(),
    }
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}
