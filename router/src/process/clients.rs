//! Limits the connections that each client has open.

use std::net::IpAddr;
use std::sync::Arc;

use dashmap::DashMap;

use crate::config::Config;
use crate::proxy::client_of;

#[derive(Default)]
pub(super) struct Clients(DashMap<IpAddr, u32>);

/// Counts one connection until it is dropped.
pub(super) struct Counted(Arc<Clients>, IpAddr);

impl Clients {
    /// `None` if the client at `address` has all the connections that it may.
    pub(super) fn admit(self: &Arc<Self>, config: &Config, address: IpAddr) -> Option<Counted> {
        let address = address.to_canonical();
        let is_proxy = config.trusts_proxy(address);
        let mut open = self.0.entry(client_of(address)).or_default();
        if *open >= config.client_connections && !is_proxy {
            return None;
        }
        *open += 1;
        Some(Counted(self.clone(), *open.key()))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.remove_if_mut(&self.1, |_, open| {
            *open -= 1;
            *open == 0
        });
    }
}
