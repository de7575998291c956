//! The router as a whole: its trees, its ports, and what it does to start, reload and stop.

mod client_port;
mod clients;
mod forest;
mod mesh_port;
mod own_measurements;
mod pacing;
mod ports;
mod report;
mod start;
mod tree_router;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::client_port::ClientPort;
pub(crate) use self::forest::Forest;
pub(crate) use self::mesh_port::MeshPort;
pub(crate) use self::ports::{accept_each, serve};
pub use self::start::StartError;
pub(crate) use self::start::{Ports, bind};
use self::tree_router::Shared;
pub(crate) use self::tree_router::TreeRouter;
use crate::access::AccessLog;
use crate::calls::{Registrar, RegistryError};
use crate::context::Context;
use crate::disk::Disk;
use crate::measuring::Measuring;
use crate::membership::Membership;
use crate::persistence::Persistence;
use crate::tasks::Stopped;
use crate::transport::{Transport, TransportError};

/// How long a stopping router goes on accepting, while children and load balancers turn away.
const NOTICE: Duration = Duration::from_millis(500);
/// The links need no longer than this to write that the router has stopped.
const TIME_FOR_LAST_MESSAGES: Duration = Duration::from_millis(50);

pub(crate) struct Process {
    forest: Arc<Forest>,
    shared: Shared,
    disk: Option<Arc<Disk>>,
    persistence: Option<Arc<Persistence>>,
    /// Only a root has one.
    registrar: Option<Arc<Registrar>>,
}

/// What a reload changed.
#[derive(Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Reloaded {
    /// The services that are new, different or gone.
    pub changed: Vec<String>,
    /// The routers that did not confirm the new definitions.
    pub missing: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReloadError {
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Services(#[from] RegistryError),
    #[error(transparent)]
    Stopped(#[from] Stopped),
}

impl Process {
    /// The context of the first tree, which has the process's own settings.
    pub(crate) fn context(&self) -> &Context {
        self.forest.first().tree().context()
    }

    pub(crate) fn forest(&self) -> &Forest {
        &self.forest
    }

    pub(crate) fn measuring(&self) -> &Arc<Measuring> {
        &self.shared.measuring
    }

    pub(crate) fn membership(&self) -> &Arc<Membership> {
        &self.shared.membership
    }

    pub(crate) fn access_log(&self) -> Option<&AccessLog> {
        self.shared.access_log.as_deref()
    }

    pub(crate) fn disk_errors(&self) -> u64 {
        self.disk.as_ref().map_or(0, |disk| disk.errors())
    }

    /// Reads the certificates and service files again. After an error, all is as it was.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result<Reloaded, ReloadError> {
        self.access_log().inspect(|log| log.reopen());
        let reloaded = self.context().tasks().complete(self.clone().read_files()).await?;
        let router = &self.context().config().name;
        match &reloaded {
            Ok(reloaded) => tracing::info!(router, changed = ?reloaded.changed, "reloaded"),
            Err(why) => tracing::error!(router, why = why.to_string(), "nothing was reloaded"),
        }
        reloaded
    }

    /// Lets the requests in progress end, for at most `timeout`, and saves what the router holds.
    pub(crate) async fn drain(&self, timeout: Duration) {
        let tasks = self.context().tasks();
        tracing::info!(router = self.context().config().name, "draining");
        tasks.draining().raise();
        for router in self.forest.all() {
            router.neighbours().directories().leave();
        }
        self.shared.membership.leave();
        let drained = async {
            tokio::time::sleep(NOTICE).await;
            tasks.close_connections().await;
        };
        if tokio::time::timeout(timeout, drained).await.is_err() && !timeout.is_zero() {
            let open = tasks.open_connections();
            tracing::warn!(open, "some connections were still busy; raise --drain to wait longer");
        }
        if let Some(persistence) = &self.persistence {
            persistence.save_and_close().await;
        }
        for router in self.forest.all() {
            _ = router.tree().ask(crate::tree::Event::Stop).await;
        }
        tokio::time::sleep(TIME_FOR_LAST_MESSAGES).await;
    }

    async fn read_files(self: Arc<Self>) -> Result<Reloaded, ReloadError> {
        let context = self.context();
        let tls = context.config().tls.clone();
        let greeter = context.transport().greeter().clone();
        let transport = context.tasks().blocking(move || Transport::load(&tls, greeter)).await??;
        let Some(registrar) = &self.registrar else {
            context.replace_transport(transport);
            return Ok(Reloaded::default());
        };
        let (changed, confirmation) = registrar.reload().await?;
        context.replace_transport(transport);
        let receipt = confirmation.await.map_err(|_| Stopped)?;
        Ok(Reloaded {
            changed: changed.iter().map(ToString::to_string).collect(),
            missing: receipt.missing.into_iter().map(|router| router.name).collect(),
        })
    }
}
