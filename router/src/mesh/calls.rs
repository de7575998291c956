//! Requests that only the root can decide. Any router takes them and passes them up.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{BaseUrl, Definition, Service};
use cellway_protocol::fresh::{self, Change, Kind, Peer, Reach, Receipt, Scope};
use cellway_protocol::placement::Grant;
use cellway_replica::wire::Subject;
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};

use super::{header, text};
use crate::UpdateRequest;
use crate::catalog::{self, MOST_DEFINITION_BYTES};
use crate::net::{self, Arrived, Buffered, Response};
use crate::node::Node;

const LONGEST_ID: usize = 1024;
/// Longer than the root takes to ask a provider or hear from the tree.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Register(Definition),
    Unregister {
        service: String,
    },
    Invalidate {
        service: String,
        region: Option<String>,
    },
    Update {
        service: String,
        update: UpdateRequest,
    },
    Grant(Subject),
    /// From another root of the group.
    Perform(Deed),
}

/// A change at a root, once it has been checked.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Deed {
    /// With a kind, what the scope now holds is then fetched and pushed.
    Invalidate(Scope, Option<Kind>),
    Refresh(Scope),
    /// Stores a service, or removes it.
    Define(String, Option<Definition>),
}

/// What came of a change to a service.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub service: String,
    /// The routers that have applied the change. Those that held nothing it touches are left out.
    pub applied: Vec<String>,
    /// The routers that did not confirm it; the same goes for any below them.
    pub missing: Vec<String>,
    /// For a refresh: how many replicated cells are being fetched again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cells: Option<usize>,
    /// Something the operator should know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The answer to a request for a grant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) grant: Option<Grant>,
    /// The answer to another root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) receipt: Option<Receipt>,
}

/// Why a call was not carried out.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub(crate) status: u16,
    pub(crate) message: String,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status: status.as_u16(), message: message.to_string() }
    }

    fn unusable(why: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, why)
    }

    fn unknown(service: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format!("there is no service {service:?}; `cellway status` lists them"),
        )
    }
}

impl Outcome {
    fn of(service: &str, Receipt { applied, missing }: Receipt) -> Self {
        let names = |peers: Vec<Peer>| peers.into_iter().map(|peer| peer.name).collect();
        Self {
            service: service.to_owned(),
            applied: names(applied),
            missing: names(missing),
            ..Self::default()
        }
    }
}

impl Node {
    pub(crate) async fn call(self: &Arc<Self>, call: Call) -> Result<Outcome, Refusal> {
        if !self.is_root() {
            return self.call_parent(&call).await;
        }
        let (service, deed) = match call {
            Call::Register(definition) => {
                let name =
                    definition.clone().compile().map_err(Refusal::unusable)?.name.to_string();
                (name.clone(), Deed::Define(name, Some(definition)))
            }
            Call::Unregister { service } => (service.clone(), Deed::Define(service, None)),
            Call::Invalidate { service, region } => {
                let scope = self.scope(&service, region.as_deref(), Reach::Whole)?;
                (service, Deed::Invalidate(scope, None))
            }
            Call::Update { service, update } => {
                (service.clone(), self.plan_update(&service, update)?)
            }
            Call::Grant(subject) => {
                let grant = self.grant(&*self.service(&subject.service)?, &subject).await;
                let grant = grant.map_err(|why| Refusal::new(StatusCode::FORBIDDEN, why))?;
                return Ok(Outcome {
                    service: subject.service,
                    grant: Some(grant),
                    ..Outcome::default()
                });
            }
            Call::Perform(deed) => {
                return Ok(Outcome {
                    receipt: Some(self.perform(deed).await?),
                    ..Outcome::default()
                });
            }
        };
        let _copying_waits = match (&self.config.etcd, &deed) {
            (Some(etcd), Deed::Define(name, definition)) => {
                self.services_with(name, definition.as_ref())?;
                let written = self.write_etcd(etcd, name, definition.as_ref()).await;
                Some(written.map_err(|why| Refusal::new(StatusCode::BAD_GATEWAY, why))?)
            }
            _ => None,
        };
        let mut outcome = Outcome::of(&service, self.perform_in_group(deed.clone()).await?);
        match deed {
            Deed::Invalidate(..) => {
                tracing::info!(service, missing = ?outcome.missing, "invalidated")
            }
            Deed::Refresh(scope) => {
                outcome.cells = Some(self.links.lock().fresh.machine.subscriptions(&scope))
            }
            Deed::Define(..) => {
                let note = "the root has a --service file of this name, which returns when it restarts or reloads";
                let was_given = self
                    .registry
                    .as_ref()
                    .is_some_and(|registry| registry.lock().was_given(&service));
                outcome.note = was_given.then(|| note.to_owned());
            }
        }
        Ok(outcome)
    }

    fn plan_update(
        &self,
        service: &str,
        UpdateRequest { kind, region, id }: UpdateRequest,
    ) -> Result<Deed, Refusal> {
        let scope = |reach| self.scope(service, region.as_deref(), reach);
        match (kind, &region, id) {
            (Kind::Refresh, _, None) => Ok(Deed::Refresh(scope(Reach::Whole)?)),
            (Kind::Append | Kind::Delete, Some(_), None) => {
                Ok(Deed::Invalidate(scope(Reach::Part)?, Some(kind)))
            }
            (_, _, Some(id)) if id.len() > LONGEST_ID => Err(Refusal::unusable(format!(
                "an id has at most {LONGEST_ID} bytes; give the record's region"
            ))),
            (Kind::Delete, None, Some(id)) => Ok(Deed::Invalidate(scope(Reach::Record(id))?, None)),
            // A changed record may now belong in replies that did not have it, where no id can find it.
            (Kind::Append | Kind::Refresh, ..) => Err(Refusal::unusable(
                "only a delete takes an id; for new or changed records, append and give a region",
            )),
            _ => {
                Err(Refusal::unusable("a delete takes a region or a record's id; give one of them"))
            }
        }
    }

    fn scope(&self, service: &str, region: Option<&str>, reach: Reach) -> Result<Scope, Refusal> {
        let service = self.service(service)?;
        let region = region.map(|text| service.space.parse_region(text)).transpose();
        Ok(Scope {
            service: Some(service.name.clone()),
            region: region.map_err(Refusal::unusable)?,
            reach,
        })
    }

    /// Carries out a change at this root, and waits for its tree to confirm it.
    pub(super) async fn perform(self: &Arc<Self>, deed: Deed) -> Result<Receipt, Refusal> {
        match deed {
            Deed::Invalidate(scope, kind) => {
                let receipt = self.announce(Change::Invalidate(scope.clone()));
                self.update_directory(&scope);
                kind.into_iter()
                    .for_each(|kind| self.freshen(fresh::Event::Hasten(kind, scope.clone())));
                Ok(receipt.await)
            }
            Deed::Refresh(scope) => {
                self.freshen(fresh::Event::Hasten(Kind::Refresh, scope));
                Ok(Receipt::default())
            }
            Deed::Define(name, definition) => self.redefine(name, definition).await,
        }
    }

    pub(super) async fn serve_call(self: Arc<Self>, request: Arrived) -> Response {
        let body = net::buffer(request.body, 2 * MOST_DEFINITION_BYTES, None).await;
        let call = match body {
            Ok(Buffered::Whole(json)) => serde_json::from_slice(&json).ok(),
            _ => None,
        };
        let answer = match call {
            Some(call) => self.call(call).await,
            None => {
                Err(Refusal::new(StatusCode::BAD_REQUEST, "the call is malformed or too large"))
            }
        };
        text(StatusCode::OK, serde_json::to_string(&answer).unwrap_or_default())
    }

    async fn call_parent(&self, call: &Call) -> Result<Outcome, Refusal> {
        let unreachable = |why: &dyn std::fmt::Display| {
            let router = &self.config.name;
            let message = format!(
                "router {router} cannot reach the root: {why}; try again, or use the root's --admin"
            );
            Refusal::new(StatusCode::BAD_GATEWAY, message)
        };
        let parent = self.way_up().filter(|_| self.is_linked());
        let parent = parent.ok_or_else(|| unreachable(&"it has no link to its parent"))?;
        let answer = parent.failed.run_until_cancelled(self.call_router(&parent.url, call)).await;
        answer.ok_or_else(|| unreachable(&"its parent failed"))?.map_err(|why| unreachable(&why))?
    }

    /// The outer error says why there was no answer.
    pub(super) async fn call_router(
        &self,
        url: &BaseUrl,
        call: &Call,
    ) -> Result<Result<Outcome, Refusal>, String> {
        let sent = self
            .keys()
            .routers
            .call(
                url,
                (Method::POST, "/"),
                self.mesh_headers(header::CALL).collect(),
                call,
                CALL_TIMEOUT,
            )
            .await;
        let (status, json) = sent.map_err(|error| error.to_string())?;
        serde_json::from_slice(&json).map_err(|_| format!("{url} answered {status}"))
    }

    pub(crate) fn service(&self, name: &str) -> Result<Arc<Service>, Refusal> {
        self.entry(name).map(|entry| entry.service.clone())
    }

    pub(crate) fn entry(&self, name: &str) -> Result<Arc<catalog::Entry>, Refusal> {
        let catalog = self.catalog().unwrap_or_default();
        catalog.named(name).cloned().ok_or_else(|| Refusal::unknown(name))
    }

    /// The services that there would be with this one defined, or removed.
    fn services_with(
        &self,
        name: &str,
        definition: Option<&Definition>,
    ) -> Result<Vec<Arc<Service>>, Refusal> {
        let catalog = self.catalog().unwrap_or_default();
        let mut services: Vec<_> =
            catalog.services().filter(|other| *other.name != *name).cloned().collect();
        if let Some(definition) = definition {
            let service = definition.clone().compile().map_err(Refusal::unusable)?;
            catalog::check_fits(&service, &services)
                .map_err(|why| Refusal::new(StatusCode::CONFLICT, why))?;
            services.push(Arc::new(service));
        }
        Ok(services)
    }

    /// Stores a service, or removes it, and then tells the tree.
    async fn redefine(
        self: &Arc<Self>,
        name: String,
        definition: Option<Definition>,
    ) -> Result<Receipt, Refusal> {
        let broken = |error: &dyn ToString| {
            Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
        };
        let node = self.clone();
        let stored = self.tasks.spawn_blocking(move || {
            let registry = node
                .registry
                .as_ref()
                .ok_or_else(|| broken(&"this router has no registry"))?
                .lock();
            let services = node.services_with(&name, definition.as_ref())?;
            let existed =
                registry.set(&name, definition.as_ref()).map_err(|error| broken(&error))?;
            if definition.is_none() && !existed && node.service(&name).is_err() {
                return Err(Refusal::unknown(&name));
            }
            Ok(node.publish(services).1)
        });
        Ok(stored.await.map_err(|error| broken(&error))??.await)
    }
}
