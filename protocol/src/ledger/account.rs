//! One variant's account: what its reads would have cost upstream, and what they did cost.

use std::time::Duration;

use cellway_space::{Region, Variant};

use super::balance::{Balance, Exchange};
use super::buying::Purchases;
use super::costs::{Costs, Price};
use super::series::Splitting;

/// Bytes are never free, however little time they take. A call is worth at most this many, or as
/// many as [`MOST_REPLIES_PER_CALL`] usual replies have.
const MOST_BYTES_PER_CALL: f64 = (96 << 10) as f64;
const MOST_REPLIES_PER_CALL: f64 = 8.0;
const REPLIES_FOR_A_SAVED_CALL: f64 = 4.0;

/// Reads that were answered, from held data or otherwise.
#[derive(Clone, Copy, Debug)]
pub struct Answer<'a> {
    pub region: &'a Region,
    /// How many reads it stands for. The other fields are for one of them.
    pub count: u32,
    /// The size of the reply, without any content coding.
    pub bytes: u64,
    pub waited: Duration,
    /// The name of the reason why it went upstream, if it did.
    pub miss: Option<&'static str>,
}

/// A call upstream.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub purpose: Purpose,
    /// The size of the reply, without any content coding.
    pub bytes: u64,
    /// `None` if its time says nothing about what calls cost, as that of an error does not.
    pub took: Option<Took>,
}

/// The time from sending a request to the end of its reply.
#[derive(Clone, Copy, Debug)]
pub enum Took {
    Origin(Duration),
    /// Through a parent, on links that other replies share.
    Parent(Duration),
}

/// Why a call is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It is a client's own request.
    Miss,
    /// It fetches a part that held data lacks.
    Part,
    /// It fetches a cell around a miss.
    Purchase,
    /// It fills or refreshes a replica that placement chose.
    Fill,
    /// It is a probe, a sampled check or part of a diagnosis.
    Evidence,
}

/// Sums since the start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    /// With no proxy, each would have been a call.
    pub reads: u64,
    pub read_bytes: u64,
    /// What the reads would have waited with no proxy, by the learnt price.
    pub direct_wait: Duration,
    pub wait: Duration,
    /// In the order of [`Purpose::ALL`].
    pub calls_by_purpose: [u64; Purpose::ALL.len()],
    pub call_bytes: u64,
}

/// How an account stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It has made fewer calls than its clients would have.
    Saving,
    /// It has saved no calls so far, and is still trying.
    Trying,
    /// It has used up its allowance. Only its clients' own requests are sent, until they have
    /// earned another try.
    BackedOff,
}

/// An account, for an operator.
#[derive(Clone, Debug)]
pub struct Statement {
    pub variant: Variant,
    pub totals: Totals,
    pub price: Price,
    pub state: State,
    /// The name of the reason for most of its recent misses.
    pub usual_miss: Option<&'static str>,
}

#[derive(Debug, Default)]
pub(super) struct Account {
    totals: Totals,
    balance: Balance,
    costs: Costs,
    purchases: Purchases,
    splitting: Splitting,
    /// A reason for misses, and by how many it leads the others.
    usual_miss: Option<(&'static str, u8)>,
    last_heard: u64,
}

impl Purpose {
    pub const ALL: [Self; 5] = [Self::Miss, Self::Part, Self::Purchase, Self::Fill, Self::Evidence];

    /// Its name in status and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Miss => "miss",
            Self::Part => "part",
            Self::Purchase => "purchase",
            Self::Fill => "fill",
            Self::Evidence => "evidence",
        }
    }
}

impl State {
    pub const ALL: [Self; 3] = [Self::Saving, Self::Trying, Self::BackedOff];

    /// Its name in status and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Saving => "saving",
            Self::Trying => "trying",
            Self::BackedOff => "backed-off",
        }
    }
}

impl Totals {
    pub fn calls(&self) -> u64 {
        self.calls_by_purpose.iter().sum()
    }

    /// `direct` is what one such read would have waited with no proxy.
    pub(super) fn add_answer(&mut self, answer: Answer<'_>, direct: Duration) {
        self.reads += u64::from(answer.count);
        self.read_bytes += u64::from(answer.count) * answer.bytes;
        self.direct_wait += direct * answer.count;
        self.wait += answer.waited * answer.count;
    }

    pub(super) fn add_call(&mut self, call: Call) {
        self.calls_by_purpose[call.purpose as usize] += 1;
        self.call_bytes += call.bytes;
    }
}

impl Account {
    /// Returns what one such read would have waited with no proxy.
    pub(super) fn answered(&mut self, answer: Answer<'_>) -> Duration {
        let direct = self.time_for(answer.bytes);
        self.totals.add_answer(answer, direct);
        self.balance.earn(answer.count, answer.bytes);
        match answer.miss {
            Some(reason) => self.vote_for(reason),
            None => self.purchases.hit(answer.region),
        }
        direct
    }

    pub(super) fn called(&mut self, call: Call) {
        self.totals.add_call(call);
        self.balance.spend(call.bytes);
        if let Some(took) = call.took {
            self.costs.learn(call.bytes, took);
        }
    }

    /// How many bytes cost as much as the fixed part of a call.
    pub(super) fn bytes_per_call(&self) -> f64 {
        let most = MOST_BYTES_PER_CALL.max(MOST_REPLIES_PER_CALL * self.usual_reply());
        let Price { fixed_ms, ms_per_byte } = self.costs.price();
        if ms_per_byte > 0.0 { most.min(fixed_ms / ms_per_byte) } else { most }
    }

    pub(super) fn exchange(&self) -> Exchange {
        let by_cost = self.bytes_per_call();
        let for_a_saved_call = by_cost.min(REPLIES_FOR_A_SAVED_CALL * self.usual_reply());
        Exchange { by_cost, for_a_saved_call }
    }

    /// What the largest cell that it would buy around a usual read should take.
    pub(super) fn time_for_a_cell(&self) -> Duration {
        self.time_for((self.usual_reply() + self.bytes_per_call()) as u64)
    }

    fn time_for(&self, bytes: u64) -> Duration {
        Duration::try_from_secs_f64(self.costs.price().ms(bytes) / 1e3).unwrap_or_default()
    }

    fn usual_reply(&self) -> f64 {
        self.totals.read_bytes as f64 / self.totals.reads.max(1) as f64
    }

    pub(super) fn statement(&self, variant: Variant, is_in_credit: bool) -> Statement {
        let state = if !is_in_credit {
            State::BackedOff
        } else if self.totals.calls() < self.totals.reads {
            State::Saving
        } else {
            State::Trying
        };
        Statement {
            variant,
            totals: self.totals.clone(),
            price: self.costs.price(),
            state,
            usual_miss: self.usual_miss.map(|(reason, _)| reason),
        }
    }

    pub(super) fn totals(&self) -> &Totals {
        &self.totals
    }

    pub(super) fn balance(&self) -> &Balance {
        &self.balance
    }

    pub(super) fn costs(&self) -> &Costs {
        &self.costs
    }

    pub(super) fn purchases(&self) -> &Purchases {
        &self.purchases
    }

    pub(super) fn purchases_mut(&mut self) -> &mut Purchases {
        &mut self.purchases
    }

    pub(super) fn splitting_mut(&mut self) -> &mut Splitting {
        &mut self.splitting
    }

    pub(super) fn touch(&mut self, clock: u64) {
        self.last_heard = clock;
    }

    pub(super) fn last_heard(&self) -> u64 {
        self.last_heard
    }

    /// This is the majority vote of Boyer and Moore. The lead is bounded, so that it can turn.
    fn vote_for(&mut self, reason: &'static str) {
        self.usual_miss = Some(match self.usual_miss {
            Some((usual, lead)) if usual == reason => (usual, lead.saturating_add(1)),
            Some((usual, lead @ 1..)) => (usual, lead - 1),
            _ => (reason, 1),
        });
    }
}
