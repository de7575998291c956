//! Makes the calls that evidence asks for: sampled checks, probes and diagnoses.
//!
//! They all go on the `check` channel, so that only the origin itself answers them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::{Query, Records, Request, Unkept};
use cellway_proof::{Findings, Inquiry, Needs, Origin, Unanswered, size_of};
use cellway_protocol::evidence::{Action, Event, Verdict};
use cellway_protocol::ledger::{Call, Purpose};
use cellway_replica::Snapshot;

use super::review::Outcome;
use super::{Prover, Review, Trial};
use crate::clock::unix_time;
use crate::dividing::{Strays, Undivided, divide, plain_size};
use crate::outbound::Sender;
use crate::service::{Read, Sample};
use crate::upstream::Sending;

/// However slow the origin is, an inquiry ends after this.
const LONGEST_INQUIRY: Duration = Duration::from_secs(900);

pub(super) enum Task {
    Prove {
        reply: Snapshot,
        needs: Needs,
    },
    /// A held reply and a later one disagree.
    Diagnose(Box<Snapshot>, Snapshot),
    /// The origin refused the caller's request, which this held reply answers.
    DiagnoseRefusal(Snapshot),
}

/// Calls the origin with requests that are made from one caller's read.
struct Caller {
    prover: Arc<Prover>,
    sample: Sample,
    /// Invalidations will reach this router for all that has come so far.
    is_vouched: AtomicBool,
    has_called: AtomicBool,
}

impl Caller {
    fn new(prover: &Arc<Prover>, read: Read<'_>) -> Self {
        Self {
            prover: prover.clone(),
            sample: read.to_sample(Sender::Check),
            is_vouched: AtomicBool::new(true),
            has_called: AtomicBool::new(false),
        }
    }

    async fn carry_out(self, task: Task) {
        let Sample { service, outbound, query } = &self.sample;
        let held = self.prover.tree.held();
        let stamp = held.stamp(service, query);
        let evidence = service.evidence().standing(query.variant).evidence().clone();
        let findings = Findings::new(service, evidence, unix_time());
        let mut inquiry = Inquiry::new(findings, &self, &outbound.request, query);
        let calling = async {
            match &task {
                Task::Prove { reply, needs } => inquiry.prove(reply, *needs).await,
                Task::Diagnose(held, fresh) => _ = inquiry.diagnose(held, fresh).await,
                Task::DiagnoseRefusal(held) => _ = inquiry.diagnose_refusal(held, query).await,
            }
        };
        _ = tokio::time::timeout(LONGEST_INQUIRY, calling).await;

        let verdict = inquiry.verdicts().last().copied();
        inquiry.verdicts().iter().for_each(|&it| service.evidence().count_verdict(it));
        let evidence = Arc::new(inquiry.findings().evidence().clone());
        let event = match task {
            Task::Prove { .. } => {
                Event::Probed { evidence, has_called: self.has_called.load(Relaxed) }
            }
            Task::Diagnose(..) => Event::Diagnosed(verdict.unwrap_or(Verdict::Unknown), evidence),
            // An origin that is down refuses everything, and that is when held data is needed most.
            Task::DiagnoseRefusal(_) => Event::Learnt(evidence),
        };
        self.prover.weigh(service, query, event);
        if let Some(renewed) = inquiry.renewed().filter(|_| verdict != Some(Verdict::False))
            && self.is_vouched.load(Relaxed)
        {
            _ = held.keep(service, stamp, renewed.records());
        }
        service.evidence().end_inquiry();
    }

    /// Asks the origin for what the caller was just given from held data.
    async fn check(self) -> Option<()> {
        let Sample { service, outbound, .. } = &self.sample;
        let prover = &self.prover;
        let (request, query) = service.request_again(&outbound.request).ok()?;
        let stamp = prover.tree.held().stamp(service, &query);
        let answered = self.ask(request, &query).await;
        let held = prover.held_around(service, &query);
        match answered {
            Ok(records) => {
                let forms = service.store().forms(stamp.service, &query);
                let mut forms = Arc::unwrap_or_clone(forms);
                let learnt = forms.learn(&records, stamp.sent, stamp.expires);
                let review = Review {
                    fresh: Snapshot::new(records, stamp.as_of),
                    held,
                    trial: Some(Trial::Sampled),
                    has_false_envelope: matches!(learnt, Err(Unkept::Mismatch(_))),
                };
                prover.review(self.sample.read(), review).await;
            }
            Err(Unanswered::Refused(_)) => {
                self.carry_out(Task::DiagnoseRefusal(held.into_iter().next()?)).await;
            }
            Err(_) => {}
        }
        Some(())
    }
}

impl Origin for Caller {
    async fn ask(&self, request: Request, query: &Query) -> Result<Arc<Records>, Unanswered> {
        let Sample { service, outbound, .. } = &self.sample;
        service.evidence().count_call();
        self.has_called.store(true, Relaxed);
        let outbound = outbound.with_request(request).signed().compressed(query.private);
        let enter = |bytes| {
            let call = Call { purpose: Purpose::Evidence, bytes, took: None };
            service.accounts().ledger().called(query.variant, call);
        };
        let forwarded = self.prover.upstream.forward(service, &outbound, Sending::READ_WHOLE).await;
        let forwarded = forwarded.inspect_err(|_| enter(0));
        let forwarded = forwarded.map_err(|error| Unanswered::Failed(error.to_string()))?;
        self.is_vouched.fetch_and(forwarded.is_vouched, Relaxed);
        let reply = forwarded.reply.inspect_err(|_| enter(0));
        let reply = reply.map_err(|_| Unanswered::Failed(Unkept::TooLarge.to_string()))?;
        let wire_bytes = reply.body.len();
        let divided =
            divide(self.prover.tree.context(), service, query, reply, Strays::Accept).await;
        enter(plain_size(wire_bytes, divided.as_ref().ok()));
        match divided {
            Ok(divided) => Ok(divided.records),
            Err(Undivided::Unkept(why)) => Err(why.into()),
            Err(Undivided::Crowded) => Err(Unanswered::Failed("no memory was free".to_owned())),
        }
    }

    fn now(&self) -> Duration {
        unix_time()
    }
}

impl Prover {
    /// Sends the sampled check of an answer, in the background.
    pub(crate) fn check_later(self: &Arc<Self>, read: Read<'_>) {
        let Some(slot) = read.service.evidence().take_check_slot() else { return };
        let caller = Caller::new(self, read);
        self.tree.tasks().spawn(async move {
            caller.check().await;
            drop(slot);
        });
    }

    /// A caller's credentials are used only while that caller waits. Others need not wait.
    pub(super) async fn inquire(self: &Arc<Self>, read: Read<'_>, task: Task) {
        // In a task of its own, so that the evidence hears of its end even if the caller hangs up.
        let inquiry = self.tree.tasks().spawn(Caller::new(self, read).carry_out(task));
        if read.query.private {
            _ = inquiry.await;
        }
    }

    /// Compares a cell with the past answers in it, and probes what its use would rest on.
    pub(crate) async fn vet_fill(self: &Arc<Self>, read: Read<'_>, cell: Snapshot) {
        let Read { service, query, .. } = read;
        let held = self.held_around(service, cell.query());
        let review = Review { fresh: cell.clone(), held, trial: None, has_false_envelope: false };
        let carry_out = |task| self.tree.tasks().spawn(Caller::new(self, read).carry_out(task));
        match self.compare(service, &Arc::new(review)).await {
            Outcome::Flawed => return,
            Outcome::Agrees(count) => {
                (0..count).for_each(|_| _ = self.weigh(service, query, Event::Agreed))
            }
            // A replica that is filled again differs from its old copy as a matter of course.
            Outcome::Disagrees(held) if held.query().region == cell.query().region => {}
            Outcome::Disagrees(held) => {
                let was_sampled = !service.prove;
                if self.weigh(service, query, Event::Disagreed { was_sampled })
                    == Some(Action::Diagnose)
                {
                    _ = carry_out(Task::Diagnose(held, cell.clone())).await;
                }
            }
        }
        if let Some(task) = self.proof_of_cell(read, cell) {
            _ = carry_out(task).await;
        }
    }

    /// Probes what the use of a bought cell would rest on.
    pub(crate) async fn prove_purchase(self: &Arc<Self>, read: Read<'_>, cell: Snapshot) {
        if let Some(task) = self.proof_of_cell(read, cell) {
            self.inquire(read, task).await;
        }
    }

    /// The probes that a cell lacks, if they are to be sent now.
    fn proof_of_cell(&self, Read { service, query, .. }: Read<'_>, cell: Snapshot) -> Option<Task> {
        let proved = service.proved(query);
        let lacks_edges = service.prove && !proved.standing().evidence().has_edges(query.notation);
        let is_doubted = lacks_edges || proved.doubt_reply(cell.records()).is_some();
        let can_be_proved = proved.standing().finding(size_of(cell.records())).is_none()
            && !(lacks_edges && cell.records().is_empty());
        let is_due =
            is_doubted && can_be_proved && self.weigh(service, query, Event::Filled).is_some();
        let needs = Needs { pages: query.fill_size().is_some(), ..Needs::default() };
        is_due.then_some(Task::Prove { reply: cell, needs })
    }
}
