//! What the stories share: an origin, routers, and a client that checks every answer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::Definition;
use cellway_router::status::ReplicaStatus;
use cellway_router::{Config, Router, Token};
use origin_demo::atlas::{Area, Atlas};
use origin_demo::load::Panning;
use origin_demo::service::Origin;
use origin_demo::{shaper, soap};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub(crate) const SECRET: &str = "open-sesame";
pub(crate) const PARIS: Area = Area { south: 48.0, west: 2.0, north: 49.0, east: 3.0 };
pub(crate) const LOUVRE: Area = Area { south: 48.2, west: 2.2, north: 48.8, east: 2.8 };
pub(crate) const TOKYO: Area = Area { south: 35.0, west: 139.0, north: 36.0, east: 140.0 };
/// Only a test that is failing waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct World {
    pub(crate) origin: Arc<Origin>,
    pub(crate) address: SocketAddr,
    /// While it is false, the origin holds back its replies to reads.
    pub(crate) gate: watch::Sender<bool>,
    seeds: AtomicU64,
}

pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: http::HeaderMap,
    pub(crate) body: String,
}

impl World {
    pub(crate) async fn new() -> Self {
        Self::with(Origin::new(Atlas::generate(4000), Duration::ZERO)).await
    }

    pub(crate) async fn with(origin: Arc<Origin>) -> Self {
        let (gate, open) = watch::channel(true);
        let hold_back = move |request: axum::extract::Request, next: axum::middleware::Next| {
            let mut open = open.clone();
            async move {
                let (head, body) = next.run(request).await.into_parts();
                let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
                if !String::from_utf8_lossy(&body).contains("RenamePlaceResponse") {
                    _ = open.wait_for(|open| *open).await;
                }
                http::Response::from_parts(head, axum::body::Body::from(body))
            }
        };
        let address = serve(origin.routes().layer(axum::middleware::from_fn(hold_back))).await;
        Self { origin, address, gate, seeds: AtomicU64::new(0) }
    }

    /// `services/maps.toml` for this origin, with a target and more lines at the end.
    pub(crate) fn definition(&self, target: &str, more: &str) -> Definition {
        let mut definition = Definition::load(
            concat!(env!("CARGO_MANIFEST_DIR"), "/../services/maps.toml").as_ref(),
        )
        .unwrap();
        definition.toml = definition
            .toml
            .replace("127.0.0.1:9000", &self.address.to_string())
            .replace("100ms", target)
            + more;
        definition
    }

    /// The same, for stories that count calls: it is trusted without evidence.
    pub(crate) fn trusted(&self, target: &str, more: &str) -> Definition {
        let definition = self.definition(target, more);
        Definition { toml: format!("prove = false\n{}", definition.toml), ..definition }
    }

    /// Three routers that keep past answers, use them at once, and never see a reason to replicate.
    pub(crate) async fn calm_chain(&self) -> [Router; 3] {
        chain(self.trusted("1h", "")).await
    }

    /// Asks for `area`, and then for strips along its northern edge until `router` answers one
    /// itself.
    pub(crate) async fn prove(&self, router: &Router, area: Area) {
        self.find(router, area).await;
        let mut south = area.north - 0.1;
        until("the variant is proved", async || {
            south += 1e-6;
            self.find(router, Area { south, ..area }).await.contains("hit")
        })
        .await;
    }

    /// Asks for `area`, checks the answer against the origin's data, and returns `Cache-Status`.
    pub(crate) async fn find(&self, router: &Router, area: Area) -> String {
        let answer = post(router.listen, soap::find_places(area), &[]).await;
        assert_eq!(answer.body, self.origin.would_find(area), "{}", answer.cache_status());
        answer.cache_status()
    }

    /// Renames a place in `LOUVRE`.
    pub(crate) async fn rename(&self, router: &Router, name: &str) -> Answer {
        let id = self.origin.atlas.read().within(LOUVRE).next().unwrap().id;
        post(router.listen, soap::request("RenamePlace", &[("id", &id), ("name", &name)]), &[])
            .await
    }

    /// New boxes around a point at which four cells meet, at any depth from 4 on.
    pub(crate) fn panning(&self) -> Panning {
        Panning::new((45.0, 0.0), 4.0, 3.0, self.seeds.fetch_add(1, Relaxed))
    }

    /// Pans until ten new boxes in a row have `wanted` in their `Cache-Status`.
    pub(crate) async fn pan_until(&self, router: &Router, wanted: &str) {
        let (mut panning, mut streak) = (self.panning(), 0);
        until(wanted, async || {
            let status = self.find(router, panning.next_area()).await;
            streak = if status.contains(wanted) { streak + 1 } else { 0 };
            streak == 10
        })
        .await;
    }

    /// Pans until `router` has the four cells around the point.
    pub(crate) async fn pan_until_replicated(&self, entry: &Router, router: &Router) {
        let mut panning = self.panning();
        until("four replicas", async || {
            self.find(entry, panning.next_area()).await;
            replicas(router).len() == 4
        })
        .await;
    }
}

impl Answer {
    pub(crate) async fn to(request: reqwest::RequestBuilder) -> Self {
        let reply = request.send().await.unwrap();
        Self {
            status: reply.status().as_u16(),
            headers: reply.headers().clone(),
            body: reply.text().await.unwrap(),
        }
    }

    pub(crate) fn cache_status(&self) -> String {
        self.headers["cache-status"].to_str().unwrap().to_owned()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

pub(crate) fn token() -> Token {
    Token::new(SECRET).unwrap()
}

pub(crate) fn config(name: &str) -> Config {
    Config { epoch: Duration::from_millis(100), ..Config::local(name, token()) }
}

pub(crate) async fn root(definition: Definition) -> Router {
    Router::start(Config { services: vec![definition.compile().unwrap()], ..config("root") })
        .await
        .unwrap()
}

/// Starts a router below the mesh port `parent`, and waits until it is ready.
pub(crate) async fn below(parent: SocketAddr, config: Config) -> Router {
    let router = Router::start(Config { parents: vec![parent.into()], ..config }).await.unwrap();
    until("the router is ready", async || router.status().ready).await;
    router
}

/// Entry, middle and root.
pub(crate) async fn chain(definition: Definition) -> [Router; 3] {
    let root = root(definition).await;
    let middle = below(root.mesh, config("middle")).await;
    [below(middle.mesh, config("entry")).await, middle, root]
}

/// The value of the series that starts with `name` in a router's `/metrics`.
pub(crate) async fn metric(router: &Router, name: &str) -> u64 {
    let page =
        get(router.admin, "/metrics", &[("authorization", &format!("Bearer {SECRET}"))]).await.body;
    let line = page.lines().find(|line| line.starts_with(&format!("cellway_{name}")));
    line.unwrap_or_else(|| panic!("no {name} in {page}"))
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

/// An address at which nothing listens, for as long as the socket is kept.
pub(crate) fn closed_port() -> (tokio::net::TcpSocket, SocketAddr) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

pub(crate) fn replicas(router: &Router) -> Vec<ReplicaStatus> {
    router.status().services.into_iter().flat_map(|service| service.replicas).collect()
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    assert!(tokio::time::timeout(PATIENCE, waiting).await.is_ok(), "gave up waiting for {what}");
}

pub(crate) async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub(crate) async fn serve(routes: axum::Router) -> SocketAddr {
    let (listener, address) = listen().await;
    tokio::spawn(axum::serve(listener, routes).into_future());
    address
}

/// A port that leads wherever it is plugged in, and can be cut.
pub(crate) struct Wire {
    pub(crate) address: SocketAddr,
    port: std::net::TcpListener,
    relay: Option<JoinHandle<std::io::Result<()>>>,
}

impl Wire {
    pub(crate) async fn new() -> Self {
        let (listener, address) = listen().await;
        Self { address, port: listener.into_std().unwrap(), relay: None }
    }

    pub(crate) async fn to(target: SocketAddr, round_trip_ms: u64) -> Self {
        let mut wire = Self::new().await;
        wire.plug(target, round_trip_ms);
        wire
    }

    pub(crate) fn plug(&mut self, target: SocketAddr, round_trip_ms: u64) {
        self.cut();
        let link = shaper::Link {
            round_trip: Duration::from_millis(round_trip_ms),
            megabits_per_s: 1000.0,
        };
        let listener = TcpListener::from_std(self.port.try_clone().unwrap()).unwrap();
        self.relay = Some(tokio::spawn(shaper::shape(listener, target.to_string(), link)));
    }

    pub(crate) fn cut(&mut self) {
        self.relay.take().inspect(|relay| relay.abort());
    }
}

pub(crate) fn client() -> reqwest::Client {
    origin_demo::load::client().unwrap()
}

pub(crate) async fn post(address: SocketAddr, body: String, headers: &[(&str, &str)]) -> Answer {
    let request = client()
        .post(format!("http://{address}/maps"))
        .header("content-type", "text/xml")
        .body(body);
    Answer::to(headers.iter().fold(request, |request, &(name, value)| request.header(name, value)))
        .await
}

pub(crate) async fn get(address: SocketAddr, target: &str, headers: &[(&str, &str)]) -> Answer {
    let request = client().get(format!("http://{address}{target}"));
    Answer::to(headers.iter().fold(request, |request, &(name, value)| request.header(name, value)))
        .await
}

pub(crate) async fn admin(
    router: &Router,
    method: &str,
    path: &str,
    body: impl ToString,
) -> Answer {
    let request =
        client().request(method.parse().unwrap(), format!("http://{}/v1/{path}", router.admin));
    Answer::to(request.bearer_auth(SECRET).body(body.to_string())).await
}

/// Sends bytes as they are, and returns all that comes back.
pub(crate) async fn raw(address: SocketAddr, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request).await.unwrap();
    stream.shutdown().await.unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).await.unwrap();
    String::from_utf8_lossy(&reply).into_owned()
}
