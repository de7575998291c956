//! Applies news to held data: invalidations, what evidence has shown, and updates to replicas, so
//! that a small change or none does not cost a whole fill.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Records;
use cellway_space::{Region, Space, Variant};

use crate::Store;
use crate::catalog::Entry;
use crate::group::Key;
use crate::history::Scope;
use crate::holding::Holding;
use crate::partition::Edit;
use crate::trust::narrowed;

/// A replica that holes have cut into more boxes than this is dropped.
const MOST_BOXES: usize = 96;

/// Where records have changed.
#[derive(Clone, Copy, Debug)]
pub enum Spot<'a> {
    Region(&'a Region),
    /// Wherever the record with this id lay before it was deleted.
    Record(&'a Space, &'a str),
}

/// What a refresh showed about a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refreshed {
    /// It is still right, and now lasts as long as the refresh.
    Extended,
    /// It differs, and answers only until its own expiry.
    Differs,
    /// It is gone, or no older than the refresh.
    Unchanged,
}

impl Store {
    /// Drops what overlaps `region` in `service`; `None` means all. Returns the replicas lost.
    pub fn invalidate(&self, service: Option<&Arc<str>>, region: Option<&Region>) -> Vec<u64> {
        let scope = Scope { service: service.cloned(), variant: None, region: region.cloned() };
        self.invalidate_with(scope, |writer| writer.remove(writer.catalog().overlapping(region)))
    }

    /// Cuts `spot` out of the replicas of `service`, and drops whatever else has data there.
    /// Returns the replicas lost.
    pub fn cut(&self, service: &Arc<str>, spot: Spot<'_>) -> Vec<u64> {
        // A record that is known only by its id may be in any of the service's holdings.
        let region = if let Spot::Region(region) = spot { Some(region) } else { None };
        let scope =
            Scope { service: Some(service.clone()), variant: None, region: region.cloned() };
        let change = |entry: Entry| {
            let rest = match holes(&entry.holding, spot) {
                Some(holes) if holes.is_empty() => return None,
                Some(holes) => without_holes(&entry.holding, &holes),
                None => None,
            };
            Some((entry, rest))
        };
        self.invalidate_with(scope, |writer| {
            writer.replace(writer.catalog().overlapping(region).into_iter().filter_map(change))
        })
    }

    /// Drops those of a variant's holdings that `should_drop` picks, and refuses what is being
    /// fetched for it. It is told whether each is a replica, and of its records if they are in
    /// memory. Returns the replicas lost.
    pub fn withdraw(
        &self,
        service: &Arc<str>,
        variant: Variant,
        should_drop: impl Fn(bool, Option<&Records>) -> bool,
    ) -> Vec<u64> {
        let scope = Scope { service: Some(service.clone()), variant: Some(variant), region: None };
        let is_picked = |Entry { holding, .. }: &&Entry| {
            should_drop(holding.replica.is_some(), holding.indexed().map(|it| &*it.records))
        };
        self.invalidate_with(scope, |writer| {
            writer.remove(writer.catalog().of_variant(variant).filter(is_picked).cloned().collect())
        })
    }

    /// Compares a replica with the digest of a newer fetch, which lasts until `expires`.
    pub fn refresh(&self, id: u64, digest: u128, expires: Duration) -> Refreshed {
        let refreshed = self.with_replica(id, |writer, entry| {
            if expires <= entry.holding.expires {
                return Refreshed::Unchanged;
            }
            if entry.holding.digest != Some(digest) {
                return Refreshed::Differs;
            }
            let extended = Holding { expires, superseded: false, ..Holding::clone(&entry.holding) };
            writer.replace([(entry, Some(extended))]);
            Refreshed::Extended
        });
        refreshed.unwrap_or(Refreshed::Unchanged)
    }

    /// Notes that `region` was fetched again, so that no replica is filled from data that expires
    /// sooner.
    pub fn supersede(
        &self,
        service: &Arc<str>,
        variant: Variant,
        region: &Region,
        expires: Duration,
    ) {
        self.change_variant(service, variant, |old| {
            let is_older = !old.superseded && old.expires < expires && old.region.overlaps(region);
            is_older.then(|| Holding { superseded: true, ..old.clone() })
        });
    }

    /// Has each of a variant's replies cover only what lies at least `margin` inside its region.
    pub fn apply_margin(
        &self,
        service: &Arc<str>,
        variant: Variant,
        space: &Space,
        margin: &Arc<[f64]>,
    ) {
        self.change_variant(service, variant, |old| {
            let query = old.indexed()?.records.query.with_margin(space, margin);
            Some(Holding {
                covers: narrowed(&old.covers, &query),
                edge_expires: None,
                ..old.clone()
            })
        });
    }

    /// Replaces each of a variant's divisible holdings for which `change` gives a changed copy.
    fn change_variant(
        &self,
        service: &Arc<str>,
        variant: Variant,
        change: impl Fn(&Holding) -> Option<Holding>,
    ) {
        let key = Key::divisible(variant);
        let partition = self.partition(service);
        let mut writer = partition.write();
        let Some(group) = partition.group(&key) else { return };
        let added: Vec<_> = group.holdings().filter_map(|old| change(old)).map(Arc::new).collect();
        if !added.is_empty() {
            let removed = added.iter().map(|new| new.number).collect();
            writer.apply(key, &group, Edit { removed, added, ..Edit::default() });
        }
    }
}

/// Where `holding` may be wrong now; `None` if that cannot be told.
fn holes(holding: &Holding, spot: Spot<'_>) -> Option<Vec<Region>> {
    // Records have no position on the other axes, so a hole goes all the way through those.
    let through = |spot: &Region| {
        let mut hole = holding.region.clone();
        for axis in holding.indexed()?.records.query.ranges.iter() {
            hole.set(axis, spot.intervals().get(axis)?.clone());
        }
        Some(hole)
    };
    match spot {
        Spot::Region(region) => {
            holding.region.overlaps(region).then(|| through(region)).into_iter().collect()
        }
        Spot::Record(space, id) => {
            // On a page, the loss of a record on another page shifts the rest.
            let records = Some(&holding.indexed()?.records).filter(|r| r.flaw().is_none())?;
            records
                .with_id(id)?
                .into_iter()
                .map(|record| through(&space.point(&records.position(record))))
                .collect()
        }
    }
}

/// What is left of `holding` around `holes`, if that is worth keeping.
fn without_holes(holding: &Holding, holes: &[Region]) -> Option<Holding> {
    if holding.replica.is_none() || !holding.indexed()?.records.query.can_be_patched() {
        return None;
    }
    let mut covers = holding.covers.clone();
    for hole in holes {
        covers = covers.into_iter().flat_map(|part| part.without(hole)).collect();
        if !(1..=MOST_BOXES).contains(&covers.len()) {
            return None;
        }
    }
    Some(Holding { covers, repeatable: false, digest: None, saved: false, ..holding.clone() })
}
