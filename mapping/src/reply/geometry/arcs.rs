//! Finds how far a circular arc reaches.

use super::shape::{Point, side};

/// The points at which the arc through three points turns back along an axis. With `is_closed`, it
/// is their whole circle.
pub(super) fn extremes([from, via, to]: [Point; 3], is_closed: bool) -> Vec<Point> {
    // An arc that ends where it starts is the circle with its middle point opposite.
    let is_closed = is_closed || from == to;
    let middle = [0, 1].map(|axis| from[axis].midpoint(via[axis]));
    let [x, y] = if from == to { middle } else { centre([from, via, to]) };
    let radius = (from[0] - x).hypot(from[1] - y);
    if !radius.is_finite() {
        return Vec::new();
    }
    let is_on_arc =
        |point: &Point| is_closed || side([from, to], *point) * side([from, to], via) > 0.0;
    let ends = [[x - radius, y], [x + radius, y], [x, y - radius], [x, y + radius]];
    ends.into_iter().filter(is_on_arc).collect()
}

/// It is not finite if the points lie on a line.
fn centre([from, via, to]: [Point; 3]) -> Point {
    let [a, b] = [via, to].map(|[x, y]| [x - from[0], y - from[1]]);
    let [a_squared, b_squared] = [a, b].map(|[x, y]| x * x + y * y);
    let divisor = 2.0 * (a[0] * b[1] - a[1] * b[0]);
    [
        from[0] + (b[1] * a_squared - a[1] * b_squared) / divisor,
        from[1] + (a[0] * b_squared - b[0] * a_squared) / divisor,
    ]
}
