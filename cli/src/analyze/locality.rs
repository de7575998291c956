//! Where reads fall, who makes them, and how soon they return, on a grid over the part of the space that is used.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::net::IpAddr;

use cellway_mapping::Service;
use cellway_router::{IpNet, Meaning};
use serde::Serialize;

use super::log::Visit;

/// The grid has this many cells each way, or its square along a single range.
pub(super) const SIDE: usize = 32;
const LISTED: usize = 8;
const WINDOWS_S: [u64; 5] = [10, 60, 600, 3600, 86_400];

#[derive(Serialize)]
pub(super) struct Locality {
    /// The share of reads that repeat an earlier one within the `ttl`: the most that an ordinary cache could answer.
    pub(super) exact_repeats: f64,
    /// The region that the grid covers, and the dimensions that it divides: across, then up.
    pub(super) extent: String,
    pub(super) axes: Vec<String>,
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
    pub(super) fn of(service: &Service, visits: &[Visit]) -> Self {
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
        let centre = |(_, _, region, _)| {
            let shares = service.space.shares(region);
            [0, 1].map(|side| {
                axes.get(side)
                    .map_or(0.0, |axis| f64::midpoint(shares[2 * axis], shares[2 * axis + 1]))
            })
        };
        let centres: Vec<_> = reads.clone().map(centre).collect();
        let spans = [0, 1].map(|side| {
            let least = centres.iter().map(|centre| centre[side]).fold(1.0, f64::min);
            (least, centres.iter().map(|centre| centre[side] - least).fold(1e-12, f64::max))
        });
        let counts = if axes.len() > 1 { [SIDE, SIDE] } else { [SIDE * SIDE, 1] };
        let describe = |from: [usize; 2], to: [usize; 2]| {
            let mut shares = [0.0, 1.0].repeat(dimensions.len());
            for (side, axis) in axes.iter().enumerate() {
                let share =
                    |step: usize| spans[side].0 + spans[side].1 * step as f64 / counts[side] as f64;
                (shares[2 * axis], shares[2 * axis + 1]) = (share(from[side]), share(to[side]));
            }
            service.space.describe(&service.space.at_shares(&shares))
        };
        let describe_cell = |cell: usize| {
            describe(
                [cell % counts[0], cell / counts[0]],
                [cell % counts[0] + 1, cell / counts[0] + 1],
            )
        };

        let (mut grid, mut returns, mut repeats) = (vec![0; SIDE * SIDE], [0; WINDOWS_S.len()], 0);
        let (mut cells_seen, mut requests_seen, mut by_network) =
            (HashMap::new(), HashMap::new(), HashMap::<_, HashMap<_, u64>>::new());
        let hasher = std::hash::RandomState::new();
        for ((visit, variant, region, _), centre) in reads.zip(&centres) {
            let [x, y] = [0, 1].map(|side| {
                (((centre[side] - spans[side].0) / spans[side].1 * counts[side] as f64) as usize)
                    .min(counts[side] - 1)
            });
            let cell = y * counts[0] + x;
            grid[cell] += 1;
            *by_network.entry(visit.client.map(network)).or_default().entry(cell).or_default() += 1;
            let since = cells_seen
                .insert((variant, cell), visit.time)
                .map_or(f64::MAX, |last| visit.time - last);
            returns
                .iter_mut()
                .zip(WINDOWS_S)
                .for_each(|(count, window)| *count += u64::from(since <= window as f64));
            match requests_seen.entry(hasher.hash_one((variant, region))).or_insert(f64::MIN) {
                expires if visit.time < *expires => repeats += 1,
                expires => *expires = visit.time + service.ttl.as_secs_f64(),
            }
        }
        let share = |count: u64| count as f64 / centres.len() as f64;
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
        let (ranked, cells_for_nine_tenths) = rank(grid.iter().copied().enumerate());
        Self {
            exact_repeats: share(repeats),
            extent: describe([0, 0], counts),
            axes: axes.iter().map(|&axis| dimensions[axis].name().to_owned()).collect(),
            cells_for_nine_tenths,
            hottest: ranked
                .iter()
                .take(LISTED)
                .map(|&(cell, count)| Hot { region: describe_cell(cell), share: share(count) })
                .collect(),
            networks: networks.into_iter().take(LISTED).map(describe_network).collect(),
            time_scales: WINDOWS_S
                .into_iter()
                .zip(returns)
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
    let (total, mut sum) = (ranked.iter().map(|(_, count)| count).sum::<u64>(), 0);
    let enough = ranked.iter().position(|(_, count)| (sum += count, 10 * sum >= 9 * total).1);
    (ranked, enough.map_or(0, |last| last + 1))
}

fn network(address: IpAddr) -> IpNet {
    let address = address.to_canonical();
    IpNet::new(address, if address.is_ipv4() { 24 } else { 48 })
        .map_or(address.into(), |network| network.trunc())
}
