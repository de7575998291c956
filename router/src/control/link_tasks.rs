//! The tasks that carry a tree's links. They pass what they hear to the control task.

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Buffered, Response, SendError, Upgraded};
use cellway_mapping::BaseUrl;
use cellway_protocol::ChildId;
use tokio::sync::mpsc;

use crate::messages::Channel;
use crate::messages::framing::{self, Ended};
use crate::messages::link::Down;
use crate::tree::{Event, LinkError, Tree, UplinkNews};
use crate::upstream::Upstream;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_REFUSAL: usize = 512;

/// Keeps a link open to a parent or peer, and tries again with backoff when it is lost.
pub(super) struct Watcher {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    /// The number by which the control task knows it.
    task: u64,
    url: BaseUrl,
    /// The flag that named the router.
    flag: &'static str,
}

/// Carries a link that another router has opened to this one.
pub(super) async fn carry_downlink(tree: Arc<Tree>, id: ChildId, link: Upgraded) {
    let inbox = tree.inbox();
    let (outbox, queued) = mpsc::channel(framing::OUTBOX);
    inbox.send(Event::DownlinkOpened(id, outbox)).await;
    let receive = |message| inbox.send(Event::FromBelow(id, message));
    let why = framing::carry(tree.tasks(), link, queued, receive).await;
    inbox.send(Event::DownlinkClosed(id, why)).await;
}

impl Watcher {
    pub(super) fn new(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        task: u64,
        url: BaseUrl,
        flag: &'static str,
    ) -> Self {
        Self { tree, upstream, task, url, flag }
    }

    pub(super) async fn keep_linked(self) {
        let mut retry = FIRST_RETRY;
        loop {
            let error = match self.open().await {
                Ok(link) => LinkError::Ended(self.carry(link, &mut retry).await),
                Err(error) => error,
            };
            self.tell(UplinkNews::Failed(error)).await;
            // The pause is random, so that children do not all return at once.
            tokio::time::sleep(retry.mul_f64(rand::random_range(0.5..1.0))).await;
            retry = (retry * 2).min(SLOWEST_RETRY);
        }
    }

    async fn open(&self) -> Result<Upgraded, LinkError> {
        match self.upstream.routers().open_link(&self.url, Channel::Link, None).await {
            Ok(Ok(link)) => Ok(link),
            Ok(Err(refusal)) => Err(self.read_refusal(refusal).await),
            Err(error) => Err(self.unreachable(&error)),
        }
    }

    /// Each message that comes puts `retry` back to the shortest pause.
    async fn carry(&self, link: Upgraded, retry: &mut Duration) -> Ended {
        // Connections from before an outage may lead nowhere, or be backing off.
        self.upstream.routers().forget(&self.url);
        let (outbox, queued) = mpsc::channel(framing::OUTBOX);
        self.tell(UplinkNews::Opened(outbox)).await;
        let receive = |message| {
            *retry = FIRST_RETRY;
            self.pass_on(message)
        };
        framing::carry(self.tree.tasks(), link, queued, receive).await
    }

    /// Definitions are compiled here, so that the control task need not wait for that.
    async fn pass_on(&self, message: Down) {
        let mut services = None;
        if let Some(notice) = message.notice() {
            let known = self.tree.catalog();
            services = self.tree.tasks().blocking(move || known.compile(&notice)).await.ok();
        }
        self.tell(UplinkNews::Message(message, services)).await;
    }

    /// Only a mesh port's own refusals say anything useful.
    async fn read_refusal(&self, reply: Response) -> LinkError {
        let is_other_port =
            ["cache-status", "www-authenticate"].iter().any(|&it| reply.headers().contains_key(it));
        let is_refusal = matches!(reply.status().as_u16(), 400 | 401 | 503) && !is_other_port;
        match cellway_http::buffer(reply.into_body(), LONGEST_REFUSAL, None).await {
            Ok(Buffered::Whole(text)) if is_refusal => {
                LinkError::Refused(String::from_utf8_lossy(&text).into_owned())
            }
            Ok(_) => LinkError::NotMeshPort { flag: self.flag },
            Err(error) => self.unreachable(&error.into()),
        }
    }

    fn unreachable(&self, error: &SendError) -> LinkError {
        let cause = error.to_string();
        if self.tree.config().chooses_parent() {
            return LinkError::MemberUnreachable(cause);
        }
        LinkError::Unreachable { cause, flag: self.flag }
    }

    async fn tell(&self, news: UplinkNews) {
        self.tree.inbox().send(Event::Uplink(self.task, news)).await;
    }
}
