//! The demo's world: an origin and six routers in one process, joined by shaped loopback links.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use cellway_mapping::Definition;
use cellway_router::{Config, Outcome, Router, Token};
use origin_demo::atlas::Atlas;
use origin_demo::service::Origin;
use origin_demo::shaper::{self, Link};
use tokio::net::TcpListener;

use crate::operate::Api;

pub(super) const EPOCH: Duration = Duration::from_secs(1);
pub(super) const ORIGIN_DELAY: Duration = Duration::from_millis(40);

/// A router, and its link to its parent.
pub(super) struct Site {
    pub(super) name: &'static str,
    pub(super) parent: &'static str,
    pub(super) round_trip_ms: u64,
    pub(super) megabits_per_s: f64,
    /// The city around which its clients pan, if it has clients.
    pub(super) city: Option<&'static str>,
}

/// Depth first. Paris and Berlin are close to their parent and Tokyo is not, so their replicas
/// end up at different levels.
pub(super) const SITES: [Site; 5] = [
    Site { name: "europe", parent: "root", round_trip_ms: 120, megabits_per_s: 20.0, city: None },
    Site {
        name: "paris",
        parent: "europe",
        round_trip_ms: 12,
        megabits_per_s: 100.0,
        city: Some("Paris"),
    },
    Site {
        name: "berlin",
        parent: "europe",
        round_trip_ms: 20,
        megabits_per_s: 100.0,
        city: Some("Berlin"),
    },
    Site { name: "asia", parent: "root", round_trip_ms: 160, megabits_per_s: 20.0, city: None },
    Site {
        name: "tokyo",
        parent: "asia",
        round_trip_ms: 110,
        megabits_per_s: 20.0,
        city: Some("Tokyo"),
    },
];

pub(super) struct Tree {
    pub(super) origin: Arc<Origin>,
    origin_address: SocketAddr,
    /// The root first.
    pub(super) routers: Vec<(&'static str, Router)>,
    pub(super) secret: String,
    token: Token,
}

impl Tree {
    pub(super) async fn start() -> anyhow::Result<Self> {
        let origin = Origin::new(Atlas::generate(50_000), ORIGIN_DELAY);
        let (listener, origin_address) = listen().await?;
        tokio::spawn(axum::serve(listener, origin.routes()).into_future());

        let secret = format!("{:032x}", rand::random::<u128>());
        let token = Token::new(&secret).map_err(anyhow::Error::msg)?;
        let config = |name| Config { epoch: EPOCH, ..Config::local(name, token.clone()) };
        let root = Router::start(config("root")).await?;
        let mut tree = Self {
            origin,
            origin_address,
            routers: vec![("root", root)],
            secret,
            token: token.clone(),
        };
        for site in &SITES {
            let link = Link {
                round_trip: Duration::from_millis(site.round_trip_ms),
                megabits_per_s: site.megabits_per_s,
            };
            let (listener, near_end) = listen().await?;
            tokio::spawn(shaper::shape(listener, tree.router(site.parent)?.mesh.to_string(), link));
            let router =
                Router::start(Config { parents: vec![near_end.into()], ..config(site.name) })
                    .await?;
            tree.routers.push((site.name, router));
        }
        Ok(tree)
    }

    pub(super) fn router(&self, name: &str) -> anyhow::Result<&Router> {
        self.routers
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, router)| router)
            .context("no such router")
    }

    pub(super) fn api(&self, router: &str) -> anyhow::Result<Api> {
        Ok(Api { url: self.router(router)?.admin.into(), token: self.token.clone(), ca: None })
    }

    /// Registers the map service with no operations, and waits until every router has it.
    pub(super) async fn register_plain_proxy(&self) -> anyhow::Result<()> {
        let toml =
            format!("name = 'maps'\norigin = 'http://{}'\npath = '/maps'", self.origin_address);
        self.register(&Definition::new("proxy.toml", &toml)).await?;
        let spread = async {
            while self.routers.iter().any(|(_, router)| router.status().services.is_empty()) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(20), spread)
            .await
            .context("the routers did not link")
    }

    /// `services/maps.toml`, pointed at this origin.
    pub(super) fn definition(&self) -> Definition {
        let toml = include_str!("../../../services/maps.toml")
            .replace("127.0.0.1:9000", &self.origin_address.to_string());
        let mut definition = Definition::new("maps.toml", &toml);
        let stylesheet = include_str!("../../../stylesheets/centre.xsl");
        definition
            .stylesheets
            .insert("../stylesheets/centre.xsl".to_owned(), stylesheet.to_owned());
        definition
    }

    pub(super) async fn register(&self, definition: &Definition) -> anyhow::Result<Outcome> {
        self.api("root")?.call(http::Method::POST, "services", Some(definition)).await
    }
}

async fn listen() -> std::io::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}
