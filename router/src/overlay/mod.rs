//! The mesh that organises itself: who is in it, the trees that it forms, and finding data at neighbours.

mod around;
mod directory;
mod forest;
mod gossip;
mod squares;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use cellway_mapping::BaseUrl;
use cellway_protocol::directory::{Directory, Forwarding};
use cellway_protocol::lookaround::Neighbourhood;
use cellway_protocol::overlay::members::Following;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::around::Note;
pub(crate) use self::around::{Detour, range_of};
pub(crate) use self::gossip::Membership;
use crate::mesh::{header, text};
use crate::net::{self, Arrived, Buffered, Response, Sent};
use crate::node::Node;

const LARGEST_LETTER: usize = 4 << 20;
const LETTER_PATIENCE: Duration = Duration::from_secs(3);

/// How a router takes part in a mesh.
#[derive(Clone, Debug)]
pub struct Joining {
    /// Mesh URLs of any members.
    pub join: Vec<BaseUrl>,
    /// It joins others, and yet calls the origins of services of its own.
    pub is_root: bool,
    /// Its mesh URL for others, if that is not the address that it listens on.
    pub advertise: Option<BaseUrl>,
    pub features: Vec<f64>,
    /// Measurements are read through candidate caches in coordinate space, and not along the tree.
    pub measures_by_squares: bool,
    pub cache_radius: u32,
    /// How many steps from neighbour to neighbour it looks; 0 for none.
    pub lookaround: u32,
    pub range_directory: Option<Forwarding>,
    pub acceptable_fit: f64,
    pub warms_up: bool,
}

impl Default for Joining {
    fn default() -> Self {
        Self {
            join: Vec::new(),
            is_root: false,
            advertise: None,
            features: Vec::new(),
            measures_by_squares: false,
            cache_radius: 1,
            lookaround: 1,
            range_directory: None,
            acceptable_fit: 0.1,
            warms_up: false,
        }
    }
}

/// A router is in the tree of every root. The node that has the listeners is the host and follows
/// one of them. For each of the others there is a guest: a node that shares the host's ports.
pub(crate) struct Overlay {
    pub(crate) membership: Arc<Membership>,
    host: Weak<Node>,
    guests: RwLock<Vec<Arc<Node>>>,
    has_guests: AtomicBool,
    /// The name of the root that this node follows, or is.
    pub(crate) root: RwLock<Option<Arc<str>>>,
    /// Some router has joined the mesh, so data may travel outside the tree.
    is_joined: AtomicBool,
    /// It has a way to its root.
    pub(crate) is_rooted: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    following: Following,
    /// When the root was last a member.
    root_seen: Duration,
    neighbourhood: Neighbourhood,
    /// Until when no neighbour is asked.
    aloof_until: Duration,
    /// By service.
    directories: HashMap<Arc<str>, Directory<Arc<str>>>,
    searches: HashMap<u64, tokio::sync::oneshot::Sender<Option<Arc<str>>>>,
    next_search: u64,
}

impl Overlay {
    pub(crate) fn new(config: &crate::Config, host: Option<&Arc<Node>>) -> Self {
        Self {
            membership: host.map_or_else(
                || Arc::new(Membership::new(config)),
                |host| host.overlay.membership.clone(),
            ),
            host: host.map_or_else(Weak::new, Arc::downgrade),
            guests: RwLock::default(),
            has_guests: false.into(),
            root: RwLock::new(config.is_root().then(|| config.name.as_str().into())),
            is_joined: (!config.joining.join.is_empty()).into(),
            is_rooted: config.is_root().into(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn is_joined(&self) -> bool {
        self.is_joined.load(Relaxed)
    }
}

impl Node {
    /// Call this before anything that a member of a mesh sends is heeded.
    pub(crate) fn note_joined(&self) {
        if !self.overlay.is_joined() && !self.overlay.is_joined.swap(true, Relaxed) {
            self.catalog().inspect(|catalog| {
                self.set_terms(&catalog.services().cloned().collect::<Vec<_>>())
            });
        }
    }

    /// The header that says which tree a request is for.
    pub(crate) fn tree_header(&self) -> Option<HeaderValue> {
        self.overlay.is_joined().then(|| self.overlay.root.read().as_deref()?.parse().ok())?
    }

    /// Sends JSON to another router's mesh port. The error says why no answer came.
    async fn write_to<T: DeserializeOwned>(
        &self,
        url: &BaseUrl,
        channel: &'static str,
        letter: &impl Serialize,
    ) -> Result<T, String> {
        let (headers, keys): (HeaderMap, _) = (self.mesh_headers(channel).collect(), self.keys());
        let json = serde_json::to_vec(letter).map_err(|error| error.to_string())?;
        let exchange = async {
            let response = keys
                .routers
                .send_shared(url, Sent::new(&Method::POST, "/", &headers, json), LETTER_PATIENCE)
                .await?;
            Ok::<_, net::SendError>((
                response.status(),
                net::buffer(response.into_body(), LARGEST_LETTER, None).await?,
            ))
        };
        let outcome = tokio::time::timeout(LETTER_PATIENCE, exchange).await;
        match outcome
            .map_err(|_| "it did not answer in time".to_owned())?
            .map_err(|error| error.to_string())?
        {
            (StatusCode::OK, Buffered::Whole(json))
                if let Ok(answer) = serde_json::from_slice(&json) =>
            {
                Ok(answer)
            }
            (
                StatusCode::CONFLICT | StatusCode::UNAUTHORIZED | StatusCode::BAD_REQUEST,
                Buffered::Whole(why),
            ) if why.len() < 512 => Err(format!("it refused: {}", String::from_utf8_lossy(&why))),
            _ => Err("it is not a mesh port".to_owned()),
        }
    }

    pub(crate) async fn serve_letter(self: Arc<Self>, request: Arrived, channel: &str) -> Response {
        fn answer<L: DeserializeOwned, T: Serialize>(
            json: &[u8],
            heed: impl FnOnce(L) -> Result<T, String>,
        ) -> Result<String, String> {
            let letter = serde_json::from_slice(json)
                .map_err(|error| format!("the letter is malformed: {error}"))?;
            serde_json::to_string(&heed(letter)?).map_err(|error| error.to_string())
        }
        let answered = match (net::buffer(request.body, LARGEST_LETTER, None).await, channel) {
            (Ok(Buffered::Whole(json)), header::GOSSIP) => {
                answer(&json, |gossip| self.hear_gossip(gossip))
            }
            (Ok(Buffered::Whole(json)), header::LOCATE) => {
                answer(&json, |lookup| Ok(self.serve_square(&lookup)))
            }
            (Ok(Buffered::Whole(json)), _) => answer(&json, |note: Note| Ok(self.hear_note(note))),
            _ => Err("the letter broke off, or is too large".to_owned()),
        };
        answered
            .map_or_else(|why| text(StatusCode::CONFLICT, why), |json| text(StatusCode::OK, json))
    }
}
