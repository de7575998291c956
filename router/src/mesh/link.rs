//! The long-lived link between a child and its parent: length-prefixed JSON, with heartbeats.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cellway_mapping::Definition;
use cellway_protocol::broadcast::Receipt;
use cellway_protocol::placement::{Poll, Report};
use cellway_space::Region;
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::LengthDelimitedCodec;

use crate::catalog::MOST_DEFINITION_BYTES;

pub(super) const UPGRADE_TO: &str = "cellway";
/// A peer that falls this many messages behind loses its link.
pub(super) const OUTBOX: usize = 4096;
const HEARTBEAT: Duration = Duration::from_secs(2);
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
/// Room for every definition, however JSON escapes it.
const LARGEST_MESSAGE: usize = 8 * MOST_DEFINITION_BYTES;

/// From parent to child.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Down {
    /// The first message: how things stand.
    Welcome(Standing),
    Poll(Poll),
    /// Apply this, pass it on, and acknowledge within `patience`.
    Change {
        id: u64,
        patience: Duration,
        change: Arc<Change>,
    },
}

/// From child to parent.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Up {
    Report(Report),
    Ack { id: u64, receipt: Receipt },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    /// The full list of services.
    Services(Vec<Definition>),
    Invalidate {
        service: Arc<str>,
        region: Option<Region>,
    },
    /// A router above has linked anew and may have missed changes, so nothing held can be vouched for.
    Relinked(Standing),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// The instances from the top of the tree down to the sender.
    pub(crate) lineage: Vec<String>,
    /// `None` if the sender does not know them yet.
    pub(crate) services: Option<Vec<Definition>>,
}

/// Carries messages both ways until the link fails, and returns why it did.
pub(super) async fn run<In: DeserializeOwned, Out: Serialize>(
    link: Upgraded,
    mut outbox: mpsc::Receiver<Out>,
    mut receive: impl FnMut(In) -> Result<(), String>,
) -> String {
    let codec = LengthDelimitedCodec::builder()
        .max_frame_length(LARGEST_MESSAGE)
        .new_framed(TokioIo::new(link));
    let (mut sink, mut stream) = codec.split();
    let sending = async {
        loop {
            let frame = match timeout(HEARTBEAT, outbox.recv()).await {
                Ok(Some(message)) => {
                    serde_json::to_vec(&message).map_err(|error| error.to_string())?.into()
                }
                Ok(None) => return Err("it fell behind".to_owned()),
                Err(_) => Bytes::new(),
            };
            sink.send(frame).await.map_err(|error| error.to_string())?;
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
                )?;
            }
        }
    };
    let Err::<std::convert::Infallible, String>(why) = tokio::select! {
        ended = sending => ended,
        ended = receiving => ended,
    };
    why
}
