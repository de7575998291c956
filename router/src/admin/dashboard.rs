//! The dashboard's files, and the routes that are mainly for it.

use std::time::Instant;

use axum::Json;
use axum::extract::{Path, State};
use axum::routing::get;
use bytes::Bytes;
use cellway_protocol::placement::Key;
use cellway_space::Region;
use futures_util::StreamExt;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, StatusCode, Uri};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Shared, bad, malformed};
use crate::mesh::Refusal;
use crate::net::{self, Arrival, Arrived};
use crate::placing::millis;

const MOST_CELLS: usize = 1500;
const LARGEST_SHOWN: usize = 64 << 10;
/// The page can load and call nothing but this port.
const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'; base-uri 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../../dashboard/style.css")),
    ("/dashboard/common.js", SCRIPT, include_str!("../../dashboard/common.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("../../dashboard/main.js")),
    ("/dashboard/map.js", SCRIPT, include_str!("../../dashboard/map.js")),
    ("/dashboard/panels.js", SCRIPT, include_str!("../../dashboard/panels.js")),
    ("/v1/openapi.json", "application/json", include_str!("../../../schemas/openapi.json")),
];

/// The body of `POST /v1/try`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Trial {
    method: String,
    target: String,
    #[serde(default)]
    headers: Vec<(String, String)>,
    #[serde(default)]
    body: String,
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
    State(node): Shared,
    Path(name): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let node = node.tree_for_service(&name);
    let (service, machine) = (node.service(&name)?, node.placing.machine.lock());
    let describe = |key: &Key, region: &Region, heat: f64| {
        let sample = machine.sample(key);
        let region = sample.map_or_else(|| region.clone(), |sample| sample.narrow(region));
        let operation = sample.map(|sample| &sample.query.operation.name);
        json!({"operation": operation, "heat": heat, "shares": service.space.shares(&region), "region": service.space.describe(&region)})
    };
    let leaves = machine
        .trees(&name)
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
    let replicas = machine.replicas().filter(|replica| replica.order.key.service == service.name);
    Ok(Json(json!({
        "dimensions": service.space.dimensions().iter().map(|dimension| dimension.name()).collect::<Vec<_>>(),
        "cells": cells.collect::<Vec<_>>(),
        "replicas": replicas.map(|replica| describe(&replica.order.key, &replica.order.region, 0.0)).collect::<Vec<_>>(),
    })))
}

pub(super) async fn region(
    State(node): Shared,
    Path(name): Path<String>,
    uri: Uri,
) -> Result<Json<Value>, Refusal> {
    let space = node.tree_for_service(&name).service(&name)?.space.clone();
    let listed = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
        .find(|(key, _)| key == "shares");
    let share = |text: &str| text.parse::<f64>().ok().filter(|share| share.is_finite());
    let shares: Option<Vec<_>> = listed.and_then(|(_, list)| list.split(',').map(share).collect());
    let shares = shares.filter(|shares| shares.len() == 2 * space.dimensions().len());
    let shares = shares.ok_or_else(|| bad("give `shares`: a low and a high end from 0 to 1 for each dimension, with commas between"))?;
    Ok(Json(json!({"region": space.describe(&space.at_shares(&shares))})))
}

/// Serves a request as if a client had sent it.
pub(super) async fn attempt(State(node): Shared, body: Bytes) -> Result<Json<Value>, Refusal> {
    let trial: Trial = serde_json::from_slice(&body)
        .map_err(|error| malformed(error, r#"{"method": "GET", "target": "/maps"}"#))?;
    let header = |(name, value): &(String, String)| {
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_str(value).ok()?))
    };
    let request =
        Arrived {
            method: trial
                .method
                .parse()
                .map_err(|_| bad("the method is not valid; give one like GET"))?,
            uri: trial.target.parse().ok().filter(|_| trial.target.starts_with('/')).ok_or_else(
                || bad("the path is not valid; start it with /, and percent-encode it"),
            )?,
            headers: trial
                .headers
                .iter()
                .map(header)
                .collect::<Option<_>>()
                .ok_or_else(|| bad("a header is not valid; write each as Name: value"))?,
            spelling: Default::default(),
            body: net::full(trial.body),
            arrival: Arrival {
                local: node.config.listen,
                remote: node.config.admin,
                is_tls: node.config.tls.listen.cert.is_some(),
            },
            interims: Default::default(),
        };
    let began = Instant::now();
    let ((head, mut body), mut shown) = (node.serve_client(request).await.into_parts(), Vec::new());
    while shown.len() <= LARGEST_SHOWN
        && let Some(piece) = body.next().await
    {
        shown.extend(piece.map_err(|error| {
            Refusal::new(
                StatusCode::BAD_GATEWAY,
                format!("the reply broke off: {error}; try again"),
            )
        })?);
    }
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())));
    Ok(Json(json!({
        "status": head.status.as_u16(),
        "ms": millis(began.elapsed()),
        "headers": headers.collect::<Vec<_>>(),
        "body": String::from_utf8_lossy(&shown[..shown.len().min(LARGEST_SHOWN)]),
        "is_cut": shown.len() > LARGEST_SHOWN,
    })))
}
