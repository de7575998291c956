//! The parent's end of links: welcomes children, and spreads changes down to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_protocol::ChildId;
use cellway_protocol::broadcast::{Action, Broadcasts, Peer, Receipt};
use cellway_protocol::placement::{Event, Poll};
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Request, StatusCode};
use hyper::body::Incoming;
use tokio::sync::{mpsc, oneshot};

use super::link::{self, Change, Down, Standing, Up};
use super::{header, text};
use crate::net::Response;
use crate::node::Node;

/// How long the root waits for the tree to confirm a change.
const PATIENCE: Duration = Duration::from_secs(5);
const MOST_CHILDREN: usize = 4096;

/// Changes are applied and queued under this lock, so every child sees them in one order.
pub(crate) struct Children {
    broadcasts: Broadcasts<oneshot::Sender<Receipt>>,
    outboxes: HashMap<ChildId, mpsc::Sender<Down>>,
    next_id: ChildId,
    /// The instances from the top of the tree down to this router's parent.
    ancestors: Vec<String>,
}

impl Children {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            broadcasts: Broadcasts::new(name),
            outboxes: HashMap::new(),
            next_id: 0,
            ancestors: Vec::new(),
        }
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.broadcasts.children().map(str::to_owned).collect()
    }

    /// A child too far behind to take the poll counts as satisfied for the round.
    pub(crate) fn poll(&self, poll: &Poll) {
        self.outboxes.values().for_each(|outbox| _ = outbox.try_send(Down::Poll(poll.clone())));
    }

    /// `change` is the one being started, if any.
    fn act(
        &mut self,
        actions: Vec<Action<oneshot::Sender<Receipt>>>,
        change: Option<&Arc<Change>>,
    ) {
        for action in actions {
            match action {
                Action::Send { child, id, patience } => {
                    let message =
                        change.map(|change| Down::Change { id, patience, change: change.clone() });
                    let sent = self
                        .outboxes
                        .get(&child)
                        .zip(message)
                        .map(|(outbox, message)| outbox.try_send(message));
                    if !matches!(sent, Some(Ok(()))) {
                        self.outboxes.remove(&child);
                    }
                }
                Action::Finish { requester, receipt } => _ = requester.send(receipt),
                // Dropping the outbox ends the link.
                Action::Disconnect(child) => _ = self.outboxes.remove(&child),
            }
        }
    }
}

impl Node {
    /// Applies a change at the root, and waits for the tree to confirm it.
    pub(crate) fn announce(
        self: &Arc<Self>,
        change: Change,
    ) -> impl Future<Output = Receipt> + use<> {
        self.spread(change, PATIENCE)
    }

    /// Applies a change and passes it down before it returns. The future gives the receipt.
    pub(super) fn spread(
        self: &Arc<Self>,
        mut change: Change,
        patience: Duration,
    ) -> impl Future<Output = Receipt> + use<> {
        let (requester, mut receipt) = oneshot::channel();
        let mut children = self.children.lock();
        match &mut change {
            Change::Services(definitions) => {
                self.install(self.catalog().unwrap_or_default().compile(definitions))
            }
            Change::Invalidate { service, region } => self.forget(Some(service), region.as_ref()),
            Change::Relinked(standing) => {
                self.forget(None, None);
                if let Some(definitions) = &standing.services {
                    self.install(self.catalog().unwrap_or_default().compile(definitions));
                }
                children.ancestors = std::mem::take(&mut standing.lineage);
                *standing = self.standing(&children);
            }
        }
        let patience = patience.min(PATIENCE);
        let actions = children.broadcasts.start(self.now(), patience, requester);
        children.act(actions, Some(&Arc::new(change)));

        let node = self.clone();
        let waiting = self.spawn(async move {
            if let Ok(receipt) = tokio::time::timeout(patience, &mut receipt).await {
                return receipt.ok();
            }
            node.with_broadcasts(|broadcasts| broadcasts.tick(node.now()));
            receipt.await.ok()
        });
        async { waiting.await.ok().flatten().flatten().unwrap_or_default() }
    }

    /// Forgets the routers above, once the link to them is gone.
    pub(super) fn orphan(&self) {
        self.children.lock().ancestors.clear();
    }

    pub(super) fn accept_link(self: Arc<Self>, request: Request<Incoming>) -> Response {
        let named = |header| {
            let value = request.headers().get(header)?.to_str().ok()?;
            cellway_mapping::is_valid_name(value).then(|| value.to_owned())
        };
        let Some(peer) = named(header::ROUTER)
            .zip(named(header::INSTANCE))
            .map(|(name, instance)| Peer { name, instance })
        else {
            return text(StatusCode::BAD_REQUEST, "the child does not say who it is".to_owned());
        };
        if self.children.lock().outboxes.len() >= MOST_CHILDREN {
            return text(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("it has {MOST_CHILDREN} children; choose another parent"),
            );
        }
        self.clone().spawn(async move {
            if let Ok(link) = hyper::upgrade::on(request).await {
                self.serve_child(peer, link).await;
            }
        });
        let mut response = text(StatusCode::SWITCHING_PROTOCOLS, String::new());
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("upgrade"));
        response.headers_mut().insert(UPGRADE, HeaderValue::from_static(link::UPGRADE_TO));
        response
    }

    async fn serve_child(self: &Arc<Self>, peer: Peer, link: hyper::upgrade::Upgraded) {
        let name = &peer.name;
        let (outbox, queued) = mpsc::channel(link::OUTBOX);
        let child = {
            let mut children = self.children.lock();
            children.next_id += 1;
            let child = children.next_id;
            _ = outbox.try_send(Down::Welcome(self.standing(&children)));
            children.outboxes.insert(child, outbox);
            children.broadcasts.joined(child, peer.clone());
            child
        };
        tracing::info!(router = self.config.name, child = name, "child linked");
        self.place(Event::ChildJoined(child));

        let receive = |message| {
            match message {
                Up::Report(report) => self.place(Event::Reported(child, report)),
                Up::Ack { id, receipt } => {
                    self.with_broadcasts(|broadcasts| broadcasts.acknowledged(child, id, receipt))
                }
            }
            Ok(())
        };
        let why = link::run(link, queued, receive).await;

        tracing::info!(router = self.config.name, child = name, why, "child unlinked");
        let longest_ttl =
            self.catalog().and_then(|catalog| catalog.services().map(|service| service.ttl).max());
        self.children.lock().outboxes.remove(&child);
        self.with_broadcasts(|broadcasts| {
            broadcasts.left(child, self.now() + longest_ttl.unwrap_or_default())
        });
        self.place(Event::ChildLeft(child));
    }

    fn standing(&self, children: &Children) -> Standing {
        let lineage = children.ancestors.iter().chain([&self.instance]).cloned().collect();
        Standing { lineage, services: self.catalog().map(|catalog| catalog.definitions()) }
    }

    fn with_broadcasts(
        &self,
        step: impl FnOnce(
            &mut Broadcasts<oneshot::Sender<Receipt>>,
        ) -> Vec<Action<oneshot::Sender<Receipt>>>,
    ) {
        let mut children = self.children.lock();
        let actions = step(&mut children.broadcasts);
        children.act(actions, None);
    }
}
