//! The links that carry measurements. They are apart from those that carry invalidations, so that
//! a burst of readings cannot hold one up.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Incoming, Response, Upgraded, parsed};
use cellway_mapping::BaseUrl;
use cellway_protocol::bounds::{Event, LinkId, Side};
use http::StatusCode;
use tokio::sync::mpsc;

use super::Measuring;
use crate::messages::framing::{self, MOST_LINKS};
use crate::messages::{Channel, header, text_reply};

const RETRY: Duration = Duration::from_millis(250);
/// How often the parent is looked up, to see whether it has changed.
const REVIEW: Duration = Duration::from_millis(50);

impl Measuring {
    /// Keeps a link to whichever router `parent` gives.
    pub(crate) async fn follow_parent(self: Arc<Self>, parent: impl Fn() -> Option<BaseUrl>) {
        loop {
            let Some(url) = parent() else {
                tokio::time::sleep(REVIEW).await;
                continue;
            };
            let id = rand::random();
            let carrying = async {
                if let Some(link) = self.open_link(&url, id, Side::Parent).await {
                    self.carry(link, id, Side::Parent).await;
                }
                tokio::time::sleep(RETRY).await;
            };
            let moved = async {
                while parent().as_ref() == Some(&url) {
                    tokio::time::sleep(REVIEW).await;
                }
            };
            tokio::select! {
                () = carrying => {}
                () = moved => self.handle(Event::Unlinked(id)),
            }
        }
    }

    pub(crate) fn accept_link(self: &Arc<Self>, request: &Incoming, side: Side) -> Response {
        let has_space = self.state.lock().outboxes.len() < MOST_LINKS;
        let id = parsed(&request.headers, &header::LINK_ID).filter(|_| has_space);
        let upgraded = id.and_then(|id| Some((id, request.upgrade(framing::UPGRADE_TO)?)));
        let Some((id, link)) = upgraded else {
            let why = "the link has no number, or there are too many";
            return text_reply(StatusCode::SERVICE_UNAVAILABLE, why);
        };
        self.tree.tasks().spawn(self.carry(link, id, side));
        Response::default()
    }

    pub(super) fn has_link(&self, link: LinkId) -> bool {
        self.state.lock().outboxes.contains_key(&link)
    }

    pub(super) async fn open_link(
        &self,
        url: &BaseUrl,
        id: LinkId,
        side: Side,
    ) -> Option<Upgraded> {
        let channel = if side == Side::Aside { Channel::MeasureAside } else { Channel::Measure };
        let number = (header::LINK_ID, id.into());
        self.upstream.routers().open_link(url, channel, Some(number)).await.ok()?.ok()
    }

    /// The machine knows of the link before this returns.
    pub(super) fn carry(
        self: &Arc<Self>,
        link: Upgraded,
        id: LinkId,
        side: Side,
    ) -> impl Future<Output = ()> + use<> {
        let (outbox, queued) = mpsc::channel(framing::OUTBOX);
        self.state.lock().outboxes.insert(id, outbox);
        self.handle(Event::Linked(id, side));
        let this = self.clone();
        async move {
            let receive = |messages| {
                this.handle(Event::Received(id, messages));
                std::future::ready(())
            };
            framing::carry(this.tree.tasks(), link, queued, receive).await;
            this.handle(Event::Unlinked(id));
        }
    }
}
