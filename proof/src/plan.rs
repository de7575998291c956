//! Chooses the probes for what a variant's evidence lacks, and says what their agreement proves.

use cellway_mapping::{Page, Query};
use cellway_protocol::evidence::Evidence;
use cellway_replica::Snapshot;
use cellway_space::Notation;

use crate::{Ends, Findings, edges, pieces, size_of};

/// The length of the pages that are probed.
const LONGEST_PAGE: usize = 20;

/// What the caller knows of how a reply is to be used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// Clients ask for it page by page.
    pub pages: bool,
    /// It has agreed with narrow replies on enough records to show that it was not thinned.
    pub is_unthinned: bool,
    /// Clients' replies are still growing, so a somewhat wider one may be proved in its place.
    pub headroom: bool,
}

/// The probes of one inquiry.
pub(crate) struct Plan {
    probes: Vec<Probe>,
    notation: Notation,
    can_merge: bool,
}

pub(crate) struct Probe {
    pub(crate) ends: Ends,
    /// `None` asks for all pages.
    pub(crate) page: Option<Page>,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    OnEdges,
    OffEdges,
    /// One record, or none. Many origins refuse such a range, which says nothing against any other.
    Narrowest,
    Piece,
    /// Pieces that are themselves wider than any proved before may be thinned just as the whole is.
    Thinning,
    Page,
}

/// What came of one probe that showed nothing to be false.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Agreed {
        records: usize,
    },
    /// No client could ask for it either, as it lies past the limits of the space.
    Unaskable,
    Failed,
}

impl Plan {
    /// `query` is the client's. `is_retrial` says that the variant has been found false before.
    pub(crate) fn new(
        findings: &Findings<'_>,
        query: &Query,
        reply: &Snapshot,
        needs: Needs,
        is_retrial: bool,
    ) -> Self {
        let service = findings.service;
        let evidence = findings.evidence();
        let mut plan =
            Self { probes: Vec::new(), notation: query.notation, can_merge: query.can_merge() };
        let count = reply.records().len();

        let lacks_edges = !evidence.has_edges(query.notation);
        if lacks_edges {
            let rounds = if is_retrial || evidence.margin().is_some() { edges::ROUNDS } else { 1 };
            for round in 0..rounds {
                let Some(probes) = edges::plan(service, query, reply, round) else { return plan };
                plan.add(Purpose::OnEdges, [probes.on]);
                if !query.has_buckets() {
                    plan.add(Purpose::OffEdges, probes.off);
                    plan.add(Purpose::Narrowest, (round == 0).then_some(probes.single));
                }
            }
            // A statement's own text says where its ends lie, and a cut bucket shows nothing.
            let gap = edges::widest_gap(service, query, reply).filter(|_| !query.has_buckets());
            plan.add(Purpose::Narrowest, gap);
        }
        let lacks_joins = plan.can_merge && !evidence.has_joins() && count > 1;
        if (lacks_joins || !evidence.is_whole(size_of(reply.records())))
            && let Some(pieces) = pieces::plan(service, evidence, reply)
        {
            plan.add(Purpose::Piece, pieces);
            if !lacks_edges && !needs.is_unthinned {
                plan.add(Purpose::Thinning, edges::plan(service, query, reply, 0).map(|it| it.on));
            }
        }
        if needs.pages
            && count > 1
            && !evidence.has_pages()
            && findings.standing().may_prove_pages()
        {
            // Some origins sort only what they page, and some only when there is an offset.
            let limit = (count / 2).min(LONGEST_PAGE);
            for offset in [Some(0), query.has_offsets().then_some(limit)].into_iter().flatten() {
                let ends = service.ends_of(query, &reply.query().region);
                let page = Some(Page { offset, limit: Some(limit) });
                plan.probes.push(Probe { ends, page, purpose: Purpose::Page });
            }
        }
        plan
    }

    pub(crate) fn probes(&self) -> &[Probe] {
        &self.probes
    }

    /// Enters in `evidence` each claim whose probes all agreed with `reply`.
    pub(crate) fn conclude(&self, outcomes: &[Outcome], reply: &Snapshot, evidence: &mut Evidence) {
        let of = |purpose: Purpose| {
            let paired = self.probes.iter().zip(outcomes);
            paired.filter(move |(probe, _)| probe.purpose == purpose).map(|(_, outcome)| *outcome)
        };
        let none_failed = |purpose| of(purpose).all(|it| matches!(it, Outcome::Agreed { .. }));
        let is_proved = |purpose| of(purpose).next().is_some() && none_failed(purpose);

        if is_proved(Purpose::OnEdges) && of(Purpose::OffEdges).all(|it| it != Outcome::Failed) {
            evidence.prove_edges(self.notation);
        }
        if is_proved(Purpose::Piece)
            && none_failed(Purpose::Thinning)
            && none_failed(Purpose::OnEdges)
        {
            evidence.prove_whole(size_of(reply.records()));
            let with_records =
                of(Purpose::Piece).filter(|it| *it != Outcome::Agreed { records: 0 });
            if self.can_merge && with_records.count() > 1 {
                evidence.prove_joins();
            }
        }
        if is_proved(Purpose::Page) {
            evidence.prove_pages();
        }
    }

    fn add(&mut self, purpose: Purpose, probes: impl IntoIterator<Item = Ends>) {
        self.probes.extend(probes.into_iter().map(|ends| Probe { ends, page: None, purpose }));
    }
}
