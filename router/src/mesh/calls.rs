//! Requests that only the root can decide. Any router takes them and passes them up.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Definition, Service};
use cellway_protocol::broadcast::Receipt;
use cellway_protocol::placement::Grant;
use cellway_replica::wire::Subject;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

use super::{Change, header, text};
use crate::catalog::{self, MOST_DEFINITION_BYTES};
use crate::net::{self, Buffered, Response};
use crate::node::Node;

/// Longer than the root takes to ask a provider or hear from the tree.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Register(Definition),
    Unregister { service: String },
    Invalidate { service: String, region: Option<String> },
    Grant(Subject),
}

/// What came of a change to a service.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub service: String,
    /// The routers that have applied the change.
    pub applied: Vec<String>,
    /// The routers that did not confirm it; the same goes for any below them.
    pub missing: Vec<String>,
    /// Something the operator should know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The answer to a request for a grant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) grant: Option<Grant>,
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

    fn unknown(service: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format!("there is no service {service:?}; `cellway status` lists them"),
        )
    }
}

impl Outcome {
    fn of(service: &str, Receipt { applied, missing }: Receipt) -> Self {
        Self { service: service.to_owned(), applied, missing, ..Self::default() }
    }
}

impl Node {
    pub(crate) async fn call(self: &Arc<Self>, call: Call) -> Result<Outcome, Refusal> {
        if !self.is_root() {
            return self.call_parent(&call).await;
        }
        let unusable = |error: &dyn ToString| {
            Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, error.to_string())
        };
        match call {
            Call::Register(definition) => {
                let service = definition.compile().map_err(|error| unusable(&error))?;
                self.redefine(service.name.to_string(), Some(service)).await
            }
            Call::Unregister { service } => self.redefine(service, None).await,
            Call::Invalidate { service, region } => {
                let service = self.service(&service)?;
                let region = region.map(|text| service.space.parse_region(&text)).transpose();
                let region = region.map_err(|error| unusable(&error))?;
                let receipt = self
                    .announce(Change::Invalidate { service: service.name.clone(), region })
                    .await;
                tracing::info!(service = &*service.name, missing = ?receipt.missing, "invalidated");
                Ok(Outcome::of(&service.name, receipt))
            }
            Call::Grant(subject) => {
                let grant = self.grant(&*self.service(&subject.service)?, &subject).await;
                let grant = grant.map_err(|why| Refusal::new(StatusCode::FORBIDDEN, why))?;
                Ok(Outcome { service: subject.service, grant: Some(grant), ..Outcome::default() })
            }
        }
    }

    pub(super) async fn serve_call(self: Arc<Self>, request: Request<Incoming>) -> Response {
        let body =
            net::buffer(net::guarded(request.into_body(), CALL_TIMEOUT), 2 * MOST_DEFINITION_BYTES)
                .await;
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
        let parent =
            self.linked_parent().ok_or_else(|| unreachable(&"it has no link to its parent"))?;
        let sent =
            self.client.call(self.mesh_request(&parent, header::CALL), call, CALL_TIMEOUT).await;
        let (status, json) = sent.map_err(|error| unreachable(&error))?;
        serde_json::from_slice(&json)
            .map_err(|_| unreachable(&format!("its parent answered {status}")))?
    }

    pub(crate) fn service(&self, name: &str) -> Result<Arc<Service>, Refusal> {
        let catalog = self.catalog().unwrap_or_default();
        catalog.named(name).map(|entry| entry.service.clone()).ok_or_else(|| Refusal::unknown(name))
    }

    /// Stores a service, or removes it, and then tells the tree.
    async fn redefine(
        self: &Arc<Self>,
        name: String,
        service: Option<Service>,
    ) -> Result<Outcome, Refusal> {
        let broken = |error: &dyn ToString| {
            Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
        };
        let (node, changed) = (self.clone(), name.clone());
        let stored = tokio::task::spawn_blocking(move || {
            let registry = node
                .registry
                .as_ref()
                .ok_or_else(|| broken(&"this router has no registry"))?
                .lock();
            let catalog = node.catalog().unwrap_or_default();
            let others: Vec<_> =
                catalog.services().filter(|other| *other.name != *changed).cloned().collect();
            if let Some(service) = &service {
                catalog::check_fits(service, &others)
                    .map_err(|why| Refusal::new(StatusCode::CONFLICT, why))?;
            }
            let definition = service.map(|service| service.definition);
            let existed =
                registry.set(&changed, definition.as_ref()).map_err(|error| broken(&error))?;
            if definition.is_none() && !existed && catalog.named(&changed).is_none() {
                return Err(Refusal::unknown(&changed));
            }
            let definitions = others.iter().map(|other| other.definition.clone()).chain(definition);
            Ok(node.announce(Change::Services(definitions.collect())))
        });
        let receipt = stored.await.map_err(|error| broken(&error))??.await;
        let note = "the root was started with a --service file of this name, which returns when it restarts";
        let note = self.from_files.iter().any(|given| **given == *name).then(|| note.to_owned());
        Ok(Outcome { note, ..Outcome::of(&name, receipt) })
    }
}
