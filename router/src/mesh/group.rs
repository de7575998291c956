//! Several routers that stand as one node behind a load balancer.
//!
//! Each variant has one owner among those that are well. The others hand it their clients' reads,
//! so the group has one count of that demand and one replica of each cell. Roots in a group also
//! pass each change to one another.

use std::sync::Arc;

use cellway_protocol::failover::{self, Health};
use cellway_protocol::fresh::{Peer, Receipt, Scope};
use cellway_space::Variant;
use futures_util::future::join_all;

use super::calls::{Call, Deed, Refusal};
use super::links::{Links, Watched};
use super::parent::Way;
use crate::node::Node;

impl Node {
    /// The peer that owns `variant`, unless this router does.
    pub(crate) fn owner(&self, variant: Variant) -> Option<Way> {
        let links = (!self.config.peers.is_empty()).then(|| self.links.lock())?;
        let well =
            self.peers(&links).filter(|(_, peer, health)| *health == Health::Well && !peer.is_owed);
        let members =
            well.filter_map(|(_, peer, _)| Some((peer.beat.as_ref()?.router.identity, Some(peer))));
        let own = (!self.draining.is_cancelled()).then_some((self.own.identity, None));
        let peer = failover::owner(variant, members.chain(own))??;
        Some(Way { url: peer.url.clone(), failed: peer.failed.clone(), seen: None })
    }

    /// Gives up on peers that have failed, and has those that missed a change drop what they hold.
    pub(super) fn tend_peers(self: &Arc<Self>, links: &mut Links) {
        let peers: Vec<_> = self.peers(links).map(|(index, _, health)| (index, health)).collect();
        for (index, health) in peers {
            let peer = &mut links.watched[index];
            if health == Health::Down {
                peer.fail();
                self.keys().routers.forget(&peer.url);
            } else if peer.is_owed && !std::mem::replace(&mut peer.is_settling, true) {
                let node = self.clone();
                self.spawn(async move {
                    let told =
                        node.tell_peer(index, &Deed::Invalidate(Scope::EVERYTHING, None)).await;
                    let mut links = node.links.lock();
                    let peer = &mut links.watched[index];
                    // It is not settled if it has missed another change meanwhile.
                    peer.is_owed = told.is_none() || !peer.is_settling;
                    peer.is_settling = false;
                    node.save_owed(&links);
                });
            }
        }
    }

    /// Carries out a change here and at the other roots of the group.
    pub(crate) async fn perform_in_group(self: &Arc<Self>, deed: Deed) -> Result<Receipt, Refusal> {
        // A definition that this root refuses is not passed on.
        if self.config.peers.is_empty() || matches!(deed, Deed::Define(..)) {
            let mut receipt = self.perform(deed.clone()).await?;
            receipt.merge(self.tell_peers(&deed).await);
            return Ok(receipt);
        }
        let (own, mut receipt) = tokio::join!(self.perform(deed.clone()), self.tell_peers(&deed));
        receipt.merge(own?);
        Ok(receipt)
    }

    async fn tell_peers(self: &Arc<Self>, deed: &Deed) -> Receipt {
        let is_root = |peer: &Watched| peer.beat.as_ref().is_none_or(|beat| beat.is_root);
        let roots: Vec<_> = self
            .peers(&self.links.lock())
            .filter(|(_, peer, _)| is_root(peer))
            .map(|(index, ..)| index)
            .collect();
        let told = join_all(roots.iter().map(|&index| self.tell_peer(index, deed))).await;
        let mut all = Receipt::default();
        for (index, receipt) in roots.into_iter().zip(told) {
            all.merge(receipt.unwrap_or_else(|| {
                let mut links = self.links.lock();
                links.watched[index].is_settling = false;
                if !std::mem::replace(&mut links.watched[index].is_owed, true) {
                    self.save_owed(&links);
                }
                let peer = &links.watched[index];
                let unheard = || Peer { name: peer.url.to_string(), identity: index as u64 };
                let missing = peer.beat.as_ref().map_or_else(unheard, |beat| beat.router.clone());
                Receipt { applied: Vec::new(), missing: vec![missing] }
            }));
        }
        all
    }

    fn save_owed(&self, links: &Links) {
        let owed = links.watched.iter().filter(|peer| peer.is_owed);
        self.disk.as_ref().inspect(|disk| {
            disk.save_owed(&owed.map(|peer| peer.url.to_string()).collect::<Vec<_>>())
        });
    }

    async fn tell_peer(self: &Arc<Self>, index: usize, deed: &Deed) -> Option<Receipt> {
        let (url, failed) = {
            let peer = &self.links.lock().watched[index];
            (peer.url.clone(), peer.failed.clone())
        };
        let call = Call::Perform(deed.clone());
        failed.run_until_cancelled(self.call_router(&url, &call)).await?.ok()?.ok()?.receipt
    }

    /// The peers other than this router itself, each with its index among the watched.
    fn peers<'a>(&'a self, links: &'a Links) -> impl Iterator<Item = (usize, &'a Watched, Health)> {
        let (first, now) = (self.config.first_parents().len(), self.now());
        let is_self = |peer: &Watched| {
            peer.beat.as_ref().is_some_and(|beat| beat.lineage.last() == Some(&self.instance))
        };
        let peers =
            links.watched.iter().enumerate().skip(first).filter(move |(_, peer)| !is_self(peer));
        peers.map(move |(index, peer)| (index, peer, links.peers.health(now, index - first)))
    }
}
