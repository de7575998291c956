//! The two placement rules.

use super::link::Link;
use super::{Need, Policy, Rule};

/// A fill must pay for itself within this time, or within the `ttl` if that is shorter.
const HORIZON_S: f64 = 600.0;
/// Clients that wait this many times the target are helped, however the link has been lately.
const CLEAR_MISS: f64 = 1.5;
const NONE_ABOVE: &str = "clients miss the target, and no router above can hold it";

pub(super) enum Verdict {
    Replicate { reason: String },
    PassUp { margin_ms: f64 },
    NotWorthIt,
}

/// The margin that an entry router starts with, or `None` if its clients are satisfied.
pub(super) fn margin_ms(policy: &Policy, link: &Link, mean_ms: f64) -> Option<f64> {
    let target_ms = policy.target.as_secs_f64() * 1e3;
    let will_pass = policy.rule == Rule::Slack
        && mean_ms < CLEAR_MISS * target_ms
        && link.is_best_left_alone(target_ms);
    (mean_ms > target_ms && !will_pass).then(|| match policy.rule {
        Rule::Slack => target_ms - link.local_ms(),
        Rule::Printed => mean_ms - target_ms,
    })
}

/// Replicates if a replica at the parent would be too far away, and the fill is worth its cost.
pub(super) fn slack(policy: &Policy, link: &Link, need: &Need, is_top: bool) -> Verdict {
    let link_ms = link.expected_ms();
    let slack_ms = need.margin_ms.max(0.0);
    // With no slack at all, any link is too slow, measured or not.
    if !is_top && link_ms <= slack_ms && slack_ms > 0.0 {
        return Verdict::PassUp { margin_ms: slack_ms - link_ms };
    }
    // Even an answer from a replica takes time.
    let saved_each_ms = (need.mean_ms - link.local_ms()).max(0.0);
    let saved_ms = need.rate * policy.ttl.as_secs_f64().min(HORIZON_S) * saved_each_ms;
    if saved_ms < link.cost_ms(need.bytes) && !policy.target.is_zero() {
        return Verdict::NotWorthIt;
    }
    let reason = format!("the link would take {link_ms:.1} ms and the slack is {slack_ms:.1} ms");
    Verdict::Replicate { reason: if is_top { NONE_ABOVE.to_owned() } else { reason } }
}

/// Figure 3 of the paper, with its threshold on the hit count.
pub(super) fn printed(link: &Link, need: &Need, is_hot: bool, is_top: bool) -> Verdict {
    let link_ms = link.measured_ms().unwrap_or(0.0);
    let margin_ms = need.margin_ms;
    if !is_hot || !is_top && link_ms <= margin_ms {
        return Verdict::PassUp { margin_ms };
    }
    let reason =
        format!("the link takes {link_ms:.1} ms and the target is missed by {margin_ms:.1} ms");
    Verdict::Replicate { reason: if is_top { NONE_ABOVE.to_owned() } else { reason } }
}
