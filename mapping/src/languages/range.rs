//! The range of times that a statement asks for, and how to write another in its place.

use std::ops::Range;

use super::expression::{Expression, Form};

pub(super) const SECOND: i64 = 1_000_000_000;
pub(super) const MILLISECOND: i64 = SECOND / 1000;

/// Times are in nanoseconds since 1970.
#[derive(Debug)]
pub(crate) struct TimeRange {
    pub(crate) instants: Range<i64>,
    /// The width of a bucket. Rows that are not grouped count as lying in buckets of a second.
    pub(crate) bucket: i64,
    /// Each row's time is the start of its bucket.
    pub(crate) is_grouped: bool,
    /// What each column has in a bucket with no points, if the server gives a row for those.
    pub(crate) fillers: Vec<&'static str>,
    pub(super) bounds: Vec<Bound>,
    pub(super) skipping: Skipping,
}

/// One place at which a statement has an end of its range.
#[derive(Clone, Debug)]
pub(super) struct Bound {
    pub(super) span: Range<usize>,
    pub(super) side: Side,
    pub(super) is_inclusive: bool,
    pub(super) time: Time,
    /// Set for a high end that the statement leaves open: the words that would start its condition.
    pub(super) if_open: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Side {
    Low,
    High,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Time {
    pub(super) nanos: i64,
    pub(super) notation: Notation,
    /// It is stated as so long before or after now.
    pub(super) is_relative: bool,
}

/// How a time is written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Notation {
    Influx,
    /// The same, as a whole condition, in a statement that has none.
    InfluxCondition,
    Seconds,
    DateTime,
    Milliseconds,
}

/// How one call can leave out a stretch in the middle of its range.
#[derive(Debug)]
pub(super) enum Skipping {
    /// As two statements. The first ends here.
    Repeat { end: usize },
    /// By one more condition on this column, which can be added at this place.
    Condition { column: Range<usize>, at: usize },
}

impl TimeRange {
    /// The instants between the only low bound and the only high one.
    pub(super) fn instants_of(bounds: &[Bound]) -> Option<Range<i64>> {
        let only = |side: Side| {
            let mut all = bounds.iter().filter(|bound| bound.side == side);
            let bound = all.next().filter(|_| all.next().is_none())?;
            let is_past = bound.is_inclusive == (side == Side::High);
            bound.time.nanos.checked_add(is_past.into())
        };
        Some(only(Side::Low)?..only(Side::High)?).filter(|range| !range.is_empty())
    }

    /// Whether it asks for other times whenever it is sent.
    pub(crate) fn is_relative(&self) -> bool {
        self.bounds.iter().any(|bound| bound.time.is_relative)
    }

    /// The place of each bound, and a mark that is the same for all that are written alike.
    pub(crate) fn blanks(&self) -> impl Iterator<Item = (Range<usize>, String)> {
        let mark = |it: &Bound| {
            format!("{}\0{}", it.if_open.as_deref().unwrap_or_default(), it.time.notation as u8)
        };
        self.bounds.iter().map(move |it| (it.span.clone(), mark(it)))
    }

    /// The place and new text of each bound, to ask for `instants`. Where the statement cannot say
    /// just that, it asks for a little more.
    pub(crate) fn restated(&self, instants: &Range<i64>) -> Vec<(Range<usize>, String)> {
        let restate = |bound: &Bound| {
            let notation = bound.time.notation;
            let grain = notation.grain();
            let down = |nanos: i64| nanos - nanos.rem_euclid(grain);
            let nanos = match (bound.side, bound.is_inclusive) {
                (Side::Low, true) => down(instants.start),
                (Side::Low, false) => down(instants.start - 1),
                (Side::High, true) => down(instants.end - 1 + grain - 1),
                (Side::High, false) => down(instants.end + grain - 1),
            };
            let text = match &bound.if_open {
                Some(_) if nanos >= bound.time.nanos => String::new(),
                words => words.clone().unwrap_or_default() + &notation.write(nanos),
            };
            (bound.span.clone(), text)
        };
        self.bounds.iter().map(restate).collect()
    }

    /// The statement `text`, which has this range, for `instants` without `skipped`.
    pub(crate) fn skipping(
        &self,
        text: &str,
        instants: &Range<i64>,
        skipped: &Range<i64>,
    ) -> String {
        match &self.skipping {
            Skipping::Repeat { end } => {
                let parts = [instants.start..skipped.start, skipped.end..instants.end];
                parts.map(|part| splice(&text[..*end], self.restated(&part))).join("; ")
            }
            Skipping::Condition { column, at } => {
                let column = &text[column.clone()];
                let [from, to] =
                    [skipped.start, skipped.end].map(|it| self.bounds[0].time.notation.write(it));
                let mut edits = self.restated(instants);
                edits.push((*at..*at, format!(" AND ({column} < {from} OR {column} >= {to})")));
                splice(text, edits)
            }
        }
    }
}

fn splice(text: &str, mut edits: Vec<(Range<usize>, String)>) -> String {
    edits.sort_by_key(|(span, _)| (span.start, span.end));
    let mut spliced = String::new();
    let mut copied = 0;
    for (span, new) in edits {
        spliced.extend([&text[copied..span.start], &new]);
        copied = span.end;
    }
    spliced + &text[copied..]
}

impl Bound {
    /// The side of each bound that `condition` puts on its first operand, whether that is
    /// inclusive, and its value.
    pub(super) fn stated_by<'e, 't>(
        condition: &'e Expression<'t>,
    ) -> Option<Vec<(Side, bool, &'e Expression<'t>)>> {
        Some(match condition.open() {
            (Form::Operator(mark @ (">" | ">=")), [_, low]) => vec![(Side::Low, mark == ">=", low)],
            (Form::Operator(mark @ ("<" | "<=")), [_, high]) => {
                vec![(Side::High, mark == "<=", high)]
            }
            (Form::Operator("between"), [_, low, high]) => {
                vec![(Side::Low, true, low), (Side::High, true, high)]
            }
            _ => return None,
        })
    }

    /// The bounds of `condition`, if it has some and `read` takes each value for a time.
    pub(super) fn all_in(
        condition: &Expression<'_>,
        read: impl Fn(&Expression<'_>) -> Option<Time>,
    ) -> Option<Vec<Self>> {
        let bound = |(side, is_inclusive, value): (_, _, &Expression<'_>)| {
            Some(Self {
                span: value.span.clone(),
                side,
                is_inclusive,
                time: read(value)?,
                if_open: None,
            })
        };
        Self::stated_by(condition)?.into_iter().map(bound).collect()
    }
}

impl Time {
    pub(super) fn fixed(nanos: i64, notation: Notation) -> Self {
        Self { nanos, notation, is_relative: false }
    }

    /// The time that is this many nanoseconds after it for `+`, or before it for `-`.
    pub(super) fn moved(self, operator: &str, by: i64) -> Option<Self> {
        let by = if operator == "-" { by.checked_neg()? } else { by };
        Some(Self { nanos: self.nanos.checked_add(by)?, ..self })
    }
}

impl Notation {
    fn grain(self) -> i64 {
        match self {
            Self::Influx | Self::InfluxCondition => 1,
            Self::Seconds | Self::DateTime => SECOND,
            Self::Milliseconds => MILLISECOND,
        }
    }

    fn write(self, nanos: i64) -> String {
        match self {
            Self::Influx if nanos % MILLISECOND == 0 => format!("{}ms", nanos / MILLISECOND),
            Self::Influx => nanos.to_string(),
            Self::InfluxCondition => format!(" AND time <= {}", Self::Influx.write(nanos)),
            Self::Seconds => (nanos / SECOND).to_string(),
            Self::DateTime => format!("toDateTime({})", nanos / SECOND),
            Self::Milliseconds => format!("fromUnixTimestamp64Milli({})", nanos / MILLISECOND),
        }
    }
}
