//! Recognises the map servers that speak JSON: OGC API Features, STAC and ArcGIS.

use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::overhang::World;
use super::{Offer, Proposal, Reuse, before, first_position, fit};
use crate::announce;
use crate::drafting::quoted;
use crate::origin::Origin;

const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b':');
const ARCGIS_ROOT: &str = "/rest/services";
const MAX_COLLECTIONS: usize = 1000;

pub(super) async fn propose(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    if url.path().contains(ARCGIS_ROOT)
        && let Some(proposal) = arcgis(origin, url).await?
    {
        return Ok(Some(proposal));
    }
    let base = before(url.path(), &["/collections", "/conformance", "/search"]);
    let Some(probe) = origin.probe(&format!("{base}/conformance?f=json")).await? else {
        return Ok(None);
    };
    let standards = probe.json()["conformsTo"].to_string();
    let is_stac = standards.contains("stacspec.org") && standards.contains("item-search");
    if !is_stac && !standards.contains("ogcapi-features") {
        return Ok(None);
    }
    let base = before(probe.url.path(), &["/conformance"]);
    let origin = probe.origin;
    let landing = origin.fetch(&format!("{base}/?f=json")).await?.json();
    let own = list(&landing["links"]).find(|link| link["rel"] == "self");
    let advertised = own.and_then(|link| link["href"].as_str());
    if is_stac {
        let text = fit(include_str!("../../../services/stac.toml"), &origin, base, advertised);
        let offers = vec![
            Offer::known("search by box, by POST", Reuse::SomeRanges, "those that fit in one page"),
            Offer::known("any other search", Reuse::Repeats, ""),
        ];
        return Ok(Some(Proposal { origin, text, offers }));
    }
    let text = fit(include_str!("../../../services/ogcapi.toml"), &origin, base, advertised);
    ogc_api(origin, base, text).await.map(Some)
}

async fn ogc_api(origin: Origin, base: &str, text: String) -> anyhow::Result<Proposal> {
    let listed = origin.fetch(&format!("{base}/collections?f=json")).await?.json();
    let names = list(&listed["collections"]).filter_map(|it| it["id"].as_str());
    let names: Vec<_> = names.take(MAX_COLLECTIONS).collect();
    let world = World::in_degrees();
    let mut allows_overhang = None;
    let mut offers = Vec::new();
    for (number, name) in names.iter().enumerate() {
        announce(&format!("trying collection {} of {}", number + 1, names.len()));
        let items =
            format!("{base}/collections/{}/items?f=json", utf8_percent_encode(name, IN_SEGMENT));
        let first = origin.fetch(&format!("{items}&limit=1")).await?.json();
        let spot = spot_around(first_position(&first));
        let target = |area, limit| format!("{items}&limit={limit}&bbox={}", numbers(area));
        offers.push(Offer::to_try(name, target(spot, 1000)));
        // Each collection may have a store of its own.
        if first["features"][0].is_object() && allows_overhang != Some(false) {
            allows_overhang =
                Some(world.allows_overhang(&origin, &text, spot, |it| target(it, 20)).await);
        }
    }
    let text = if allows_overhang == Some(true) { world.declare(&text) } else { text };
    Ok(Proposal { origin, text, offers })
}

/// `url` is that of a service, or of one of its layers.
async fn arcgis(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    let path = url.path();
    let kinds = ["/FeatureServer", "/MapServer"];
    let end = kinds.iter().find_map(|kind| Some(path.find(kind)? + kind.len()));
    let service = path[..end.unwrap_or(path.len())].trim_end_matches('/');
    let Some(probe) = origin.probe(&format!("{service}?f=json")).await? else { return Ok(None) };
    let about = probe.json();
    if about["currentVersion"].is_null() {
        return Ok(None);
    }
    let origin = probe.origin;
    let mut text = fit(include_str!("../../../services/arcgis.toml"), &origin, service, None);
    let mut id_field = None;
    let mut offers = Vec::new();
    for layer in list(&about["layers"]).take(MAX_COLLECTIONS) {
        let Some((id, name)) = layer["id"].as_u64().zip(layer["name"].as_str()) else { continue };
        announce(&format!("trying layer {id}"));
        let query = format!("{service}/{id}/query?where=1%3D1&outFields=*&outSR=4326");
        let first = origin.fetch(&format!("{query}&resultRecordCount=1&f=geojson")).await?.json();
        let spot = numbers(spot_around(first_position(&first)));
        offers.push(Offer::to_try(name, format!("{query}&inSR=4326&geometry={spot}&f=json")));
        if id_field.is_none() {
            let about = origin.fetch(&format!("{service}/{id}?f=json")).await?.json();
            let field = list(&about["fields"]).find(|it| it["type"] == "esriFieldTypeOID");
            id_field = field.and_then(|it| it["name"].as_str()).map(str::to_owned);
        }
    }
    if let Some(field) = id_field.filter(|it| !it.contains([']', '\''])) {
        let selector = quoted(&format!("json:@.attributes['{field}']"));
        text = text.replace("\"json:@.attributes.OBJECTID\"", &selector);
    }
    Ok(Some(Proposal { origin, text, offers }))
}

fn list(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// A small box of west, south, east and north.
fn spot_around([lon, lat]: [f64; 2]) -> [f64; 4] {
    let [west, east] = [-0.25, 0.25].map(|by| (lon + by).clamp(-180.0, 180.0));
    let [south, north] = [-0.25, 0.25].map(|by| (lat + by).clamp(-90.0, 90.0));
    [west, south, east, north]
}

fn numbers(area: [f64; 4]) -> String {
    area.map(|edge| format!("{edge:.3}")).join(",")
}
