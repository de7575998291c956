//! `cellway replica`: a store in its own process, which routers fill and ask.
//!
//! It answers only from the replicas that a request names. Routers stop naming a replica when it
//! is invalidated, so a lost `DELETE` wastes memory until the replica expires, and nothing more.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, put};
use bytes::Bytes;
use cellway_mapping::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Mapped, Request, Service};
use http::{HeaderMap, Method, StatusCode, Uri};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use crate::wire::{ANSWER_PATH, Confirmation, Placement, REPLICAS_HEADER, REPLICAS_PATH};
use crate::{Fetched, Filling, Lookup, Refusal, Store, Token, Wanted};

const LONGEST_TTL: Duration = Duration::from_secs(366 * 86_400);

type Failure = (StatusCode, String);

struct Server {
    store: Store,
    started: Instant,
    /// By the id that the router gave.
    replicas: Mutex<HashMap<String, Placed>>,
    next_number: AtomicU64,
}

#[derive(Clone)]
struct Placed {
    number: u64,
    service: Arc<Service>,
    expires: Duration,
}

/// Serves the replica protocol until the future is dropped.
pub async fn serve(listener: TcpListener, token: Token, budget: u64) -> std::io::Result<()> {
    axum::serve(listener, routes(token, budget)).await
}

/// The replica protocol over a new store, for a caller that accepts connections itself.
pub fn routes(token: Token, budget: u64) -> axum::Router {
    let server = Arc::new(Server {
        store: Store::new(budget),
        started: Instant::now(),
        replicas: Mutex::default(),
        next_number: AtomicU64::new(0),
    });
    let placing = put(place).delete(release).layer(DefaultBodyLimit::max(2 * MAX_REPLY_BYTES));
    let answering = any(answer).layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES));
    axum::Router::new()
        .route(&format!("{REPLICAS_PATH}{{id}}"), placing)
        .route(&format!("{ANSWER_PATH}/"), answering.clone())
        .route(&format!("{ANSWER_PATH}/{{*path}}"), answering)
        .layer(middleware::from_fn_with_state(token, guard))
        .route("/healthz", get("ok\n"))
        .with_state(server)
}

async fn guard(
    State(token): State<Token>,
    request: axum::extract::Request,
    next: Next,
) -> Response {
    if token.authorizes(request.headers()) {
        return next.run(request).await;
    }
    (
        StatusCode::UNAUTHORIZED,
        "the token is missing or wrong; give the router and the replica the same CELLWAY_TOKEN",
    )
        .into_response()
}

async fn place(
    State(server): State<Arc<Server>>,
    Path(id): Path<String>,
    Json(placement): Json<Placement>,
) -> Result<Json<Confirmation>, Failure> {
    let placed = tokio::task::spawn_blocking(move || server.place(id, placement)).await;
    let bytes =
        placed.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))??;
    Ok(Json(Confirmation { bytes }))
}

async fn release(State(server): State<Arc<Server>>, Path(id): Path<String>) -> StatusCode {
    if let Some(placed) = server.replicas.lock().remove(&id) {
        server.store.release(placed.number, server.started.elapsed());
        tracing::info!(id, "replica released");
    }
    StatusCode::NO_CONTENT
}

async fn answer(
    State(server): State<Arc<Server>>,
    method: Method,
    uri: Uri,
    mut headers: HeaderMap,
    body: Bytes,
) -> Result<Response, Failure> {
    let unknown =
        || (StatusCode::NOT_FOUND, format!("{REPLICAS_HEADER} names a replica that is not here"));
    let cannot = |why: &str| (StatusCode::MISDIRECTED_REQUEST, why.to_owned());
    let ids = headers.get(REPLICAS_HEADER).and_then(|ids| ids.to_str().ok()).unwrap_or_default();
    let named: Option<Vec<_>> =
        ids.split(',').map(|id| server.replicas.lock().get(id.trim()).cloned()).collect();
    let named = named.ok_or_else(unknown)?;
    let service = &named.first().ok_or_else(unknown)?.service;

    headers.remove(http::header::AUTHORIZATION);
    let target = uri
        .path_and_query()
        .and_then(|target| target.as_str().strip_prefix(ANSWER_PATH)?.parse().ok());
    let request =
        Request { method, target: target.ok_or_else(|| cannot("no path"))?, headers, body };
    let Mapped::Read(query) = service.map(&request) else { return Err(cannot("not a read")) };
    let numbers: Vec<_> = named.iter().map(|placed| placed.number).collect();
    let now = server.started.elapsed();
    let wanted = Wanted { only: Some(&numbers), ..Wanted::new(&service.name, &query, now) };
    match server.store.look_up(wanted) {
        Lookup::Hit(answer) => Ok((answer.reply.headers, answer.reply.body).into_response()),
        Lookup::Miss(miss) => Err(cannot(miss.name())),
        Lookup::Elsewhere(_) | Lookup::OnDisk(_) => Err(cannot("not held here")),
    }
}

impl Server {
    fn place(&self, id: String, placement: Placement) -> Result<u64, Failure> {
        let invalid =
            |why: &dyn std::fmt::Display| (StatusCode::UNPROCESSABLE_ENTITY, why.to_string());
        let fill = placement.fill.ok_or_else(|| {
            invalid(
                &"this server has no data of its own; name it with the router's --replica, \
                  not in a grant",
            )
        })?;
        let service = Arc::new(fill.definition.clone().compile().map_err(|error| invalid(&error))?);
        let Some((Mapped::Read(query), reply)) =
            fill.to_request().map(|r| service.map(&r)).zip(fill.reply.to_reply())
        else {
            return Err(invalid(&"the fill is not a read and its reply"));
        };
        let records = service.divide(&query, &reply).map_err(|error| invalid(&error))?;
        let empty =
            fill.empty_reply.and_then(|empty| service.divide(&query, &empty.to_reply()?).ok());
        let records = Arc::new(records);
        let filling = Filling {
            examples: [records.clone()].into_iter().chain(empty.map(Arc::new)).collect(),
            records,
        };

        let now = self.started.elapsed();
        self.store.sweep(now);
        self.replicas.lock().retain(|_, placed| placed.expires > now);
        let ttl = Duration::from_millis(placement.ttl_ms).min(LONGEST_TTL);
        // The router knows what had settled, and asks for nothing else.
        let fetched = Fetched {
            as_of: i64::MAX,
            ..Fetched::at(&service.name, self.store.ticket(), now, ttl)
        };
        let number = self.next_number.fetch_add(1, Relaxed);
        let expires = fetched.expires;
        let bytes =
            self.store.place(number, fetched, &filling, true).map_err(|refusal| match refusal {
                Refusal::NoRoom => (
                    StatusCode::INSUFFICIENT_STORAGE,
                    format!("{refusal}; raise the replica's --budget"),
                ),
                _ => invalid(&refusal),
            })?;
        let cell = placement.subject.cell;
        tracing::info!(id, service = &*service.name, %cell, bytes, "replica placed");
        if let Some(old) = self.replicas.lock().insert(id, Placed { number, service, expires }) {
            self.store.release(old.number, now);
        }
        Ok(bytes)
    }
}
