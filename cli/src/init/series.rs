//! Recognises servers of time series.

use std::time::SystemTime;

use http::Uri;

use super::{Offer, Proposal, Reuse, before, fit};
use crate::origin::Origin;

pub(super) async fn propose(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    let base = before(url.path(), &["/api/v1", "/graph", "/query"]);
    let Some(probe) = origin.probe(&format!("{base}/api/v1/query?query=1")).await? else {
        return Ok(None);
    };
    if probe.json()["data"]["resultType"] != "scalar" {
        return Ok(None);
    }
    let base = before(probe.url.path(), &["/api/v1"]);
    // This has a point at every step whatever the server holds, and reads no series.
    let end = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() / 60 * 60 - 86_400;
    let start = end - 600;
    let sample = format!("{base}/api/v1/query_range?query=time()&start={start}&end={end}&step=60");
    let offers = vec![
        Offer::to_try("query_range", sample),
        Offer::known("query", Reuse::Repeats, "if it is about the past"),
    ];
    let text = fit(include_str!("../../../services/prometheus.toml"), &probe.origin, base, None);
    Ok(Some(Proposal { origin: probe.origin, text, offers }))
}
