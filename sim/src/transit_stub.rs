//! The base graph of the lookaround paper: 60 transit nodes, each with four stub domains of six
//! nodes.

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
    routes: Vec<Vec<(u8, u16)>>,
}

pub(crate) fn domain(node: usize) -> usize {
    if node < TRANSIT { node / TRANSIT_DOMAIN } else { TRANSIT + (node - TRANSIT) / STUB_DOMAIN }
}

impl Graph {
    pub(crate) fn new(random: &mut impl Rng) -> Self {
        let mut graph = Self { edges: vec![Vec::new(); NODES], routes: Vec::new() };
        for first in (0..TRANSIT).step_by(TRANSIT_DOMAIN) {
            graph.add_domain(first, TRANSIT_DOMAIN, EDGES_IN_TRANSIT_DOMAIN, random);
            for other in
                (0..first).step_by(TRANSIT_DOMAIN).flat_map(|other| [other; EDGES_BETWEEN_DOMAINS])
            {
                graph.join(
                    first + random.random_range(0..TRANSIT_DOMAIN),
                    other + random.random_range(0..TRANSIT_DOMAIN),
                );
            }
        }
        for (index, first) in (TRANSIT..NODES).step_by(STUB_DOMAIN).enumerate() {
            graph.add_domain(first, STUB_DOMAIN, EDGES_IN_STUB_DOMAIN, random);
            graph.join(first + random.random_range(0..STUB_DOMAIN), index % TRANSIT);
        }
        graph.routes = (0..NODES).map(|to| graph.routes_to(to)).collect();
        graph
    }

    pub(crate) fn hops(&self, from: usize, to: usize) -> u32 {
        self.routes[to][from].0.into()
    }

    /// With both ends.
    pub(crate) fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(from), move |&at| {
            (at != to).then(|| self.routes[to][at].1.into())
        })
    }

    fn add_domain(&mut self, first: usize, size: usize, edges: usize, random: &mut impl Rng) {
        (1..size)
            .for_each(|node| _ = self.join(first + node, first + random.random_range(0..node)));
        for _ in size - 1..edges {
            while !self
                .join(first + random.random_range(0..size), first + random.random_range(0..size))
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

    fn routes_to(&self, to: usize) -> Vec<(u8, u16)> {
        let mut routes = vec![(u8::MAX, 0); NODES];
        let mut queue = VecDeque::from([to]);
        routes[to].0 = 0;
        while let Some(at) = queue.pop_front() {
            for &next in &self.edges[at] {
                if routes[next].0 == u8::MAX {
                    routes[next] = (routes[at].0 + 1, at as u16);
                    queue.push_back(next);
                }
            }
        }
        routes
    }
}
