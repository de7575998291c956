//! Applies updates to replicas, so that a small change or none does not cost a whole fill.

use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Region, Space, Variant};

use crate::Store;
use crate::holding::Holding;
use crate::shelves::{Label, Scope};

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
    /// Cuts `spot` out of the replicas of `service`, and drops whatever else has data there.
    /// Returns the replicas lost.
    pub fn cut(&self, service: &Arc<str>, spot: Spot<'_>) -> Vec<u64> {
        let mut state = self.state.write();
        let shelves = state.shelves.iter_mut().filter(|(label, _)| label.service == *service);
        let mut spoilt = std::collections::HashSet::new();
        for holding in shelves.flat_map(|(_, shelf)| &mut shelf.holdings) {
            match holes(holding, spot) {
                Some(holes) if holes.is_empty() => {}
                Some(holes) if cut_out(holding, &holes) => {}
                _ => _ = spoilt.insert(Arc::as_ptr(holding)),
            }
        }
        let region = if let Spot::Region(region) = spot { Some(region.clone()) } else { None };
        state.remember(Scope { service: Some(service.clone()), variant: None, region });
        state.remove(|_, holding| spoilt.contains(&std::ptr::from_ref(holding)))
    }

    /// Compares a replica with the digest of a newer fetch, which lasts until `expires`.
    pub fn refresh(&self, id: u64, digest: u128, expires: Duration) -> Refreshed {
        let refresh = |holding: &mut Holding| {
            if expires <= holding.expires {
                Refreshed::Unchanged
            } else if holding.digest == Some(digest) {
                (holding.expires, holding.superseded) = (expires, false);
                Refreshed::Extended
            } else {
                Refreshed::Differs
            }
        };
        self.state.write().change(id, refresh).unwrap_or(Refreshed::Unchanged)
    }

    /// Notes that `region` was fetched again, so that no replica is filled from data that expires sooner.
    pub fn supersede(
        &self,
        service: &Arc<str>,
        variant: Variant,
        region: &Region,
        expires: Duration,
    ) {
        let label = Label { service: service.clone(), variant, exactly: None };
        let mut state = self.state.write();
        let holdings =
            state.shelves.get_mut(&label).into_iter().flat_map(|shelf| &mut shelf.holdings);
        for holding in holdings.filter(|old| old.expires < expires && old.region.overlaps(region)) {
            Arc::make_mut(holding).superseded = true;
        }
    }
}

/// Where `holding` may be wrong now; `None` if that cannot be told.
fn holes(holding: &Holding, spot: Spot<'_>) -> Option<Vec<Region>> {
    // Records have no position on the other axes, so a hole goes all the way through those.
    let through = |spot: &Region| {
        let mut hole = holding.region.clone();
        holding
            .indexed()?
            .records
            .query
            .ranges
            .iter()
            .for_each(|axis| hole.set(axis, spot.intervals()[axis].clone()));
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

/// Says whether what is left is worth keeping.
fn cut_out(holding: &mut Arc<Holding>, holes: &[Region]) -> bool {
    let can_be_patched = holding.indexed().is_some_and(|held| held.records.query.can_be_patched());
    if holding.replica.is_none() || !can_be_patched {
        return false;
    }
    let holding = Arc::make_mut(holding);
    (holding.repeatable, holding.digest, holding.saved) = (false, None, false);
    holes.iter().all(|hole| {
        let boxes = std::mem::take(&mut holding.covers);
        holding.covers = boxes.into_iter().flat_map(|covers| covers.without(hole)).collect();
        (1..=MOST_BOXES).contains(&holding.covers.len())
    })
}
