//! Sends a request one hop on: to a parent, a peer or a neighbour, or from the root to an origin.

mod origins;
mod reply;
mod routers;
mod unsafe_requests;

use std::sync::Arc;
use std::time::Duration;

use cellway_http::{Body, Response, SendError, Upgraded};

pub(crate) use self::reply::{Forwarded, Hops, Unread, read_whole};
pub(crate) use self::routers::{CallError, RouterClient};
use crate::messages::Channel;
use crate::outbound::{Outbound, Sender};
use crate::service::ServiceState;
use crate::tree::{NextHop, Tree};

/// After a parent's connection fails, how long a request waits for another parent to be chosen.
const FAILOVER_WAIT: Duration = Duration::from_millis(1250);

/// The way up from one tree.
pub(crate) struct Upstream {
    tree: Arc<Tree>,
    routers: RouterClient,
}

/// How a request is sent.
pub(crate) struct Sending {
    /// It changes nothing, so it may be sent again.
    pub(crate) is_read: bool,
    /// The reply is read whole, if it is no larger than this.
    pub(crate) read_up_to: Option<usize>,
    /// The body, if it is to be streamed. It can be sent only once.
    pub(crate) body: Option<Body>,
}

impl Sending {
    /// A read whose reply is streamed.
    pub(crate) const READ: Self = Self { is_read: true, read_up_to: None, body: None };
    /// A read whose reply is wanted whole, to be divided.
    pub(crate) const READ_WHOLE: Self =
        Self { is_read: true, read_up_to: Some(cellway_mapping::MAX_REPLY_BYTES), body: None };

    fn can_repeat(&self) -> bool {
        self.is_read && self.body.is_none()
    }
}

impl Upstream {
    pub(crate) fn new(tree: Arc<Tree>) -> Arc<Self> {
        Arc::new(Self { routers: RouterClient::new(tree.clone()), tree })
    }

    /// The client for other routers' mesh ports.
    pub(crate) fn routers(&self) -> &RouterClient {
        &self.routers
    }

    /// Sends a request to the parent, or at the root to an origin.
    pub(crate) async fn forward(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        sending: Sending,
    ) -> Result<Forwarded, SendError> {
        let may_change = !sending.is_read;
        let is_timed = self.tree.is_joined() && !may_change && outbound.sender != Sender::Fill;
        let began = is_timed.then(|| self.tree.now());
        let mut forwarded = match self.parent() {
            Some(parent) => Box::pin(self.send_up(parent, service, outbound, sending)).await,
            None => origins::call(self.tree.context(), service, outbound, sending).await,
        };
        if let Ok(Forwarded { response, .. }) = &mut forwarded {
            if self.tree.config().joining.cache_radius > 1 {
                response.extensions_mut().get_or_insert(Hops(1));
            }
            if let Some(began) = began {
                service.time_upstream(self.tree.now() - began);
            }
        }
        let was_sent = !matches!(forwarded, Err(SendError::Connect(_) | SendError::Busy { .. }));
        if may_change && was_sent {
            let response = forwarded.as_ref().ok().map(|forwarded| &forwarded.response);
            unsafe_requests::invalidate(&self.tree, service, &outbound.request, response);
            if self.tree.is_root() && self.tree.snapshot().links_below > 0 {
                let head = response.map(|it| (it.status(), it.headers().clone()));
                Box::pin(unsafe_requests::invalidate_below(
                    &self.tree,
                    service,
                    &outbound.request,
                    head,
                ))
                .await;
            }
        }
        forwarded
    }

    /// Sends a request for another protocol one hop on. If that switches, its connection comes too.
    pub(crate) async fn open_tunnel(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
    ) -> Result<(Response, Option<Upgraded>), SendError> {
        self.check_way()?;
        match self.parent() {
            Some(parent) => self.routers.open_tunnel(&parent.url, service, outbound).await,
            None => origins::open_tunnel(self.tree.context(), service, outbound).await,
        }
    }

    /// A request that cannot get to a root should not wait to find that out.
    fn check_way(&self) -> Result<(), SendError> {
        if self.tree.snapshot().upward.is_cut_off {
            return Err(SendError::Connect("a root: no parent has a way to one".to_owned()));
        }
        Ok(())
    }

    /// `None` at the root.
    fn parent(&self) -> Option<NextHop> {
        self.tree.snapshot().upward.parent.clone()
    }

    /// A read is sent again if its connection breaks, as a pooled one may, or its parent fails.
    /// Anything else is sent again only if nothing of it left.
    async fn send_up(
        &self,
        mut parent: NextHop,
        service: &ServiceState,
        outbound: &Outbound,
        mut sending: Sending,
    ) -> Result<Forwarded, SendError> {
        let channel = match outbound.sender {
            Sender::Client | Sender::Peer | Sender::Child | Sender::Neighbour => Channel::Relay,
            Sender::Fill => Channel::Fill,
            Sender::Check => Channel::Check,
        };
        let config = self.tree.config();
        let has_others = config.parents.len() > 1 || config.chooses_parent();
        let can_repeat = sending.can_repeat();
        // A parent that is killed breaks one connection and refuses the next, before it is left.
        let tries_of_each = if has_others { 3 } else { 1 };
        let mut retries =
            if sending.body.is_some() { 0 } else { config.first_parents().len() * tries_of_each };
        loop {
            self.check_way()?;
            let sent = self.routers.send(&parent, channel, service, outbound, &mut sending).await;
            let error = match sent {
                Err(error) if retries > 0 => error,
                outcome => return outcome,
            };
            let given_up = parent.failed.cancelled();
            match error {
                SendError::Broken(_) if can_repeat && has_others => {
                    _ = tokio::time::timeout(FAILOVER_WAIT / 25, given_up).await;
                }
                SendError::Broken(_) if can_repeat => drop(given_up),
                SendError::Connect(_) if has_others => {
                    tokio::time::timeout(FAILOVER_WAIT, given_up).await.map_err(|_| error)?;
                }
                _ => return Err(error),
            }
            parent = self.parent().unwrap_or(parent);
            retries -= 1;
        }
    }
}
