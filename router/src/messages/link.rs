//! The messages on the link between a router and its parent or peer.
//!
//! A router opens a link to each of its parents and peers, and hears on it how they are. It joins
//! one parent at a time, and only that link carries more.

use std::sync::Arc;

use cellway_mapping::Definition;
use cellway_protocol::evidence::Report as EvidenceReport;
use cellway_protocol::fresh::{self, Mark, Peer, Permit};
use cellway_protocol::placement::{Poll, Report};
use cellway_replica::wire::{Asked, Message};
use serde::{Deserialize, Serialize};

use crate::status::FleetRouter;

/// To the router that opened the link.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Down {
    Beat(Arc<Beat>),
    /// The answer to `Join`. A router that does not know the services yet sends them when it does.
    Welcome {
        services: Option<Arc<Vec<Definition>>>,
        mark: Option<Mark>,
    },
    Poll(Poll),
    Fresh(fresh::Down<Notice, News>),
    /// Only for a router that has sent [`Up::WantsEvidence`].
    Evidence(Arc<Dossier>),
    /// The last beat again. This and the next three are only for a child that takes permits.
    #[serde(rename = "b")]
    SameBeat,
    Permit(Permit),
    /// Asks every router below to say how it is.
    RollCall,
    /// The router with this name is gone for good.
    Forget(String),
}

/// From the router that opened the link.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Up {
    Join(Join),
    Report(Report),
    Fresh(fresh::Up<Arc<Asked>>),
    /// These two are only for a router whose beat says that it takes evidence. An older one would
    /// close the link.
    WantsEvidence,
    Evidence(Arc<Dossier>),
    /// The link is about to close, and the child has suspended its answers. This and the next two
    /// are only for a parent that gives permits.
    Leaving {
        is_gone: bool,
    },
    /// A router at or below the child takes no permits, and may keep what its neighbours give it.
    HasOlderBelow,
    /// One router's answer to a roll call.
    Present(Box<FleetRouter>),
}

/// Asks a router to be the parent, until the link closes.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Join {
    pub(crate) name: String,
    pub(crate) identity: u64,
    /// The child understands [`Notice::One`].
    #[serde(default)]
    pub(crate) takes_single_services: bool,
    /// The child understands [`Down::Permit`], and the messages beside it.
    #[serde(default)]
    pub(crate) takes_permits: bool,
}

/// How a router is.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Beat {
    pub(crate) router: Peer,
    /// The instances from the top of its tree down to itself.
    pub(crate) lineage: Vec<String>,
    pub(crate) is_root: bool,
    /// It has a way to a root, and is not about to stop.
    pub(crate) is_well: bool,
    /// It gathers evidence, and takes that of others.
    #[serde(default)]
    pub(crate) takes_evidence: bool,
    #[serde(default)]
    pub(crate) gives_permits: bool,
    /// It is about to stop.
    #[serde(default)]
    pub(crate) is_leaving: bool,
}

/// A change to the tree's services.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Notice {
    /// The full list.
    All(Arc<Vec<Definition>>),
    /// One service is defined, or with no definition removed.
    One { service: Arc<str>, definition: Option<Arc<Definition>> },
}

/// What an update says.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum News {
    /// A cell's records have this digest. A copy that differs is filled again, at the pace of
    /// fills.
    Digest(u128),
    /// The origin's reply for a small region.
    Records(Arc<(Asked, Message)>),
}

/// Evidence about some of one service's variants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Dossier {
    pub(crate) service: Arc<str>,
    /// The revision of the definition. Evidence about another one says nothing.
    pub(crate) revision: String,
    pub(crate) reports: Vec<EvidenceReport>,
}

impl Down {
    /// The services that it carries, if any.
    pub(crate) fn notice(&self) -> Option<Notice> {
        match self {
            Self::Welcome { services, .. } => services.clone().map(Notice::All),
            Self::Fresh(fresh::Down::Change { change: fresh::Change::Notice(notice), .. }) => {
                Some(notice.clone())
            }
            _ => None,
        }
    }
}
