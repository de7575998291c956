//! Lets an operator try a request.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use cellway_http::{ConnectionInfo, Handler, Incoming};
use futures_util::StreamExt;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Shared, bad, malformed};
use crate::clock::millis;
use crate::messages::call::Refusal;
use crate::process::ClientPort;

const LARGEST_SHOWN: usize = 64 << 10;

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

/// Serves a request as if a client had sent it.
pub(super) async fn attempt(State(process): Shared, body: Bytes) -> Result<Json<Value>, Refusal> {
    let trial: Trial = serde_json::from_slice(&body)
        .map_err(|error| malformed(error, r#"{"method": "GET", "target": "/maps"}"#))?;
    let header = |(name, value): &(String, String)| {
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_str(value).ok()?))
    };
    let config = process.context().config();
    let request =
        Incoming {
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
            body: cellway_http::full(trial.body),
            connection: ConnectionInfo {
                local: config.listen,
                remote: config.admin,
                is_tls: config.tls.listen.cert.is_some(),
            },
            interims: Default::default(),
        };
    let began = Instant::now();
    let (head, mut body) = ClientPort::new(process).handle(request).await.into_parts();
    let mut shown = Vec::new();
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
