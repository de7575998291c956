//! What a definition says about an operation's replies.

use std::sync::atomic::AtomicUsize;

use cellway_space::Kind;
use serde::Deserialize;

use super::{Conventions, Geometry};
use crate::Times;
use crate::selector::{Selector, Source};
use crate::service::Condition;

/// The `[operation.records]` table.
#[derive(Debug)]
pub(crate) struct Layout {
    /// It selects from the reply's [plain form](super::packing).
    pub(crate) each: Selector,
    /// The string that has the document with the records.
    pub(crate) inside: Option<Selector>,
    /// The items of each parallel array, if the records come as such.
    pub(crate) arrays: Vec<Selector>,
    pub(crate) conventions: Conventions,
    /// A record with no position is found in every region.
    pub(crate) has_unplaced: bool,
    /// What records are grouped in, and each group's id.
    pub(crate) group: Option<(Selector, Selector)>,
    pub(crate) id: Option<Selector>,
    /// By dimension.
    pub(crate) at: Vec<Option<Selector>>,
    /// It gives the position on two dimensions, in place of `at`.
    pub(crate) geometry: Option<Geometry>,
    pub(crate) extent: Option<Extent>,
    /// By dimension: the origin may go either way on a record this near to an edge.
    pub(crate) margins: Vec<f64>,
    pub(crate) order: Order,
    /// The origin keeps to `keys` in pages, if at all, and clients need it nowhere else.
    pub(crate) is_order_loose: bool,
    pub(crate) keys: Vec<SortKey>,
    pub(crate) limits: Vec<Limit>,
    /// Where a request says which page it wants, if pages are not served.
    pub(crate) offset: Option<Selector>,
    pub(crate) learnt_cap: AtomicUsize,
    pub(crate) incomplete: Vec<Selector>,
    /// Each is tested on every value that it finds.
    pub(crate) repeat_only: Vec<Condition>,
}

/// When the origin finds a record that has more than one position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Extent {
    /// If its true shape meets the region, which its extent cannot always tell.
    Shape,
    /// If its extent meets the region.
    Overlaps,
    /// If its extent lies in the region.
    Within,
}

/// How the origin orders records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// In some fixed order, which only a single reply reveals.
    Unknown,
    /// Clients do not rely on it.
    Any,
    /// By the definition's sort keys.
    Sorted,
}

#[derive(Debug)]
pub(crate) struct SortKey {
    pub(crate) by: SortBy,
    pub(crate) descending: bool,
}

#[derive(Debug)]
pub(crate) enum SortBy {
    /// Whole numbers by value, alone or after a prefix and a dot; anything else as text.
    Id,
    Field(Selector, Kind),
    Time(Selector, Times),
}

/// The most records that the origin puts in one reply.
#[derive(Debug)]
pub(crate) enum Limit {
    Fixed(usize),
    /// As the request says.
    Requested(Selector),
}

/// The `[operation.paging]` table.
#[derive(Debug)]
pub(crate) struct Paging {
    pub(crate) limit: Selector,
    pub(crate) offset: Option<Selector>,
    /// Finds something in a reply that has a next page.
    pub(crate) more: Option<Selector>,
    /// The limit that fills ask for.
    pub(crate) fill_size: usize,
}

/// The `[operation.envelope]` table.
#[derive(Debug, Default)]
pub(crate) struct EnvelopeRules {
    /// Nothing but `values` depends on the query.
    pub(crate) constant: bool,
    /// Its replies are HTML pages, which otherwise count as errors.
    pub(crate) is_html: bool,
    /// A reply that fails one of these is an error.
    pub(crate) expect: Vec<Condition>,
    /// The same, for conditions on the end of the body as text.
    pub(crate) expect_at_end: Vec<Condition>,
    pub(crate) values: Vec<(Selector, Meaning)>,
    /// The request's values that the reply repeats.
    pub(crate) echoes: Vec<Selector>,
    /// Those of `echoes` that name a JSONP function.
    pub(crate) callbacks: std::ops::Range<usize>,
    /// Where values were found to change with every reply, though that was not declared.
    pub(crate) volatile: super::VolatilePlaces,
}

/// What a value in the envelope says.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Meaning {
    /// How many records the region has.
    Matched,
    /// How many this reply has.
    Returned,
    /// A time that moves on with the clock.
    Now,
    Uuid,
    /// It may differ from reply to reply, and any one of its values will do.
    Arbitrary,
    /// An index into [`EnvelopeRules::echoes`].
    Echo(usize),
    /// The same, for a number that the origin reads and writes again.
    EchoedNumber {
        echo: usize,
        decimals: Decimals,
    },
    /// Its numbers, in order, are these ends of the returned records' extent: (dimension, is high).
    Bounds {
        ends: Vec<(usize, bool)>,
        decimals: Option<usize>,
    },
    /// The same for the ends of the request's ranges, rounded and with no zeros at the end.
    Asked {
        ends: Vec<(usize, bool)>,
        decimals: Option<usize>,
    },
    /// A URL that repeats the query, for this page, the next or the previous.
    Link,
    Next,
    Previous,
}

/// How many decimals a number is written with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Decimals {
    Exactly(usize),
    /// It has more if it needs them.
    AtLeast(usize),
}

impl EnvelopeRules {
    pub(crate) fn has_links(&self) -> bool {
        self.values.iter().any(|(_, meaning)| {
            matches!(meaning, Meaning::Link | Meaning::Next | Meaning::Previous)
        })
    }
}

impl Layout {
    /// Whether records have a position on `axis`.
    pub(crate) fn places(&self, axis: usize) -> bool {
        self.at[axis].is_some() || self.geometry.as_ref().is_some_and(|it| it.axes.contains(&axis))
    }

    pub(super) fn is_xml(&self) -> bool {
        matches!(self.each.source, Source::XPath(_))
    }

    pub(super) fn is_json_lines(&self) -> bool {
        self.each.text == "jsonl:*"
    }

    /// Which sort key is the id, if that alone tells records apart. It is then stored once.
    pub(super) fn id_rank(&self) -> Option<usize> {
        let is_enough = self.id.is_some() && self.group.is_none();
        self.keys.iter().position(|key| matches!(key.by, SortBy::Id)).filter(|_| is_enough)
    }
}
