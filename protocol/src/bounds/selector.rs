//! Picks measurements by pattern and by their owners' labels.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Id, MOST_IDS};
use crate::filter::hash;

const MAX_LISTINGS: usize = 64;
/// For how many epochs a measurement that has vanished is still listed, and so reported missing.
const RETAINED_EPOCHS: u32 = 60;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Selector {
    /// `*` stands for any text.
    pub pattern: String,
    /// Each as `key=value`. The owner must have them all.
    pub labels: Vec<String>,
}

/// What selectors lately matched, so that repeating a query need not reach every owner.
#[derive(Debug, Default)]
pub struct Listings(BTreeMap<Selector, Listing>);

#[derive(Debug, Default)]
struct Listing {
    made: Duration,
    /// With when each was last listed.
    ids: BTreeMap<Id, Duration>,
}

impl Selector {
    pub(super) fn matches(&self, id: &str) -> bool {
        let mut parts = self.pattern.split('*');
        let Some(mut rest) = parts.next().and_then(|first| id.strip_prefix(first)) else {
            return false;
        };
        let Some(last) = parts.next_back() else { return rest.is_empty() };
        parts.all(|part| rest.split_once(part).map(|(_, after)| rest = after).is_some())
            && rest.ends_with(last)
    }

    /// The one owner that it can match, if there is only one.
    pub(super) fn owner(&self) -> Option<&str> {
        self.pattern.split_once('/').map(|(owner, _)| owner).filter(|owner| !owner.contains('*'))
    }

    pub(super) fn label_keys(&self) -> Vec<u64> {
        self.labels.iter().map(|label| hash(label)).collect()
    }
}

impl Listings {
    /// What was listed within the last epoch, unless that was nothing.
    pub fn recent(&self, now: Duration, epoch: Duration, selector: &Selector) -> Option<Vec<Id>> {
        let listing =
            self.0.get(selector).filter(|it| now < it.made + epoch && !it.ids.is_empty())?;
        Some(listing.ids.keys().cloned().collect())
    }

    /// Returns `names`, and those that were lately among them.
    pub fn renew(
        &mut self,
        now: Duration,
        epoch: Duration,
        selector: Selector,
        names: Vec<Id>,
    ) -> Vec<Id> {
        if self.0.len() >= MAX_LISTINGS && !self.0.contains_key(&selector) {
            let oldest =
                self.0.iter().min_by_key(|(_, listing)| listing.made).map(|(key, _)| key.clone());
            oldest.map(|oldest| self.0.remove(&oldest));
        }
        let listing = self.0.entry(selector).or_default();
        listing.made = now;
        listing.ids.extend(names.into_iter().map(|id| (id, now)));
        let is_crowded = listing.ids.len() > MOST_IDS;
        listing
            .ids
            .retain(|_, seen| *seen == now || !is_crowded && now < *seen + RETAINED_EPOCHS * epoch);
        listing.ids.keys().cloned().collect()
    }
}
