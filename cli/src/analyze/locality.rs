//! Where reads fall, who makes them, and how soon they return, on a grid over the part of the space
//! that is used.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::net::IpAddr;

use cellway_mapping::Service;
use cellway_router::{IpNet, Meaning};
use cellway_space::Kind;
use serde::Serialize;

use super::grid::Grid;
use super::log::Visit;

const LISTED: usize = 8;
const WINDOWS_S: [u64; 5] = [10, 60, 600, 3600, 86_400];

#[derive(Serialize)]
pub(super) struct Locality {
    /// The share of reads that repeat an earlier one within the `ttl`: the most that an ordinary
    /// cache could answer.
    pub(super) exact_repeats: f64,
    /// The region that the grid covers, and the dimensions that it divides: across, then up.
    pub(super) extent: String,
    pub(super) axes: Vec<String>,
    pub(super) cells: usize,
    /// Reads that lie far from the rest, and are in no cell.
    pub(super) strays: u64,
    #[serde(skip)]
    pub(super) columns: usize,
    /// Reads in each cell, row by row from the bottom.
    #[serde(skip)]
    pub(super) grid: Vec<u64>,
    pub(super) cells_for_nine_tenths: usize,
    pub(super) hottest: Vec<Hot>,
    pub(super) networks: Vec<Network>,
    pub(super) time_scales: Vec<Scale>,
}

#[derive(Serialize)]
pub(super) struct Hot {
    pub(super) region: String,
    pub(super) share: f64,
}

#[derive(Serialize)]
pub(super) struct Network {
    pub(super) network: String,
    pub(super) share: f64,
    pub(super) cells_for_nine_tenths: usize,
    pub(super) hottest: String,
}

#[derive(Serialize)]
pub(super) struct Scale {
    pub(super) window_s: u64,
    /// The share of reads whose cell was read, with the same variant, at most this long before.
    pub(super) returning: f64,
}

impl Locality {
    pub(super) fn of(service: &Service, visits: &[Visit], span_s: f64) -> Self {
        let reads = visits.iter().filter_map(|visit| match &visit.meaning {
            Meaning::Read { variant, region, ranges, .. } => {
                Some((visit, *variant, region, ranges))
            }
            _ => None,
        });
        let dimensions = service.space.dimensions();
        let mut axes = reads
            .clone()
            .map(|(.., ranges)| ranges)
            .find(|ranges| !ranges.is_empty())
            .cloned()
            .unwrap_or((0..dimensions.len()).collect());
        axes.truncate(2);
        // A map has longitude across.
        axes.sort_by_key(|&axis| !dimensions[axis].name().starts_with("lon"));
        let layout =
            Grid::around(&service.space, &axes, reads.clone().map(|(_, _, region, _)| region));
        let describe_cell = |cell| service.space.describe(&layout.region(Some(cell)));

        let mut grid = vec![0; layout.cell_count()];
        let mut returns = [0; WINDOWS_S.len()];
        let mut total = 0;
        let mut repeats = 0;
        let mut cells_seen = HashMap::new();
        let mut requests_seen = HashMap::new();
        let mut by_network = HashMap::<_, HashMap<_, u64>>::new();
        let mut spots = HashMap::<_, u64>::new();
        let hasher = std::hash::RandomState::new();
        for (visit, variant, region, ranges) in reads {
            total += 1;
            match requests_seen.entry(hasher.hash_one((variant, region))).or_insert(f64::MIN) {
                expires if visit.time < *expires => repeats += 1,
                expires => *expires = visit.time + service.ttl.as_secs_f64(),
            }
            let Some(cell) = layout.cell_of(region) else { continue };
            grid[cell] += 1;
            // What a read fixes, such as a station, tells apart the spots in a cell.
            let is_fixed = |axis: &usize| {
                !ranges.contains(axis)
                    && (!axes.contains(axis) || dimensions[*axis].kind() == Kind::Text)
            };
            let fixed = (0..dimensions.len())
                .filter(is_fixed)
                .map(|axis| (axis, &region.intervals()[axis]));
            *spots.entry((cell, fixed.collect::<Vec<_>>())).or_default() += 1;
            *by_network.entry(visit.client.map(network)).or_default().entry(cell).or_default() += 1;
            let since = cells_seen
                .insert((variant, cell), visit.time)
                .map_or(f64::MAX, |last| visit.time - last);
            returns
                .iter_mut()
                .zip(WINDOWS_S)
                .for_each(|(count, window)| *count += u64::from(since <= window as f64));
        }
        let share = |count: u64| count as f64 / total as f64;
        let mut spots: Vec<_> = spots.into_iter().collect();
        spots.sort_by_key(|((cell, fixed), count)| {
            (std::cmp::Reverse(*count), *cell, fixed.first().map(|(_, it)| &it.start))
        });
        let hottest = spots.into_iter().take(LISTED).map(|((cell, fixed), count)| {
            let mut region = layout.region(Some(cell));
            fixed.into_iter().for_each(|(axis, interval)| region.set(axis, interval.clone()));
            Hot { region: service.space.describe(&region), share: share(count) }
        });
        // Longer windows than the first that spans the log would only repeat it.
        let windows = WINDOWS_S.partition_point(|&window| (window as f64) < span_s) + 1;
        let mut networks: Vec<_> = by_network
            .into_iter()
            .map(|(network, cells)| (cells.values().sum::<u64>(), network, cells))
            .collect();
        networks.sort_by_key(|(count, network, _)| (std::cmp::Reverse(*count), *network));
        let describe_network =
            |(count, network, cells): (u64, Option<IpNet>, HashMap<usize, u64>)| {
                let (ranked, cells_for_nine_tenths) = rank(cells.into_iter());
                let network = network.map_or("unknown".to_owned(), |network| network.to_string());
                Network {
                    network,
                    share: share(count),
                    cells_for_nine_tenths,
                    hottest: describe_cell(ranked[0].0),
                }
            };
        let (_, cells_for_nine_tenths) = rank(grid.iter().copied().enumerate());
        Self {
            exact_repeats: share(repeats),
            extent: service.space.describe(&layout.region(None)),
            cells: grid.len(),
            strays: total - grid.iter().sum::<u64>(),
            columns: layout.columns(),
            axes: axes.iter().map(|&axis| dimensions[axis].name().to_owned()).collect(),
            cells_for_nine_tenths,
            hottest: hottest.collect(),
            networks: networks.into_iter().take(LISTED).map(describe_network).collect(),
            time_scales: WINDOWS_S
                .into_iter()
                .zip(returns)
                .take(windows)
                .map(|(window_s, count)| Scale { window_s, returning: share(count) })
                .collect(),
            grid,
        }
    }
}

/// The cells that have reads, hottest first, and how many of them have nine tenths.
fn rank(cells: impl Iterator<Item = (usize, u64)>) -> (Vec<(usize, u64)>, usize) {
    let mut ranked: Vec<_> = cells.filter(|&(_, count)| count > 0).collect();
    ranked.sort_by_key(|&(cell, count)| (std::cmp::Reverse(count), cell));
    let total = ranked.iter().map(|(_, count)| count).sum::<u64>();
    let mut sum = 0;
    let enough = ranked.iter().position(|(_, count)| (sum += count, 10 * sum >= 9 * total).1);
    (ranked, enough.map_or(0, |last| last + 1))
}

fn network(address: IpAddr) -> IpNet {
    let address = address.to_canonical();
    IpNet::new(address, if address.is_ipv4() { 24 } else { 48 })
        .map_or(address.into(), |network| network.trunc())
}
