//! Reads the lines and areas of map features, and tests them against boxes.
//!
//! `json` reads GeoJSON and Esri JSON, and `gml` reads GML 2 to 3.2. Each draws into a [`Sketch`],
//! from which a record's extent and its [`Shape`] are taken.

mod arcs;
mod gml;
mod json;
mod shape;
mod sketch;

use cellway_space::{Region, Value};
use cellway_xslt::Node;

use self::shape::Rectangle;
pub(super) use self::shape::Shape;
pub(super) use self::sketch::Sketch;
use super::Unkept;
use super::part::{Part, Reader, mismatch};
use crate::selector::Selector;

/// Collections may lie this deep within each other.
const DEEPEST: usize = 24;

/// The `geometry` of `[operation.records]`.
#[derive(Debug)]
pub(crate) struct Geometry {
    pub(crate) from: Selector,
    /// The dimensions of a position's first and second number.
    pub(crate) axes: [usize; 2],
    /// The size of the space along the wider of those.
    pub(crate) world: f64,
}

/// Why a geometry could not be read.
enum Unread {
    Because(String),
    Unkept(Unkept),
}

impl From<Unkept> for Unread {
    fn from(why: Unkept) -> Self {
        Self::Unkept(why)
    }
}

impl Geometry {
    /// Draws the geometry of `record`, in place of what `sketch` had. A null leaves it empty.
    pub(super) fn read(
        &self,
        reader: &Reader,
        record: &Part<'_>,
        sketch: &mut Sketch<'_>,
    ) -> Result<(), Unkept> {
        sketch.clear();
        let mut is_null = false;
        reader.find(&self.from, record, &mut |part| {
            is_null = matches!(part, Part::Json("null"));
            let drawn = match part {
                Part::Json(value) => json::draw(value, sketch),
                Part::Xml(Node::Tree(element)) => gml::draw(element, sketch),
                _ => Err(Unread::Because("it must select an element or a JSON object".into())),
            };
            drawn.map_err(|why| match why {
                Unread::Because(why) => mismatch(&self.from, &why),
                Unread::Unkept(why) => why,
            })
        })?;
        if sketch.is_empty() && !is_null {
            let why = "it finds no GeoJSON, Esri JSON or GML geometry in a record; check its names";
            return Err(mismatch(&self.from, why));
        }
        Ok(())
    }

    /// Whether `shape` meets a box whose edges lie somewhere between `inner` and `outer`. It is
    /// `None` if that depends on just where they lie.
    pub(super) fn meets(&self, shape: &Shape, inner: &Region, outer: &Region) -> Option<bool> {
        // An interval leaves out its end. A shape that only touches an edge is left in doubt.
        let inner = self.rectangle(inner)?;
        let outer = self.rectangle(outer)?;
        let inner =
            Rectangle { low: inner.low.map(f64::next_up), high: inner.high.map(just_below) };
        let outer = Rectangle { low: outer.low.map(f64::next_down), ..outer };
        shape.meets(inner, outer, self.world)
    }

    fn rectangle(&self, region: &Region) -> Option<Rectangle> {
        let [first, second] = self.axes.map(|axis| &region.intervals()[axis]);
        let number = |value: &Value| match *value {
            Value::Number(number) if number.is_finite() => Some(number),
            _ => None,
        };
        Some(Rectangle {
            low: [number(&first.start)?, number(&second.start)?],
            high: [number(&first.end)?, number(&second.end)?],
        })
    }
}

/// The greatest number that is less than all that `end` may stand for, be it open or closed.
fn just_below(end: f64) -> f64 {
    end.next_down().next_down()
}

fn number(text: &str) -> Result<f64, Unread> {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    number.ok_or_else(|| Unread::Because("a coordinate is not a number".into()))
}

fn too_deep() -> Unread {
    Unread::Because(format!("a geometry is nested more than {DEEPEST} deep"))
}

/// Only the extent of an arc is worked out. Another curve may bulge far beyond its positions.
fn not_straight() -> Unread {
    let why =
        "a geometry has a kind of curve or part that is not known, which only the origin can test";
    Unread::Because(why.into())
}
