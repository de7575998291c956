//! The geometry of a service's data: dimensions, regions, coverage and the cell tree.
//!
//! Every range is half-open inside this crate. Numbers, times and texts each have a next
//! value, so an inclusive or exclusive end converts exactly, and neighbouring regions neither
//! overlap nor leave a gap.
//!
//! A [`Space`] lists a service's dimensions, and a [`Region`] is a box in it. [`cover`] tells
//! whether some regions together hold all of another, and which part each supplies. A [`CellTree`]
//! divides the space into cells, most finely where requests are frequent.
//!
//! ```
//! use cellway_space::{Dimension, Kind, Space, Value, cover};
//!
//! let axis = |name| Dimension::new(name, Kind::Integer, Value::Number(0.0), Value::Number(99.0));
//! let space = Space::new(vec![axis("x")?, axis("y")?])?;
//! let west = space.parse_region("x=0..49")?;
//! let east = space.parse_region("x=50..99")?;
//!
//! // Neither half holds a box across the border, but the two together do.
//! let wanted = space.parse_region("x=40..60,y=1..5")?;
//! assert!(cover(&wanted, [(&west, "west")]).is_none());
//! let pieces = cover(&wanted, [(&west, "west"), (&east, "east")]).unwrap();
//! let (piece, holder) = &pieces[1];
//! assert_eq!((space.describe(piece).as_str(), *holder), ("x=50..60,y=1..5", "east"));
//! # Ok::<(), cellway_space::SpaceError>(())
//! ```

mod cell;
mod dimension;
mod notation;
mod region;
mod shape_test;
mod space;
mod text;
mod tree;
mod value;
mod variant;

pub use cell::{Axes, CellId, Grid};
pub use dimension::{Dimension, End, Kind, TimeFormat};
pub use notation::Notation;
pub use region::{Interval, Patchwork, Region, cover, patchwork, plan_fetches};
pub use shape_test::ShapeTest;
pub use space::{Bounds, Space, SpaceError};
pub use tree::{CellTree, Hit, Leaf, Sharing, TreeRules};
pub use value::Value;
pub use variant::Variant;
