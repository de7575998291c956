//! The child's end of the link: finds a parent, applies what it sends, and links again if it is lost.

use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::placement::Event;
use http::StatusCode;
use http::header::{CONNECTION, UPGRADE};
use tokio::sync::mpsc;

use super::header;
use super::link::{self, Change, Down, Up};
use crate::BaseUrl;
use crate::net::{self, Buffered, SendError};
use crate::node::Node;
use crate::status::ParentStatus;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const LOOP: &str = "the routers form a loop; check each --parent, and leave one router without";

pub(crate) struct Parent {
    /// The parent last linked to. Requests go there even while the link is down.
    url: BaseUrl,
    outbox: Option<mpsc::Sender<Up>>,
    /// Why the last attempt to link failed, or the last link ended.
    error: Option<String>,
}

impl Parent {
    pub(crate) fn new(url: BaseUrl) -> Self {
        Self { url, outbox: None, error: None }
    }

    pub(crate) fn status(&self) -> ParentStatus {
        ParentStatus {
            url: self.url.to_string(),
            linked: self.outbox.is_some(),
            error: self.error.clone(),
        }
    }
}

impl Node {
    pub(crate) fn parent_url(&self) -> Option<BaseUrl> {
        self.parent.as_ref().map(|parent| parent.lock().url.clone())
    }

    pub(crate) fn linked_parent(&self) -> Option<BaseUrl> {
        let parent = self.parent.as_ref()?.lock();
        parent.outbox.is_some().then(|| parent.url.clone())
    }

    pub(crate) fn parents_loop(&self) -> bool {
        self.parent.as_ref().is_some_and(|parent| parent.lock().error.as_deref() == Some(LOOP))
    }

    /// Sends a message if the link is up. Reports are made afresh each round, so one may be lost.
    pub(crate) fn tell_parent(&self, message: Up) {
        if let Some(outbox) = self.parent.as_ref().and_then(|parent| parent.lock().outbox.clone()) {
            _ = outbox.try_send(message);
        }
    }

    pub(crate) async fn stay_linked(self: Arc<Self>) {
        let Some(parent) = &self.parent else { return };
        let mut retry = FIRST_RETRY;
        // Each parent's last error, so that one that stays down is logged once.
        let mut logged = vec![String::new(); self.config.parents.len()];
        loop {
            for (url, logged) in self.config.parents.iter().zip(&mut logged) {
                let why = match self.open_link(url).await {
                    Ok(link) => self.serve_parent(url, link).await,
                    Err(SendError::Invalid(refusal)) => refusal,
                    Err(error) => {
                        format!("{error}; check --parent, which takes the parent's mesh address")
                    }
                };
                let was_linked = parent.lock().outbox.take().is_some();
                self.orphan();
                if was_linked || *logged != why {
                    tracing::warn!(router = self.config.name, parent = %url, why, "no link to the parent");
                    logged.clone_from(&why);
                }
                parent.lock().error = Some(why);
                if was_linked {
                    retry = FIRST_RETRY;
                    break;
                }
            }
            // At random, so that children do not all return at once.
            tokio::time::sleep(retry.mul_f64(rand::random_range(0.5..1.0))).await;
            retry = (retry * 2).min(SLOWEST_RETRY);
        }
    }

    async fn open_link(&self, url: &BaseUrl) -> Result<hyper::upgrade::Upgraded, SendError> {
        let request = self
            .mesh_request(url, header::LINK)
            .header(header::ROUTER, &self.config.name)
            .header(header::INSTANCE, &self.instance)
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, link::UPGRADE_TO);
        let reply = self.client.send(request.body(net::full(""))?, HANDSHAKE_TIMEOUT).await?;
        let status = reply.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            return hyper::upgrade::on(reply)
                .await
                .map_err(|error| SendError::Broken(error.to_string()));
        }
        // Only a mesh port's own refusals say anything useful.
        let is_other_port = ["cache-status", "www-authenticate"]
            .iter()
            .any(|&name| reply.headers().contains_key(name));
        let is_refusal = matches!(status.as_u16(), 400 | 401 | 503) && !is_other_port;
        Err(SendError::Invalid(match net::buffer(reply.into_body(), 512).await? {
            Buffered::Whole(text) if is_refusal => {
                format!("it refused the link: {}", String::from_utf8_lossy(&text))
            }
            _ => "it is not a mesh port; give --parent the parent's --mesh address".to_owned(),
        }))
    }

    async fn serve_parent(
        self: &Arc<Self>,
        url: &BaseUrl,
        link: hyper::upgrade::Upgraded,
    ) -> String {
        let (outbox, queued) = mpsc::channel(link::OUTBOX);
        let receive = |message| {
            let (id, patience, change) = match message {
                Down::Poll(poll) => {
                    self.place(Event::Polled(poll));
                    return Ok(());
                }
                Down::Welcome(standing) => (None, Duration::MAX, Change::Relinked(standing)),
                Down::Change { id, patience, change } => {
                    (Some(id), patience, Arc::unwrap_or_clone(change))
                }
            };
            if matches!(&change, Change::Relinked(standing) if standing.lineage.contains(&self.instance))
            {
                return Err(LOOP.to_owned());
            }
            if let Some(parent) = self.parent.as_ref().filter(|_| id.is_none()) {
                *parent.lock() =
                    Parent { url: url.clone(), outbox: Some(outbox.clone()), error: None };
                tracing::info!(router = self.config.name, parent = %url, "linked to the parent");
            }
            let receipt = self.spread(change, patience);
            if let Some(id) = id {
                let outbox = outbox.clone();
                self.spawn(async move {
                    outbox.send(Up::Ack { id, receipt: receipt.await }).await.ok()
                });
            }
            Ok(())
        };
        link::run(link, queued, receive).await
    }
}
