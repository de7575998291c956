//! The two placement rules, and the times that they compare.

use super::{Policy, Rule, Timing};

/// How much one measurement moves a running mean.
const SMOOTHING: f64 = 0.1;

pub(super) enum Verdict {
    Replicate { reason: String },
    PassUp { margin_ms: f64 },
}

impl Rule {
    /// Whether a router with this link time replicates for a need, or leaves it to its parent.
    pub(super) fn judge(self, margin_ms: f64, link_ms: Option<f64>, root: bool) -> Verdict {
        if root {
            return Verdict::Replicate {
                reason: "clients miss the target, and this is the root".into(),
            };
        }
        let link_ms = link_ms.unwrap_or(0.0);
        // With no slack at all, any link is too slow, measured or not.
        if link_ms > margin_ms || margin_ms <= 0.0 {
            let margin = match self {
                Self::Slack => "slack",
                Self::Printed => "excess over the target",
            };
            let margin_ms = margin_ms.max(0.0);
            let reason =
                format!("the link takes {link_ms:.1} ms and the {margin} is {margin_ms:.1} ms");
            return Verdict::Replicate { reason };
        }
        match self {
            Self::Slack => Verdict::PassUp { margin_ms: margin_ms - link_ms },
            Self::Printed => Verdict::PassUp { margin_ms },
        }
    }
}

/// One service's measured times at one router.
#[derive(Debug, Default)]
pub(super) struct Times {
    link_ms: Option<f64>,
    local_ms: Option<f64>,
}

impl Times {
    pub(super) fn record(&mut self, timing: Timing) {
        let (mean, ms) = match timing {
            Timing::Link(ms) => (&mut self.link_ms, ms),
            Timing::Local(ms) => (&mut self.local_ms, ms),
        };
        *mean = Some(mean.map_or(ms, |mean| mean + (ms - mean) * SMOOTHING));
    }

    pub(super) fn link_ms(&self) -> Option<f64> {
        self.link_ms
    }

    /// The margin that an entry router starts with, or `None` if its clients are satisfied.
    pub(super) fn margin_ms(&self, policy: &Policy, mean_ms: f64) -> Option<f64> {
        let target_ms = policy.target.as_secs_f64() * 1e3;
        (mean_ms > target_ms).then(|| match policy.rule {
            Rule::Slack => target_ms - self.local_ms.unwrap_or(0.0),
            Rule::Printed => mean_ms - target_ms,
        })
    }
}
