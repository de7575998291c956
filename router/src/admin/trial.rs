//! Lets an operator try a request.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use cellway_http::{ConnectionInfo, Handler, Incoming};
use futures_util::StreamExt;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::{Shared, bad, malformed};
use crate::clock::millis;
use crate::config::Config;
use crate::messages::call::Refusal;
use crate::process::ClientPort;

const LARGEST_SHOWN: usize = 64 << 10;

/// The body of `POST /v1/try`.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct Trial {
    method: String,
    target: String,
    #[serde(default)]
    headers: Vec<(String, String)>,
    #[serde(default)]
    body: String,
}

/// The reply that a client would have had.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(super) struct TrialReply {
    status: u16,
    ms: f64,
    headers: Vec<(String, String)>,
    body: String,
    /// Only the start of the body is shown.
    is_cut: bool,
}

/// Serves a request as if a client had sent it.
pub(super) async fn attempt(
    State(process): Shared,
    body: Bytes,
) -> Result<Json<TrialReply>, Refusal> {
    let trial: Trial = serde_json::from_slice(&body)
        .map_err(|error| malformed(error, r#"{"method": "GET", "target": "/maps"}"#))?;
    let request = trial.into_request(process.context().config())?;
    let began = Instant::now();
    let (head, mut body) = ClientPort::new(process).handle(request).await.into_parts();
    let broken = |error| {
        Refusal::new(StatusCode::BAD_GATEWAY, format!("the reply broke off: {error}; try again"))
    };
    let mut shown = Vec::new();
    while shown.len() <= LARGEST_SHOWN
        && let Some(piece) = body.next().await
    {
        shown.extend(piece.map_err(broken)?);
    }
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let headers =
        head.headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes())));
    Ok(Json(TrialReply {
        status: head.status.as_u16(),
        ms: millis(began.elapsed()),
        headers: headers.collect(),
        body: text(&shown[..shown.len().min(LARGEST_SHOWN)]),
        is_cut: shown.len() > LARGEST_SHOWN,
    }))
}

impl Trial {
    fn into_request(self, config: &Config) -> Result<Incoming, Refusal> {
        let header = |(name, value): &(String, String)| {
            Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_str(value).ok()?))
        };
        let headers = self.headers.iter().map(header).collect::<Option<_>>();
        let uri = self.target.parse().ok().filter(|_| self.target.starts_with('/'));
        let method = self.method.parse().ok();
        let is_tls = config.tls.listen.cert.is_some();
        Ok(Incoming {
            method: method.ok_or_else(|| bad("the method is not valid; give one like GET"))?,
            uri: uri.ok_or_else(|| {
                bad("the path is not valid; start it with /, and percent-encode it")
            })?,
            headers: headers
                .ok_or_else(|| bad("a header is not valid; write each as Name: value"))?,
            spelling: Default::default(),
            body: cellway_http::full(self.body),
            connection: ConnectionInfo { local: config.listen, remote: config.admin, is_tls },
            trailers: Default::default(),
            interims: Default::default(),
        })
    }
}
