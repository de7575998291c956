//! The ways in which an origin is found to depart from its definition.

use std::time::Duration;

use cellway_space::{Kind, Region, Space};
use serde::{Deserialize, Serialize};

use super::Size;

const SHORTEST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(86_400);

/// What was false.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "kind")]
pub enum Cause {
    /// Replies end after this many records.
    Cap {
        records: usize,
    },
    /// A reply of this volume is not what narrower ones add up to.
    Width {
        records: usize,
        volume: f64,
    },
    /// The same, and it lacks records from all through its order.
    Thinned {
        records: usize,
        volume: f64,
    },
    /// Records within `width` of an edge are not found as they should be.
    Edge {
        edge: Option<Edge>,
        width: f64,
    },
    /// A reply has records that lie outside its region.
    Strays,
    /// A reply lacks records that a wider one has in its region.
    Missing,
    /// A record reads differently from reply to reply.
    Altered,
    Order,
    Pages,
    Envelope,
    /// The origin refuses a request that held data would answer.
    Refused,
    /// Something that only a later version has a name for.
    #[serde(other)]
    Other,
}

/// An end of a range that the origin does not treat as the definition says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Edge {
    pub axis: usize,
    pub is_high: bool,
    /// Whether the origin leaves out a record that lies exactly on it.
    pub is_exclusive: bool,
}

/// A finding that stands until its time is up. The claim may then be tried again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Fault {
    cause: Cause,
    /// Those whose replies showed it.
    regions: [Region; 2],
    /// In seconds since 1970.
    until: u64,
    /// How many findings of its kind came before it.
    repeats: u8,
}

impl Cause {
    /// Whether it affects only replies from some size on.
    pub fn is_about_size(self) -> bool {
        matches!(self, Self::Cap { .. } | Self::Width { .. } | Self::Thinned { .. })
    }

    /// What the origin does, and the key that would say so.
    pub fn explain(self, space: &Space) -> String {
        match self {
            Self::Cap { records } => format!(
                "the origin ends its replies at {records} records; \
                 add `limit = {records}` to `records`"
            ),
            Self::Width { records, .. } => format!(
                "a wide reply with {records} records was capped, clipped or reworded; \
                 if the origin has a cap or marks such replies, \
                 add `limit` or `incomplete` to `records`"
            ),
            Self::Thinned { records, .. } => format!(
                "a large reply was thinned to {records} records; \
                 if the origin marks such replies, add `incomplete` to `records`"
            ),
            Self::Edge { edge, width } => explain_edge(space, edge, width),
            Self::Strays => {
                "a reply has records outside its range; check `region`, `at` and `extent`, \
                 and set `margin` if the origin rounds"
                    .to_owned()
            }
            Self::Missing => {
                "a reply lacks records that a wider one has in its range; check `region`, \
                 `at` and `extent`, and set `margin` if the origin rounds"
                    .to_owned()
            }
            Self::Altered => "a record reads differently in replies for different ranges, \
                 so only exact repeats can be right"
                .to_owned(),
            Self::Order => "records do not keep one order; correct `order`, \
                 or set `order = \"any\"` if clients do not rely on it"
                .to_owned(),
            Self::Pages => {
                "the origin's pages are not cut from its whole reply; check `paging` and `order`"
                    .to_owned()
            }
            Self::Envelope => "a value around the records depends on the range; \
                 name it in `envelope`, or in `ignore_headers` if it is a header"
                .to_owned(),
            Self::Refused => {
                "the origin refuses a range that lies inside one that it answers".to_owned()
            }
            Self::Other => "another router found that the definition is false".to_owned(),
        }
    }
}

fn explain_edge(space: &Space, edge: Option<Edge>, width: f64) -> String {
    let has_numbers = space.dimensions().iter().any(|it| it.kind() == Kind::Number);
    let Some(Edge { axis, is_high, is_exclusive }) = edge else {
        let remedy = if has_numbers {
            format!("; add `margin = {width:e}` to `records`")
        } else {
            String::new()
        };
        return format!("the origin goes either way on a record very near an edge{remedy}");
    };
    let dimension = &space.dimensions()[axis];
    let end = if is_high { "high" } else { "low" };
    let verb = if is_exclusive { "leaves out" } else { "includes" };
    let otherwise = match dimension.kind() {
        Kind::Number => format!(", or `margin = {width:e}` in `records` if it rounds"),
        _ => String::new(),
    };
    format!(
        "the origin {verb} a record on the {end} end of `{}`; \
         set `{end}_exclusive = {is_exclusive}` in its range{otherwise}",
        dimension.name()
    )
}

impl Fault {
    /// A fault that follows `earlier`. Each one stands four times as long as the last.
    pub(super) fn after(
        earlier: Option<&Self>,
        mut cause: Cause,
        regions: [Region; 2],
        now: Duration,
        pause: Duration,
    ) -> Self {
        // Two different regions that were both cut to one count show a cap, however odd the number.
        if let (Cause::Width { records, .. }, Some(earlier)) = (cause, earlier)
            && let Cause::Width { records: before, .. } | Cause::Cap { records: before } =
                earlier.cause
            && records == before
            && records > 0
            && earlier.regions[0] != regions[0]
        {
            cause = Cause::Cap { records };
        }
        let repeats = earlier.map_or(0, |earlier| earlier.repeats.saturating_add(1));
        let pause = pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE) * 4_u32.pow(repeats.min(8).into());
        Self { cause, regions, until: (now + pause.min(LONGEST_PAUSE)).as_secs(), repeats }
    }

    pub(super) fn cause(&self) -> Cause {
        self.cause
    }

    pub(super) fn regions(&self) -> &[Region; 2] {
        &self.regions
    }

    pub(super) fn stands(&self, now: Duration) -> bool {
        now.as_secs() < self.until
    }

    /// Whether a reply of this size may meet the same fault. One of `proved` records was whole.
    pub(super) fn befalls(&self, size: Size<'_>, proved: usize, now: Duration) -> bool {
        match self.cause {
            Cause::Cap { records } => self.stands(now) && size.records >= records,
            Cause::Width { volume, .. } => self.stands(now) && size.volume() >= volume,
            // An origin that thins down to some count gives from half that count up, and such a
            // reply looks like any other. Only a much fuller one, proved whole, rules that out.
            Cause::Thinned { records, volume } => {
                let is_alike = (records / 2 + 1..records.saturating_mul(2)).contains(&size.records);
                is_alike && proved / 2 < records || self.stands(now) && size.volume() >= volume
            }
            _ => false,
        }
    }

    /// Keeps the later of two.
    pub(super) fn merge(own: &mut Option<Self>, other: &Option<Self>) {
        let rank = |fault: &Self| (fault.repeats, fault.until, fault.cause);
        if other.as_ref().map(rank) > own.as_ref().map(rank) {
            own.clone_from(other);
        }
    }

    pub(super) fn fits(&self, space: &Space) -> bool {
        let is_on_axis = match self.cause {
            Cause::Edge { edge: Some(edge), .. } => edge.axis < space.dimensions().len(),
            _ => true,
        };
        is_on_axis && self.regions.iter().all(|region| space.admits(region))
    }
}
