//! The long-lived link between two routers: length-prefixed JSON, with heartbeats.
//!
//! A router opens one to each of its parents and peers, and hears on it how they are. It joins
//! one parent at a time, and only that link carries more.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cellway_mapping::Definition;
use cellway_protocol::fresh::{self, Mark, Peer};
use cellway_protocol::placement::{Poll, Report};
use cellway_replica::wire::Asked;
use futures_util::{SinkExt, StreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::LengthDelimitedCodec;

use crate::catalog::MOST_DEFINITION_BYTES;
use crate::fresh::News;
use crate::net::Upgraded;
use crate::proving::Dossier;

pub(crate) const UPGRADE_TO: &str = "cellway";
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A router that falls this many messages behind loses its link.
pub(crate) const OUTBOX: usize = 32_768;
const HEARTBEAT: Duration = Duration::from_secs(2);
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
/// Room for every definition, however JSON escapes it.
const LARGEST_MESSAGE: usize = 8 * MOST_DEFINITION_BYTES;

/// The full list of services.
pub(crate) type Services = Arc<Vec<Definition>>;

/// To the router that opened the link.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Down {
    Beat(Arc<Beat>),
    /// The answer to `Join`. A router that does not know the services yet sends them when it does.
    Welcome {
        services: Option<Services>,
        mark: Option<Mark>,
    },
    Poll(Poll),
    Fresh(fresh::Down<Services, News>),
    /// Only for a router that has sent [`Up::WantsEvidence`].
    Evidence(Arc<Dossier>),
}

/// From the router that opened the link.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Up {
    /// Be my parent, until this link closes.
    Join(Peer),
    Report(Report),
    Fresh(fresh::Up<Arc<Asked>>),
    /// These two are only for a router whose beat says that it takes evidence. An older one would
    /// close the link.
    WantsEvidence,
    Evidence(Arc<Dossier>),
}

/// How a router is.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Beat {
    pub(super) router: Peer,
    /// The instances from the top of its tree down to itself.
    pub(super) lineage: Vec<String>,
    pub(super) is_root: bool,
    /// It has a way to a root, and is not about to stop.
    pub(super) is_well: bool,
    /// It gathers evidence, and takes that of others.
    #[serde(default)]
    pub(super) takes_evidence: bool,
}

/// Carries messages both ways until the link fails, and returns why it did.
pub(crate) async fn run<In: DeserializeOwned, Out: Serialize>(
    link: Upgraded,
    mut outbox: mpsc::Receiver<Out>,
    mut receive: impl FnMut(In),
) -> String {
    let codec = LengthDelimitedCodec::builder().max_frame_length(LARGEST_MESSAGE).new_framed(link);
    let (mut sink, mut stream) = codec.split();
    let sending = async {
        loop {
            let frame = match timeout(HEARTBEAT, outbox.recv()).await {
                Ok(Some(message)) => {
                    serde_json::to_vec(&message).map_err(|error| error.to_string())?.into()
                }
                Ok(None) => return Err("this router closed it".to_owned()),
                Err(_) => Bytes::new(),
            };
            let sent = timeout(4 * LONGEST_SILENCE, sink.send(frame)).await;
            sent.map_err(|_| "the other end stopped reading")?
                .map_err(|error| error.to_string())?;
        }
    };
    let receiving = async {
        loop {
            let frame = timeout(LONGEST_SILENCE, stream.next())
                .await
                .map_err(|_| "the other end went silent")?;
            let frame =
                frame.ok_or("the other end closed it")?.map_err(|error| error.to_string())?;
            if !frame.is_empty() {
                receive(
                    serde_json::from_slice(&frame)
                        .map_err(|error| format!("a message is malformed: {error}"))?,
                );
            }
        }
    };
    let Err::<std::convert::Infallible, String>(why) = tokio::select! {
        ended = sending => ended,
        ended = receiving => ended,
    };
    why
}
