//! The base graph of the lookaround paper: 60 transit nodes, each with four stub domains of six nodes.

use std::collections::VecDeque;

use rand::Rng;

pub(crate) const TRANSIT: usize = 60;
pub(crate) const NODES: usize = TRANSIT + 4 * TRANSIT * STUB_DOMAIN;
const TRANSIT_DOMAIN: usize = 10;
const STUB_DOMAIN: usize = 6;
/// These give the paper's mean degree of 3.7, and its transit nodes' share of the interfaces.
const EDGES_IN_TRANSIT_DOMAIN: usize = 31;
const EDGES_IN_STUB_DOMAIN: usize = 10;
const EDGES_BETWEEN_DOMAINS: usize = 2;

pub(crate) struct Graph {
    pub(crate) edges: Vec<Vec<usize>>,
    /// For each destination and node: the hops to it, and the next node.
    ways: Vec<Vec<(u8, u16)>>,
}

pub(crate) fn domain(node: usize) -> usize {
    if node < TRANSIT { node / TRANSIT_DOMAIN } else { TRANSIT + (node - TRANSIT) / STUB_DOMAIN }
}

impl Graph {
    pub(crate) fn new(chance: &mut impl Rng) -> Self {
        let mut graph = Self { edges: vec![Vec::new(); NODES], ways: Vec::new() };
        for first in (0..TRANSIT).step_by(TRANSIT_DOMAIN) {
            graph.add_domain(first, TRANSIT_DOMAIN, EDGES_IN_TRANSIT_DOMAIN, chance);
            for other in
                (0..first).step_by(TRANSIT_DOMAIN).flat_map(|other| [other; EDGES_BETWEEN_DOMAINS])
            {
                graph.join(
                    first + chance.random_range(0..TRANSIT_DOMAIN),
                    other + chance.random_range(0..TRANSIT_DOMAIN),
                );
            }
        }
        for (index, first) in (TRANSIT..NODES).step_by(STUB_DOMAIN).enumerate() {
            graph.add_domain(first, STUB_DOMAIN, EDGES_IN_STUB_DOMAIN, chance);
            graph.join(first + chance.random_range(0..STUB_DOMAIN), index % TRANSIT);
        }
        graph.ways = (0..NODES).map(|to| graph.ways_to(to)).collect();
        graph
    }

    pub(crate) fn hops(&self, from: usize, to: usize) -> u32 {
        self.ways[to][from].0.into()
    }

    /// With both ends.
    pub(crate) fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(from), move |&at| (at != to).then(|| self.ways[to][at].1.into()))
    }

    fn add_domain(&mut self, first: usize, size: usize, edges: usize, chance: &mut impl Rng) {
        (1..size)
            .for_each(|node| _ = self.join(first + node, first + chance.random_range(0..node)));
        for _ in size - 1..edges {
            while !self
                .join(first + chance.random_range(0..size), first + chance.random_range(0..size))
            {
            }
        }
    }

    /// Says whether the edge is new.
    fn join(&mut self, a: usize, b: usize) -> bool {
        let is_new = a != b && !self.edges[a].contains(&b);
        if is_new {
            self.edges[a].push(b);
            self.edges[b].push(a);
        }
        is_new
    }

    fn ways_to(&self, to: usize) -> Vec<(u8, u16)> {
        let (mut ways, mut queue) = (vec![(u8::MAX, 0); NODES], VecDeque::from([to]));
        ways[to].0 = 0;
        while let Some(at) = queue.pop_front() {
            for &next in &self.edges[at] {
                if ways[next].0 == u8::MAX {
                    ways[next] = (ways[at].0 + 1, at as u16);
                    queue.push_back(next);
                }
            }
        }
        ways
    }
}
