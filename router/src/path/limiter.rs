//! A service's limits on its clients, together and each.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use cellway_mapping::Limits;
use cellway_protocol::admission::{Quota, Quotas};
use parking_lot::Mutex;

use super::Problem;
use crate::catalog::Entry;
use crate::net::Arrived;
use crate::node::Node;

/// `None` if the service has no limits.
pub(crate) struct Limiter(Option<Mutex<(Quotas<IpAddr>, Quotas<()>)>>);

/// A request that counts as in progress until this is dropped.
pub(super) struct Pass {
    entry: Arc<Entry>,
    client: Option<IpAddr>,
    service: Option<()>,
}

impl Limiter {
    pub(crate) fn new(limits: &Limits) -> Self {
        let each = Quota { rate: limits.client_rate, concurrency: limits.client_concurrency };
        let all = Quota { rate: limits.rate, concurrency: limits.concurrency };
        Self(
            ([each, all] != [Quota::default(); 2])
                .then(|| Mutex::new((Quotas::new(each), Quotas::new(all)))),
        )
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        if let Some(quotas) = &self.entry.limiter.0 {
            let (each, all) = &mut *quotas.lock();
            each.leave(self.client);
            all.leave(self.service);
        }
    }
}

impl Node {
    /// A client's own limit comes first, so that what it sends beyond that costs the others nothing.
    pub(super) fn let_in(
        &self,
        entry: &Arc<Entry>,
        request: &Arrived,
    ) -> Result<Option<Pass>, Problem> {
        let Some(quotas) = &entry.limiter.0 else { return Ok(None) };
        let address = self.client_address(request);
        let ((each, all), now) = (&mut *quotas.lock(), self.now());
        let client = each
            .enter(now, address)
            .map_err(|refused| Problem::ClientLimit(refused.retry_after))?;
        let service = all.enter(now, ()).map_err(|refused| {
            each.leave(client);
            Problem::ServiceLimit(refused.retry_after)
        })?;
        Ok(Some(Pass { entry: entry.clone(), client, service }))
    }

    /// The nearest address that is not a trusted proxy's. One IPv6 client has a whole /64.
    pub(super) fn client_address(&self, request: &Arrived) -> IpAddr {
        let mut address = request.arrival.remote.ip().to_canonical();
        let lines = request.headers.get_all("x-forwarded-for").iter().rev();
        let mut earlier =
            lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(',')).map(|text| {
                let text = text.trim();
                text.parse()
                    .or_else(|_| text.parse().map(|with_port: std::net::SocketAddr| with_port.ip()))
            });
        while self.config.trusted_proxies.iter().any(|network| network.contains(&address))
            && let Some(Ok(before)) = earlier.next()
        {
            address = before.to_canonical();
        }
        match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        }
    }
}
