//! Keeps a router from costing more than no proxy, and decides when to fetch more than was asked.
//!
//! Each variant has an account of what its clients would have cost upstream, and of what the router
//! really sent there. Calls that no client asked for are made only while that account is in credit.
//!
//! Forwarding a miss is *rent*. Fetching a whole cell around it is a *purchase*, which is made once
//! the rent that was paid there covers its price.

mod account;
mod balance;
mod buying;
mod costs;
mod notes;
mod series;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use cellway_space::{Axes, Region, Variant};

use self::account::Account;
pub use self::account::{Answer, Call, Purpose, State, Statement, Took, Totals};
use self::balance::{Allowance, Balance};
use self::buying::Buyer;
pub use self::buying::{Miss, Outcome, Plan, Reach, largest_cell, needed};
pub use self::costs::Price;
use self::notes::{Kind, Note, Notes};
use self::series::Splitting;
pub use self::series::Window;

const MOST_ACCOUNTS: usize = 1024;
const LEAST_PATIENCE: Duration = Duration::from_millis(250);
const READS_OF_A_REGULAR: u64 = 48;
const READS_TO_KNOW_A_LINK: u64 = 48;
const WAIT_OF_A_REGULAR: Duration = Duration::from_millis(2500);
/// In place of a part with this share of a region, all of the region is fetched.
const LARGEST_PART: f64 = 0.9;

/// The accounts of one service's variants. Times are since a start of the caller's choosing.
#[derive(Debug)]
pub struct Ledger {
    accounts: BTreeMap<Variant, Account>,
    /// Of all variants together, also those that have been forgotten.
    balance: Balance,
    totals: Totals,
    notes: Notes,
    /// Counts entries, to tell which variant was heard of least recently.
    clock: u64,
}

impl Ledger {
    /// For a service whose data may be held for `ttl`.
    pub fn new(ttl: Duration) -> Self {
        Self {
            accounts: BTreeMap::new(),
            balance: Balance::default(),
            totals: Totals::default(),
            notes: Notes::new(ttl),
            clock: 0,
        }
    }

    /// Enters what a read would have cost with no proxy.
    pub fn answered(&mut self, variant: Variant, answer: Answer<'_>) {
        let direct = self.open(variant).answered(answer);
        self.totals.add_answer(answer, direct);
        self.balance.earn(answer.count, answer.bytes);
    }

    /// Enters a call upstream.
    pub fn called(&mut self, variant: Variant, call: Call) {
        self.open(variant).called(call);
        self.totals.add_call(call);
        self.balance.spend(call.bytes);
    }

    /// Enters a call that keeps other routers' replicas fresh. Their hits pay for it, and are not
    /// seen here, so it is counted but not charged.
    pub fn called_for_others(&mut self, call: Call) {
        self.totals.add_call(call);
    }

    /// Notes a miss that a wider fetch would have saved. `bytes` is the size of all its records.
    pub fn rented(&mut self, now: Duration, variant: Variant, region: &Region, bytes: u64) {
        let kind = Kind::Rent;
        self.notes.add(Note { time: now, variant, region: region.clone(), bytes, kind });
    }

    /// Whether the variant may have calls that no client asked for, such as fills and probes.
    ///
    /// A variant that has not earned them borrows from the service, so that many variants that
    /// never pay share one allowance.
    pub fn allows(&self, variant: Variant) -> bool {
        let new = Account::default();
        let account = self.accounts.get(&variant).unwrap_or(&new);
        self.credit(account, Allowance::UPKEEP) > 0.0
    }

    /// Decides how to fetch a miss. Any plan but [`Plan::Rent`] must be followed by
    /// [`Self::bought`].
    pub fn plan(&mut self, now: Duration, variant: Variant, miss: &Miss<'_>) -> Plan {
        let Some(account) = self.accounts.get(&variant) else { return Plan::Rent };
        let credit = self.credit(account, Allowance::PURCHASES);
        if credit <= 0.0 || !account.costs().are_known() {
            return Plan::Rent;
        }
        let notes = self.notes.about(now, variant);
        let buyer = Buyer::new(account.purchases(), notes, account.bytes_per_call(), credit);
        // It takes a while to see that a link is busy.
        let is_link_new =
            account.costs().are_through_a_parent() && self.totals.reads < READS_TO_KNOW_A_LINK;
        let miss = &Miss { is_link_busy: miss.is_link_busy || is_link_new, ..*miss };
        let Some(offer) = buyer.choose(now, miss) else { return Plan::Rent };
        self.open(variant).purchases_mut().begin(offer, miss)
    }

    /// Whether a variant has been read so much, or has waited so long, that more reads are likely.
    ///
    /// A caller with credentials has a variant of its own, and waits for its proofs. A short visit
    /// would not repay that, so nothing should be bought in its name until then.
    pub fn is_regular(&self, variant: Variant) -> bool {
        let totals = self.accounts.get(&variant).map(Account::totals);
        totals.is_some_and(|it| it.reads >= READS_OF_A_REGULAR || it.wait >= WAIT_OF_A_REGULAR)
    }

    /// How long a client may be kept waiting for a cell, before its own request is sent instead.
    pub fn patience(&self, variant: Variant) -> Duration {
        let usual = self.accounts.get(&variant).map_or(Duration::ZERO, Account::time_for_a_cell);
        3 * usual + LEAST_PATIENCE
    }

    /// Ends the purchase of `cell`.
    pub fn bought(&mut self, now: Duration, variant: Variant, cell: &Region, outcome: Outcome) {
        self.open(variant).purchases_mut().end(now, cell, outcome);
        if let Outcome::Whole { bytes } = outcome {
            let kind = Kind::Cell;
            self.notes.add(Note { time: now, variant, region: cell.clone(), bytes, kind });
        }
    }

    /// Notes that the origin would not answer for a region this wide.
    pub fn refused(&mut self, now: Duration, variant: Variant, region: &Region, ranges: Axes) {
        self.open(variant).purchases_mut().refused(now, buying::volume(region, ranges));
    }

    /// Whether the origin has lately refused a region about as wide as this, or a narrower one.
    ///
    /// One refusal says only that there is a limit. So as not to find it by halving, with a
    /// refusal at each step, a region far wider than any that was answered counts too.
    pub fn is_too_wide(
        &self,
        now: Duration,
        variant: Variant,
        region: &Region,
        ranges: Axes,
    ) -> bool {
        let volume = buying::volume(region, ranges);
        let Some(purchases) = self.accounts.get(&variant).map(Account::purchases) else {
            return false;
        };
        let answered = self.notes.about(now, variant).map(|it| buying::volume(&it.region, ranges));
        let is_far_wider =
            answered.reduce(f64::max).is_some_and(|it| volume > buying::MOST_GROWTH * it);
        purchases.is_too_wide(now, volume) || purchases.has_been_refused(now) && is_far_wider
    }

    /// The parts to fetch for a read of `region` that lacks `gaps`, unless fetching all of it is
    /// better.
    pub fn plan_parts(
        &self,
        now: Duration,
        variant: Variant,
        region: &Region,
        ranges: Axes,
        gaps: Vec<Region>,
    ) -> Option<Vec<Region>> {
        let parts = self.group_gaps(now, variant, ranges, gaps);
        let is_most = |part: &Region| part.volume_over(region, ranges) >= LARGEST_PART;
        // Parts that turn out not to fit together cost a second call, which has to be affordable.
        (!parts.iter().any(is_most) && self.allows(variant)).then_some(parts)
    }

    /// Like [`Self::plan_parts`], for a read of one range of times. There are at most two parts,
    /// which one call can fetch if `is_one_call`.
    pub fn plan_stretches(
        &self,
        variant: Variant,
        window: &Window,
        gaps: Vec<Range<i64>>,
        is_one_call: bool,
    ) -> Option<Vec<Range<i64>>> {
        let may_be_two = is_one_call || self.spare_calls(variant) >= 1.0;
        window.stretches(gaps, may_be_two).filter(|_| self.allows(variant))
    }

    /// The parts in which to fetch all of `window` at once, if that is likely to be faster. The
    /// calls for them must have been saved before.
    pub fn plan_split(&mut self, variant: Variant, window: &Window) -> Option<Vec<Range<i64>>> {
        let is_affordable = self.spare_calls(variant) >= Splitting::MORE_CALLS;
        self.accounts.get_mut(&variant).filter(|_| is_affordable)?.splitting_mut().plan(window)
    }

    /// Notes how long a client waited for all of `window`.
    pub fn timed(&mut self, variant: Variant, window: &Window, took: Duration, was_split: bool) {
        let splitting = self.open(variant).splitting_mut();
        if was_split {
            splitting.fetched_in_parts(window, took);
        } else {
            splitting.fetched_whole(window, took);
        }
    }

    fn spare_calls(&self, variant: Variant) -> f64 {
        self.accounts.get(&variant).map_or(0.0, |account| account.balance().spare_calls())
    }

    /// The calls in which to fetch `gaps`: one for each if that is cheaper, or else one for all.
    fn group_gaps(
        &self,
        now: Duration,
        variant: Variant,
        ranges: Axes,
        gaps: Vec<Region>,
    ) -> Vec<Region> {
        let Some(hull) = buying::hull(&gaps).filter(|_| gaps.len() > 1) else { return gaps };
        let Some(account) = self.accounts.get(&variant) else { return vec![hull] };
        let near = self.notes.about(now, variant).filter(|note| note.region.overlaps(&hull));
        let missing: f64 = gaps.iter().map(|gap| buying::volume(gap, ranges)).sum();
        let spared_volume = buying::volume(&hull, ranges) - missing;
        let spared_bytes = notes::density(near, ranges).unwrap_or(0.0) * spared_volume;
        let more_calls = (gaps.len() - 1) as f64;
        let is_cheaper = spared_bytes > more_calls * account.exchange().for_a_saved_call;
        if is_cheaper && account.balance().spare_calls() >= more_calls { gaps } else { vec![hull] }
    }

    /// Of all variants, since the service was defined.
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// One for each variant that is remembered; the busiest comes first.
    pub fn statements(&self) -> Vec<Statement> {
        let state = |(&variant, account): (&Variant, &Account)| {
            account.statement(variant, self.allows(variant))
        };
        let mut statements: Vec<_> = self.accounts.iter().map(state).collect();
        statements.sort_by_key(|statement| std::cmp::Reverse(statement.totals.reads));
        statements
    }

    /// The bytes that an account may still spend on calls that no client asked for.
    fn credit(&self, account: &Account, allowance: Allowance) -> f64 {
        let rate = account.exchange();
        let earned = account.balance().credit(Allowance::NONE, rate);
        let borrowed = account.balance().credit(allowance, rate);
        earned.max(borrowed.min(self.balance.credit(allowance.for_service(), rate)))
    }

    fn open(&mut self, variant: Variant) -> &mut Account {
        if self.accounts.len() >= MOST_ACCOUNTS && !self.accounts.contains_key(&variant) {
            self.forget_idlest();
        }
        self.clock += 1;
        let account = self.accounts.entry(variant).or_default();
        account.touch(self.clock);
        account
    }

    fn forget_idlest(&mut self) {
        let mut ranked: Vec<_> =
            self.accounts.iter().map(|(&variant, it)| (it.last_heard(), variant)).collect();
        ranked.sort_unstable();
        for (_, variant) in ranked.iter().take(MOST_ACCOUNTS / 8) {
            self.accounts.remove(variant);
        }
    }
}
