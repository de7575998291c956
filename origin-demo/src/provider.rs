//! A provider that grants, places and serves replicas with its own code, as `docs/replicas.md`
//! describes. Its replicas copy places from the origin directly, not through the routers.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Path, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{post, put};
use axum::{Json, Router};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::atlas::{Area, Atlas, Place};
use crate::service::Origin;
use crate::soap::{self, Call, Operation};

/// The parts of a request for a grant, or to place a replica, that this provider reads.
#[derive(Deserialize)]
struct Subject {
    router: String,
    region: Vec<Bounds>,
    #[serde(default)]
    ttl_ms: u32,
}

#[derive(Deserialize)]
struct Bounds {
    dimension: String,
    low: String,
    high: String,
}

#[derive(Default, Serialize)]
struct Verdict {
    granted: bool,
    replica: Option<String>,
    token: Option<String>,
    reason: Option<String>,
}

#[derive(Serialize)]
struct Confirmation {
    bytes: usize,
}

/// The origin's side: `POST /grant` for the root, and `POST /export` for its own replicas.
///
/// `sites` gives the replica server near each router; any other router is refused.
pub fn granting(origin: Arc<Origin>, sites: HashMap<String, String>, token: &str) -> Router {
    let secret = token.to_owned();
    let grant = move |Json(subject): Json<Subject>| async move {
        Json(match sites.get(&subject.router) {
            Some(url) => Verdict {
                granted: true,
                replica: Some(url.clone()),
                token: Some(secret),
                reason: None,
            },
            None => Verdict {
                reason: Some(format!("there is no site near {}", subject.router)),
                ..Verdict::default()
            },
        })
    };
    let export = move |Json(area): Json<Area>| async move {
        Json(origin.atlas.read().within(area).map(Cow::into_owned).collect::<Vec<_>>())
    };
    guarded(Router::new().route("/grant", post(grant)).route("/export", post(export)), token)
}

/// A replica server for the origin at `origin_url`.
pub fn replica(origin_url: &str, token: &str) -> anyhow::Result<Router> {
    let site = Site {
        export_url: format!("{}/export", origin_url.trim_end_matches('/')),
        token: token.to_owned(),
        client: crate::load::client()?,
        replicas: RwLock::default(),
    };
    let routes = Router::new()
        .route("/v1/replicas/{id}", put(place).delete(release))
        .route("/v1/answer/maps", post(answer));
    Ok(guarded(routes.with_state(Arc::new(site)), token))
}

fn guarded(routes: Router, token: &str) -> Router {
    let guard = |State(bearer): State<String>, request: Request, next: Next| async move {
        match request.headers().get(AUTHORIZATION) {
            Some(offered) if *offered == bearer => next.run(request).await,
            _ => StatusCode::UNAUTHORIZED.into_response(),
        }
    };
    routes.route_layer(middleware::from_fn_with_state(format!("Bearer {token}"), guard))
}

struct Site {
    export_url: String,
    token: String,
    client: reqwest::Client,
    /// Each replica's places, and when it expires.
    replicas: RwLock<HashMap<String, (Atlas, Instant)>>,
}

async fn place(
    State(site): State<Arc<Site>>,
    Path(id): Path<String>,
    Json(subject): Json<Subject>,
) -> Result<Json<Confirmation>, StatusCode> {
    let range = |name: &str| {
        let bounds = subject.region.iter().find(|bounds| bounds.dimension == name)?;
        Some((bounds.low.parse().ok()?, bounds.high.parse().ok()?))
    };
    let ((south, north), (west, east)) =
        range("lat").zip(range("lon")).ok_or(StatusCode::UNPROCESSABLE_ENTITY)?;
    let export = site.client.post(&site.export_url).bearer_auth(&site.token).json(&Area {
        south,
        west,
        north,
        east,
    });
    let copied = async { export.send().await?.error_for_status()?.json::<Vec<Place>>().await };
    let places = copied.await.map_err(|_| StatusCode::BAD_GATEWAY)?;

    let bytes = places.iter().map(|place| size_of::<Place>() + place.name.len()).sum();
    let now = Instant::now();
    let mut replicas = site.replicas.write();
    replicas.retain(|_, (_, expires)| *expires > now);
    replicas.insert(id, (Atlas::new(places), now + Duration::from_millis(subject.ttl_ms.into())));
    Ok(Json(Confirmation { bytes }))
}

async fn release(State(site): State<Arc<Site>>, Path(id): Path<String>) -> StatusCode {
    site.replicas.write().remove(&id);
    StatusCode::NO_CONTENT
}

/// The router has checked that the replicas it names cover the query.
async fn answer(
    State(site): State<Arc<Site>>,
    headers: HeaderMap,
    body: String,
) -> Result<Response, StatusCode> {
    let Ok(Call { soap, operation: Operation::Find { name, area, min_population } }) =
        Call::parse(&body)
    else {
        return Err(StatusCode::MISDIRECTED_REQUEST);
    };
    let ids = headers.get("cellway-replicas").and_then(|ids| ids.to_str().ok()).unwrap_or_default();
    let replicas = site.replicas.read();
    let named: Vec<_> = ids
        .split(',')
        .map(|id| replicas.get(id))
        .collect::<Option<_>>()
        .ok_or(StatusCode::NOT_FOUND)?;
    let places = named
        .iter()
        .flat_map(|(atlas, _)| atlas.within(area))
        .filter(|place| place.population >= min_population);
    Ok(soap::respond(soap, soap::places_reply(soap, name, places)))
}
