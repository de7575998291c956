//! Requests that only the root can decide. Any router takes them and passes them up.
//!
//! The roots of a group also pass each change to one another.

mod etcd;
mod fleet;
mod grants;
mod registrar;

use std::fmt::Display;
use std::sync::Arc;

use cellway_mapping::Definition;
use cellway_protocol::fresh::{Kind, Peer, Reach, Receipt, Scope};
use futures_util::future::join_all;
use http::StatusCode;

pub(crate) use self::registrar::{Registrar, RegistryError, load_files};
use crate::messages::call::{Call, Outcome, Refusal, RootChange, UpdateRequest};
use crate::tree::{Event, PeerView, Tree};
use crate::upstream::Upstream;

const LONGEST_ID: usize = 1024;

/// Takes the calls for one tree.
pub(crate) struct Calls {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    /// Only a root has one.
    registrar: Option<Arc<Registrar>>,
}

/// What a root did.
#[derive(Default)]
struct Performed {
    receipt: Receipt,
    /// For a refresh: how many cells are being fetched again.
    cells: Option<usize>,
}

impl Calls {
    pub(crate) fn new(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        registrar: Option<Arc<Registrar>>,
    ) -> Arc<Self> {
        Arc::new(Self { tree, upstream, registrar })
    }

    pub(crate) async fn call(&self, call: Call) -> Result<Outcome, Refusal> {
        if !self.tree.is_root() {
            return self.call_parent(&call).await;
        }
        match call {
            Call::Register(definition) => {
                let compiled = self.registrar()?.compile(definition.clone()).await?;
                self.define(compiled.name.to_string(), Some(definition)).await
            }
            Call::Unregister { service } => self.define(service, None).await,
            Call::Invalidate { service, region } => {
                let scope = self.scope(&service, region.as_deref(), Reach::Whole)?;
                self.change(&service, RootChange::Invalidate(scope, None)).await
            }
            Call::Update { service, update } => {
                self.change(&service, self.plan_update(&service, update)?).await
            }
            Call::Grant(subject) => {
                let service = self.tree.service(&subject.service)?;
                let grant = grants::ask(self.tree.context(), &service, &subject).await;
                let grant = grant.map_err(|why| Refusal::new(StatusCode::FORBIDDEN, why))?;
                Ok(Outcome { service: subject.service, grant: Some(grant), ..Outcome::default() })
            }
            Call::Fleet => {
                Ok(Outcome { fleet: fleet::call_roll(&self.tree).await, ..Outcome::default() })
            }
            Call::Forget { router } => self.forget(router).await,
            Call::Perform(change) => {
                let receipt = Some(self.perform(change).await?.receipt);
                Ok(Outcome { receipt, ..Outcome::default() })
            }
        }
    }

    /// At the root: invalidates what a write changed. Says whether every router confirmed it.
    pub(crate) async fn invalidate(&self, scope: &Scope, kind: Option<Kind>) -> bool {
        let change = RootChange::Invalidate(scope.clone(), kind);
        let Ok(Performed { receipt, .. }) = self.perform_in_group(change).await else {
            return false;
        };
        let missing: Vec<_> = receipt.missing.iter().map(|peer| &peer.name).collect();
        if !missing.is_empty() {
            let service = scope.service.as_deref();
            tracing::warn!(service, ?missing, "some routers did not confirm a write");
        }
        missing.is_empty()
    }

    /// Has another root of the group carry out a change. `None` if it did not confirm it.
    pub(crate) async fn tell_peer(&self, peer: &PeerView, change: RootChange) -> Option<Receipt> {
        let call = Call::Perform(change);
        let calling = self.upstream.routers().call(&peer.hop.url, &call);
        peer.hop.failed.run_until_cancelled(calling).await?.ok()?.ok()?.receipt
    }

    /// Has every router stop waiting for one that is gone for good.
    async fn forget(&self, name: String) -> Result<Outcome, Refusal> {
        let fleet = fleet::call_roll(&self.tree).await;
        let Some(router) = fleet.iter().find(|router| router.name == name) else {
            let why =
                format!("no router misses one named {name:?}; `cellway status --fleet` lists them");
            return Err(Refusal::new(StatusCode::NOT_FOUND, why));
        };
        if !router.is_absent() {
            let why = format!("{name} is still linked to the tree; stop it first");
            return Err(Refusal::new(StatusCode::CONFLICT, why));
        }
        self.tree.ask(|done| Event::Forget(name, done)).await?;
        Ok(Outcome::default())
    }

    fn registrar(&self) -> Result<&Arc<Registrar>, Refusal> {
        let none =
            || Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "this router has no registry");
        self.registrar.as_ref().ok_or_else(none)
    }

    /// Stores a service or removes it, first in etcd if that has the registry.
    async fn define(
        &self,
        name: String,
        definition: Option<Definition>,
    ) -> Result<Outcome, Refusal> {
        let registrar = self.registrar()?;
        let _copying_waits = registrar.write_to_etcd(&name, definition.as_ref()).await?;
        let mut outcome = self.change(&name, RootChange::Define(name.clone(), definition)).await?;
        if registrar.was_given(&name).await {
            let note = "the root has a --service file of this name, which returns when it \
                        restarts or reloads";
            outcome.note = Some(note.to_owned());
        }
        Ok(outcome)
    }

    async fn change(&self, service: &str, change: RootChange) -> Result<Outcome, Refusal> {
        let is_invalidation = matches!(change, RootChange::Invalidate(..));
        let Performed { receipt, cells } = self.perform_in_group(change).await?;
        let outcome = Outcome { cells, ..Outcome::of(service, receipt) };
        if is_invalidation {
            tracing::info!(service, missing = ?outcome.missing, "invalidated");
        }
        Ok(outcome)
    }

    fn plan_update(&self, service: &str, update: UpdateRequest) -> Result<RootChange, Refusal> {
        let UpdateRequest { kind, region, id } = update;
        let scope = |reach| self.scope(service, region.as_deref(), reach);
        match (kind, &region, id) {
            (Kind::Refresh, _, None) => Ok(RootChange::Refresh(scope(Reach::Whole)?)),
            (Kind::Append | Kind::Delete, Some(_), None) => {
                Ok(RootChange::Invalidate(scope(Reach::Part)?, Some(kind)))
            }
            (_, _, Some(id)) if id.len() > LONGEST_ID => Err(Refusal::unusable(format!(
                "an id has at most {LONGEST_ID} bytes; give the record's region"
            ))),
            (Kind::Delete, None, Some(id)) => {
                Ok(RootChange::Invalidate(scope(Reach::Record(id))?, None))
            }
            // A changed record may now belong in replies that lacked it, where no id can find it.
            (Kind::Append | Kind::Refresh, ..) => Err(Refusal::unusable(
                "only a delete takes an id; for new or changed records, append and give a region",
            )),
            _ => {
                Err(Refusal::unusable("a delete takes a region or a record's id; give one of them"))
            }
        }
    }

    fn scope(&self, service: &str, region: Option<&str>, reach: Reach) -> Result<Scope, Refusal> {
        let service = self.tree.service(service)?;
        let region = region.map(|text| service.space.parse_region(text)).transpose();
        let region = region.map_err(Refusal::unusable)?;
        Ok(Scope { service: Some(service.name.clone()), region, reach })
    }

    /// Carries out a change here and at the other roots of the group.
    async fn perform_in_group(&self, change: RootChange) -> Result<Performed, Refusal> {
        let (mut own, peers) = if matches!(change, RootChange::Define(..)) {
            // A definition that this root refuses is not passed on.
            let own = self.perform(change.clone()).await?;
            (own, self.tell_peers(&change).await)
        } else {
            let (own, peers) = tokio::join!(self.perform(change.clone()), self.tell_peers(&change));
            (own?, peers)
        };
        own.receipt.merge(peers);
        Ok(own)
    }

    /// Carries out a change at this root, and waits for its tree to confirm it.
    async fn perform(&self, change: RootChange) -> Result<Performed, Refusal> {
        let mut performed = Performed::default();
        match change {
            RootChange::Invalidate(scope, kind) => {
                let invalidate = |receipt| Event::Invalidate(scope, kind, receipt);
                performed.receipt = self.tree.ask(invalidate).await?;
            }
            RootChange::Refresh(scope) => {
                performed.cells = Some(self.tree.ask(|count| Event::Refresh(scope, count)).await?);
            }
            RootChange::Define(name, definition) => {
                performed.receipt = self.registrar()?.define(name, definition).await?;
            }
        }
        Ok(performed)
    }

    async fn tell_peers(&self, change: &RootChange) -> Receipt {
        let upward = self.tree.snapshot().upward.clone();
        let roots = upward.peers.iter().filter(|peer| peer.may_be_root);
        let telling = roots.map(async |peer| {
            if let Some(receipt) = self.tell_peer(peer, change.clone()).await {
                return receipt;
            }
            _ = self.tree.ask(|noted| Event::PeerMissedChange(peer.slot, noted)).await;
            let unheard = || Peer { name: peer.hop.url.to_string(), identity: peer.slot as u64 };
            let missing = vec![peer.router.clone().unwrap_or_else(unheard)];
            Receipt { applied: Vec::new(), missing }
        });
        let mut all = Receipt::default();
        for receipt in join_all(telling).await {
            all.merge(receipt);
        }
        all
    }

    async fn call_parent(&self, call: &Call) -> Result<Outcome, Refusal> {
        let unreachable = |why: &dyn Display| {
            let router = &self.tree.config().name;
            let message = format!(
                "router {router} cannot reach the root: {why}; try again, or use the root's --admin"
            );
            Refusal::new(StatusCode::BAD_GATEWAY, message)
        };
        let parent = self.tree.snapshot().linked_parent();
        let parent = parent.ok_or_else(|| unreachable(&"it has no link to its parent"))?;
        let calling = self.upstream.routers().call(&parent.url, call);
        let answer = parent.failed.run_until_cancelled(calling).await;
        answer.ok_or_else(|| unreachable(&"its parent failed"))?.map_err(|why| unreachable(&why))?
    }
}
