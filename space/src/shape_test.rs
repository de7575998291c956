//! The two ways in which map servers find lines and areas.

/// What of a line or an area must meet a box, for an origin to find it there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShapeTest {
    /// The line or area itself.
    Shape,
    /// The smallest box around it.
    Envelope,
}
