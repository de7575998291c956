//! Reads certificates and service files again, while requests go on.

use std::sync::Arc;

use cellway_mapping::{Definition, Service};
use serde::{Deserialize, Serialize};

use crate::Config;
use crate::node::Node;

/// What a reload changed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    /// The services that are new, different or gone.
    pub changed: Vec<String>,
    /// The routers that did not confirm the new definitions.
    pub missing: Vec<String>,
}

pub(crate) fn load_files(config: &Config) -> Result<Vec<Arc<Service>>, String> {
    let load = |file| Definition::load(file).and_then(Definition::compile).map(Arc::new);
    config.service_files.iter().map(|file| load(file).map_err(|error| error.to_string())).collect()
}

impl Node {
    /// Connections that are open keep the certificate that they began with.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result<Reloaded, String> {
        self.access_log.as_ref().inspect(|log| log.reopen());
        let node = self.clone();
        let reading = self.tasks.spawn_blocking(move || {
            let keys = node.config.tls.load()?;
            let mut announced = None;
            if let Some(registry) = &node.registry {
                let mut registry = registry.lock();
                let services = registry.services(load_files(&node.config)?)?;
                announced = Some(node.publish(services));
            }
            *node.keys.write() = Arc::new(keys);
            Ok(announced)
        });
        let router = &self.config.name;
        let announced = reading.await.unwrap_or_else(|error| Err(error.to_string()));
        let announced = announced.inspect_err(|why| {
            tracing::error!(router, why, "nothing was reloaded");
        })?;
        let mut reloaded = Reloaded { changed: Vec::new(), missing: Vec::new() };
        if let Some((changed, receipt)) = announced {
            let missing = receipt.await.missing.into_iter().map(|peer| peer.name).collect();
            reloaded = Reloaded { changed, missing };
        }
        tracing::info!(router, changed = ?reloaded.changed, "reloaded");
        Ok(reloaded)
    }
}
