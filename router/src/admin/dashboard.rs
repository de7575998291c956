//! The dashboard's files, and what its heat map asks for.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::routing::get;
use cellway_mapping::Service;
use cellway_protocol::placement::{Key, Placement};
use cellway_space::{Bounds, Region};
use http::Uri;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use serde::Serialize;

use super::{Shared, bad, gather};
use crate::messages::call::Refusal;
use crate::service::Sample;

const MOST_CELLS: usize = 1500;
const MOST_READS: usize = 300;
/// The page can load and call nothing but this port.
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'; \
                      form-action 'none'; base-uri 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../../dashboard/style.css")),
    ("/dashboard/common.js", SCRIPT, include_str!("../../dashboard/common.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("../../dashboard/main.js")),
    ("/dashboard/map.js", SCRIPT, include_str!("../../dashboard/map.js")),
    ("/dashboard/panels.js", SCRIPT, include_str!("../../dashboard/panels.js")),
];

/// Where a service's clients are reading, for the heat map.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(super) struct Cells {
    dimensions: Vec<String>,
    /// The hottest come first.
    cells: Vec<Cell>,
    /// The shares of recent reads.
    reads: Vec<Vec<f64>>,
    replicas: Vec<Cell>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Cell {
    operation: Option<String>,
    heat: f64,
    /// A low and a high end for each dimension, from 0 to 1.
    shares: Vec<f64>,
    region: String,
}

/// A region as commands take it, and as its ends in each dimension.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(super) struct DescribedRegion {
    region: String,
    bounds: Vec<Bounds>,
}

/// They are the same for every router, so they need no token.
pub(super) fn files<S: Clone + Send + Sync + 'static>() -> axum::Router<S> {
    FILES.into_iter().fold(axum::Router::new(), |routes, (path, media, text)| {
        let headers = [
            (CONTENT_TYPE, media),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get((headers, text)))
    })
}

pub(super) async fn cells(
    State(process): Shared,
    Path(name): Path<String>,
) -> Result<Json<Cells>, Refusal> {
    let router = process.forest().for_service(&name);
    let service = router.tree().service(&name)?;
    let read = move |_: &_| router.control().read_placement(|it| describe_cells(&service, it));
    gather(process, read).await.map(Json)
}

fn describe_cells(service: &Service, machine: &Placement<Arc<Sample>>) -> Cells {
    let describe = |key: &Key, region: &Region, heat: f64| {
        let sample = machine.sample(key);
        let region = sample.map_or_else(|| region.clone(), |sample| sample.narrow(region));
        Cell {
            operation: sample.map(|sample| sample.query.operation.name.clone()),
            heat,
            shares: service.space.shares(&region),
            region: service.space.describe(&region),
        }
    };
    let leaves = machine
        .trees(&service.name)
        .flat_map(|(variant, tree)| tree.leaves().map(move |leaf| (variant, leaf)));
    let mut leaves: Vec<_> = leaves.filter(|(_, leaf)| leaf.heat >= 0.05).collect();
    leaves.sort_by(|a, b| b.1.heat.total_cmp(&a.1.heat));
    let cells = leaves.iter().take(MOST_CELLS).map(|(variant, leaf)| {
        describe(
            &Key { service: service.name.clone(), variant: *variant, cell: leaf.cell },
            leaf.region,
            leaf.heat,
        )
    });
    let reads = leaves.iter().flat_map(|(_, leaf)| leaf.recent()).take(MOST_READS);
    let replicas = machine.replicas().filter(|replica| replica.order.key.service == service.name);
    Cells {
        dimensions: service.space.dimensions().iter().map(|it| it.name().to_owned()).collect(),
        cells: cells.collect(),
        reads: reads.map(|region| service.space.shares(region)).collect(),
        replicas: replicas.map(|it| describe(&it.order.key, &it.order.region, 0.0)).collect(),
    }
}

pub(super) async fn region(
    State(process): Shared,
    Path(name): Path<String>,
    uri: Uri,
) -> Result<Json<DescribedRegion>, Refusal> {
    let space = process.forest().for_service(&name).tree().service(&name)?.space.clone();
    let listed = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
        .find(|(key, _)| key == "shares");
    let share = |text: &str| text.parse::<f64>().ok().filter(|share| share.is_finite());
    let shares: Option<Vec<_>> = listed.and_then(|(_, list)| list.split(',').map(share).collect());
    let shares = shares.filter(|shares| shares.len() == 2 * space.dimensions().len());
    let remedy = "give `shares`: a low and a high end from 0 to 1 for each dimension, with commas \
                  between";
    let shares = shares.ok_or_else(|| bad(remedy))?;
    let region = space.at_shares(&shares);
    Ok(Json(DescribedRegion { region: space.describe(&region), bounds: space.bounds(&region) }))
}
