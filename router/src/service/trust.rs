//! Puts a variant's standing to the store, as the limit on what held data is used for.

use std::borrow::Cow;
use std::cell::Cell;

use cellway_mapping::{Query, Records, Service};
use cellway_proof::size_of;
use cellway_protocol::evidence::{Doubt, Reuse, Size, Standing};
use cellway_replica::{Assembly, Trust};
use cellway_space::Notation;

/// Sorting and copying this many records takes about half a millisecond.
const MOST_INLINE_RECORDS: usize = 4096;

/// Believes what has been proved, for one query.
pub(crate) struct Proved<'a> {
    standing: Standing,
    query: Cow<'a, Query>,
    /// Why something was last refused.
    doubt: Cell<Option<Doubt>>,
}

/// Believes what has not been disproved, to tell what more evidence would gain.
pub(crate) struct Hopeful<'a>(pub(crate) &'a Proved<'a>);

/// Believes what has been proved, but refuses an answer that would hold up an async thread.
pub(crate) struct Hurried<'a> {
    proved: &'a Proved<'a>,
    has_refused: Cell<bool>,
}

impl<'a> Proved<'a> {
    pub(super) fn new(service: &Service, standing: Standing, query: &'a Query) -> Self {
        let mut query = match standing.evidence().margin() {
            Some(margin) => Cow::Owned(query.with_margin(&service.space, margin)),
            None => Cow::Borrowed(query),
        };
        if let Some(test) = standing.evidence().shape_test() {
            query.to_mut().set_shape_test(test);
        }
        Self { standing, query, doubt: Cell::new(None) }
    }

    /// The query, with any margin and test of shapes that have been learnt.
    pub(crate) fn query(&self) -> &Query {
        &self.query
    }

    pub(crate) fn standing(&self) -> &Standing {
        &self.standing
    }

    /// Why held data has been refused so far, if any was.
    pub(crate) fn doubt(&self) -> Option<Doubt> {
        self.doubt.get()
    }

    pub(crate) fn doubt_reply(&self, records: &Records) -> Option<Doubt> {
        self.standing.doubt_reply(size_of(records), records.query.notation)
    }

    pub(crate) fn doubt_answer(&self, assembly: Assembly) -> Option<Doubt> {
        let Assembly { is_join, is_page, .. } = assembly;
        let reuse =
            Reuse { size: self.size(assembly), notation: self.query.notation, is_join, is_page };
        self.standing.doubt_answer(reuse)
    }

    pub(crate) fn size(&self, Assembly { records, bytes, .. }: Assembly) -> Size<'_> {
        Size { records, bytes, region: &self.query.region, ranges: self.query.ranges }
    }

    fn accepts(&self, doubt: Option<Doubt>) -> bool {
        self.doubt.set(doubt.or(self.doubt.get()));
        doubt.is_none()
    }
}

impl Trust for Proved<'_> {
    fn in_reply(&self, records: &Records) -> bool {
        self.accepts(self.doubt_reply(records))
    }

    fn in_answer(&self, assembly: Assembly) -> bool {
        self.accepts(self.doubt_answer(assembly))
    }
}

impl<'a> Hurried<'a> {
    pub(crate) fn new(proved: &'a Proved<'a>) -> Self {
        Self { proved, has_refused: Cell::new(false) }
    }

    /// Whether an answer was given up for its size.
    pub(crate) fn has_refused(&self) -> bool {
        self.has_refused.get()
    }
}

impl Trust for Hurried<'_> {
    fn in_reply(&self, records: &Records) -> bool {
        self.proved.in_reply(records)
    }

    fn in_answer(&self, assembly: Assembly) -> bool {
        self.proved.in_answer(assembly)
    }

    fn has_time_for(&self, records: usize) -> bool {
        if records > MOST_INLINE_RECORDS {
            self.has_refused.set(true);
        }
        !self.has_refused()
    }
}

impl Trust for Hopeful<'_> {
    fn in_reply(&self, records: &Records) -> bool {
        let zone = |query: &Query| query.notation.without(Notation::FRACTION);
        match self.0.doubt_reply(records) {
            // Probes are written as this client writes, and so prove no other notation.
            Some(Doubt::Edges) => zone(&records.query) == zone(&self.0.query),
            doubt => doubt.is_none_or(Doubt::is_open),
        }
    }

    fn in_answer(&self, assembly: Assembly) -> bool {
        self.0.doubt_answer(assembly).is_none_or(Doubt::is_open)
    }
}
