//! Fits the ready WFS definition to a server: its page cap, and the layers that it is true of.

use cellway_mapping::{Definition, Mapped, Records, Service, Unkept};
use cellway_space::Value;
use cellway_xslt::roxmltree::Node;
use http::Uri;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Offer, Proposal, fit, quoted};
use crate::origin::{Origin, get};

const READY: &str = include_str!("../../../services/wfs.toml");
const MAX_LAYERS: usize = 100;

/// The parameters that `init` sets itself.
const STANDARD_PARAMS: [&str; 9] = [
    "acceptversions",
    "bbox",
    "count",
    "outputformat",
    "request",
    "service",
    "typename",
    "typenames",
    "version",
];

pub(super) async fn propose(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    let target = format!("{}&REQUEST=GetCapabilities", base_target(url));
    let Some(capabilities) = origin.probe(&target).await? else { return Ok(None) };
    let origin = &capabilities.origin;
    let url = &capabilities.url;
    let base = base_target(url);
    let Some(document) = cellway_xslt::parse(&capabilities.text)
        .ok()
        .filter(|document| document.root_element().has_tag_name("WFS_Capabilities"))
    else {
        return Ok(None);
    };
    let named = |name| document.descendants().filter(move |node| node.has_tag_name(name));
    let advertised = named("Get")
        .find_map(|get| get.attributes().find(|a| matches!(a.name(), "href" | "onlineResource")));
    let mut definition =
        fit(READY, origin, url.path(), advertised.map(|attribute| attribute.value()));

    let constraint =
        named("Constraint").find(|node| node.attribute("name") == Some("CountDefault"));
    if let Some(cap) = constraint
        .and_then(|node| text_of(node, "DefaultValue")?.parse::<u32>().ok())
        .filter(|&cap| cap > 0)
    {
        definition = definition.replace(
            "# limit = 1000            # the server's page cap, if it has one",
            &format!("limit = {cap}  # the server's page cap"),
        );
    }

    let service = Definition::new("the definition", &definition).compile()?;
    let mut names = Vec::new();
    let mut notes = String::new();
    let mut offers = Vec::new();
    for layer in named("FeatureType").take(MAX_LAYERS) {
        let Some(name) = text_of(layer, "Name") else { continue };
        let request = format!(
            "{base}&REQUEST=GetFeature&TYPENAMES={}",
            utf8_percent_encode(name, NON_ALPHANUMERIC)
        );
        let sample = examine(origin, &service, &request, inner_box(layer)).await?;
        offers.push(Offer { name: name.to_owned(), sample: sample.clone() });
        match sample {
            Ok(_) if names.is_empty() && has_own_ids(origin, &request).await? => {
                definition = definition.replace(
                    "id = \"json:@.properties.id\"  # or \"json:@.id\", if features have one",
                    "id = \"json:@.id\"",
                );
            }
            Ok(_) => {}
            Err(why) => {
                notes += &format!(
                    "# The layer {} is relayed, because of its reply to a trial: {}.\n",
                    quoted(name),
                    quoted(&why)
                );
                continue;
            }
        }
        // Older versions name layers without their prefix.
        names.extend(
            [Some(name), name.split_once(':').map(|(_, local)| local)]
                .into_iter()
                .flatten()
                .map(quoted),
        );
    }

    let layers =
        if names.is_empty() { quoted("(no layer passed its trial)") } else { names.join(", ") };
    let line = |line: &str| match line.trim_start() {
        start if start.starts_with("# To keep to some layers: { from = \"param") => {
            ["typenames", "typename"]
                .map(|param| {
                    format!(
                        "  {{ from = \"param:{param}\", equals = [{layers}], optional = true }},\n"
                    )
                })
                .concat()
        }
        start if start.starts_with("# To keep to some layers") => {
            format!(
                "  {{ from = \"xpath:/*/*/@typeNames | /*/*/@typeName\", equals = [{layers}] }},\n"
            )
        }
        start if start.starts_with("# `cellway init URL`") => notes.clone(),
        _ => format!("{line}\n"),
    };
    let text = definition.lines().map(line).collect();
    Ok(Some(Proposal { origin: origin.clone(), text, offers }))
}

/// The start of each request. It keeps the server's own parameters, such as which map to serve.
fn base_target(url: &Uri) -> String {
    let is_own = |pair: &&str| {
        let name = pair.split('=').next().unwrap_or_default().to_ascii_lowercase();
        !name.is_empty() && !STANDARD_PARAMS.contains(&name.as_str())
    };
    let pairs = url.query().unwrap_or_default().split('&');
    let own: String = pairs.filter(is_own).map(|pair| format!("{pair}&")).collect();
    format!("{}?{own}SERVICE=WFS&VERSION=2.0.0", url.path())
}

/// Whether a layer's features divide, and come in id order, as the definition says.
///
/// Some servers sort only what they page. So a page is tried first, and then all of its densest
/// spot.
/// Gives the target of the request for that spot.
async fn examine(
    origin: &Origin,
    service: &Service,
    request: &str,
    extent: [f64; 4],
) -> anyhow::Result<Result<String, String>> {
    let page = match fetch(origin, service, &format!("{request}&COUNT=200"), extent).await? {
        Ok(page) if page.len() < 2 => {
            return Ok(Err("it has too few features to show their order".to_owned()));
        }
        Ok(page) => page,
        Err(why) => return Ok(Err(why)),
    };
    let position = |record| match page.position(record)[..] {
        [Value::Number(lat), Value::Number(lon)] => Some((lat, lon)),
        _ => None,
    };
    let points: Vec<_> = (0..page.len()).filter_map(position).collect();
    let reach = (extent[2] - extent[0]) / 100.0;
    let crowd = |&&(lat, lon): &&(f64, f64)| {
        points.iter().filter(|near| (near.0 - lat).abs().max((near.1 - lon).abs()) < reach).count()
    };
    let (lat, lon) = points.iter().max_by_key(crowd).copied().unwrap_or_default();
    let spot = [
        (lat - reach).max(-90.0),
        (lon - reach).max(-180.0),
        (lat + reach).min(90.0),
        (lon + reach).min(180.0),
    ];
    Ok(fetch(origin, service, request, spot).await?.map(|_| in_box(request, spot)))
}

async fn fetch(
    origin: &Origin,
    service: &Service,
    request: &str,
    extent: [f64; 4],
) -> anyhow::Result<Result<Records, String>> {
    let request = get(&in_box(request, extent))?;
    let Mapped::Read(query) = service.map(&request) else {
        return Ok(Err("its extent is not usable".to_owned()));
    };
    let divided = origin.send(&request).await.and_then(|reply| Ok(service.divide(&query, &reply)?));
    Ok(divided.map_err(|why| why.to_string()).and_then(|records| match records.flaw() {
        Some(why @ Unkept::Mismatch(_)) => Err(why.to_string()),
        _ => Ok(records),
    }))
}

fn in_box(request: &str, [south, west, north, east]: [f64; 4]) -> String {
    format!("{request}&BBOX={south:.6},{west:.6},{north:.6},{east:.6},urn:ogc:def:crs:EPSG::4326")
}

async fn has_own_ids(origin: &Origin, request: &str) -> anyhow::Result<bool> {
    let reply = origin.fetch(&format!("{request}&COUNT=1&OUTPUTFORMAT=application/json")).await?;
    Ok(!reply.json()["features"][0]["id"].is_null())
}

/// Most of a layer's extent, as south, west, north and east. For all of it, a server might not use
/// its index.
fn inner_box(layer: Node<'_, '_>) -> [f64; 4] {
    let corner = |name, otherwise: [f64; 2]| {
        let numbers = text_of(layer, name).map(|text| {
            text.split_whitespace().filter_map(|n| n.parse().ok()).collect::<Vec<f64>>()
        });
        numbers.and_then(|numbers| numbers.try_into().ok()).unwrap_or(otherwise)
    };
    let ([west, south], [east, north]) =
        (corner("LowerCorner", [-180.0, -90.0]), corner("UpperCorner", [180.0, 90.0]));
    let width = (east - west) / 10.0;
    let height = (north - south) / 10.0;
    [south + height, west + width, north - height, east - width]
}

fn text_of<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    node.descendants().find(|inner| inner.has_tag_name(name))?.text().map(str::trim)
}
