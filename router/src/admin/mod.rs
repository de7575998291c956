//! The admin API. `docs/reference.md` lists its routes.

mod dashboard;
mod measurements;
mod metrics;
#[cfg(test)]
mod openapi;
mod server;
mod trial;

use std::sync::Arc;

use axum::Json;
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use bytes::Bytes;
use cellway_mapping::Definition;
use futures_util::StreamExt;
use http::StatusCode;
use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use serde::{Deserialize, Serialize};

pub use self::measurements::Publication;
pub(crate) use self::server::serve;
use crate::messages::MOST_DEFINITION_BYTES;
use crate::messages::call::{Call, Outcome, Refusal};
use crate::process::{Process, Reloaded};
use crate::status::{FleetRouter, ServiceStatus, Status, VariantStatus};

const OPENAPI: &str = include_str!("../../../schemas/openapi.json");

type Shared = State<Arc<Process>>;
type Changed = Result<Json<Outcome>, Refusal>;

/// The body of `POST /v1/services/NAME/invalidate`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Invalidation {
    /// As in `lat=1..2,lon=3..4`; the whole service if left out.
    pub region: Option<String>,
}

/// The body of every error reply.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(test, schemars(rename = "Error"))]
pub struct ErrorBody {
    pub error: String,
}

fn api(process: Arc<Process>) -> axum::Router {
    let unknown =
        || async { Refusal::new(StatusCode::NOT_FOUND, "there is no such route; try /v1/status") };
    axum::Router::new()
        .route("/v1/status", get(status))
        .route("/v1/services", get(services).post(register))
        .route("/v1/services/{name}", get(definition).delete(unregister))
        .route("/v1/services/{name}/invalidate", post(invalidate))
        .route("/v1/services/{name}/update", post(update))
        .route("/v1/services/{name}/cells", get(dashboard::cells))
        .route("/v1/services/{name}/region", get(dashboard::region))
        .route("/v1/services/{name}/variants/{variant}", get(variant))
        .route("/v1/fleet", get(fleet))
        .route("/v1/fleet/{router}", axum::routing::delete(forget))
        .route("/v1/try", post(trial::attempt))
        .route("/v1/observed", get(observed))
        .route("/v1/reload", post(reload))
        .route("/v1/measurements", get(measurements::get))
        .route("/v1/measurements/{*name}", put(measurements::put).delete(measurements::delete))
        .route("/v1/watch", get(measurements::watch))
        .route("/metrics", get(scrape))
        .fallback(unknown)
        .method_not_allowed_fallback(|| async {
            Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route takes another method; see the Allow header",
            )
        })
        .layer(DefaultBodyLimit::max(MOST_DEFINITION_BYTES))
        .layer(middleware::from_fn_with_state(process.clone(), guard))
        .merge(dashboard::files())
        .route("/v1/openapi.json", get(([(CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .with_state(process)
}

/// Checks the token. A change runs to its end, even if the caller hangs up.
async fn guard(State(process): Shared, request: Request, next: Next) -> Response {
    let config = process.context().config();
    let may_change = config.token.authorizes(request.headers());
    let may_read = config.read_token.as_ref().is_some_and(|it| it.authorizes(request.headers()));
    if request.method().is_safe() && (may_read || may_change) {
        return next.run(request).await;
    } else if may_change {
        let changing = process.context().tasks().complete(next.run(request));
        return changing.await.map_err(Refusal::from).into_response();
    } else if may_read {
        let message = "this token may only read; changes need the router's CELLWAY_TOKEN";
        return Refusal::new(StatusCode::FORBIDDEN, message).into_response();
    }
    let message = "the token is missing or wrong; send the router's CELLWAY_TOKEN, \
                   or the file `token` in its data folder, as `Authorization: Bearer`";
    ([(WWW_AUTHENTICATE, "Bearer")], Refusal::new(StatusCode::UNAUTHORIZED, message))
        .into_response()
}

async fn readiness(State(process): Shared) -> (StatusCode, &'static str) {
    if process.forest().first().tree().is_ready() {
        (StatusCode::OK, "ready\n")
    } else if process.context().tasks().draining().is_raised() {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
    } else if process.forest().first().tree().snapshot().catalog.is_some() {
        (StatusCode::SERVICE_UNAVAILABLE, "waiting for a way to the root\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "waiting for the services from the parent\n")
    }
}

/// Gathers a report off the async threads, since it goes through every cell of every service.
async fn gather<T: Send + 'static>(
    process: Arc<Process>,
    report: impl FnOnce(&Process) -> T + Send + 'static,
) -> Result<T, Refusal> {
    let tree = process.forest().first().tree().clone();
    Ok(tree.tasks().blocking(move || report(&process)).await?)
}

async fn status(State(process): Shared) -> Result<Json<Status>, Refusal> {
    gather(process, Process::status).await.map(Json)
}

async fn fleet(State(process): Shared) -> Result<Json<Vec<FleetRouter>>, Refusal> {
    Ok(Json(process.forest().first().calls().call(Call::Fleet).await?.fleet))
}

/// In a mesh with several roots, the router may be missed in any of their trees.
async fn forget(State(process): Shared, Path(router): Path<String>) -> Changed {
    let trees = process.forest().all();
    let calls = trees.iter().map(|it| it.calls().call(Call::Forget { router: router.clone() }));
    let outcomes = futures_util::future::join_all(calls).await.into_iter();
    outcomes.reduce(Result::or).unwrap_or(Ok(Outcome::default())).map(Json)
}

async fn services(State(process): Shared) -> Result<Json<Vec<ServiceStatus>>, Refusal> {
    Ok(Json(gather(process, Process::status).await?.services))
}

async fn scrape(State(process): Shared) -> Result<Response, Refusal> {
    let page = gather(process, metrics::render).await?;
    Ok(([(CONTENT_TYPE, metrics::MEDIA_TYPE)], page).into_response())
}

async fn definition(
    State(process): Shared,
    Path(name): Path<String>,
) -> Result<Json<Definition>, Refusal> {
    Ok(Json(process.forest().for_service(&name).tree().service(&name)?.definition.clone()))
}

async fn variant(
    State(process): Shared,
    Path((name, variant)): Path<(String, String)>,
) -> Result<Json<VariantStatus>, Refusal> {
    let variant = variant
        .try_into()
        .map_err(|_| bad("this is no variant; `cellway explain` shows a request's"))?;
    let service = process.forest().for_service(&name).tree().service(&name)?;
    Ok(Json(service.evidence().variant_status(&service.space, variant)))
}

/// Takes a definition with its stylesheets as JSON, or one without as plain TOML.
async fn register(State(process): Shared, body: Bytes) -> Changed {
    let definition = if body.trim_ascii_start().starts_with(b"{") {
        serde_json::from_slice(&body)
            .map_err(|error| malformed(error, r#"{"toml": "…", "stylesheets": {}}"#))?
    } else {
        Definition::decode("definition", &body)
            .map_err(|error| Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, error))?
    };
    // Only a router with several trees needs the name, to choose among them.
    let mut name = Arc::default();
    if process.forest().all().len() > 1 {
        let unnamed = definition.clone();
        let compiled = process.context().tasks().compute(move || unnamed.compile()).await?;
        name = compiled.map(|service| service.name).unwrap_or_default();
    }
    process.forest().for_service(&name).calls().call(Call::Register(definition)).await.map(Json)
}

async fn unregister(State(process): Shared, Path(service): Path<String>) -> Changed {
    process
        .forest()
        .for_service(&service)
        .calls()
        .call(Call::Unregister { service })
        .await
        .map(Json)
}

async fn invalidate(State(process): Shared, Path(service): Path<String>, body: Bytes) -> Changed {
    let Invalidation { region } = match body.trim_ascii() {
        b"" => Invalidation::default(),
        json => serde_json::from_slice(json)
            .map_err(|error| malformed(error, r#"{"region": "lat=1..2"}"#))?,
    };
    process
        .forest()
        .for_service(&service)
        .calls()
        .call(Call::Invalidate { service, region })
        .await
        .map(Json)
}

async fn update(State(process): Shared, Path(service): Path<String>, body: Bytes) -> Changed {
    let update = serde_json::from_slice(&body)
        .map_err(|error| malformed(error, r#"{"kind": "append", "region": "lat=1,lon=2"}"#))?;
    process
        .forest()
        .for_service(&service)
        .calls()
        .call(Call::Update { service, update })
        .await
        .map(Json)
}

async fn reload(State(process): Shared) -> Result<Json<Reloaded>, Refusal> {
    process
        .reload()
        .await
        .map(Json)
        .map_err(|why| Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, why))
}

async fn observed(State(process): Shared) -> Result<Response, Refusal> {
    let unobserved = || {
        Refusal::new(
            StatusCode::CONFLICT,
            "this router is not observing; start it with --observe, or analyze a log file",
        )
    };
    let lines = process.access_log().and_then(|log| log.remembered()).ok_or_else(unobserved)?;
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
