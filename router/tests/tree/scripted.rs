//! A root in front of an origin that is one function, for stories about particular replies.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use cellway_mapping::Definition;
use cellway_router::Router;
use parking_lot::Mutex;

use crate::world::*;

pub(crate) struct Scripted {
    pub(crate) root: Router,
    pub(crate) definition: Definition,
    pub(crate) origin: SocketAddr,
    /// The query string of each call that came through the router.
    calls: Arc<Mutex<Vec<String>>>,
}

pub(crate) struct Call {
    params: HashMap<String, String>,
    pub(crate) body: String,
    pub(crate) headers: http::HeaderMap,
}

impl Call {
    pub(crate) fn number(&self, name: &str) -> i64 {
        self.fraction(name) as i64
    }

    pub(crate) fn text(&self, name: &str) -> &str {
        &self.params[name]
    }

    pub(crate) fn fraction(&self, name: &str) -> f64 {
        self.params.get(name).map_or(0.0, |value| value.parse().unwrap())
    }

    pub(crate) fn range(&self) -> std::ops::RangeInclusive<i64> {
        let end = |name: &str| self.params[name].parse::<f64>().unwrap();
        end("from").ceil() as i64..=end("to").floor() as i64
    }
}

impl Scripted {
    /// `keys` are those of the service, and of an operation that takes `from` and `to` on `x`.
    pub(crate) async fn ranged<R: IntoResponse>(
        keys: (&str, &str),
        script: impl Fn(Call) -> R + Clone + Send + Sync + 'static,
    ) -> Self {
        let dimension = if keys.0.contains("dimension") {
            ""
        } else {
            "dimension = [{ name = 'x', min = 0, max = 100000 }]"
        };
        let operation = "[[operation]]\nname = 'Find'\nwhen = 'param:from'\n\
            region.x.low = 'param:from'\nregion.x.high = 'param:to'";
        Self::new(&format!("{}\n{dimension}\n{operation}\n{}", keys.0, keys.1), script).await
    }

    pub(crate) async fn new<R: IntoResponse>(
        toml: &str,
        script: impl Fn(Call) -> R + Clone + Send + Sync + 'static,
    ) -> Self {
        let calls = Arc::new(Mutex::new(Vec::new()));
        let seen = calls.clone();
        let handle = move |uri: http::Uri, headers: http::HeaderMap, body: String| async move {
            let query = uri.query().unwrap_or_default();
            if headers.contains_key("via") {
                seen.lock().push(query.to_owned());
            }
            let params = query
                .split('&')
                .filter_map(|pair| pair.split_once('='))
                .map(|(k, v)| (k.into(), v.into()))
                .collect();
            let response: Response = script(Call { params, body, headers }).into_response();
            response
        };
        let origin = serve(axum::Router::new().fallback(handle)).await;
        let target = if toml.contains("target_latency") { "" } else { "target_latency = '1h'" };
        let toml = format!("name = 'it'\norigin = 'http://{origin}'\npath = '/'\n{target}\n{toml}");
        let definition = Definition::new("it.toml", &toml);
        Self { root: root(definition.clone()).await, definition, origin, calls }
    }

    /// Checks the answer against the origin's, and returns `Cache-Status`.
    pub(crate) async fn get(&self, query: &str) -> String {
        self.get_from(&self.root, query).await
    }

    pub(crate) async fn get_from(&self, router: &Router, query: &str) -> String {
        self.get_target(router, &format!("/?{query}")).await
    }

    pub(crate) async fn get_target(&self, router: &Router, target: &str) -> String {
        let answer = get(router.listen, target, &[]).await;
        assert_eq!(
            answer.body,
            get(self.origin, target, &[]).await.body,
            "{target}: {}",
            answer.cache_status()
        );
        answer.cache_status()
    }

    pub(crate) async fn range(&self, from: i64, to: i64) -> String {
        self.get(&format!("from={from}&to={to}")).await
    }

    pub(crate) async fn post(&self, body: &str) -> String {
        let answer = post(self.root.listen, body.to_owned(), &[]).await;
        assert_eq!(
            answer.body,
            post(self.origin, body.to_owned(), &[]).await.body,
            "{}",
            answer.cache_status()
        );
        answer.cache_status()
    }

    /// The calls since it was last asked.
    pub(crate) fn calls(&self) -> Vec<String> {
        std::mem::take(&mut self.calls.lock())
    }
}

/// For stories about what is done with held data, whose every call counts.
pub(crate) const TRUSTED: &str = "prove = false";

/// The records of [`list`].
pub(crate) const LIST: &str =
    "records = { each = 'json:$.items[*]', id = 'json:@.x', order = 'x', at.x = 'json:@.x' }";

pub(crate) fn list(positions: impl Iterator<Item = i64>) -> String {
    format!(
        r#"{{"items":[{}]}}"#,
        positions.map(|x| format!(r#"{{"x":{x}}}"#)).collect::<Vec<_>>().join(",")
    )
}

/// A record at each multiple of ten.
pub(crate) fn tens(call: &Call) -> impl Iterator<Item = i64> + use<> {
    call.range().filter(|x| x % 10 == 0)
}

#[track_caller]
pub(crate) fn assert_has(status: String, part: &str) {
    assert!(status.contains(part), "{status:?} lacks {part:?}");
}
