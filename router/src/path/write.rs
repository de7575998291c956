//! Forwards a write, once, and holds its reply back until what it changed is invalidated.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{MAX_REQUEST_BYTES, Writes};
use cellway_protocol::fresh::{Kind, Reach, Scope};
use cellway_space::Region;

use super::forward::Sending;
use super::{Outbound, Problem, Served, Verdict};
use crate::catalog::Entry;
use crate::mesh::Deed;
use crate::net::{Body, SendError};
use crate::node::Node;

/// After a write that got no reply, the invalidation is repeated after each of these pauses.
const REPEATS_S: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

/// What a request may change.
pub(super) enum Effect {
    /// This region, or anything. Even a write that fails may have changed something.
    Declared(Writes, Option<Region>),
    /// It could not be read, for this reason. Unless the origin refuses it, it counts as a write.
    Unknown(&'static str),
}

impl Node {
    pub(super) async fn write(
        self: &Arc<Self>,
        entry: Arc<Entry>,
        outbound: Outbound,
        body: Option<Body>,
        effect: Effect,
    ) -> Result<Served, Problem> {
        let (node, busy) = (self.clone(), self.connections.token());
        // In a task of its own, so that the invalidation happens even if the caller hangs up.
        let task = self.spawn(async move {
            let _busy = busy;
            let sending = Sending { is_read: false, read_up_to: Some(MAX_REQUEST_BYTES), body };
            let sent = node.forward(&entry, &outbound, sending).await;
            let refused = sent.as_ref().is_ok_and(|sent| sent.response.status().as_u16() >= 400);
            let (reason, region, kind, harmless) = match effect {
                Effect::Declared(Writes::Appends, Some(region)) => {
                    ("write", Some(region), Some(Kind::Append), false)
                }
                Effect::Declared(Writes::Deletes, Some(region)) => {
                    ("write", Some(region), Some(Kind::Delete), false)
                }
                Effect::Declared(_, region) => ("write", region, None, false),
                Effect::Unknown(reason) => (reason, None, None, refused),
            };
            let reach = if kind.is_some() { Reach::Part } else { Reach::Whole };
            let scope = Scope { service: Some(entry.service.name.clone()), region, reach };
            let mut is_confirmed = sent.as_ref().is_ok_and(|sent| sent.is_vouched);
            if harmless || matches!(sent, Err(SendError::Connect(_) | SendError::Busy { .. })) {
                is_confirmed = true;
            } else if node.is_root() {
                is_confirmed = node.invalidate_tree(&scope, kind).await;
                // A gateway's error leaves the outcome just as open.
                if sent
                    .as_ref()
                    .map_or(true, |sent| matches!(sent.response.status().as_u16(), 502 | 504))
                {
                    node.spawn(node.clone().keep_invalidating(scope, kind));
                }
            } else if !is_confirmed {
                // So the caller's next read sees the write even if a link is down.
                node.keep_aloof();
                node.invalidate(&scope).into_iter().for_each(|lost| node.place(lost));
            }
            Ok(Served {
                is_vouched: is_confirmed,
                ..Served::relayed(sent?, Verdict::Bypass(reason))
            })
        });
        task.await.ok().flatten().unwrap_or(Err(Problem::NotReady))
    }

    /// The origin may still be at work on the write, and commit it later.
    async fn keep_invalidating(self: Arc<Self>, scope: Scope, kind: Option<Kind>) {
        for pause in REPEATS_S {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            self.invalidate_tree(&scope, kind).await;
        }
    }

    /// Says whether every router confirmed it.
    async fn invalidate_tree(self: &Arc<Self>, scope: &Scope, kind: Option<Kind>) -> bool {
        let Ok(receipt) = self.perform_in_group(Deed::Invalidate(scope.clone(), kind)).await else {
            return false;
        };
        let missing: Vec<_> = receipt.missing.iter().map(|peer| &peer.name).collect();
        if !missing.is_empty() {
            tracing::warn!(
                service = scope.service.as_deref(),
                ?missing,
                "some routers did not confirm a write"
            );
        }
        missing.is_empty()
    }
}
