//! The geometry of a service's data: dimensions, regions, coverage and the cell tree.
//!
//! Every range is half-open inside this crate. Numbers, times and texts each have a next
//! value, so an inclusive or exclusive end converts exactly, and neighbouring regions neither
//! overlap nor leave a gap.

mod cell;
mod dimension;
mod notation;
mod region;
mod space;
mod text;
mod tree;
mod value;
mod variant;

pub use cell::{Axes, CellId, Grid};
pub use dimension::{Dimension, End, Kind, TimeFormat};
pub use notation::Notation;
pub use region::{Interval, Patchwork, Region, cover, patchwork, plan_fetches};
pub use space::{Bounds, Space, SpaceError};
pub use tree::{CellTree, Hit, Leaf, Sharing, TreeRules};
pub use value::Value;
pub use variant::Variant;
