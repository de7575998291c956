//! Reads GML 2, 3.1 and 3.2 geometries.

use cellway_xslt::roxmltree::Node;

use super::sketch::{Path, Sketch};
use super::{DEEPEST, Unread, not_straight, number, too_deep};

/// Every version's namespace starts with this.
const NAMESPACE: &str = "http://www.opengis.net/gml";

/// Draws each geometry at or below `element`.
pub(super) fn draw(element: Node<'_, '_>, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    search(element, 0, sketch)
}

fn search(element: Node<'_, '_>, depth: usize, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    if depth > DEEPEST {
        return Err(too_deep());
    }
    let is_gml = element.tag_name().namespace().is_some_and(|it| it.starts_with(NAMESPACE));
    let name = element.tag_name().name();
    // GML names its objects with a capital, and their properties without.
    let is_object = is_gml && name.starts_with(char::is_uppercase);
    if is_gml && name == "boundedBy" || is_object && name.starts_with("Time") {
        Ok(())
    } else if is_gml && matches!(name, "pos" | "posList" | "coordinates") {
        // Some simple servers leave out the object around a position.
        sketch.start_geometry();
        add_positions(element, sketch)?;
        Ok(sketch.end_path(Path::Open)?)
    } else if is_object {
        sketch.start_geometry();
        draw_part(element, Path::Open, depth, sketch)
    } else {
        children(element).try_for_each(|child| search(child, depth + 1, sketch))
    }
}

/// `within` is what any line in `element` is part of.
fn draw_part(
    element: Node<'_, '_>,
    within: Path,
    depth: usize,
    sketch: &mut Sketch<'_>,
) -> Result<(), Unread> {
    if depth > DEEPEST {
        return Err(too_deep());
    }
    let within = match element.tag_name().name() {
        "Point" | "LineString" | "LineStringSegment" => return path(element, within, sketch),
        "LinearRing" if within == Path::Open => return path(element, within, sketch),
        "LinearRing" => return path(element, Path::Ring, sketch),
        name @ ("Arc" | "ArcString" | "Circle") => {
            children(element).try_for_each(|child| add_positions(child, sketch))?;
            return Ok(sketch.end_arcs(name == "Circle")?);
        }
        "Polygon" | "PolygonPatch" | "Triangle" | "Rectangle" => {
            sketch.start_area();
            Path::Border
        }
        name if is_remark(name) => return Ok(()),
        // A part that stands elsewhere cannot be followed.
        name if is_container(name) && !element.attributes().any(|it| it.name() == "href") => within,
        _ => return Err(not_straight()),
    };
    children(element).try_for_each(|child| draw_part(child, within, depth + 1, sketch))
}

fn is_remark(name: &str) -> bool {
    matches!(name, "name" | "description" | "identifier" | "metaDataProperty")
}

fn is_container(name: &str) -> bool {
    const NAMES: [&str; 10] = [
        "Curve",
        "GeometryCollection",
        "Ring",
        "Surface",
        "exterior",
        "innerBoundaryIs",
        "interior",
        "outerBoundaryIs",
        "patches",
        "segments",
    ];
    NAMES.contains(&name)
        || ["Multi", "Composite"].iter().any(|start| name.starts_with(start))
        || ["Member", "Members"].iter().any(|end| name.ends_with(end))
}

fn path(element: Node<'_, '_>, kind: Path, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    children(element).try_for_each(|child| add_positions(child, sketch))?;
    Ok(sketch.end_path(kind)?)
}

fn add_positions(element: Node<'_, '_>, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    match element.tag_name().name() {
        "pos" => add(words(plain_text(element)?), sketch),
        "posList" => add_list(element, sketch),
        "coordinates" => add_tuples(element, sketch),
        "coord" => add(children(element).filter_map(|it| it.text()), sketch),
        name if is_remark(name) => Ok(()),
        _ => Err(not_straight()),
    }
}

/// Adds the positions in `1 2 3 4`.
fn add_list(list: Node<'_, '_>, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    let stated = list.ancestors().find_map(|it| it.attribute("srsDimension"));
    let size = stated.or(list.attribute("dimension")).map_or(Ok(2), |it| it.trim().parse());
    let mut numbers = words(plain_text(list)?).peekable();
    let count = numbers.clone().count();
    let Some(size) = size.ok().filter(|&size: &usize| size >= 2 && count.is_multiple_of(size))
    else {
        return Err(Unread::Because("a posList does not divide by its srsDimension".into()));
    };
    while numbers.peek().is_some() {
        add(numbers.by_ref(), sketch)?;
        numbers.by_ref().take(size - 2).for_each(drop);
    }
    Ok(())
}

/// Adds the positions in `1,2 3,4`, or whatever separators the element names.
fn add_tuples(list: Node<'_, '_>, sketch: &mut Sketch<'_>) -> Result<(), Unread> {
    let separator =
        |name, usual| list.attribute(name).and_then(|it| it.chars().next()).unwrap_or(usual);
    let in_tuple = separator("cs", ',');
    let between = separator("ts", ' ');
    let ends_tuple = |it: char| it == between || between.is_whitespace() && it.is_whitespace();
    let mut tuples = plain_text(list)?.split(ends_tuple).map(str::trim).filter(|it| !it.is_empty());
    tuples.try_for_each(|tuple| add(tuple.split(in_tuple), sketch))
}

/// Adds the position that the next two numbers state.
fn add<'t>(
    mut numbers: impl Iterator<Item = &'t str>,
    sketch: &mut Sketch<'_>,
) -> Result<(), Unread> {
    let mut next = || number(numbers.next().unwrap_or_default());
    Ok(sketch.add([next()?, next()?])?)
}

/// The standard has only white space between numbers, but some servers write commas.
fn words(list: &str) -> impl Iterator<Item = &str> + Clone {
    list.split(|it: char| it == ',' || it.is_ascii_whitespace()).filter(|it| !it.is_empty())
}

fn plain_text<'a>(element: Node<'a, '_>) -> Result<&'a str, Unread> {
    if element.children().nth(1).is_some() {
        return Err(Unread::Because("a list of coordinates has markup in it".into()));
    }
    Ok(element.text().unwrap_or_default())
}

fn children<'a, 'i>(element: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    element.children().filter(Node::is_element)
}
