//! A service's limits on its clients, together and each.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::Limits;
use cellway_protocol::admission::{Account, Quota};
use dashmap::DashMap;

use super::SHARDS;

pub(crate) struct Quotas {
    each: Quota,
    all: Quota,
    accounts: DashMap<Payer, Account>,
    /// How many accounts there are. Asking the table would lock all its shards.
    count: AtomicUsize,
    /// The second in which idle accounts were last forgotten.
    swept: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Payer {
    Client(IpAddr),
    /// The clients for which the table had no space.
    Others,
    Service,
}

/// A request that counts as in progress until this is dropped.
pub(crate) struct Pass {
    quotas: Arc<Quotas>,
    payers: [Option<Payer>; 2],
}

/// Whose limit a request exceeds, and when it may well be let in.
pub(crate) enum OverQuota {
    Client(Duration),
    Service(Duration),
}

impl Quotas {
    pub(super) fn new(limits: &Limits) -> Option<Arc<Self>> {
        let each = Quota { rate: limits.client_rate, concurrency: limits.client_concurrency };
        let all = Quota { rate: limits.rate, concurrency: limits.concurrency };
        if [each, all] == [Quota::default(); 2] {
            return None;
        }
        let accounts = DashMap::with_shard_amount(SHARDS);
        Some(Arc::new(Self { each, all, accounts, count: 0.into(), swept: 0.into() }))
    }

    /// A client's own limit comes first, so that what it sends beyond that costs others nothing.
    pub(crate) fn enter(self: &Arc<Self>, now: Duration, from: IpAddr) -> Result<Pass, OverQuota> {
        self.sweep(now);
        let has_account = self.count.load(Relaxed) < Account::MOST
            || self.accounts.contains_key(&Payer::Client(from));
        let client = if has_account { Payer::Client(from) } else { Payer::Others };
        let mut pass = Pass { quotas: self.clone(), payers: [None; 2] };
        pass.payers[0] = self.charge(now, client, self.each).map_err(OverQuota::Client)?;
        pass.payers[1] = self.charge(now, Payer::Service, self.all).map_err(OverQuota::Service)?;
        Ok(pass)
    }

    /// Returns the payer if there is a limit to count against. The error says how long to wait.
    fn charge(&self, now: Duration, payer: Payer, quota: Quota) -> Result<Option<Payer>, Duration> {
        if quota == Quota::default() {
            return Ok(None);
        }
        let mut account = self.accounts.entry(payer).or_insert_with(|| {
            self.count.fetch_add(1, Relaxed);
            Account::default()
        });
        account.enter(now, quota).map_err(|refused| refused.retry_after)?;
        Ok(Some(payer))
    }

    fn sweep(&self, now: Duration) {
        let second = now.as_secs();
        if self.swept.load(Relaxed) < second && self.swept.fetch_max(second, Relaxed) < second {
            self.accounts.retain(|_, account| {
                let is_idle = account.is_idle(now);
                self.count.fetch_sub(usize::from(is_idle), Relaxed);
                !is_idle
            });
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        for payer in self.payers.iter().flatten() {
            if let Some(mut account) = self.quotas.accounts.get_mut(payer) {
                account.leave();
            }
        }
    }
}
