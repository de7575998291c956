//! The map service's messages, in SOAP 1.1 and 1.2.

use std::borrow::Cow;
use std::fmt::Write;
use std::str::FromStr;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use roxmltree::{Document, Node};

use crate::atlas::{Area, Place};

const MAPS: &str = "urn:cellway:maps";
pub const SOAP_1_1: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const SOAP_1_2: &str = "http://www.w3.org/2003/05/soap-envelope";
/// Bounds the nesting that the parser meets.
const MAX_TAGS: usize = 200;

/// A parsed request.
pub(crate) struct Call {
    /// The envelope's namespace, which the reply uses too.
    pub(crate) soap: &'static str,
    pub(crate) operation: Operation,
}

pub(crate) enum Operation {
    Find { name: &'static str, area: Area, min_population: u64 },
    Rename { id: u64, name: String },
}

/// A request that the service refuses.
pub(crate) struct Fault {
    pub(crate) soap: &'static str,
    pub(crate) message: String,
}

impl Call {
    pub(crate) fn parse(body: &str) -> Result<Self, Fault> {
        let soap = if body.contains(SOAP_1_2) { SOAP_1_2 } else { SOAP_1_1 };
        operation(body, soap)
            .map(|operation| Self { soap, operation })
            .map_err(|message| Fault { soap, message })
    }
}

fn operation(body: &str, soap: &str) -> Result<Operation, String> {
    if body.matches('<').count() > MAX_TAGS {
        return Err(format!("the request has more than {MAX_TAGS} tags"));
    }
    let document =
        Document::parse(body).map_err(|error| format!("the request is not XML: {error}"))?;
    let body = document.root_element().children().find(|child| child.has_tag_name((soap, "Body")));
    let call = body
        .and_then(|body| body.first_element_child())
        .filter(|call| call.tag_name().namespace() == Some(MAPS));
    let call = call.ok_or(format!("the request is not a SOAP call in {MAPS}; see ?wsdl"))?;
    let number = |name| {
        value::<f64>(call, name)
            .and_then(|n| if n.is_finite() { Ok(n) } else { Err(format!("{name} is not finite")) })
    };
    let (name, area) = match call.tag_name().name() {
        "FindPlaces" => (
            "FindPlaces",
            Area {
                south: number("south")?,
                west: number("west")?,
                north: number("north")?,
                east: number("east")?,
            },
        ),
        "PlacesAround" => (
            "PlacesAround",
            Area::around(number("lat")?, number("lon")?, number("height")?, number("width")?),
        ),
        "RenamePlace" => {
            return Ok(Operation::Rename { id: value(call, "id")?, name: value(call, "name")? });
        }
        other => return Err(format!("there is no operation {other}; see ?wsdl")),
    };
    let has_minimum = call.children().any(|child| child.has_tag_name((MAPS, "minPopulation")));
    let min_population = if has_minimum { value(call, "minPopulation")? } else { 0 };
    Ok(Operation::Find { name, area, min_population })
}

fn value<T: FromStr>(call: Node<'_, '_>, name: &str) -> Result<T, String> {
    let element = call.children().find(|child| child.has_tag_name((MAPS, name)));
    let text: Option<String> = element.map(|element| {
        element.children().filter(Node::is_text).filter_map(|text| text.text()).collect()
    });
    text.and_then(|text| text.trim().parse().ok())
        .ok_or_else(|| format!("{name} is missing or malformed"))
}

/// A SOAP 1.1 request.
pub fn request(operation: &str, values: &[(&str, &dyn std::fmt::Display)]) -> String {
    let elements = values
        .iter()
        .map(|(name, value)| format!("<{name}>{}</{name}>", escape(&value.to_string())));
    envelope(
        SOAP_1_1,
        &format!(r#"<{operation} xmlns="{MAPS}">{}</{operation}>"#, elements.collect::<String>()),
    )
}

pub fn find_places(Area { south, west, north, east }: Area) -> String {
    request("FindPlaces", &[("south", &south), ("west", &west), ("north", &north), ("east", &east)])
}

/// The reply that lists `places`, each once, by id.
pub fn places_reply<'a>(
    soap: &str,
    operation: &str,
    places: impl Iterator<Item = Cow<'a, Place>>,
) -> String {
    let mut places: Vec<_> = places.collect();
    places.sort_by_key(|place| place.id);
    places.dedup_by_key(|place| place.id);
    let mut list = String::new();
    for Place { id, name, lat, lon, population } in places.iter().map(Cow::as_ref) {
        _ = write!(
            list,
            "\n<Place><id>{id}</id><name>{}</name><lat>{lat}</lat><lon>{lon}</lon>\
             <population>{population}</population></Place>",
            escape(name)
        );
    }
    reply(soap, operation, &list)
}

pub(crate) fn reply(soap: &str, operation: &str, content: &str) -> String {
    envelope(
        soap,
        &format!(r#"<{operation}Response xmlns="{MAPS}">{content}</{operation}Response>"#),
    )
}

pub(crate) fn respond(soap: &str, body: String) -> Response {
    let media = if soap == SOAP_1_2 {
        "application/soap+xml; charset=utf-8"
    } else {
        "text/xml; charset=utf-8"
    };
    ([(CONTENT_TYPE, media)], body).into_response()
}

fn envelope(soap: &str, body: &str) -> String {
    format!(r#"<s:Envelope xmlns:s="{soap}"><s:Body>{body}</s:Body></s:Envelope>"#)
}

pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let message = escape(&self.message);
        let detail = if self.soap == SOAP_1_2 {
            format!(
                "<s:Code><s:Value>s:Sender</s:Value></s:Code>\
                 <s:Reason><s:Text xml:lang=\"en\">{message}</s:Text></s:Reason>"
            )
        } else {
            format!("<faultcode>s:Client</faultcode><faultstring>{message}</faultstring>")
        };
        let fault = envelope(self.soap, &format!("<s:Fault>{detail}</s:Fault>"));
        (StatusCode::INTERNAL_SERVER_ERROR, respond(self.soap, fault)).into_response()
    }
}
