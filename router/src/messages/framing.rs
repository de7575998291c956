//! Carries a long-lived link between two routers: length-prefixed JSON, with heartbeats.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use cellway_http::Upgraded;
use futures_util::{SinkExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::codec::LengthDelimitedCodec;

use super::MOST_DEFINITION_BYTES;
use crate::tasks::{LARGEST_INLINE_WORK, Stopped, Tasks};

pub(crate) const UPGRADE_TO: &str = "cellway";
/// The most links of one kind that other routers may open to this one.
pub(crate) const MOST_LINKS: usize = 4096;
/// A router that falls this many messages behind loses its link.
pub(crate) const OUTBOX: usize = 32_768;
const HEARTBEAT: Duration = Duration::from_secs(2);
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
/// Room for every definition, however JSON escapes it.
const LARGEST_MESSAGE: usize = 8 * MOST_DEFINITION_BYTES;

/// Why a link ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Ended {
    #[error("this router closed it")]
    ClosedHere,
    #[error("the other end closed it")]
    ClosedThere,
    #[error("the other end stopped reading")]
    Stalled,
    #[error("the other end went silent")]
    Silent,
    #[error("a message is malformed: {0}")]
    Malformed(String),
    #[error("{0}")]
    Broken(String),
}

/// Carries messages both ways until the link fails. No message is read while `receive` is busy.
pub(crate) async fn carry<In, Out, Received>(
    tasks: &Tasks,
    link: Upgraded,
    mut outbox: mpsc::Receiver<Out>,
    mut receive: impl FnMut(In) -> Received,
) -> Ended
where
    In: DeserializeOwned + Send + 'static,
    Out: Serialize,
    Received: Future<Output = ()>,
{
    let codec = LengthDelimitedCodec::builder().max_frame_length(LARGEST_MESSAGE).new_framed(link);
    let (mut sink, mut stream) = codec.split();
    let broken = |error: std::io::Error| Ended::Broken(error.to_string());
    let malformed = |error: serde_json::Error| Ended::Malformed(error.to_string());
    let sending = async {
        loop {
            let frame = match timeout(HEARTBEAT, outbox.recv()).await {
                Ok(Some(message)) => serde_json::to_vec(&message).map_err(malformed)?.into(),
                Ok(None) => return Err(Ended::ClosedHere),
                Err(_) => Bytes::new(),
            };
            let sent = timeout(4 * LONGEST_SILENCE, sink.send(frame)).await;
            sent.map_err(|_| Ended::Stalled)?.map_err(broken)?;
        }
    };
    let receiving = async {
        loop {
            let frame = timeout(LONGEST_SILENCE, stream.next()).await.map_err(|_| Ended::Silent)?;
            let frame = frame.ok_or(Ended::ClosedThere)?.map_err(broken)?;
            if frame.is_empty() {
                continue;
            }
            let is_large = frame.len() > LARGEST_INLINE_WORK;
            let parsed = tasks.compute_if(is_large, move || serde_json::from_slice(&frame)).await;
            receive(parsed.map_err(|Stopped| Ended::ClosedHere)?.map_err(malformed)?).await;
        }
    };
    let Err::<Infallible, Ended>(why) = tokio::select! {
        ended = sending => ended,
        ended = receiving => ended,
    };
    why
}
