//! Finds out what a map server makes of a box that reaches past the edge of the world.
//!
//! A web map that is zoomed far out sends such boxes. Some servers find nothing out there, and
//! others wrap the box round the globe or refuse it. A router cannot prove which, since its own
//! requests stay within the limits.

use cellway_mapping::Definition;

use super::divide;
use crate::origin::{Origin, get};

/// The world in one CRS.
pub(super) struct World {
    /// The dimensions that have an edge, east first, and how far that is from zero.
    edges: Vec<(&'static str, f64)>,
}

impl World {
    pub(super) fn in_degrees() -> Self {
        Self { edges: vec![("lon", 180.0), ("lat", 90.0)] }
    }

    /// For a projection that has an edge only in the east and the west.
    pub(super) fn with_edge(east: &'static str, edge: f64) -> Self {
        Self { edges: vec![(east, edge)] }
    }

    /// `definition`, saying that the server has nothing past these edges.
    pub(super) fn declare(&self, definition: &str) -> String {
        let mut text = definition.to_owned();
        for (name, edge) in &self.edges {
            let table = format!("[[dimension]]\nname = \"{name}\"\n");
            if !text.contains(&table) {
                let at = text.find("\n\n[").unwrap_or(text.len());
                text.insert_str(at, &format!("\n\n{table}min = -{edge}\nmax = {edge}"));
            }
            text = text.replace(&table, &format!("{table}beyond = \"nothing\"\n"));
        }
        text
    }

    /// Whether each box that reaches from `spot` past an edge finds what one up to the edge does.
    /// `target` writes the request for a box of west, south, east and north.
    pub(super) async fn allows_overhang(
        &self,
        origin: &Origin,
        definition: &str,
        spot: [f64; 4],
        target: impl Fn([f64; 4]) -> String,
    ) -> bool {
        let Ok(service) = Definition::new("trial", &self.declare(definition)).compile() else {
            return false;
        };
        let count = async |area| {
            let request = get(&target(area)).ok()?;
            let divided = divide(&service, &request, &origin.send(&request).await.ok()?);
            Some(divided.map(|records| (records.len(), records.known_total())))
        };
        let mut has_found = false;
        for (overhanging, within) in self.boxes(spot) {
            // A server's reply with no features may be one that cannot be divided.
            let found = count(overhanging).await;
            if found.is_none() || found != count(within).await {
                return false;
            }
            has_found |= matches!(found, Some(Ok((1.., _))));
        }
        has_found
    }

    /// Each box that overhangs, and its part within the world.
    fn boxes(&self, spot: [f64; 4]) -> Vec<([f64; 4], [f64; 4])> {
        let with = |mut area: [f64; 4], side: usize, value: f64| {
            area[side] = value;
            area
        };
        let mut boxes = Vec::new();
        for (axis, &(_, edge)) in self.edges.iter().enumerate() {
            // Six decimals must not round it to beyond the limit.
            let edge = edge.floor();
            for (side, edge) in [(axis, -edge), (axis + 2, edge)] {
                boxes.push((with(spot, side, 1.1 * edge), with(spot, side, edge)));
            }
        }
        // Wrapped round the globe, this one would take in the spot.
        let edge = self.edges[0].1.floor();
        let rim = with(spot, 0, 0.9999 * edge);
        boxes.push((with(rim, 2, 2.999 * edge), with(rim, 2, edge)));
        boxes
    }
}
