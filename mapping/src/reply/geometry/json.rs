//! Reads GeoJSON (RFC 7946) and Esri JSON geometries.

use super::sketch::{Path, Sketch};
use super::{DEEPEST, Unread, not_straight, number, too_deep};
use crate::json::{each_item, each_member, text};

pub(super) fn draw(geometry: &str, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    if geometry == "null" {
        return Ok(());
    }
    sketch.start_geometry();
    draw_within(geometry, 0, sketch)
}

fn draw_within(geometry: &str, depth: usize, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    if depth > DEEPEST {
        return Err(too_deep());
    }
    let mut kind = None;
    let mut coordinates = "";
    let mut esri_point = [None; 2];
    for (name, value) in each_member(geometry) {
        match &*text(name) {
            "type" => kind = Some(text(value)),
            "coordinates" => coordinates = value,
            "geometries" => {
                each_item(value).try_for_each(|part| draw_within(part, depth + 1, sketch))?
            }
            "x" => esri_point[0] = Some(value),
            "y" => esri_point[1] = Some(value),
            "points" => each_item(value).try_for_each(|it| point(it, sketch))?,
            "paths" => each_item(value).try_for_each(|it| path(it, Path::Open, sketch))?,
            "rings" => area(value, sketch)?,
            "curvePaths" | "curveRings" => return Err(not_straight()),
            _ => {}
        }
    }
    if let [Some(x), Some(y)] = esri_point {
        sketch.add([number(x)?, number(y)?])?;
        return Ok(sketch.end_path(Path::Open)?);
    }
    let mut parts = each_item(coordinates);
    match kind.as_deref() {
        Some("Point") => point(coordinates, sketch),
        Some("MultiPoint") => parts.try_for_each(|it| point(it, sketch)),
        Some("LineString") => path(coordinates, Path::Open, sketch),
        Some("MultiLineString") => parts.try_for_each(|it| path(it, Path::Open, sketch)),
        Some("Polygon") => area(coordinates, sketch),
        Some("MultiPolygon") => parts.try_for_each(|it| area(it, sketch)),
        None if !coordinates.is_empty() => point(coordinates, sketch),
        Some("GeometryCollection") | None => Ok(()),
        Some(_) => Err(not_straight()),
    }
}

fn area(rings: &str, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    sketch.start_area();
    each_item(rings).try_for_each(|ring| path(ring, Path::Ring, sketch))
}

fn path(positions: &str, kind: Path, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    each_item(positions).try_for_each(|position| add(position, sketch))?;
    Ok(sketch.end_path(kind)?)
}

fn point(position: &str, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    add(position, sketch)?;
    Ok(sketch.end_path(Path::Open)?)
}

/// Any height or measure is left out.
fn add(position: &str, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    let mut numbers = each_item(position);
    let mut next = || number(numbers.next().unwrap_or_default());
    Ok(sketch.add([next()?, next()?])?)
}
