//! Whether asking other routers before going upstream saves clients time.

/// How much the latest try counts in the running mean.
const WEIGHT: f64 = 0.125;
/// While it does not pay, it is still tried once in this many times, in case that has changed.
const RETRIAL: u32 = 32;
/// It is not judged on fewer tries than this.
const LEAST_TRIES: u32 = 8;

/// The record of one way of asking, for one service.
#[derive(Clone, Copy, Debug, Default)]
pub struct Payoff {
    mean_gain_ms: f64,
    tries: u32,
    passed_over: u32,
}

impl Payoff {
    /// Whether to ask this time.
    pub fn is_worth_trying(&mut self) -> bool {
        let pays = self.tries < LEAST_TRIES || self.mean_gain_ms > 0.0;
        self.passed_over = if pays { 0 } else { (self.passed_over + 1) % RETRIAL };
        self.passed_over == 0
    }

    /// Notes a try that `took_ms`, and spared the client a wait of `spared_ms` upstream.
    pub fn note(&mut self, took_ms: f64, spared_ms: f64) {
        self.tries = self.tries.saturating_add(1);
        let weight = WEIGHT.max(1.0 / f64::from(self.tries));
        self.mean_gain_ms += weight * (spared_ms - took_ms - self.mean_gain_ms);
    }
}
