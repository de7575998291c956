//! How much a router has saved, and so how much it may spend on its own account.

/// This share of what clients ask for may be spent without saving anything. It is how a mechanism
/// that has backed off comes to be tried again.
const MARGIN: f64 = 1.0 / 16.0;
/// Savings count only up to these, so that a good past does not pay for waste for ever.
const MOST_SAVED_CALLS: f64 = 512.0;
const MOST_SAVED_BYTES: f64 = (256 << 20) as f64;

/// What would have been sent upstream, less what was. A debt is negative.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Balance {
    saved_calls: f64,
    /// The margin's share of the calls. It cannot be spent as bytes, since it saved nothing.
    margin_calls: f64,
    /// With the margin's share.
    bytes: f64,
}

/// How far into debt a balance may go, since nothing can be saved before something is spent.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    calls: f64,
    bytes: f64,
    /// As many more bytes as cost the same as this many calls.
    bytes_in_calls: f64,
}

/// How many bytes one call is worth to an account.
#[derive(Clone, Copy)]
pub(super) struct Exchange {
    /// By what they cost.
    pub(super) by_cost: f64,
    /// That, but at most a few usual replies. So however quickly an origin writes, it is never made
    /// to write many times what clients asked for.
    pub(super) for_a_saved_call: f64,
}

impl Allowance {
    pub(super) const NONE: Self = Self { calls: 0.0, bytes: 0.0, bytes_in_calls: 0.0 };
    /// For probes, and for the replicas that a latency target calls for.
    pub(super) const UPKEEP: Self =
        Self { calls: 32.0, bytes: (32 << 20) as f64, bytes_in_calls: 0.0 };
    /// Purchases stop first, which leaves enough to prove what was bought.
    pub(super) const PURCHASES: Self = Self { calls: 20.0, bytes: 0.0, bytes_in_calls: 16.0 };

    /// All of a service's variants together get what two of them would.
    pub(super) fn for_service(self) -> Self {
        Self {
            calls: 2.0 * self.calls,
            bytes: 2.0 * self.bytes,
            bytes_in_calls: 2.0 * self.bytes_in_calls,
        }
    }
}

impl Balance {
    /// `count` reads of `bytes` each were answered.
    pub(super) fn earn(&mut self, count: u32, bytes: u64) {
        let count = f64::from(count);
        self.saved_calls = (self.saved_calls + count).min(MOST_SAVED_CALLS);
        let debt = (-self.saved_calls).max(0.0);
        self.margin_calls = (self.margin_calls + count * MARGIN).min(debt + MOST_SAVED_CALLS);
        self.bytes = (self.bytes + count * bytes as f64 * (1.0 + MARGIN)).min(MOST_SAVED_BYTES);
    }

    /// One call was made.
    pub(super) fn spend(&mut self, bytes: u64) {
        self.saved_calls -= 1.0;
        self.bytes -= bytes as f64;
    }

    pub(super) fn spare_calls(&self) -> f64 {
        self.saved_calls + self.margin_calls
    }

    /// The bytes that may be spent. There are none if no call may be made.
    pub(super) fn credit(&self, allowance: Allowance, exchange: Exchange) -> f64 {
        if self.spare_calls() + allowance.calls < 1.0 {
            return 0.0;
        }
        let allowed = allowance.bytes + allowance.bytes_in_calls * exchange.by_cost;
        self.bytes + allowed + self.saved_calls.max(0.0) * exchange.for_a_saved_call
    }
}
