//! The admin API's routes for measurements.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use cellway_protocol::bounds::{Event, Id, LARGEST, MOST_IDS};
use futures_util::{StreamExt, stream};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{StatusCode, Uri};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{Shared, bad, malformed, metrics};
use crate::measuring::query::{LONGEST_NAME, Measurement, Query, Resolved};
use crate::measuring::{Measuring, OWN_NAMES, exposition};
use crate::messages::call::Refusal;

/// A watch says something at least this often, so that each end notices if the other is gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// The body of `PUT /v1/measurements/NAME`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Publication {
    pub value: f64,
    /// It is missing after this many seconds, unless it is published again.
    pub ttl_s: Option<f64>,
}

/// The measurement that was published or withdrawn.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(super) struct Named {
    id: Id,
}

/// Keeps a query's measurements in the cache until it is dropped.
struct Pinned {
    measuring: Arc<Measuring>,
    number: u64,
    query: Query,
}

/// A continuous query. It tells only of what is in the cache, so that no silent owner can hold it
/// up.
struct Watch {
    pinned: Arc<Pinned>,
    resolved: watch::Receiver<Result<Resolved, String>>,
    _resolving: AbortOnDropHandle<Option<()>>,
    changes: watch::Receiver<()>,
    /// What the client believes, once it has been told.
    told: Option<BTreeMap<Id, Option<Measurement>>>,
}

fn own_id(measuring: &Measuring, name: &str) -> Result<Id, Refusal> {
    if name.len() > LONGEST_NAME || name.contains(|c: char| c.is_control() || c == '*') {
        return Err(bad(format!(
            "a name has at most {LONGEST_NAME} bytes, with no `*` or control character; choose \
             another"
        )));
    } else if OWN_NAMES.contains(&name) {
        return Err(bad("the router takes this measurement itself; choose another name"));
    }
    let id = measuring.own_id(name);
    if measuring.is_scraped(&id) {
        let why = "a --scrape endpoint gives this measurement, and would undo the change; \
                   choose another name";
        return Err(Refusal::new(StatusCode::CONFLICT, why));
    }
    Ok(id)
}

pub(super) async fn put(
    State(process): Shared,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<Json<Named>, Refusal> {
    let measuring = process.measuring();
    let Publication { value, ttl_s } =
        serde_json::from_slice(&body).map_err(|error| malformed(error, r#"{"value": 1.5}"#))?;
    if value.abs() > LARGEST || ttl_s.is_some_and(|seconds| !(0.001..=1e9).contains(&seconds)) {
        return Err(bad("a number is out of range; give a `value` within ±1e300, \
             and a `ttl_s` from 0.001 to 1e9"));
    }
    let id = own_id(measuring, &name)?;
    if !measuring.publish(&id, value, ttl_s.map(Duration::from_secs_f64)) {
        return Err(Refusal::new(
            StatusCode::CONFLICT,
            format!("a router owns at most {MOST_IDS} measurements; delete some"),
        ));
    }
    Ok(Json(Named { id }))
}

pub(super) async fn delete(
    State(process): Shared,
    Path(name): Path<String>,
) -> Result<Json<Named>, Refusal> {
    let measuring = process.measuring();
    let id = own_id(measuring, &name)?;
    if !measuring.read(|machine| machine.owns(&id)) {
        return Err(Refusal::new(
            StatusCode::NOT_FOUND,
            format!("there is no {id:?}; give the bare name, to the router that owns it"),
        ));
    }
    measuring.handle(Event::Withdraw(id.clone()));
    Ok(Json(Named { id }))
}

pub(super) async fn get(State(process): Shared, uri: Uri) -> Result<Response, Refusal> {
    let measuring = process.measuring();
    let query = Query::parse(uri.query().unwrap_or_default()).map_err(bad)?;
    let resolved = measuring.resolve(&query).await.map_err(bad)?;
    let all = query.conclude(&resolved, &measuring.read_values(&resolved.ids, query.bound()).await);
    Ok(match query.is_for_prometheus() {
        true => ([(CONTENT_TYPE, metrics::MEDIA_TYPE)], exposition::write(&all)).into_response(),
        false => Json(all).into_response(),
    })
}

pub(super) async fn watch(State(process): Shared, uri: Uri) -> Result<Response, Refusal> {
    let measuring = process.measuring();
    let query = Query::parse(uri.query().unwrap_or_default()).map_err(bad)?;
    let changes = measuring.changes();
    let pinned = Arc::new(Pinned { measuring: measuring.clone(), number: rand::random(), query });
    let (renew, resolved) = watch::channel(Ok(pinned.pin(&[]).await.map_err(bad)?));
    let _resolving = AbortOnDropHandle::new(
        process
            .context()
            .tasks()
            .spawn(pinned.clone().keep_pinning(process.context().config().epoch, renew)),
    );
    let mut watch = Watch { pinned, resolved, _resolving, changes, told: None };
    let first = watch.next().map_err(bad)?;
    let later = stream::unfold(Some(watch), |watch| async {
        let mut watch = watch?;
        tokio::time::sleep(SHORTEST_PAUSE).await;
        _ = tokio::time::timeout(LONGEST_SILENCE, watch.changes.changed()).await;
        Some(match watch.next() {
            Ok(text) => (text, Some(watch)),
            Err(error) => (format!("event: error\ndata: {}\n\n", json!({ "error": error })), None),
        })
    });
    let events = stream::iter([first]).chain(later).map(Ok::<_, Infallible>);
    Ok((
        [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store")],
        Body::from_stream(events),
    )
        .into_response())
}

impl Pinned {
    /// Returns once what is not among `before` is in the cache, or is known to be out of reach.
    async fn pin(&self, before: &[Id]) -> Result<Resolved, String> {
        let measuring = &self.measuring;
        let resolved = measuring.resolve(&self.query).await?;
        if resolved.ids != before {
            if !measuring.read(|machine| machine.has_room_to_watch(self.number, &resolved.ids)) {
                return Err(
                    "the cache has no room for these; watch fewer, or raise --measure-entries"
                        .to_owned(),
                );
            }
            measuring.handle(Event::Watch(self.number, resolved.ids.clone(), self.query.bound()));
            // A read follows the subscriptions down the same links, so its answer follows theirs.
            measuring.read_values(&resolved.ids, self.query.bound()).await;
        }
        Ok(resolved)
    }

    async fn keep_pinning(
        self: Arc<Self>,
        period: Duration,
        renew: watch::Sender<Result<Resolved, String>>,
    ) {
        loop {
            tokio::time::sleep(period).await;
            let before = renew.borrow().clone().unwrap_or_default();
            renew.send_replace(self.pin(&before.ids).await).ok();
        }
    }
}

impl Watch {
    /// An event with what has left the interval that the client was told, or else a comment.
    fn next(&mut self) -> Result<String, String> {
        // This drops whatever rests on a link that has fallen silent.
        self.pinned.measuring.handle(Event::Tick);
        let Pinned { measuring, query, .. } = &*self.pinned;
        let resolved = self.resolved.borrow().clone()?;
        let is_first = self.told.is_none();
        let mut told = self.told.take().unwrap_or_default();
        let bound = query.bound();
        let mut news = Vec::new();
        let mut values = measuring.peek_values(&resolved.ids, bound);
        for (id, value) in &mut values {
            match (told.remove(id), value) {
                (Some(None), None) => {}
                (Some(Some(old)), Some(new)) if old.interval().contains(new.interval()) => {
                    *new = old
                }
                (_, new) => {
                    news.push(id.to_string());
                    if let Some(new) = new {
                        let interval = bound.around(new.value);
                        (new.low, new.high) = (interval.low, interval.high);
                    }
                }
            }
        }
        let mut event = query.conclude(&resolved, &values);
        self.told = Some(values);
        event.measurements.retain(|measurement| news.binary_search(&measurement.id).is_ok());
        event.missing.retain(|id| news.binary_search(id).is_ok());
        event.missing.extend(
            told.into_iter().filter(|(_, old)| old.is_some()).map(|(id, _)| id.to_string()),
        );
        let is_news = is_first || !event.measurements.is_empty() || !event.missing.is_empty();
        Ok(if is_news { format!("data: {}\n\n", json!(event)) } else { ":\n\n".to_owned() })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.measuring.handle(Event::Watch(self.number, Vec::new(), self.query.bound()));
    }
}
