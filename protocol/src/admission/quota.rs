//! Limits on how often, and how many at once, for any number of callers.

use std::collections::BTreeMap;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Quota {
    /// Requests a second. A second's worth may come at once.
    pub rate: Option<f64>,
    /// Requests in progress.
    pub concurrency: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused {
    pub retry_after: Duration,
}

/// One quota for each caller `K`.
#[derive(Debug)]
pub struct Quotas<K> {
    quota: Quota,
    accounts: BTreeMap<Option<K>, Account>,
    swept: Duration,
}

/// What one caller has used of a quota.
#[derive(Debug, Default)]
pub struct Account {
    /// When its requests so far would have ended, had they come evenly.
    paid_until: Duration,
    in_progress: u32,
}

impl<K: Ord + Copy> Quotas<K> {
    pub fn new(quota: Quota) -> Self {
        Self { quota, accounts: BTreeMap::new(), swept: Duration::ZERO }
    }

    /// Returns the account to [`leave`](Self::leave) when the request ends.
    pub fn enter(&mut self, now: Duration, caller: K) -> Result<Option<K>, Refused> {
        if now >= self.swept + SECOND {
            self.swept = now;
            self.accounts.retain(|_, account| !account.is_idle(now));
        }
        let has_room = self.accounts.len() < Account::MOST;
        let key = Some(caller).filter(|&key| has_room || self.accounts.contains_key(&Some(key)));
        let account = self.accounts.entry(key).or_default();
        account.enter(now, self.quota).map(|()| key)
    }

    pub fn leave(&mut self, account: Option<K>) {
        self.accounts.entry(account).and_modify(Account::leave);
    }
}

impl Account {
    /// Callers beyond this many share one account, so that the table is bounded and they are too.
    pub const MOST: usize = 65_536;

    /// Counts a request as in progress, if `quota` allows it.
    pub fn enter(&mut self, now: Duration, quota: Quota) -> Result<(), Refused> {
        if quota.concurrency.is_some_and(|most| self.in_progress >= most) {
            return Err(Refused { retry_after: SECOND });
        }
        if let Some(rate) = quota.rate {
            let cost = SECOND.div_f64(rate);
            let paid_until = self.paid_until.max(now) + cost;
            // A little over a second, since costs are rounded to the nanosecond.
            let latest = now + cost.max(SECOND) + cost / 2;
            if paid_until > latest {
                return Err(Refused { retry_after: paid_until - latest });
            }
            self.paid_until = paid_until;
        }
        self.in_progress += 1;
        Ok(())
    }

    pub fn leave(&mut self) {
        self.in_progress -= 1;
    }

    /// Whether it is as good as a new account, and so can be forgotten.
    pub fn is_idle(&self, now: Duration) -> bool {
        self.in_progress == 0 && self.paid_until <= now
    }
}
