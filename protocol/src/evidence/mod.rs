//! Decides how far each variant's held data may be reused, from what its origin has shown.
//!
//! A definition is only a hypothesis about an origin. A variant therefore starts on the rung of
//! exact repeats, and climbs as the origin's own replies agree with what held data would have said.
//!
//! - [`Evidence`] is what has been proved and disproved of one variant. Routers share it.
//! - [`Standing`] says whether that is enough for one answer, and if not, why.
//! - [`Variants`] holds a service's evidence, and decides when calls are worth spending on more.

mod fault;
mod shapes;
mod size;
mod standing;
mod variants;

use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Notation, Region, ShapeTest, Space};
use serde::{Deserialize, Serialize};

use self::fault::Fault;
pub use self::fault::{Cause, Edge};
use self::shapes::Witnesses;
use self::size::Frontier;
pub use self::size::{Size, TELLING_RECORDS};
pub use self::standing::{Doubt, Reuse, Rung, Standing};
pub use self::variants::{Action, Counts, Event, Policy, Report, Saving, Variants, Verdict};

/// How many replies must agree with held data before probes are spent on a variant.
const LEAST_AGREEMENTS: u8 = 6;
/// With this many more, evidence is no longer thin.
const AMPLE_AGREEMENTS: u8 = 8;

/// What the origin's replies have shown about one variant.
///
/// Any two of these can be [merged](Self::merge), in any order, with the same result. So routers
/// need no agreement on who proves what.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    /// Goes up when claims are withdrawn. Claims of an earlier generation count for nothing.
    generation: u32,
    claims: Claims,
    /// Why nothing but repeats is answered.
    stop: Option<Fault>,
    /// Why replies from some size on are not believed.
    limit: Option<Fault>,
    /// Why pages are not answered.
    paging: Option<Fault>,
    margin: Option<Margin>,
    noise: Noise,
    #[serde(skip_serializing_if = "Witnesses::is_empty")]
    shapes: Witnesses,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Claims {
    agreements: u8,
    /// A bit for each notation in which every edge was found to be where the definition says.
    edges: u16,
    whole: Frontier,
    joins: bool,
    pages: bool,
}

/// A band along each edge in which only the origin can tell whether a record belongs.
#[derive(Clone, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
struct Margin {
    /// By dimension.
    widths: Arc<[f64]>,
    /// The edge that was seen to be off, if the records in question lay exactly on one.
    edge: Option<Edge>,
}

/// How the origin's replies differ where they should be alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Noise {
    /// In the last digits of numbers, as when floats are added in no fixed order.
    pub digits: bool,
    /// In the order of records that rank alike, or of any records if the order is loose.
    pub ties: bool,
    /// In the form of a reply with no records, which at times has no body or is an error.
    pub empties: bool,
}

impl Evidence {
    /// Notes that one more reply agreed with held data.
    pub fn agree(&mut self) {
        let most = self.agreements_needed() + AMPLE_AGREEMENTS;
        self.claims.agreements = self.claims.agreements.saturating_add(1).min(most);
    }

    /// Notes that records on and just off each edge were found as the definition says.
    pub fn prove_edges(&mut self, notation: Notation) {
        // Finer or odder numbers vouch for plain ones. Time zones vouch for nothing else.
        let fraction = Notation::FRACTION;
        let exponent = Notation::EXPONENT;
        for simpler in [Notation::default(), fraction, exponent, fraction | exponent] {
            self.claims.edges |= 1 << notation.without(simpler).index();
        }
        self.claims.agreements = self.claims.agreements.max(self.agreements_needed());
    }

    /// Notes that a reply of this size had all of its region's records.
    pub fn prove_whole(&mut self, size: Size<'_>) {
        self.claims.whole.extend(size);
    }

    /// Notes that the records of several replies, put together, were the origin's own answer.
    pub fn prove_joins(&mut self) {
        self.claims.joins = true;
    }

    /// Notes that the origin's pages were cut from held records in the same order.
    pub fn prove_pages(&mut self) {
        self.claims.pages = true;
    }

    pub fn note_noise(&mut self, noise: Noise) {
        self.noise.digits |= noise.digits;
        self.noise.ties |= noise.ties;
        self.noise.empties |= noise.empties;
    }

    /// Notes that the record with this identity was found, or not found, as only `test` would have it.
    pub fn witness(&mut self, test: ShapeTest, identity: u64) {
        let was_settled = self.shape_test().is_some();
        self.shapes.add(test, identity);
        if was_settled && self.shape_test().is_none() {
            self.withdraw_claims();
        }
    }

    /// How the origin tests lines and areas, if that has been shown.
    pub fn shape_test(&self) -> Option<ShapeTest> {
        self.shapes.verdict()
    }

    pub fn has_edges(&self, notation: Notation) -> bool {
        self.claims.edges & 1 << notation.index() != 0
    }

    /// Whether a reply of this size can be taken to have all of its region's records.
    pub fn is_whole(&self, size: Size<'_>) -> bool {
        self.claims.whole.covers_reply(size)
    }

    /// Whether no reply of about this many records has been proved as wide on `axis`.
    pub fn is_too_wide(&self, size: Size<'_>, axis: usize) -> bool {
        self.claims.whole.is_too_wide(size, axis)
    }

    /// The most records in a reply that has been proved whole.
    pub fn most_records(&self) -> usize {
        self.claims.whole.records()
    }

    pub fn has_joins(&self) -> bool {
        self.claims.joins
    }

    pub fn has_pages(&self) -> bool {
        self.claims.pages
    }

    pub fn noise(&self) -> Noise {
        self.noise
    }

    /// By dimension: how near an edge the origin was seen to go either way on a record.
    pub fn margin(&self) -> Option<&Arc<[f64]>> {
        self.margin.as_ref().map(|margin| &margin.widths)
    }

    /// The two regions whose replies last stopped reuse. They must agree before it begins again.
    pub fn counterexample(&self) -> Option<&[Region; 2]> {
        self.stop.as_ref().filter(|_| self.claims.edges == 0).map(Fault::regions)
    }

    /// Withdraws every claim, and leaves records this near an edge to the origin from now on.
    pub fn learn_margin(&mut self, widths: Arc<[f64]>, edge: Option<Edge>) {
        self.margin = Some(Margin { widths, edge });
        self.withdraw_claims();
    }

    /// Notes that the replies for `regions` show the definition to be false. That stands for at
    /// least `pause` from `now`, which is the time since 1970.
    pub fn refute(&mut self, cause: Cause, regions: [Region; 2], now: Duration, pause: Duration) {
        let earlier = match cause {
            _ if cause.is_about_size() => &mut self.limit,
            Cause::Pages => &mut self.paging,
            _ => &mut self.stop,
        };
        *earlier = Some(Fault::after(earlier.as_ref(), cause, regions, now, pause));
        // No claim rests on a size that was never proved, nor on pages that were not.
        match cause {
            _ if cause.is_about_size() => {}
            Cause::Pages if !self.claims.pages => {}
            _ => self.withdraw_claims(),
        }
    }

    /// Starts again from nothing proved. Whatever was held on the old claims must be dropped.
    pub fn withdraw_claims(&mut self) {
        self.generation = self.generation.saturating_add(1);
        self.claims = Claims::default();
    }

    /// Takes in what another router, or an inquiry, has found.
    pub fn merge(&mut self, other: &Self) {
        if other.generation > self.generation {
            self.generation = other.generation;
            self.claims = other.claims.clone();
        } else if other.generation == self.generation {
            self.claims.merge(&other.claims);
        }
        Fault::merge(&mut self.stop, &other.stop);
        Fault::merge(&mut self.limit, &other.limit);
        Fault::merge(&mut self.paging, &other.paging);
        if other.margin > self.margin {
            self.margin.clone_from(&other.margin);
        }
        self.note_noise(other.noise);
        self.shapes.merge(&other.shapes);
    }

    /// Whether it could be about a service with this space. It may have come from elsewhere.
    pub fn fits(&self, space: &Space) -> bool {
        let dimensions = space.dimensions().len();
        let fits_margin = |margin: &Margin| {
            margin.widths.len() == dimensions
                && margin.widths.iter().all(|width| *width >= 0.0)
                && margin.edge.is_none_or(|edge| edge.axis < dimensions)
        };
        self.faults().all(|fault| fault.fits(space))
            && self.margin.as_ref().is_none_or(fits_margin)
            && self.claims.whole.fits(space)
    }

    /// Whether the origin has ever been found to depart from the definition.
    pub fn has_departures(&self) -> bool {
        self.margin.is_some() || self.faults().next().is_some()
    }

    /// Why replies from some size on were found not to be whole, if they were.
    pub fn size_limit(&self) -> Option<Cause> {
        self.limit.as_ref().map(Fault::cause)
    }

    /// Each way in which the origin was found to depart from the definition, with its remedy.
    pub fn departures(&self, space: &Space) -> Vec<String> {
        let stop = self.stop.as_ref().filter(|_| self.claims.edges == 0);
        let paging = self.paging.as_ref().filter(|_| !self.claims.pages);
        let causes = [stop, self.limit.as_ref(), paging].into_iter().flatten().map(Fault::cause);
        let margin = self.margin.as_ref().map(|Margin { widths, edge }| {
            let width = widths.iter().copied().fold(0.0, f64::max);
            Cause::Edge { edge: *edge, width }
        });
        causes.chain(margin).map(|cause| cause.explain(space)).collect()
    }

    fn faults(&self) -> impl Iterator<Item = &Fault> {
        [&self.stop, &self.limit, &self.paging].into_iter().flatten()
    }

    /// A variant whose claims have been withdrawn before has to show more.
    fn agreements_needed(&self) -> u8 {
        LEAST_AGREEMENTS * (1 + self.generation.min(3) as u8)
    }
}

impl Claims {
    fn merge(&mut self, other: &Self) {
        self.agreements = self.agreements.max(other.agreements);
        self.edges |= other.edges;
        self.whole.merge(&other.whole);
        self.joins |= other.joins;
        self.pages |= other.pages;
    }
}
