//! The admin API. `docs/reference.md` lists its routes.

mod dashboard;
mod measurements;
mod trial;

use std::sync::Arc;

use axum::Json;
use axum::body::HttpBody;
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use bytes::Bytes;
use cellway_mapping::Definition;
use futures_util::{StreamExt, TryStreamExt};
use http::StatusCode;
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use serde::{Deserialize, Serialize};
use tower_service::Service as _;

pub use self::measurements::Publication;
use crate::catalog::MOST_DEFINITION_BYTES;
use crate::mesh::{Call, Outcome, Refusal};
use crate::node::Node;
use crate::status::VariantStatus;
use crate::{Reloaded, UpdateKind, metrics, net};

const OPENAPI: &str = include_str!("../../../schemas/openapi.json");

type Shared = State<Arc<Node>>;
type Changed = Result<Json<Outcome>, Refusal>;

/// The body of `POST /v1/services/NAME/invalidate`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Invalidation {
    /// As in `lat=1..2,lon=3..4`; the whole service if left out.
    pub region: Option<String>,
}

/// The body of `POST /v1/services/NAME/update`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UpdateRequest {
    pub kind: UpdateKind,
    pub region: Option<String>,
    /// A record's id, as the service's replies write it.
    pub id: Option<String>,
}

/// The body of every error reply.
#[derive(Debug, Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}

pub(crate) fn api(node: Arc<Node>) -> axum::Router {
    let unknown =
        || async { Refusal::new(StatusCode::NOT_FOUND, "there is no such route; try /v1/status") };
    axum::Router::new()
        .route("/v1/status", get(|State(node): Shared| async move { Json(node.status()) }))
        .route(
            "/v1/services",
            get(|State(node): Shared| async move { Json(node.status().services) }).post(register),
        )
        .route("/v1/services/{name}", get(definition).delete(unregister))
        .route("/v1/services/{name}/invalidate", post(invalidate))
        .route("/v1/services/{name}/update", post(update))
        .route("/v1/services/{name}/cells", get(dashboard::cells))
        .route("/v1/services/{name}/region", get(dashboard::region))
        .route("/v1/services/{name}/variants/{variant}", get(variant))
        .route("/v1/try", post(trial::attempt))
        .route("/v1/observed", get(observed))
        .route("/v1/reload", post(reload))
        .route("/v1/measurements", get(measurements::get))
        .route("/v1/measurements/{*name}", put(measurements::put).delete(measurements::delete))
        .route("/v1/watch", get(measurements::watch))
        .route(
            "/metrics",
            get(|State(node): Shared| async move {
                ([(CONTENT_TYPE, metrics::MEDIA_TYPE)], metrics::render(node))
            }),
        )
        .fallback(unknown)
        .method_not_allowed_fallback(|| async {
            Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route takes another method; see the Allow header",
            )
        })
        .layer(DefaultBodyLimit::max(MOST_DEFINITION_BYTES))
        .layer(middleware::from_fn_with_state(node.clone(), guard))
        .merge(dashboard::files())
        .route("/v1/openapi.json", get(([(CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .with_state(node)
}

pub(crate) async fn serve(mut api: axum::Router, arrived: net::Arrived) -> net::Response {
    let mut request = Request::new(axum::body::Body::from_stream(arrived.body));
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
        (arrived.method, arrived.uri, arrived.headers);
    let Ok(response) = api.call(request).await;
    let (head, body) = response.into_parts();
    let body = match body.size_hint().exact() {
        Some(_) => net::full(axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default()),
        None => net::Body::streaming(body.into_data_stream().map_err(std::io::Error::other), None),
    };
    net::Response::from_parts(head, body)
}

async fn guard(State(node): Shared, request: Request, next: Next) -> Response {
    let may_read =
        node.config.read_token.as_ref().is_some_and(|token| token.authorizes(request.headers()));
    if node.config.token.authorizes(request.headers()) || may_read && request.method().is_safe() {
        return next.run(request).await;
    } else if may_read {
        let message = "this token may only read; changes need the router's CELLWAY_TOKEN";
        return Refusal::new(StatusCode::FORBIDDEN, message).into_response();
    }
    let message = "the token is missing or wrong; send the router's CELLWAY_TOKEN, \
                   or the file `token` in its data folder, as `Authorization: Bearer`";
    ([(WWW_AUTHENTICATE, "Bearer")], Refusal::new(StatusCode::UNAUTHORIZED, message))
        .into_response()
}

async fn readiness(State(node): Shared) -> (StatusCode, &'static str) {
    match node.is_ready() {
        true => (StatusCode::OK, "ready\n"),
        false if node.draining.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "waiting for the services from the parent\n"),
    }
}

async fn definition(
    State(node): Shared,
    Path(name): Path<String>,
) -> Result<Json<Definition>, Refusal> {
    Ok(Json(node.tree_for_service(&name).service(&name)?.definition.clone()))
}

async fn variant(
    State(node): Shared,
    Path((name, variant)): Path<(String, String)>,
) -> Result<Json<VariantStatus>, Refusal> {
    let variant = variant
        .try_into()
        .map_err(|_| bad("this is no variant; `cellway explain` shows a request's"))?;
    Ok(Json(node.tree_for_service(&name).entry(&name)?.variant_status(variant)))
}

/// Takes a definition with its stylesheets as JSON, or one without as plain TOML.
async fn register(State(node): Shared, body: Bytes) -> Changed {
    let definition = if body.trim_ascii_start().starts_with(b"{") {
        serde_json::from_slice(&body)
            .map_err(|error| malformed(error, r#"{"toml": "…", "stylesheets": {}}"#))?
    } else {
        Definition::decode("definition", &body)
            .map_err(|error| Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, error))?
    };
    let name = definition.clone().compile().map(|service| service.name).unwrap_or_default();
    node.tree_for_service(&name).call(Call::Register(definition)).await.map(Json)
}

async fn unregister(State(node): Shared, Path(service): Path<String>) -> Changed {
    node.tree_for_service(&service).call(Call::Unregister { service }).await.map(Json)
}

async fn invalidate(State(node): Shared, Path(service): Path<String>, body: Bytes) -> Changed {
    let Invalidation { region } = match body.trim_ascii() {
        b"" => Invalidation::default(),
        json => serde_json::from_slice(json)
            .map_err(|error| malformed(error, r#"{"region": "lat=1..2"}"#))?,
    };
    node.tree_for_service(&service).call(Call::Invalidate { service, region }).await.map(Json)
}

async fn update(State(node): Shared, Path(service): Path<String>, body: Bytes) -> Changed {
    let update = serde_json::from_slice(&body)
        .map_err(|error| malformed(error, r#"{"kind": "append", "region": "lat=1,lon=2"}"#))?;
    node.tree_for_service(&service).call(Call::Update { service, update }).await.map(Json)
}

async fn reload(State(node): Shared) -> Result<Json<Reloaded>, Refusal> {
    node.reload().await.map(Json).map_err(|why| Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, why))
}

async fn observed(State(node): Shared) -> Result<Response, Refusal> {
    let unobserved = || {
        Refusal::new(
            StatusCode::CONFLICT,
            "this router is not observing; start it with --observe, or analyze a log file",
        )
    };
    let lines = node.access_log.as_ref().and_then(|log| log.remembered()).ok_or_else(unobserved)?;
    let pieces = futures_util::stream::iter(lines)
        .chunks(256)
        .map(|lines| Ok::<_, std::io::Error>(lines.concat()));
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], axum::body::Body::from_stream(pieces))
        .into_response())
}

fn bad(why: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, why)
}

fn malformed(error: serde_json::Error, example: &str) -> Refusal {
    Refusal::new(
        StatusCode::BAD_REQUEST,
        format!("the body cannot be read: {error}; send JSON like {example}"),
    )
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (status, Json(ErrorBody { error: self.message })).into_response()
    }
}
