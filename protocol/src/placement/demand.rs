//! What one service's clients ask for: a cell tree for each variant, within fixed limits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cellway_space::{CellId, CellTree, Grid, Hit, Region, Variant};

use super::link::Link;
use super::rule::{self, Verdict};
use super::{Key, Need, Policy, Rule};

const MOST_VARIANTS: usize = 256;
const MOST_LEAVES_PER_TREE: usize = 4096;
const MOST_LEAVES: usize = 16_384;

const FORGOTTEN_HEAT: f64 = 0.001;

#[derive(Debug)]
pub(super) struct Demand<S> {
    pub(super) policy: Policy,
    pub(super) link: Link,
    epoch: Duration,
    variants: BTreeMap<Variant, Usage<S>>,
    leaves: usize,
}

#[derive(Debug)]
struct Usage<S> {
    tree: CellTree,
    sample: Option<S>,
    /// The sample is from this epoch. An older one gives way to the next request.
    is_sample_recent: bool,
    heat: f64,
    /// The policy's limit on a cell's bytes, or less if the origin caps its replies.
    largest_cell: u64,
}

impl<S> Demand<S> {
    pub(super) fn new(policy: Policy, epoch: Duration) -> Self {
        Self { policy, link: Link::new(epoch), epoch, variants: BTreeMap::new(), leaves: 0 }
    }

    pub(super) fn record(
        &mut self,
        variant: Variant,
        hit: Hit,
        describe: impl FnOnce() -> (Grid, Option<S>),
    ) {
        if let Some(usage) = self.variants.get_mut(&variant) {
            if !usage.is_sample_recent || usage.sample.is_none() {
                usage.sample = describe().1.or(usage.sample.take());
                usage.is_sample_recent = true;
            }
        } else if self.make_room() {
            let (grid, sample) = describe();
            let tree = CellTree::new(grid, self.policy.tree);
            self.variants.insert(
                variant,
                Usage {
                    tree,
                    sample,
                    is_sample_recent: true,
                    heat: 0.0,
                    largest_cell: self.policy.tree.max_cell_bytes,
                },
            );
            self.leaves += 1;
        }
        self.grow(variant, |usage, room| {
            usage.heat += hit.weight;
            usage.tree.record(hit, room);
        });
    }

    pub(super) fn mark_oversized(&mut self, variant: Variant, cell: CellId, fits: Option<u64>) {
        self.grow(variant, |usage, room| {
            if let Some(bytes) = fits {
                usage.largest_cell = usage.largest_cell.min(bytes);
                usage.tree.limit_cell_bytes(usage.largest_cell);
            }
            usage.tree.mark_oversized(cell, room);
        });
    }

    /// Changes a variant's tree, telling `change` how many leaves it may add.
    fn grow(&mut self, variant: Variant, change: impl FnOnce(&mut Usage<S>, usize)) {
        let Some(usage) = self.variants.get_mut(&variant) else { return };
        let before = usage.tree.leaf_count();
        change(usage, (MOST_LEAVES_PER_TREE - before).min(MOST_LEAVES.saturating_sub(self.leaves)));
        self.leaves += usage.tree.leaf_count() - before;
    }

    /// Lets a new variant replace one that cannot be replicated, or else the coldest, so long as
    /// that one is not hot. A stream of one-off variants thus cannot push out those that matter.
    fn make_room(&mut self) -> bool {
        if self.variants.len() < MOST_VARIANTS {
            return true;
        }
        let worth = |usage: &Usage<S>| if usage.sample.is_some() { usage.heat } else { 0.0 };
        let coldest = self.variants.iter().min_by(|a, b| worth(a.1).total_cmp(&worth(b.1)));
        let coldest = coldest.filter(|(_, usage)| worth(usage) < self.policy.hot).map(|(&v, _)| v);
        let Some(usage) = coldest.and_then(|variant| self.variants.remove(&variant)) else {
            return false;
        };
        self.leaves -= usage.tree.leaf_count();
        true
    }

    /// On a slow link, smaller cells bring relief sooner and carry less that nobody asks for.
    pub(super) fn fit_cells_to_link(&mut self) {
        if self.policy.rule == Rule::Slack {
            let bytes = self.link.largest_cell();
            for usage in self.variants.values_mut() {
                usage.tree.limit_cell_bytes(bytes.min(usage.largest_cell));
            }
        }
    }

    pub(super) fn judge(&self, need: &Need, is_top: bool) -> Verdict {
        match self.policy.rule {
            Rule::Slack => rule::slack(&self.policy, &self.link, need, is_top),
            Rule::Printed => {
                let is_hot = need.rate >= self.policy.rate(self.policy.hot, self.epoch);
                rule::printed(&self.link, need, is_hot, is_top)
            }
        }
    }

    pub(super) fn end_epoch(&mut self) {
        self.link.end_epoch();
        self.variants.retain(|_, usage| {
            let was_asked_for = usage.heat > FORGOTTEN_HEAT;
            usage.is_sample_recent = false;
            usage.tree.decay();
            usage.heat *= self.policy.tree.decay;
            was_asked_for
        });
        self.leaves = self.variants.values().map(|usage| usage.tree.leaf_count()).sum();
    }

    /// The hot cells for which this router's own clients miss the target.
    pub(super) fn needs(&self, service: &Arc<str>) -> Vec<Need> {
        // In the paper, a cell is reported however cool, and the router that would replicate it
        // checks.
        let hot = if self.policy.rule == Rule::Printed { 1.0 } else { self.policy.hot };
        let mut needs = Vec::new();
        for (&variant, usage) in self.variants.iter().filter(|(_, usage)| usage.sample.is_some()) {
            for leaf in usage.tree.leaves() {
                if leaf.replicable
                    && leaf.client_heat >= hot
                    && let Some(mean_ms) = leaf.mean_ms
                    && let Some(margin_ms) = rule::margin_ms(&self.policy, &self.link, mean_ms)
                {
                    let key = Key { service: service.clone(), variant, cell: leaf.cell };
                    let rate = self.policy.rate(leaf.client_heat, self.epoch);
                    needs.push(Need { key, margin_ms, rate, mean_ms, bytes: leaf.bytes });
                }
            }
        }
        needs
    }

    /// A child's need in this router's terms: if a fill has shown its cell to be too large, the
    /// hot cells inside it.
    pub(super) fn translate(&self, need: &Need) -> Vec<Need> {
        let usage = self.variants.get(&need.key.variant);
        let Some(usage) = usage.filter(|usage| usage.tree.is_oversized(need.key.cell)) else {
            return vec![need.clone()];
        };
        let inside = usage.tree.leaves_meeting(need.key.cell);
        inside
            .filter(|leaf| leaf.replicable && leaf.heat >= self.policy.hot)
            .map(|leaf| Need {
                key: Key { cell: leaf.cell, ..need.key.clone() },
                rate: self.policy.rate(leaf.heat, self.epoch),
                bytes: leaf.bytes,
                ..need.clone()
            })
            .collect()
    }

    /// The cell's grid and region, if this router could replicate it.
    pub(super) fn locate(&self, key: &Key) -> Option<(&Grid, Region)> {
        let grid =
            self.variants.get(&key.variant).filter(|usage| usage.sample.is_some())?.tree.grid();
        Some((grid, grid.region(key.cell)?))
    }

    /// A small cell that contains `region`.
    pub(super) fn enclosing(&self, variant: Variant, region: &Region) -> CellId {
        self.variants.get(&variant).map_or(CellId::ROOT, |usage| usage.tree.enclosing(region))
    }

    pub(super) fn grid(&self, variant: Variant) -> Option<&Grid> {
        Some(self.variants.get(&variant)?.tree.grid())
    }

    pub(super) fn sample(&self, variant: Variant) -> Option<&S> {
        self.variants.get(&variant)?.sample.as_ref()
    }

    pub(super) fn trees(&self) -> impl Iterator<Item = (Variant, &CellTree)> {
        self.variants.iter().map(|(&variant, usage)| (variant, &usage.tree))
    }
}
