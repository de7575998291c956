//! The links that carry measurements. They are apart from those that carry invalidations, so that
//! a burst of readings cannot hold one up.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::BaseUrl;
use cellway_protocol::bounds::{Event, LinkId, Side};
use http::StatusCode;
use tokio::sync::mpsc;

use crate::mesh::{self, MOST_LINKS, header, link};
use crate::net::{self, Arrived, Response, Upgraded};
use crate::node::Node;

const RETRY: Duration = Duration::from_millis(250);

impl Node {
    /// Keeps a link to whichever router is this one's parent.
    pub(super) async fn follow_parent(self: Arc<Self>) {
        let mut changes = self.relinked.subscribe();
        loop {
            let Some(parent) = self.measuring_parent() else {
                _ = tokio::time::timeout(RETRY, changes.changed()).await;
                continue;
            };
            let (id, linking) = (rand::random(), self.clone());
            let carrying = async {
                if let Some(link) = linking.open_measuring_link(&parent, id, Side::Parent).await {
                    linking.carry_measurements(link, id, Side::Parent).await;
                }
                tokio::time::sleep(RETRY).await;
            };
            let moved = async {
                while self.measuring_parent().as_ref() == Some(&parent) {
                    _ = tokio::time::timeout(RETRY, changes.changed()).await;
                }
            };
            tokio::select! {
                () = carrying => {}
                () = moved => self.measure(Event::Unlinked(id)),
            }
        }
    }

    pub(crate) fn has_measuring_link(&self, link: LinkId) -> bool {
        self.measuring.state.lock().outboxes.contains_key(&link)
    }

    fn measuring_parent(self: &Arc<Self>) -> Option<BaseUrl> {
        let tree = self.tree_for_measurements();
        tree.way_up().filter(|_| tree.is_linked()).map(|way| way.url)
    }

    pub(crate) async fn open_measuring_link(
        &self,
        url: &BaseUrl,
        id: LinkId,
        side: Side,
    ) -> Option<Upgraded> {
        let channel = if side == Side::Aside { header::MEASURE_ASIDE } else { header::MEASURE };
        let headers = self.mesh_headers(channel).chain([(header::LINK_ID, id.into())]);
        self.keys()
            .routers
            .upgrade(url, headers.collect(), link::UPGRADE_TO, link::HANDSHAKE_TIMEOUT)
            .await
            .ok()?
            .ok()
    }

    pub(crate) fn accept_measuring_link(
        self: Arc<Self>,
        request: &Arrived,
        side: Side,
    ) -> Response {
        let has_room = self.measuring.state.lock().outboxes.len() < MOST_LINKS;
        let id = net::parsed(&request.headers, &header::LINK_ID).filter(|_| has_room);
        let Some((id, link)) = id.and_then(|id| Some((id, request.upgrade(link::UPGRADE_TO)?)))
        else {
            return mesh::text(
                StatusCode::SERVICE_UNAVAILABLE,
                "the link has no number, or there are too many".to_owned(),
            );
        };
        self.spawn(self.carry_measurements(link, id, side));
        Response::default()
    }

    /// The machine knows of the link before this returns.
    pub(crate) fn carry_measurements(
        self: &Arc<Self>,
        link: Upgraded,
        id: LinkId,
        side: Side,
    ) -> impl Future<Output = ()> + use<> {
        let ((outbox, queued), node) = (mpsc::channel(link::OUTBOX), self.clone());
        self.measuring.state.lock().outboxes.insert(id, outbox);
        self.measure(Event::Linked(id, side));
        async move {
            link::run(link, queued, |messages| node.measure(Event::Received(id, messages))).await;
            node.measure(Event::Unlinked(id));
        }
    }
}
