//! Origins as functions from a request to a reply, written in the manner of the real servers.

use std::collections::HashMap;

use cellway_mapping::{Reply, Request};
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

/// The name that the mocks give themselves in links. Nothing ever calls it.
const PUBLIC: &str = "http://maps.example";
const WFS_PAGE_CAP: usize = 500;

#[derive(Clone, Copy)]
struct Town {
    id: u32,
    lat: f64,
    lon: f64,
}

/// Those of 300 towns between 48 and 50 north and 1 and 4 east that lie in a box, by id.
fn towns([south, west, north, east]: [f64; 4]) -> Vec<Town> {
    let town = |id: u32| Town {
        id,
        lat: f64::from(480_000 + id * 7_919 % 20_000) / 1e4,
        lon: f64::from(10_000 + id * 10_477 % 30_000) / 1e4,
    };
    let is_inside =
        |it: &Town| (south..=north).contains(&it.lat) && (west..=east).contains(&it.lon);
    (1..=300).map(town).filter(is_inside).collect()
}

/// A request's parameters, by their names in lower case.
struct Params(HashMap<String, String>);

impl Params {
    fn of(request: &Request) -> Self {
        let query = request.target.query().unwrap_or_default();
        let pairs = url::form_urlencoded::parse(query.as_bytes());
        Self(pairs.map(|(name, value)| (name.to_lowercase(), value.into_owned())).collect())
    }

    fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn number(&self, name: &str, default: usize) -> usize {
        self.text(name).parse().unwrap_or(default)
    }

    fn towns(&self, is_lon_first: bool) -> Vec<Town> {
        let edges = self.text("bbox").split(',').filter_map(|edge| edge.parse().ok());
        match edges.collect::<Vec<f64>>()[..] {
            [west, south, east, north] if is_lon_first => towns([south, west, north, east]),
            [south, west, north, east] => towns([south, west, north, east]),
            _ => towns([-90.0, -180.0, 90.0, 180.0]),
        }
    }
}

pub(crate) fn ok(media: &str, body: impl ToString) -> Reply {
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, media.parse().unwrap())]);
    Reply { status: StatusCode::OK, headers, body: body.to_string().into() }
}

pub(crate) fn not_found() -> Reply {
    Reply { status: StatusCode::NOT_FOUND, ..ok("text/plain", "not found") }
}

pub(crate) fn redirect(status: u16, location: &str) -> Reply {
    let headers = HeaderMap::from_iter([(LOCATION, location.parse().unwrap())]);
    Reply { status: status.try_into().unwrap(), headers, body: "".into() }
}

fn geojson(towns: &[Town]) -> Vec<Value> {
    let feature = |&Town { id, lat, lon }: &Town| {
        json!({
            "type": "Feature",
            "id": id,
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
            "properties": {"id": id, "name": format!("Bourg-l'Évêque {id}")},
        })
    };
    towns.iter().map(feature).collect()
}

/// A WFS at `/wfs`. Its layer `t:towns` comes in id order, and `t:shuffled` does not.
pub(crate) fn wfs(request: &Request) -> Reply {
    let params = Params::of(request);
    match (request.target.path(), params.text("request")) {
        ("/wfs", "GetCapabilities") => ok("text/xml", wfs_capabilities()),
        ("/wfs", "GetFeature") => wfs_features(&params),
        _ => not_found(),
    }
}

fn wfs_capabilities() -> String {
    let layers = ["towns", "shuffled"].map(|name| {
        format!(
            "<FeatureType><Name>t:{name}</Name><ows:WGS84BoundingBox>\
             <ows:LowerCorner>1 48</ows:LowerCorner><ows:UpperCorner>4 50</ows:UpperCorner>\
             </ows:WGS84BoundingBox></FeatureType>"
        )
    });
    format!(
        r#"<WFS_Capabilities version="2.0.0" xmlns="http://www.opengis.net/wfs/2.0"
             xmlns:ows="http://www.opengis.net/ows/1.1" xmlns:xlink="http://www.w3.org/1999/xlink">
           <ows:OperationsMetadata>
             <ows:Operation name="GetFeature">
               <ows:DCP><ows:HTTP><ows:Get xlink:href="{PUBLIC}/wfs?"/></ows:HTTP></ows:DCP>
             </ows:Operation>
             <ows:Constraint name="CountDefault">
               <ows:DefaultValue>{WFS_PAGE_CAP}</ows:DefaultValue>
             </ows:Constraint>
           </ows:OperationsMetadata>
           <FeatureTypeList>{}</FeatureTypeList></WFS_Capabilities>"#,
        layers.concat()
    )
}

fn wfs_features(params: &Params) -> Reply {
    let version = params.text("version");
    let mut found = params.towns(version == "1.0.0");
    if params.text("typenames") == "t:shuffled" {
        found.reverse();
    }
    let matched = found.len();
    let page = found.into_iter().skip(params.number("startindex", 0));
    let page: Vec<_> = page.take(params.number("count", WFS_PAGE_CAP)).collect();
    if params.text("outputformat").contains("json") {
        let features = geojson(&page);
        let all =
            json!({"type": "FeatureCollection", "numberMatched": matched, "features": features});
        return ok("application/json", all);
    }

    let member = |&Town { id, lat, lon }: &Town| {
        let (wrapper, key, position) = match version {
            "1.0.0" => {
                let pair = format!("<gml:coordinates>{lon:.6},{lat:.6}</gml:coordinates>");
                ("gml:featureMember", "fid", pair)
            }
            _ => {
                let wrapper = if version == "1.1.0" { "gml:featureMember" } else { "wfs:member" };
                (wrapper, "gml:id", format!("<gml:pos>{lat:.6} {lon:.6}</gml:pos>"))
            }
        };
        format!(
            "\n  <{wrapper}><t:towns {key}=\"towns.{id}\"><t:name>Pont &amp; Côte {id}</t:name>\
             <t:where><gml:Point>{position}</gml:Point></t:where></t:towns></{wrapper}>"
        )
    };
    let members: String = page.iter().map(member).collect();
    let returned = page.len();
    let (wfs, gml, counts) = match version {
        "1.0.0" => ("wfs", "gml", String::new()),
        "1.1.0" => ("wfs", "gml", format!("numberOfFeatures='{returned}'")),
        _ => {
            ("wfs/2.0", "gml/3.2", format!("numberMatched='{matched}' numberReturned='{returned}'"))
        }
    };
    let bounds = if version == "2.0.0" { wfs_bounds(&page) } else { String::new() };
    let collection = format!(
        "<?xml version='1.0' encoding='UTF-8'?>\n<wfs:FeatureCollection xmlns:t='urn:towns' \
         xmlns:wfs='http://www.opengis.net/{wfs}' xmlns:gml='http://www.opengis.net/{gml}' \
         {counts}>{bounds}{members}\n</wfs:FeatureCollection>\n"
    );
    ok("text/xml; charset=UTF-8", collection)
}

fn wfs_bounds(page: &[Town]) -> String {
    let corner = |pick: fn(f64, f64) -> f64| {
        let lat = page.iter().map(|town| town.lat).reduce(pick)?;
        let lon = page.iter().map(|town| town.lon).reduce(pick)?;
        Some(format!("{lat:.6} {lon:.6}"))
    };
    corner(f64::min).zip(corner(f64::max)).map_or(String::new(), |(lower, upper)| {
        format!(
            "\n  <wfs:boundedBy><gml:Envelope><gml:lowerCorner>{lower}</gml:lowerCorner>\
             <gml:upperCorner>{upper}</gml:upperCorner></gml:Envelope></wfs:boundedBy>"
        )
    })
}

/// An OGC API at `/geo`, with the collection `towns`.
pub(crate) fn ogc_api(request: &Request) -> Reply {
    let core = "http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/core";
    let body = match request.target.path() {
        "/geo/" => json!({"links": [{"rel": "self", "href": format!("{PUBLIC}/geo")}]}),
        "/geo/conformance" => json!({"conformsTo": [core]}),
        "/geo/collections" => json!({"collections": [{"id": "towns"}]}),
        "/geo/collections/towns/items" => ogc_items(&Params::of(request)),
        _ => return not_found(),
    };
    ok("application/json", body)
}

fn ogc_items(params: &Params) -> Value {
    let found = params.towns(true);
    let limit = params.number("limit", 10);
    let offset = params.number("offset", 0);
    let page: Vec<_> = found.iter().copied().skip(offset).take(limit).collect();
    let items = format!("{PUBLIC}/geo/collections/towns/items?bbox={}", params.text("bbox"));
    let mut links = vec![json!({"rel": "collection", "href": format!("{PUBLIC}/geo/collections")})];
    if offset + limit < found.len() {
        let next = format!("{items}&limit={limit}&offset={}", offset + limit);
        links.push(json!({"rel": "next", "href": next}));
    }
    json!({
        "type": "FeatureCollection",
        "features": geojson(&page),
        "numberMatched": found.len(),
        "numberReturned": page.len(),
        "links": links,
    })
}

/// A Prometheus at `/prom`, in which every query finds two series.
pub(crate) fn prometheus(request: &Request) -> Reply {
    let params = Params::of(request);
    let data = match request.target.path() {
        "/prom/api/v1/query" => json!({"resultType": "scalar", "result": [1_700_000_000, "1"]}),
        "/prom/api/v1/query_range" => {
            let [start, end, step] =
                ["start", "end", "step"].map(|name| params.text(name).parse::<f64>().unwrap());
            let times = (start as u64..=end as u64).step_by(step as usize);
            let series = |(job, period): (&str, u64)| {
                let values = times.clone().map(|time| json!([time, (time % period).to_string()]));
                let values: Vec<_> = values.collect();
                json!({"metric": {"__name__": "load", "job": job}, "values": values})
            };
            json!({"resultType": "matrix", "result": ([("api", 7), ("db", 11)].map(series))})
        }
        _ => return not_found(),
    };
    ok("application/json", json!({"status": "success", "data": data}))
}

/// A SOAP service at `/soap11`, whose WSDL imports its schema.
pub(crate) fn places(request: &Request) -> Reply {
    match request.target.as_str() {
        "/soap11?wsdl" => ok("text/xml", include_str!("places.wsdl")),
        "/soap11?xsd=1" => ok("text/xml", include_str!("places.xsd")),
        "/soap11" if !request.body.is_empty() => find_places(request, usize::MAX),
        _ => not_found(),
    }
}

/// The answer to `FindPlaces`, cut off silently after `cap` places.
pub(crate) fn find_places(request: &Request, cap: usize) -> Reply {
    let call = cellway_xslt::parse(str::from_utf8(&request.body).unwrap()).unwrap();
    let edges = ["south", "west", "north", "east"].map(|name| {
        let edge = call.descendants().find(|node| node.has_tag_name(name)).unwrap();
        edge.text().unwrap().parse().unwrap()
    });
    let place = |Town { id, lat, lon }| {
        format!(
            "<tns:Place><tns:id>{id}</tns:id><tns:name>Saint-Rémy {id}</tns:name>\
             <tns:lat>{lat}</tns:lat><tns:lon>{lon}</tns:lon></tns:Place>"
        )
    };
    let places: String = towns(edges).into_iter().take(cap).map(place).collect();
    let envelope = format!(
        "<?xml version='1.0' encoding='UTF-8'?>\n<e:Envelope xmlns:tns='urn:example:places' \
         xmlns:e='http://schemas.xmlsoap.org/soap/envelope/'><e:Body><tns:FindPlacesResponse>\
         {places}</tns:FindPlacesResponse></e:Body></e:Envelope>"
    );
    ok("text/xml; charset=utf-8", envelope)
}

/// The body of a call to `FindPlaces`, in the namespace of the places or the maps service.
pub(crate) fn find_places_call(namespace: &str, [south, west, north, east]: [f64; 4]) -> String {
    format!(
        "<Envelope xmlns='http://schemas.xmlsoap.org/soap/envelope/'><Body>\
         <FindPlaces xmlns='{namespace}'><south>{south}</south><west>{west}</west>\
         <north>{north}</north><east>{east}</east></FindPlaces></Body></Envelope>"
    )
}

/// The same WFS, which also takes a box in `CQL_FILTER`, in the order in which it takes `BBOX`.
pub(crate) fn wfs_with_cql(request: &Request) -> Reply {
    let params = Params::of(request);
    let in_brackets = params.text("cql_filter").split([',', ')']).skip(1).take(4);
    let edges: Vec<_> = in_brackets.map(str::trim).collect();
    if edges.is_empty() {
        return wfs(request);
    }
    let target = format!("{}&bbox={}", request.target, edges.join(",")).parse().unwrap();
    wfs(&Request { target, ..request.clone() })
}

/// The same OGC API, which also gives what lies a turn of the globe to the west of a box.
pub(crate) fn wrapping_ogc_api(request: &Request) -> Reply {
    let params = Params::of(request);
    let edges: Vec<f64> = params.text("bbox").split(',').filter_map(|it| it.parse().ok()).collect();
    let [west, south, east @ (360.0..), north] = edges[..] else { return ogc_api(request) };
    let wrapped =
        format!("{}&bbox={},{south},{},{north}", request.target, west - 360.0, east - 360.0);
    ogc_api(&Request { target: wrapped.parse().unwrap(), ..request.clone() })
}

/// An ArcGIS feature service with one layer, whose ids are in the field `FID`.
pub(crate) fn arcgis(request: &Request) -> Reply {
    let mut params = Params::of(request);
    params.0.insert("bbox".to_owned(), params.text("geometry").to_owned());
    let feature =
        |it: Town| json!({"attributes": {"FID": it.id}, "geometry": {"x": it.lon, "y": it.lat}});
    let body = match request.target.path().strip_prefix("/arcgis/rest/services/Towns/FeatureServer")
    {
        Some("") => json!({"currentVersion": 11.1, "layers": [{"id": 0, "name": "Towns"}]}),
        Some("/0") => json!({"fields": [{"name": "FID", "type": "esriFieldTypeOID"}]}),
        Some("/0/query") if params.text("f") == "geojson" => {
            json!({"features": geojson(&params.towns(true))})
        }
        Some("/0/query") => {
            json!({"features": params.towns(true).into_iter().map(feature).collect::<Vec<_>>()})
        }
        _ => return not_found(),
    };
    ok("application/json", body)
}
