//! Whether a variant's evidence is enough for one answer.

use std::sync::Arc;
use std::time::Duration;

use cellway_space::{Notation, Space};

use super::fault::Fault;
use super::{Evidence, Size};

/// A variant's evidence at one moment. It is cheap to take, and needs no lock afterwards.
#[derive(Clone, Debug)]
pub struct Standing {
    pub(super) evidence: Arc<Evidence>,
    /// The definition says `prove = false`, so whatever is not disproved counts as proved.
    pub(super) is_trusted: bool,
    /// A disagreement is being looked into.
    pub(super) is_under_review: bool,
    pub(super) is_probed: bool,
    /// Since 1970.
    pub(super) now: Duration,
}

/// How far held data is reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rung {
    /// For the same request again.
    Repeats,
    /// For any region inside one reply.
    Slices,
    /// For regions pieced together from several replies.
    Joins,
}

/// An answer that is no exact repeat.
#[derive(Clone, Copy, Debug)]
pub struct Reuse<'a> {
    pub size: Size<'a>,
    /// The request's.
    pub notation: Notation,
    /// It draws on several replies.
    pub is_join: bool,
    /// It is one page of several.
    pub is_page: bool,
}

/// Why held data may not give an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// No slice has been proved yet.
    Slices,
    /// Edges have not been proved in this notation.
    Edges,
    /// No reply this large has been proved whole.
    Size,
    Joins,
    Pages,
    /// The definition was found to be false.
    Stopped,
    /// The origin was found not to give replies this large whole.
    OverLimit,
    /// The origin's pages were found to differ, or come in no fixed order.
    PagesDiffer,
    /// The origin has more than one way of saying that it found nothing.
    EmptiesDiffer,
    UnderReview,
}

impl Rung {
    pub const ALL: [Self; 3] = [Self::Repeats, Self::Slices, Self::Joins];

    /// Its name in status, metrics and `Cache-Status`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Repeats => "repeats",
            Self::Slices => "slices",
            Self::Joins => "joins",
        }
    }
}

impl Doubt {
    /// Its name in `Cache-Status` and logs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Slices => "unproved",
            Self::Edges => "unproved-edges",
            Self::Size => "unproved-size",
            Self::Joins => "unproved-joins",
            Self::Pages => "unproved-pages",
            Self::Stopped => "reuse-stopped",
            Self::OverLimit => "over-origin-limit",
            Self::PagesDiffer => "pages-differ",
            Self::EmptiesDiffer => "empties-differ",
            Self::UnderReview => "under-review",
        }
    }

    /// Whether more agreement could remove it now.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Slices | Self::Edges | Self::Size | Self::Joins | Self::Pages)
    }
}

impl Standing {
    /// The same evidence at another time, since 1970.
    pub fn at(&self, now: Duration) -> Self {
        Self { now, ..self.clone() }
    }

    /// For a variant that has to prove everything. `now` is the time since 1970.
    pub fn of(evidence: Evidence, now: Duration) -> Self {
        Self {
            evidence: Arc::new(evidence),
            is_trusted: false,
            is_under_review: false,
            is_probed: false,
            now,
        }
    }

    pub fn evidence(&self) -> &Evidence {
        &self.evidence
    }

    pub fn rung(&self) -> Rung {
        match self.doubt() {
            Some(_) => Rung::Repeats,
            None if self.is_trusted || self.evidence.claims.joins => Rung::Joins,
            None => Rung::Slices,
        }
    }

    /// Why the variant stands on the rung of repeats, if it does.
    pub fn doubt(&self) -> Option<Doubt> {
        let claims = &self.evidence.claims;
        if self.standing(&self.evidence.stop).is_some() {
            Some(Doubt::Stopped)
        } else if self.is_under_review {
            Some(Doubt::UnderReview)
        } else {
            self.unless(claims.edges != 0 && !claims.whole.is_empty(), Doubt::Slices)
        }
    }

    /// Why a held reply of this size, to a request in this notation, may serve only as a repeat.
    pub fn doubt_reply(&self, size: Size<'_>, notation: Notation) -> Option<Doubt> {
        let has_edges = self.evidence.has_edges(notation.without(Notation::FRACTION));
        self.finding(size)
            .or_else(|| self.doubt())
            .or_else(|| self.unless(has_edges, Doubt::Edges))
            .or_else(|| self.unless(self.evidence.is_whole(size), Doubt::Size))
    }

    /// Why an answer may not be given, though the replies that it draws on are beyond doubt.
    pub fn doubt_answer(&self, reuse: Reuse<'_>) -> Option<Doubt> {
        let Evidence { claims, paging, noise, .. } = &*self.evidence;
        let do_pages_differ = reuse.is_page && (noise.ties || self.standing(paging).is_some());
        self.finding(reuse.size)
            .or(do_pages_differ.then_some(Doubt::PagesDiffer))
            .or((noise.empties && reuse.size.records == 0).then_some(Doubt::EmptiesDiffer))
            .or_else(|| self.doubt())
            .or_else(|| self.unless(self.evidence.has_edges(reuse.notation), Doubt::Edges))
            .or_else(|| self.unless(claims.whole.covers_answer(reuse.size), Doubt::Size))
            .or_else(|| self.unless(claims.joins || !reuse.is_join, Doubt::Joins))
            .or_else(|| self.unless(claims.pages || !reuse.is_page, Doubt::Pages))
    }

    /// What has been found against replies of this size, and still stands.
    pub fn finding(&self, size: Size<'_>) -> Option<Doubt> {
        if self.standing(&self.evidence.stop).is_some() {
            return Some(Doubt::Stopped);
        }
        let befalls = |limit: &Fault| limit.befalls(size, self.evidence.most_records(), self.now);
        self.evidence.limit.as_ref().is_some_and(befalls).then_some(Doubt::OverLimit)
    }

    /// Whether calls are under way that may soon remove a doubt.
    pub fn is_being_proved(&self) -> bool {
        self.is_probed || self.is_under_review
    }

    /// Whether it is worth asking the origin for pages in order to prove them.
    pub fn may_prove_pages(&self) -> bool {
        !self.evidence.noise.ties && self.standing(&self.evidence.paging).is_none()
    }

    /// Why it stands on its rung, for an operator.
    pub fn reason(&self, space: &Space) -> String {
        let Evidence { claims, noise, .. } = &*self.evidence;
        let needed = self.evidence.agreements_needed();
        let state = match self.doubt() {
            Some(Doubt::Stopped) => {
                "the definition is false here, and will be tried again later".to_owned()
            }
            Some(Doubt::UnderReview) => "a disagreement is being looked into".to_owned(),
            Some(_) if claims.agreements < needed => {
                format!("{} of {needed} replies have agreed with held data", claims.agreements)
            }
            Some(_) => {
                "replies agree with held data, and probes have yet to confirm that".to_owned()
            }
            None if self.is_trusted => "the definition is trusted without evidence".to_owned(),
            None => format!("proved for replies of up to {} records", claims.whole.records()),
        };
        let unsteady = (noise.digits || noise.ties)
            .then(|| "the origin differs a little from itself".to_owned());
        let notes = self.evidence.departures(space).into_iter().chain(unsteady);
        notes.fold(state, |reason, note| format!("{reason} ({note})"))
    }

    fn standing<'f>(&self, fault: &'f Option<Fault>) -> Option<&'f Fault> {
        fault.as_ref().filter(|fault| fault.stands(self.now))
    }

    fn unless(&self, is_proved: bool, doubt: Doubt) -> Option<Doubt> {
        (!is_proved && !self.is_trusted).then_some(doubt)
    }
}
