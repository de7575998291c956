//! The requests that only the root can decide, and its answers.

use cellway_mapping::Definition;
use cellway_protocol::fresh::{Kind, Peer, Receipt, Scope};
use cellway_protocol::placement::Grant;
use cellway_replica::wire::Subject;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::status::FleetRouter;
use crate::tasks::Stopped;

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
    Perform(RootChange),
    Fleet,
    Forget {
        router: String,
    },
}

/// A change at a root, once it has been checked.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RootChange {
    /// With a kind, what the scope now holds is then fetched and pushed.
    Invalidate(Scope, Option<Kind>),
    Refresh(Scope),
    /// Stores a service, or removes it.
    Define(String, Option<Definition>),
}

/// The body of `POST /v1/services/NAME/update`.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct UpdateRequest {
    pub kind: Kind,
    pub region: Option<String>,
    /// A record's id, as the service's replies write it.
    pub id: Option<String>,
}

/// What came of a change to a service.
#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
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
    #[cfg_attr(test, schemars(skip))]
    pub(crate) grant: Option<Grant>,
    /// The answer to a call for the fleet.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(test, schemars(skip))]
    pub(crate) fleet: Vec<FleetRouter>,
    /// The answer to another root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(test, schemars(skip))]
    pub(crate) receipt: Option<Receipt>,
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

    pub(crate) fn unusable(why: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, why)
    }

    pub(crate) fn unknown(service: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format!("there is no service {service:?}; `cellway status` lists them"),
        )
    }
}

impl Outcome {
    pub(crate) fn of(service: &str, Receipt { applied, missing }: Receipt) -> Self {
        let names = |peers: Vec<Peer>| peers.into_iter().map(|peer| peer.name).collect();
        Self {
            service: service.to_owned(),
            applied: names(applied),
            missing: names(missing),
            ..Self::default()
        }
    }
}

impl From<Stopped> for Refusal {
    fn from(stopped: Stopped) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, stopped)
    }
}
