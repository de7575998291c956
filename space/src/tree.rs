//! The cell tree: where requests fall, and how long they take.
//!
//! After He and Karamcheti, section 3.1.2. The leaves always partition the space. A hot leaf
//! splits for as long as it is too large to replicate, and cold siblings collapse.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::{CellId, Grid, Region};

/// How many of its latest hits a leaf remembers, to tell where in it the heat lies.
const REMEMBERED_HITS: usize = 8;
/// A request that spans more leaves than this says nothing about locality and is not counted.
const WIDEST_HIT: usize = 128;
/// Service times fade faster than heat, so that the mean follows a change within a few epochs.
const TIME_DECAY: f64 = 0.5;

/// Usage statistics over one grid.
#[derive(Debug)]
pub struct CellTree {
    grid: Grid,
    rules: TreeRules,
    root: Node,
    leaves: usize,
}

/// When leaves split and collapse.
#[derive(Clone, Copy, Debug)]
pub struct TreeRules {
    /// The heat at which a leaf may split. Siblings collapse below a quarter of it.
    pub split_heat: f64,
    /// The share of its heat that a leaf keeps each epoch.
    pub decay: f64,
    /// Shallower cells are too large, whatever they hold.
    pub min_depth: u8,
    pub max_depth: u8,
    /// Cells estimated to hold more are too large.
    pub max_cell_bytes: u64,
    pub sharing: Sharing,
}

impl Default for TreeRules {
    fn default() -> Self {
        Self {
            split_heat: 4.0,
            decay: 0.9,
            min_depth: 4,
            max_depth: 20,
            max_cell_bytes: 16_000_000,
            sharing: Sharing::ByHits,
        }
    }
}

/// How the children of a split share their parent's count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// As the latest hits fell, so a hot spot is found in one go.
    ByHits,
    /// Equally, as in the paper.
    Equal,
}

/// One answered request.
#[derive(Debug)]
pub struct Hit {
    pub region: Region,
    /// The size of the reply's records, where it is known.
    pub bytes: Option<u64>,
    /// The service time in milliseconds, if the request came from this router's own client.
    pub client_ms: Option<f64>,
    /// How many requests it stands for, if only a sample of them is counted.
    pub weight: f64,
}

#[derive(Debug)]
struct Node {
    cell: CellId,
    region: Region,
    /// A fill has shown that the cell is too large, whatever the estimate says.
    oversized: bool,
    /// Empty for a leaf.
    children: Vec<Node>,
    /// Zero unless it is a leaf.
    usage: Usage,
}

#[derive(Debug, Default)]
struct Usage {
    heat: f64,
    client_heat: f64,
    timed: f64,
    total_ms: f64,
    recent: VecDeque<Arc<Hit>>,
}

/// What a tree knows of one leaf.
#[derive(Clone, Debug)]
pub struct Leaf<'a> {
    pub cell: CellId,
    pub region: &'a Region,
    /// Decayed count of all requests.
    pub heat: f64,
    /// Decayed count of requests from this router's own clients.
    pub client_heat: f64,
    /// The mean service time that those clients saw, if any came in the last few epochs.
    pub mean_ms: Option<f64>,
    /// The estimated size of all records in the cell.
    pub bytes: u64,
    /// Whether the cell is small enough to replicate.
    pub replicable: bool,
    recent: &'a VecDeque<Arc<Hit>>,
}

impl<'a> Leaf<'a> {
    /// What its latest few requests asked for.
    pub fn recent(&self) -> impl Iterator<Item = &'a Region> + use<'a> {
        self.recent.iter().map(|hit| &hit.region)
    }
}

impl CellTree {
    pub fn new(grid: Grid, rules: TreeRules) -> Self {
        let root = Node::leaf(CellId::ROOT, grid.space().whole().clone(), Usage::default());
        Self { grid, rules, root, leaves: 1 }
    }

    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    pub fn leaf_count(&self) -> usize {
        self.leaves
    }

    /// Counts `hit` in each leaf it touches, and splits those that call for it, adding at most
    /// `most_added` leaves.
    pub fn record(&mut self, hit: Hit, most_added: usize) {
        let mut touched = Vec::new();
        self.root.leaves_touching(&hit.region, &mut touched);
        if touched.len() > WIDEST_HIT {
            return;
        }
        let hit = Arc::new(hit);
        let mut splitter = Splitter { grid: &self.grid, rules: &self.rules, remaining: most_added };
        for leaf in touched {
            leaf.usage.count(&hit);
            splitter.refine(leaf);
        }
        self.leaves += most_added - splitter.remaining;
    }

    /// Notes that `cell` proved too large to replicate, and splits it if it can.
    pub fn mark_oversized(&mut self, cell: CellId, most_added: usize) {
        let mut splitter = Splitter { grid: &self.grid, rules: &self.rules, remaining: most_added };
        let mut node = &mut self.root;
        loop {
            node.oversized = true;
            if node.children.is_empty() {
                splitter.split(node);
            }
            match node.children.iter_mut().find(|child| child.cell.contains(cell)) {
                Some(child) => node = child,
                None => break,
            }
        }
        self.leaves += most_added - splitter.remaining;
    }

    pub fn is_oversized(&self, cell: CellId) -> bool {
        let mut node = &self.root;
        while let Some(child) = node.children.iter().find(|child| child.cell.contains(cell)) {
            node = child;
        }
        node.cell == cell && node.oversized
    }

    /// Changes the size above which cells are too large. Leaves split as their next hits come.
    pub fn limit_cell_bytes(&mut self, bytes: u64) {
        self.rules.max_cell_bytes = bytes;
    }

    /// Ends an epoch: cold siblings collapse into their parent, and counts fade.
    pub fn decay(&mut self) {
        self.leaves = self.root.decay(&self.rules);
    }

    /// The smallest of the tree's cells that contains `region`.
    pub fn enclosing(&self, region: &Region) -> CellId {
        let mut node = &self.root;
        while let Some(child) = node.children.iter().find(|child| child.region.contains(region)) {
            node = child;
        }
        node.cell
    }

    /// The leaves, depth first.
    pub fn leaves(&self) -> impl Iterator<Item = Leaf<'_>> {
        self.leaves_meeting(CellId::ROOT)
    }

    /// The leaves inside `cell`, or the one around it.
    pub fn leaves_meeting(&self, cell: CellId) -> impl Iterator<Item = Leaf<'_>> {
        let meets = move |node: &&Node| cell.contains(node.cell) || node.cell.contains(cell);
        let mut pending = vec![&self.root];
        std::iter::from_fn(move || {
            loop {
                let node = pending.pop()?;
                if node.children.is_empty() {
                    return Some(node.summary(&self.grid, &self.rules));
                }
                pending.extend(node.children.iter().rev().filter(meets));
            }
        })
    }
}

impl Node {
    fn leaf(cell: CellId, region: Region, usage: Usage) -> Self {
        Self { cell, region, oversized: false, children: Vec::new(), usage }
    }

    fn leaves_touching<'a>(&'a mut self, region: &Region, found: &mut Vec<&'a mut Self>) {
        if found.len() > WIDEST_HIT || !self.region.overlaps(region) {
            return;
        }
        if self.children.is_empty() {
            found.push(self);
        } else {
            self.children.iter_mut().for_each(|child| child.leaves_touching(region, found));
        }
    }

    fn summary(&self, grid: &Grid, rules: &TreeRules) -> Leaf<'_> {
        let usage = &self.usage;
        // The cell is taken to be as dense as the regions recently asked for.
        let mut total = 0;
        let mut share = 0.0;
        for hit in &usage.recent {
            let Some(bytes) = hit.bytes else { continue };
            total += bytes;
            share += hit.region.volume_over(&self.region, grid.axes());
        }
        let bytes = if total == 0 { 0 } else { (total as f64 / share) as u64 };
        let depth = self.cell.depth();
        let small =
            depth >= rules.max_depth || depth >= rules.min_depth && bytes <= rules.max_cell_bytes;
        Leaf {
            cell: self.cell,
            region: &self.region,
            heat: usage.heat,
            client_heat: usage.client_heat,
            mean_ms: (usage.timed >= 0.2).then(|| usage.total_ms / usage.timed),
            // At the deepest level the estimate may rest on regions with no volume.
            bytes: if small { bytes.min(rules.max_cell_bytes) } else { bytes },
            replicable: small && !self.oversized,
            recent: &usage.recent,
        }
    }

    fn heat(&self) -> f64 {
        self.usage.heat + self.children.iter().map(Self::heat).sum::<f64>()
    }

    /// Returns the number of leaves left under this node.
    fn decay(&mut self, rules: &TreeRules) -> usize {
        if self.children.is_empty() {
            self.usage.heat *= rules.decay;
            self.usage.client_heat *= rules.decay;
            self.usage.timed *= TIME_DECAY;
            self.usage.total_ms *= TIME_DECAY;
            return 1;
        }
        let heat = self.heat();
        let leaves = self.children.iter_mut().map(|child| child.decay(rules)).sum();
        if heat >= rules.split_heat / 4.0 {
            return leaves;
        }
        for child in std::mem::take(&mut self.children) {
            self.usage.add(&child.usage, 1.0);
        }
        1
    }
}

impl Usage {
    fn count(&mut self, hit: &Arc<Hit>) {
        self.heat += hit.weight;
        if let Some(ms) = hit.client_ms {
            self.client_heat += hit.weight;
            self.timed += hit.weight;
            self.total_ms += ms * hit.weight;
        }
        if self.recent.len() == REMEMBERED_HITS {
            self.recent.pop_front();
        }
        self.recent.push_back(hit.clone());
    }

    fn add(&mut self, other: &Self, share: f64) {
        self.heat += other.heat * share;
        self.client_heat += other.client_heat * share;
        self.timed += other.timed * share;
        self.total_ms += other.total_ms * share;
    }
}

/// Splits leaves until it has added as many as it may.
struct Splitter<'a> {
    grid: &'a Grid,
    rules: &'a TreeRules,
    /// How many more leaves it may add.
    remaining: usize,
}

impl Splitter<'_> {
    fn refine(&mut self, leaf: &mut Node) {
        if leaf.usage.heat >= self.rules.split_heat
            && !leaf.summary(self.grid, self.rules).replicable
        {
            self.split(leaf);
        }
    }

    fn split(&mut self, leaf: &mut Node) {
        let added = usize::from(self.grid.fanout()) - 1;
        if added == 0 || added > self.remaining || leaf.cell.depth() >= self.rules.max_depth {
            return;
        }
        self.remaining -= added;
        let usage = std::mem::take(&mut leaf.usage);
        let inherit = |(cell, region): (CellId, Region)| {
            let recent = usage.recent.iter().filter(|hit| hit.region.overlaps(&region));
            let usage = Usage { recent: recent.cloned().collect(), ..Usage::default() };
            Node::leaf(cell, region, usage)
        };
        leaf.children = self.grid.children(leaf.cell, &leaf.region).map(inherit).collect();

        let landed: usize = leaf.children.iter().map(|child| child.usage.recent.len()).sum();
        for child in &mut leaf.children {
            let share = match self.rules.sharing {
                Sharing::ByHits if landed > 0 => child.usage.recent.len() as f64 / landed as f64,
                _ => 1.0 / f64::from(self.grid.fanout()),
            };
            child.usage.add(&usage, share);
            self.refine(child);
        }
    }
}
