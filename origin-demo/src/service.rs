//! The SOAP map service, at `/maps`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::HOST;
use axum::response::Response;
use axum::routing::get;
use parking_lot::RwLock;
use tokio::sync::Semaphore;

use crate::atlas::{Area, Atlas};
use crate::soap::{self, Call, Fault, Operation, SOAP_1_1};

const MAX_PLACES: usize = 200_000;

/// The origin's state.
#[derive(Debug)]
pub struct Origin {
    pub atlas: RwLock<Atlas>,
    /// How long each call takes, as if there were a database behind it.
    delay: Duration,
    /// The database's connections.
    workers: Semaphore,
    calls: AtomicU64,
}

impl Origin {
    pub fn new(atlas: Atlas, delay: Duration) -> Arc<Self> {
        Self::with_workers(atlas, delay, u16::MAX)
    }

    /// Calls beyond `workers` at once wait their turn.
    pub fn with_workers(atlas: Atlas, delay: Duration, workers: u16) -> Arc<Self> {
        Arc::new(Self {
            atlas: RwLock::new(atlas),
            delay,
            workers: Semaphore::new(workers.into()),
            calls: AtomicU64::new(0),
        })
    }

    /// `POST /maps` for calls, `GET /maps?wsdl` for the WSDL, and `GET /__count` for
    /// [`Self::calls`].
    pub fn routes(self: &Arc<Self>) -> Router {
        let count = |State(origin): State<Arc<Self>>| async move { origin.calls().to_string() };
        Router::new()
            .route("/maps", get(wsdl).post(call))
            .route("/__count", get(count))
            .with_state(self.clone())
    }

    /// How many SOAP calls have arrived.
    pub fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }

    /// What [`soap::find_places`] would get now, without making the call.
    pub fn would_find(&self, area: Area) -> String {
        soap::places_reply(SOAP_1_1, "FindPlaces", self.atlas.read().within(area))
    }
}

async fn wsdl(headers: HeaderMap) -> Response {
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or("localhost");
    soap::respond(SOAP_1_1, include_str!("maps.wsdl").replace("HOST", &soap::escape(host)))
}

async fn call(State(origin): State<Arc<Origin>>, body: String) -> Result<Response, Fault> {
    origin.calls.fetch_add(1, Relaxed);
    let Call { soap, operation } = Call::parse(&body)?;
    if !origin.delay.is_zero() {
        let _worker = origin.workers.acquire().await;
        tokio::time::sleep(origin.delay).await;
    }
    let reply = match operation {
        Operation::Find { name, area, min_population } => {
            let atlas = origin.atlas.read();
            if atlas.within(area).nth(MAX_PLACES).is_some() {
                return Err(Fault {
                    soap,
                    message: format!(
                        "there are over {MAX_PLACES} places there; ask for a smaller box"
                    ),
                });
            }
            soap::places_reply(
                soap,
                name,
                atlas.within(area).filter(|place| place.population >= min_population),
            )
        }
        Operation::Rename { id, name } if origin.atlas.write().rename(id, &name) => {
            soap::reply(soap, "RenamePlace", "")
        }
        Operation::Rename { id, .. } => {
            return Err(Fault { soap, message: format!("there is no place {id}") });
        }
    };
    Ok(soap::respond(soap, reply))
}
