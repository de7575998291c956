//! Replies of any length for the ready definitions, and for a few of our own.

use std::path::Path;

use cellway_mapping::{Definition, Mapped, Query, Reply, Request, Service};
use http::{HeaderMap, Method, StatusCode};

pub(crate) const SOAP: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const WFS: &str = "/wfs?SERVICE=WFS&REQUEST=GetFeature";

/// One exchange with an origin.
#[derive(Clone, Debug)]
pub(crate) struct Sample {
    pub(crate) definition: Definition,
    pub(crate) request: Request,
    pub(crate) reply: Reply,
}

impl Sample {
    /// `request` is the target of a GET, or else the body of a SOAP call.
    pub(crate) fn new(definition: Definition, request: &str, reply: String) -> Self {
        let mut headers = HeaderMap::new();
        let (method, target, body) = if request.starts_with('/') {
            (Method::GET, request, String::new())
        } else {
            headers.insert("content-type", "text/xml".parse().unwrap());
            let target = if request.contains("urn:cellway:maps") { "/maps" } else { "/soap11" };
            (Method::POST, target, envelope(request))
        };
        let request =
            Request { method, target: target.parse().unwrap(), headers, body: body.into() };
        let reply = Reply { status: StatusCode::OK, headers: HeaderMap::new(), body: reply.into() };
        Self { definition, request, reply }
    }

    fn ready(name: &str, request: &str, reply: String) -> Self {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../services").join(name);
        Self::new(Definition::load(&path).unwrap(), request, reply)
    }

    /// A service with one dimension, `n`, whose operation has these further `tables`.
    pub(crate) fn own(tables: &str, reply: String) -> Self {
        Self::with_dimension("min = 0\nmax = 1e9", "/rows?from=0&to=9000000", tables, reply)
    }

    pub(crate) fn with_dimension(keys: &str, target: &str, tables: &str, reply: String) -> Self {
        let toml = format!(
            "name = 'rows'\norigin = 'http://127.0.0.1:1'\npath = '/'\nttl = '1m'\n\
             [namespaces]\np = 'urn:p'\n[[dimension]]\nname = 'n'\n{keys}\n\
             [[operation]]\nname = 'rows'\nwhen = 'param:from'\n\
             region.n = {{ low = 'param:from', high = 'param:to' }}\n{tables}"
        );
        Self::new(Definition::new("rows.toml", &toml), target, reply)
    }

    pub(crate) fn with_header(mut self, name: &'static str, value: &str) -> Self {
        self.reply.headers.append(name, value.parse().unwrap());
        self
    }

    pub(crate) fn with_body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.reply.body = body.into().into();
        self
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.reply.body).unwrap()
    }

    pub(crate) fn gzipped(self) -> Self {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        std::io::Write::write_all(&mut encoder, &self.reply.body).unwrap();
        self.with_body(encoder.finish().unwrap()).with_header("content-encoding", "gzip")
    }

    pub(crate) fn in_utf16(self) -> Self {
        let text = format!("\u{FEFF}{}", self.text());
        self.with_body(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
    }

    /// `charset` must agree with Latin-1 on the characters of the reply.
    pub(crate) fn in_one_byte(self, charset: &str) -> Self {
        let bytes: Vec<_> = self.text().chars().map(|c| c as u8).collect();
        self.with_body(bytes).with_header("content-type", &format!("text/plain; charset={charset}"))
    }

    pub(crate) fn compile(&self) -> (Service, Query) {
        let service = self.definition.clone().compile().unwrap();
        match service.map(&self.request) {
            Mapped::Read(query) => (service, query),
            other => panic!("{:?} is not a read: {other:?}", self.request),
        }
    }
}

pub(crate) fn envelope(body: &str) -> String {
    format!("<s:Envelope xmlns:s='{SOAP}'><s:Body>{body}</s:Body></s:Envelope>")
}

pub(crate) fn list(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

/// A latitude and a longitude, both well inside 10 to 20.
fn position(n: usize) -> (String, String) {
    (format!("1{}.{:06}", 1 + n % 8, n * 7919 % 999_983), format!("1{}.25", 1 + n % 7))
}

/// A sample with `count` records for each format of each ready definition, and one for CSV.
pub(crate) fn ordinary(count: usize) -> Vec<(&'static str, Sample)> {
    let wfs_2 =
        format!("{WFS}&VERSION=2.0.0&TYPENAMES=a&BBOX=10,10,20,20,urn:ogc:def:crs:EPSG::4326");
    let wfs_1 = |version| format!("{WFS}&VERSION={version}&TYPENAME=a&BBOX=10,10,20,20");
    let wfs = |target: &str, reply| Sample::ready("wfs.toml", target, reply);
    let items = "/collections/a/items?bbox=10,10,20,20";
    let range = "/api/v1/query_range?query=up&start=1700000000&end=1700600000&step=60";
    vec![
        ("places", places("places.toml", "urn:example:places", count)),
        ("places-xslt", places("places-xslt.toml", "urn:example:places", count)),
        ("maps", places("maps.toml", "urn:cellway:maps", count)),
        ("wfs 2.0", wfs(&wfs_2, gml_3_2(count))),
        ("wfs 1.1", wfs(&wfs_1("1.1.0"), gml_1("pos", count))),
        ("wfs 1.0", wfs(&wfs_1("1.0.0"), gml_1("coordinates", count))),
        ("wfs geojson", wfs(&format!("{wfs_2}&OUTPUTFORMAT=geojson"), geojson(count))),
        ("ogcapi", Sample::ready("ogcapi.toml", items, geojson(count))),
        ("prometheus", Sample::ready("prometheus.toml", range, matrix(count))),
        ("csv", csv(count)),
    ]
}

pub(crate) fn named(name: &str, count: usize) -> Sample {
    ordinary(count).into_iter().find(|(other, _)| *other == name).unwrap().1
}

fn places(definition: &str, namespace: &str, count: usize) -> Sample {
    let call = format!(
        "<FindPlaces xmlns='{namespace}'><south>10</south><west>10</west>\
         <north>20</north><east>20</east></FindPlaces>"
    );
    let places = list(count, "", |n| {
        let (lat, lon) = position(n);
        format!(
            "\n <p:Place>\n  <p:id>{n}</p:id>\n  <p:name>Åre &amp; Co</p:name>\n  \
             <p:lat>{lat}</p:lat>\n  <p:lon>{lon}</p:lon>\n </p:Place>"
        )
    });
    let reply = envelope(&format!("<p:Result xmlns:p='{namespace}'>{places}\n</p:Result>"));
    Sample::ready(definition, &call, reply)
}

fn gml_3_2(count: usize) -> String {
    let members = list(count, "\n", |n| {
        let (lat, lon) = position(n);
        format!(
            "<wfs:member><a gml:id='a.{n}'><name>Åre</name><gml:LineString>\
             <gml:posList>{lat} {lon} 15 15</gml:posList></gml:LineString></a></wfs:member>"
        )
    });
    format!(
        "<?xml version='1.0'?>\n<wfs:FeatureCollection xmlns:wfs='http://www.opengis.net/wfs/2.0' \
         xmlns:gml='http://www.opengis.net/gml/3.2' numberMatched='{count}' \
         numberReturned='{count}' timeStamp='2024-01-01T00:00:00'>\n<wfs:boundedBy><gml:Envelope>\
         <gml:lowerCorner>11 11</gml:lowerCorner><gml:upperCorner>19 19</gml:upperCorner>\
         </gml:Envelope></wfs:boundedBy>\n{members}\n</wfs:FeatureCollection>\n"
    )
}

fn gml_1(tag: &str, count: usize) -> String {
    let members = list(count, "\r\n", |n| {
        let (lat, lon) = position(n);
        format!(
            "<gml:featureMember><a fid='a.{n}' gml:id='a.{n}'><gml:Point>\
             <gml:{tag}>{lat},{lon}</gml:{tag}></gml:Point></a></gml:featureMember>"
        )
    });
    format!(
        "<FeatureCollection xmlns='http://www.opengis.net/wfs' numberOfFeatures='{count}' \
         xmlns:gml='http://www.opengis.net/gml'>{members}<!-- end --></FeatureCollection>"
    )
}

fn geojson(count: usize) -> String {
    let features = list(count, ", ", |n| {
        let (lat, lon) = position(n);
        let geometry = match n % 3 {
            2 => format!(r#""type":"Polygon","coordinates":[ [[{lon},{lat}], [15,15]] ]"#),
            _ => format!(r#""type":"Point","coordinates":[{lon},{lat}]"#),
        };
        format!(r#"{{"id":{n},"properties":{{"id":{n},"a":"Å \"]}}"}},"geometry":{{{geometry}}}}}"#)
    });
    let links = r#"[{"rel":"self","href":"http://a/items?bbox=10,10,20,20"}]"#;
    format!(r#"{{"numberMatched": {count}, "features": [{features}], "links": {links}}}"#)
}

/// One long series, and then short ones.
fn matrix(count: usize) -> String {
    let long = (count / 2).min(10_000);
    let mut lengths = vec![long];
    lengths.extend((long..count).step_by(200).map(|start| (count - start).min(200)));
    lengths.retain(|&length| length > 0);
    let series = list(lengths.len(), ",", |series| {
        let point = |n| format!(r#"[{},"{}.{:09}"]"#, 1_700_000_000 + 60 * n, n % 97, n * 7919);
        let values = list(lengths[series], ",", point);
        format!(r#"{{"metric":{{"__name__":"up","host":"h{series:05}"}},"values":[{values}]}}"#)
    });
    format!(r#"{{"status":"success","data":{{"resultType":"matrix","result":[{series}]}}}}"#)
}

fn csv(count: usize) -> Sample {
    let rows = list(count, "", |n| format!("{n},\"Åre, \"\"{n}\"\"\",{}\r\n", position(n).0));
    let tables = "records = { each = 'csv:*', id = 'csv:name', at.n = 'csv:n', order = 'n' }";
    Sample::own(tables, format!("n,name,height\r\n{rows}"))
}
