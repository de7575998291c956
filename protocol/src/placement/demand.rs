//! What one service's clients ask for: a cell tree for each variant, within fixed limits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{CellId, CellTree, Grid, Hit, Region, Variant};

use super::rule::Times;
use super::{Key, Need, Policy};

const MOST_VARIANTS: usize = 256;
const MOST_LEAVES_PER_TREE: usize = 4096;
const MOST_LEAVES: usize = 16_384;

const FORGOTTEN_HEAT: f64 = 0.001;

#[derive(Debug)]
pub(super) struct Demand<S> {
    pub(super) policy: Policy,
    pub(super) times: Times,
    variants: BTreeMap<Variant, Usage<S>>,
    leaves: usize,
}

#[derive(Debug)]
struct Usage<S> {
    tree: CellTree,
    sample: Option<S>,
    heat: f64,
}

impl<S> Demand<S> {
    pub(super) fn new(policy: Policy) -> Self {
        Self { policy, times: Times::default(), variants: BTreeMap::new(), leaves: 0 }
    }

    pub(super) fn record(
        &mut self,
        variant: Variant,
        hit: Hit,
        describe: impl FnOnce() -> (Grid, Option<S>),
    ) {
        if !self.variants.contains_key(&variant) {
            if !self.make_room() {
                return;
            }
            let (grid, sample) = describe();
            let tree = CellTree::new(grid, self.policy.tree);
            self.variants.insert(variant, Usage { tree, sample, heat: 0.0 });
            self.leaves += 1;
        }
        self.grow(variant, |usage, room| {
            usage.heat += 1.0;
            usage.tree.record(hit, room);
        });
    }

    pub(super) fn mark_oversized(&mut self, variant: Variant, cell: CellId) {
        self.grow(variant, |usage, room| usage.tree.mark_oversized(cell, room));
    }

    /// Changes a variant's tree, telling `change` how many leaves it may add.
    fn grow(&mut self, variant: Variant, change: impl FnOnce(&mut Usage<S>, usize)) {
        let Some(usage) = self.variants.get_mut(&variant) else { return };
        let before = usage.tree.leaf_count();
        change(usage, (MOST_LEAVES_PER_TREE - before).min(MOST_LEAVES.saturating_sub(self.leaves)));
        self.leaves += usage.tree.leaf_count() - before;
    }

    /// Lets a new variant replace the coldest, so long as that one is not hot. A stream of
    /// one-off variants thus cannot push out the ones that matter.
    fn make_room(&mut self) -> bool {
        if self.variants.len() < MOST_VARIANTS {
            return true;
        }
        let coldest = self.variants.iter().min_by(|a, b| a.1.heat.total_cmp(&b.1.heat));
        let coldest = coldest.filter(|(_, usage)| usage.heat < self.policy.hot).map(|(&v, _)| v);
        let Some(usage) = coldest.and_then(|variant| self.variants.remove(&variant)) else {
            return false;
        };
        self.leaves -= usage.tree.leaf_count();
        true
    }

    pub(super) fn decay(&mut self) {
        self.variants.retain(|_, usage| {
            usage.tree.decay();
            usage.heat *= self.policy.tree.decay;
            usage.heat > FORGOTTEN_HEAT
        });
        self.leaves = self.variants.values().map(|usage| usage.tree.leaf_count()).sum();
    }

    /// The hot cells for which this router's own clients miss the target.
    pub(super) fn needs(&self, service: &Arc<str>, epoch: Duration) -> Vec<Need> {
        let mut needs = Vec::new();
        for (&variant, usage) in self.variants.iter().filter(|(_, usage)| usage.sample.is_some()) {
            for leaf in usage.tree.leaves() {
                if leaf.replicable
                    && leaf.client_heat >= self.policy.hot
                    && let Some(mean_ms) = leaf.mean_ms
                    && let Some(margin_ms) = self.times.margin_ms(&self.policy, mean_ms)
                {
                    let key = Key { service: service.clone(), variant, cell: leaf.cell };
                    let rate = self.policy.rate(leaf.client_heat, epoch);
                    needs.push(Need { key, margin_ms, rate, bytes: leaf.bytes });
                }
            }
        }
        needs
    }

    /// A child's need in this router's terms: if a fill has shown its cell to be too large, the
    /// hot cells inside it.
    pub(super) fn translate(&self, need: &Need, epoch: Duration) -> Vec<Need> {
        let usage = self.variants.get(&need.key.variant);
        let Some(usage) = usage.filter(|usage| usage.tree.is_oversized(need.key.cell)) else {
            return vec![need.clone()];
        };
        let inside = usage.tree.leaves().filter(|leaf| need.key.cell.contains(leaf.cell));
        inside
            .filter(|leaf| leaf.replicable && leaf.heat >= self.policy.hot)
            .map(|leaf| Need {
                key: Key { cell: leaf.cell, ..need.key.clone() },
                rate: self.policy.rate(leaf.heat, epoch),
                bytes: leaf.bytes,
                ..need.clone()
            })
            .collect()
    }

    /// The cell's region, if this router could replicate it.
    pub(super) fn region(&self, key: &Key) -> Option<Region> {
        let usage = self.variants.get(&key.variant).filter(|usage| usage.sample.is_some())?;
        usage.tree.grid().region(key.cell)
    }

    pub(super) fn sample(&self, variant: Variant) -> Option<&S> {
        self.variants.get(&variant)?.sample.as_ref()
    }

    pub(super) fn trees(&self) -> impl Iterator<Item = (Variant, &CellTree)> {
        self.variants.iter().map(|(&variant, usage)| (variant, &usage.tree))
    }
}
