//! Forwards a write, once, and holds its reply back until what it changed is invalidated.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{MAX_REQUEST_BYTES, Service};
use cellway_space::Region;

use super::forward::Forwarded;
use super::{Outbound, Problem, Served, Verdict};
use crate::mesh::Change;
use crate::net::{Body, SendError};
use crate::node::Node;

/// After a write that got no reply, the invalidation is repeated after each of these pauses.
const REPEATS_S: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

/// What a request may change.
pub(super) enum Effect {
    /// This region, or anything. Even a write that fails may have changed something.
    Declared(Option<Region>),
    /// It could not be read, for this reason. Unless the origin refuses it, it counts as a write.
    Unknown(&'static str),
}

impl Node {
    pub(super) async fn write(
        self: &Arc<Self>,
        service: Arc<Service>,
        outbound: Outbound,
        unread: Option<Body>,
        effect: Effect,
    ) -> Result<Served, Problem> {
        let node = self.clone();
        // In a task of its own, so that the invalidation happens even if the caller hangs up.
        let task = self.spawn(async move {
            let sent = async {
                let forwarded = node.forward(&service, &outbound, unread, false).await?;
                Ok(Forwarded::buffer(forwarded.response, MAX_REQUEST_BYTES).await?.0)
            };
            let sent: Result<crate::net::Response, SendError> = sent.await;
            let refused = sent.as_ref().is_ok_and(|reply| reply.status().as_u16() >= 400);
            let (reason, region, harmless) = match effect {
                Effect::Declared(region) => ("write", region, false),
                Effect::Unknown(reason) => (reason, None, refused),
            };
            if !harmless && !matches!(sent, Err(SendError::Connect(_))) {
                node.invalidate_after_write(&service, region.clone()).await;
                if sent.is_err() && node.is_root() {
                    node.spawn(node.clone().keep_invalidating(service, region));
                }
            }
            Ok(Served { response: sent?, verdict: Verdict::Bypass(reason), age: None })
        });
        task.await.ok().flatten().unwrap_or(Err(Problem::NotReady))
    }

    /// The origin may still be at work on the write, and commit it later.
    async fn keep_invalidating(self: Arc<Self>, service: Arc<Service>, region: Option<Region>) {
        for pause in REPEATS_S {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            self.invalidate_after_write(&service, region.clone()).await;
        }
    }

    /// The root tells the whole tree. Each router on the way back also forgets for itself, so the
    /// caller's next read sees the write even if a link is down.
    async fn invalidate_after_write(self: &Arc<Self>, service: &Service, region: Option<Region>) {
        if !self.is_root() {
            return self.forget(Some(&service.name), region.as_ref());
        }
        let receipt =
            self.announce(Change::Invalidate { service: service.name.clone(), region }).await;
        if !receipt.missing.is_empty() {
            tracing::warn!(service = &*service.name, missing = ?receipt.missing, "some routers did not confirm a write");
        }
    }
}
