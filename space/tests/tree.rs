//! The cell tree's stories and invariants.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;

use cellway_space::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const RULES: TreeRules = TreeRules {
    split_heat: 4.0,
    decay: 0.5,
    min_depth: 4,
    max_depth: 12,
    max_cell_bytes: 1_000_000,
    sharing: Sharing::ByHits,
};

fn grid(kinds: &[Kind]) -> Grid {
    let dimension = |(index, &kind): (usize, &Kind)| {
        let (min, max) = if kind == Kind::Text { ("", "\u{10FFFF}") } else { ("0", "1024") };
        let min = kind.parse(min).unwrap();
        let max = kind.parse(max).unwrap();
        Dimension::new(&format!("d{index}"), kind, min, max).unwrap()
    };
    let space = Space::new(kinds.iter().enumerate().map(dimension).collect()).unwrap();
    Grid::new(Arc::new(space), (0..kinds.len()).collect())
}

fn ask(tree: &mut CellTree, region: &str, bytes: u64, times: usize) {
    for _ in 0..times {
        let region = tree.grid().space().parse_region(region).unwrap();
        tree.record(Hit { weight: 1.0, region, bytes: Some(bytes), client_ms: Some(80.0) }, 1000);
    }
}

fn hottest(tree: &CellTree) -> Leaf<'_> {
    tree.leaves().max_by(|a, b| a.heat.total_cmp(&b.heat)).unwrap()
}

#[test]
fn a_hot_spot_splits_down_to_a_cell_and_collapses_when_it_cools() {
    let mut tree = CellTree::new(grid(&[Kind::Number; 2]), RULES);
    ask(&mut tree, "d0=1000..1001,d1=1..2", 10, 4);
    let leaf = hottest(&tree);
    assert_eq!((leaf.cell.to_string().as_str(), leaf.heat), ("02222", 4.0));
    assert_eq!(leaf.mean_ms, Some(80.0));
    assert!(leaf.replicable);

    (0..5).for_each(|_| tree.decay());
    assert_eq!(tree.leaf_count(), 1);
    assert_eq!(hottest(&tree).mean_ms, None);
}

#[test]
fn with_equal_sharing_each_child_starts_with_a_quarter() {
    let rules = TreeRules { sharing: Sharing::Equal, ..RULES };
    let mut tree = CellTree::new(grid(&[Kind::Number; 2]), rules);
    ask(&mut tree, "d0=1..2,d1=1..2", 10, 4);
    assert_eq!(tree.leaves().map(|leaf| leaf.heat).collect::<Vec<_>>(), [1.0; 4]);
}

#[test]
fn dense_data_gets_smaller_cells() {
    let mut tree = CellTree::new(grid(&[Kind::Number; 2]), RULES);
    ask(&mut tree, "d0=1..2,d1=1..2", 10_000, 4);
    let leaf = hottest(&tree);
    assert_eq!(leaf.cell.depth(), 7);
    assert!((639_000..=640_000).contains(&leaf.bytes), "{leaf:?}");
}

#[test]
fn a_cell_that_proved_too_large_gives_way_to_its_children() {
    let mut tree = CellTree::new(grid(&[Kind::Number]), RULES);
    ask(&mut tree, "d0=1..2", 10, 4);
    let cell = hottest(&tree).cell;
    tree.mark_oversized(cell, 1000);
    assert!(tree.is_oversized(cell));
    assert_eq!(hottest(&tree).cell.depth(), cell.depth() + 1);
}

#[test]
fn text_cells_have_readable_borders() {
    let mut tree = CellTree::new(grid(&[Kind::Text]), RULES);
    ask(&mut tree, "d0=Mad..Mag", 0, 4);
    assert_eq!(tree.grid().space().describe(hottest(&tree).region), r#"d0="I"..<"O""#);
}

#[derive(Clone, Debug)]
enum Step {
    Ask { corner: Vec<u16>, width: u16, bytes: u64, times: usize },
    Oversize(prop::sample::Index),
    Epoch,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let ask = (prop::collection::vec(0..1000u16, 16), 0..24u16, 0..100_000u64, 1..6usize)
        .prop_map(|(corner, width, bytes, times)| Step::Ask { corner, width, bytes, times });
    let oversize = any::<prop::sample::Index>().prop_map(Step::Oversize);
    prop::collection::vec(prop_oneof![4 => ask, 1 => oversize, 2 => Just(Step::Epoch)], 1..24)
}

fn kinds() -> impl Strategy<Value = Vec<Kind>> {
    let all = vec![Kind::Number, Kind::Integer, Kind::Time(TimeFormat::Unix), Kind::Text];
    let kind = || prop::sample::select(all.clone());
    prop_oneof![4 => prop::collection::vec(kind(), 1..5), 1 => prop::collection::vec(kind(), 16)]
}

fn check_partition(tree: &CellTree) {
    let leaves: Vec<_> = tree.leaves().collect();
    assert_eq!(leaves.len(), tree.leaf_count());
    for (index, leaf) in leaves.iter().enumerate() {
        assert_eq!(tree.grid().region(leaf.cell).as_ref(), Some(leaf.region));
        assert!(leaf.region.is_empty() || tree.grid().space().whole().contains(leaf.region));
        assert!(leaves[..index].iter().all(|other| !other.region.overlaps(leaf.region)));
    }
    // A gap would begin just past some leaf's face.
    for leaf in &leaves {
        let intervals = leaf.region.intervals();
        for (axis, interval) in intervals.iter().enumerate() {
            let mut point: Vec<_> = intervals.iter().map(|i| i.start.clone()).collect();
            point[axis] = interval.end.clone();
            let holders = leaves.iter().filter(|other| other.region.holds(&point)).count();
            assert_eq!(holders, usize::from(tree.grid().space().whole().holds(&point)));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn leaves_always_partition_the_space_and_stay_within_their_limit(
        kinds in kinds(), steps in steps(), limit in 1..100usize,
    ) {
        let mut tree = CellTree::new(grid(&kinds), RULES);
        let heat = |tree: &CellTree| tree.leaves().map(|leaf| leaf.heat).sum::<f64>();
        for step in steps {
            let mut expected = heat(&tree);
            match step {
                Step::Ask { corner, width, bytes, times } => for _ in 0..times {
                    let range = |(axis, low): (usize, &u16)| {
                        format!("d{axis}={low:04}..{:04}", low + width)
                    };
                    let lows = corner[..kinds.len()].iter().enumerate();
                    let ranges: Vec<_> = lows.map(range).collect();
                    let region = tree.grid().space().parse_region(&ranges.join(",")).unwrap();
                    let touched = tree.leaves().filter(|leaf| leaf.region.overlaps(&region));
                    expected += touched.count() as f64;
                    let hit = Hit { weight: 1.0, region, bytes: Some(bytes), client_ms: None };
                    tree.record(hit, limit - tree.leaf_count());
                },
                Step::Oversize(pick) => {
                    let cell = tree.leaves().nth(pick.index(tree.leaf_count())).unwrap().cell;
                    tree.mark_oversized(cell, limit - tree.leaf_count());
                }
                Step::Epoch => {
                    tree.decay();
                    expected *= RULES.decay;
                }
            }
            check_partition(&tree);
            prop_assert!(tree.leaf_count() <= limit);
            let error = (heat(&tree) - expected).abs();
            prop_assert!(error < 1e-6, "splits and collapses keep the count");
        }
    }
}
