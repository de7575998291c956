//! A service's [ledger](cellway_protocol::ledger), as the router's tasks share it.

use std::time::Duration;

use cellway_mapping::{CACHE_CONTROL_REMEDY, COOKIE_REMEDY};
use cellway_protocol::ledger::{Answer, Ledger, Purpose, State, Statement, Totals};
use cellway_space::Variant;
use parking_lot::{Mutex, MutexGuard};

use crate::clock::millis;
use crate::status::{AccountStatus, Costs, SavingStatus};

/// Status lists this many accounts.
const MOST_LISTED: usize = 20;

pub(crate) struct Accounts(Mutex<Ledger>);

impl Accounts {
    pub(super) fn new(ttl: Duration) -> Self {
        Self(Mutex::new(Ledger::new(ttl)))
    }

    /// It should be kept only for a moment.
    pub(crate) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock()
    }

    /// A hit waits for no lock. If the ledger is in use the hit goes uncounted, which can only
    /// understate the saving.
    pub(crate) fn answered(&self, variant: Variant, answer: Answer<'_>) {
        let ledger = if answer.miss.is_some() { Some(self.0.lock()) } else { self.0.try_lock() };
        if let Some(mut ledger) = ledger {
            ledger.answered(variant, answer);
        }
    }

    pub(crate) fn status(&self) -> SavingStatus {
        let (totals, mut statements) = {
            let ledger = self.ledger();
            (ledger.totals().clone(), ledger.statements())
        };
        let count = |state| statements.iter().filter(|it| it.state == state).count() as u64;
        let states = State::ALL.map(|state| (state.name().to_owned(), count(state))).into();
        let names = Purpose::ALL.map(|purpose| purpose.name().to_owned());
        statements.sort_by_key(|it| it.state != State::BackedOff);
        SavingStatus {
            direct: direct(&totals),
            actual: actual(&totals),
            calls: names.into_iter().zip(totals.calls_by_purpose).collect(),
            states,
            variants: statements.iter().take(MOST_LISTED).map(describe).collect(),
        }
    }
}

fn direct(totals: &Totals) -> Costs {
    Costs { calls: totals.reads, bytes: totals.read_bytes, wait_ms: millis(totals.direct_wait) }
}

fn actual(totals: &Totals) -> Costs {
    Costs { calls: totals.calls(), bytes: totals.call_bytes, wait_ms: millis(totals.wait) }
}

fn describe(Statement { variant, totals, price, state, usual_miss }: &Statement) -> AccountStatus {
    let cause = match usual_miss {
        Some("unshareable") => format!(
            "its replies are `unshareable`. If Cache-Control forbids keeping them, \
             {CACHE_CONTROL_REMEDY}. If they set a cookie, {COOKIE_REMEDY}"
        ),
        Some(reason) => format!("most of its reads go upstream as `{reason}`"),
        None => "no client has asked this router for it".to_owned(),
    };
    let reason = match state {
        State::Saving => None,
        State::Trying => Some(cause),
        State::BackedOff => Some(format!(
            "{cause}; fills and probes did not pay, so they wait until clients have earned more"
        )),
    };
    AccountStatus {
        variant: variant.to_string(),
        state: state.name().to_owned(),
        reason,
        direct: direct(totals),
        actual: actual(totals),
        ms_per_call: price.fixed_ms,
        ms_per_megabyte: price.ms_per_byte * 1e6,
    }
}
