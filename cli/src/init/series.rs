//! Recognises the servers behind dashboards: Prometheus and its like, InfluxDB and ClickHouse.

use std::time::{Duration, SystemTime};

use http::Uri;

use super::{Offer, Proposal, Reuse, before, fit};
use crate::origin::{Document, Origin};

/// As the ready definitions have them, in a comment.
const VIEWER_HEADERS: &str = "# \"X-Grafana-Id\", \"X-Grafana-User\",";
const SPARSE_SERIES: &str = "warning: VictoriaMetrics guesses from each range how long a sample lasts, so for a series \
    with uneven gaps, a sliced answer may have a few points more or fewer, as those from its own cache do. \
    Requests with nocache=1 are never sliced";
/// A router waits this much longer than the server does, so that clients hear the server's own error.
const GRACE: Duration = Duration::from_secs(10);

pub(super) async fn propose(origin: &Origin, url: &Uri) -> anyhow::Result<Option<Proposal>> {
    let base = before(url.path(), &["/api/v1", "/graph", "/query", "/vmui", "/ping", "/play"]);
    if let Some(probe) = origin.probe(&format!("{base}/api/v1/query?query=1")).await? {
        // VictoriaMetrics gives even a number as a vector.
        if matches!(probe.json()["data"]["resultType"].as_str(), Some("scalar" | "vector")) {
            return prometheus(probe).await.map(Some);
        }
    }
    let Some(ping) = origin.probe(&format!("{base}/ping")).await? else { return Ok(None) };
    let base = before(ping.url.path(), &["/ping"]);
    let (ready, trial) = if ping.headers.contains_key("x-influxdb-version") {
        (include_str!("../../../services/influxdb.toml"), "query?q=SHOW+DATABASES")
    } else if ping.text.trim() == "Ok." {
        (include_str!("../../../services/clickhouse.toml"), "?query=SELECT+1")
    } else {
        return Ok(None);
    };
    let tried = ping.origin.fetch(&format!("{base}/{trial}")).await?;
    match tried.check() {
        Err(why) => eprintln!("warning: to a query, {why}"),
        Ok(()) if ping.text.trim() == "Ok." && tried.text.trim() != "1" => return Ok(None),
        Ok(()) => {}
    }
    let offers = vec![
        Offer::known(
            "SELECT by time",
            Reuse::AnyRange,
            "a router proves each statement as it is used",
        ),
        Offer::known("any other read", Reuse::Repeats, "for 10 s"),
        Offer::known("any other statement", Reuse::None, "it drops all that is held"),
    ];
    let text = fit(ready, &ping.origin, base, None);
    Ok(Some(Proposal { origin: ping.origin.clone(), text, offers }))
}

async fn prometheus(probe: Document) -> anyhow::Result<Proposal> {
    let base = before(probe.url.path(), &["/api/v1"]);
    let mut text =
        fit(include_str!("../../../services/prometheus.toml"), &probe.origin, base, None);
    let flags = probe.origin.probe(&format!("{base}/api/v1/status/flags")).await?;
    let flags = flags.map(|it| it.json()).unwrap_or_default();
    if let Some(Ok(timeout)) =
        flags["data"]["query.timeout"].as_str().map(humantime::parse_duration)
    {
        text = text.replace("\"130s\"", &format!("\"{}s\"", (timeout + GRACE).as_secs()));
    }
    if probe.json()["data"]["resultType"] == "vector" {
        eprintln!("{SPARSE_SERIES}");
    }
    // This has a point at every step whatever the server holds, and reads no series.
    let end = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() / 60 * 60 - 86_400;
    let start = end - 600;
    let sample = format!("{base}/api/v1/query_range?query=time()&start={start}&end={end}&step=60");
    let offers = vec![
        Offer::to_try("query_range", sample),
        Offer::known(
            "query",
            Reuse::Repeats,
            "the definition says how viewers can share these too",
        ),
        Offer::known("metadata", Reuse::Repeats, "labels, label values, series and exemplars"),
    ];
    Ok(Proposal { origin: probe.origin.clone(), text, offers })
}

/// Makes Grafana's viewers share held data, or else says how to, if `definition` is for dashboards.
pub(super) fn choose_sharing(definition: &mut String, shares: bool) -> Option<&'static str> {
    if !definition.contains(VIEWER_HEADERS) {
        return shares.then_some("warning: --share-viewers does nothing for this kind of server");
    }
    if !shares {
        return Some(
            "Grafana names each viewer in X-Grafana-Id and X-Grafana-User, so each has held data of its own.\n\
             Unless a gateway before the server goes by those headers, add --share-viewers to let them share.\n\
             Tenants and logins stay apart either way.",
        );
    }
    *definition = definition.replace(VIEWER_HEADERS, VIEWER_HEADERS.trim_start_matches("# "));
    Some("Grafana's viewers share held data. Tenants and logins stay apart.")
}
