//! `/metrics`, for Prometheus. `docs/reference.md` lists the series.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::catalog::Entry;
use crate::node::Node;
use crate::status::ServiceStatus;

pub(crate) const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Counter,
    Gauge,
}

type Labels = Vec<(&'static str, String)>;

/// The page, in Prometheus's text format.
pub(crate) fn render(node: Arc<Node>) -> String {
    let mut page = String::new();
    _ = write_all(&mut page, &node);
    page
}

fn write_all(out: &mut String, node: &Node) -> fmt::Result {
    use Kind::{Counter, Gauge};
    let (status, catalog) = (node.status(), node.catalog().unwrap_or_default());
    let (counts, failovers) = {
        let links = node.links.lock();
        (links.fresh.machine.counts(), links.failovers)
    };
    let (owned, cached, guarantees) = {
        let machine = &node.measuring.state.lock().machine;
        (machine.owned_count(), machine.cached().count(), machine.guarantee_count())
    };
    let disk_errors = node.disk.as_ref().map_or(0, |disk| disk.errors.load(Relaxed));
    for (name, kind, value, help) in [
        ("ready", Gauge, status.ready.into(), "Whether the router wants requests"),
        (
            "connections",
            Gauge,
            node.connections.len() as u64,
            "Open connections of clients and children",
        ),
        (
            "unrouted_requests",
            Counter,
            node.unrouted.load(Relaxed),
            "Requests that reached no service",
        ),
        ("budget_bytes", Gauge, status.budget_bytes, "The memory budget"),
        ("held_bytes", Gauge, status.held_bytes, "Memory taken by held data"),
        ("buffered_bytes", Gauge, node.room.used(), "Memory taken by large messages on their way"),
        ("past_answers", Gauge, status.past_answers as u64, "Past answers held"),
        (
            "replicas_on_disk_only",
            Gauge,
            status.replicas_on_disk_only as u64,
            "Replicas that are not in memory",
        ),
        ("disk_errors", Counter, disk_errors, "Cache files that could not be read or written"),
        ("measurements_owned", Gauge, owned as u64, "Measurements that this router owns"),
        ("measurements_cached", Gauge, cached as u64, "Those of others that it caches"),
        (
            "measurement_guarantees",
            Gauge,
            guarantees as u64,
            "Caches that it keeps within their bounds",
        ),
        (
            "access_log_dropped",
            Counter,
            node.access_log.as_ref().map_or(0, |log| log.dropped.load(Relaxed)),
            "Lines that the disk was too slow for",
        ),
        ("members", Gauge, status.members.len() as u64, "Routers in the mesh"),
        ("children", Gauge, status.children.len() as u64, "Linked children"),
        ("failovers", Counter, failovers, "Changes of parent after a failure"),
        ("subscriptions", Gauge, status.subscriptions as u64, "Cells for which updates are taken"),
        ("updates_pushed", Counter, counts.pushed, "Updates sent down a link"),
        (
            "updates_dropped",
            Counter,
            counts.dropped,
            "Updates that expired, were outdated or found no capacity",
        ),
        (
            "updates_cut_off",
            Counter,
            counts.cut_off,
            "Cells whose updates were stopped for lack of queries",
        ),
        ("invalidations_sent", Counter, counts.invalidations, "Invalidations sent down a link"),
        (
            "invalidations_spared",
            Counter,
            counts.spared,
            "Invalidations that a link had no need of",
        ),
    ] {
        family(out, (name, kind, help), [(Vec::new(), value)])?;
    }
    for (name, routers) in [("parent_up", &status.parents), ("peer_up", &status.peers)] {
        let series = routers
            .iter()
            .map(|router| (vec![("url", router.url.clone())], (router.health == "well").into()));
        family(out, (name, Gauge, "Whether that router is well"), series)?;
    }

    type Figure = fn(&ServiceStatus) -> u64;
    for (about, figure) in [
        (
            ("replicas", Gauge, "Replicas in service"),
            (|service| service.replicas.len() as u64) as Figure,
        ),
        (("replica_bytes", Gauge, "Their size"), |service| {
            service.replicas.iter().map(|replica| replica.bytes).sum()
        }),
        (
            ("verify_mismatches", Counter, "Disagreements that showed the definition to be false"),
            |service| service.mismatches,
        ),
        (("evidence_calls", Counter, "Probes, sampled checks and diagnoses"), |service| {
            service.evidence.calls
        }),
    ] {
        let series = status
            .services
            .iter()
            .map(|service| (vec![("service", service.name.clone())], figure(service)));
        family(out, about, series)?;
    }
    evidence(out, &status.services)?;
    requests(out, &node.all_entries())?;
    if node.is_root() { origins(out, catalog.entries()) } else { Ok(()) }
}

fn evidence(out: &mut String, services: &[ServiceStatus]) -> fmt::Result {
    type Figures = fn(&ServiceStatus) -> &BTreeMap<String, u64>;
    for (about, label, figures) in [
        (
            ("variants", Kind::Gauge, "Variants with evidence, by rung"),
            "rung",
            (|it| &it.evidence.rungs) as Figures,
        ),
        (
            ("disagreements", Kind::Counter, "Replies that disagreed with held data"),
            "cause",
            |it| &it.evidence.disagreements,
        ),
        (("forwarded", Kind::Counter, "Requests that were not answered here"), "reason", |it| {
            &it.reasons
        }),
    ] {
        let series = services.iter().flat_map(|service| {
            figures(service).iter().map(|(name, count)| {
                (vec![("service", service.name.clone()), (label, name.clone())], *count)
            })
        });
        family(out, about, series)?;
    }
    Ok(())
}

fn requests(out: &mut String, entries: &[Arc<Entry>]) -> fmt::Result {
    let series = entries.iter().flat_map(|entry| {
        entry.counts.times().map(|(is_clients, outcome, times)| {
            let labels = vec![
                ("service", entry.service.name.to_string()),
                ("from", if is_clients { "client" } else { "router" }.to_owned()),
                ("outcome", format!("{outcome:?}").to_lowercase()),
            ];
            (labels, times)
        })
    });
    let totals = series.clone().map(|(labels, times)| (labels, times.count()));
    family(out, ("requests", Kind::Counter, "Requests, by what the router did"), totals)?;

    let name = "cellway_request_duration_seconds";
    writeln!(
        out,
        "# HELP {name} From a request's arrival to the head of its reply\n# TYPE {name} histogram"
    )?;
    for (labels, times) in series.filter(|(_, times)| times.count() > 0) {
        let (labels, mut count) = (listed(&labels), 0);
        for (bound, in_bucket) in times.buckets() {
            count += in_bucket;
            let bound = bound.to_string().replace("inf", "+Inf");
            writeln!(out, "{name}_bucket{{{labels},le=\"{bound}\"}} {count}")?;
        }
        writeln!(out, "{name}_sum{{{labels}}} {}", times.total().as_secs_f64())?;
        writeln!(out, "{name}_count{{{labels}}} {count}")?;
    }
    Ok(())
}

fn origins(out: &mut String, entries: &[Arc<Entry>]) -> fmt::Result {
    use Kind::{Counter, Gauge};
    type Figure = fn(&Entry) -> u64;
    let named = |entry: &Entry| vec![("service", entry.service.name.to_string())];
    for (about, figure) in [
        (
            ("origin_calls", Counter, "Calls to an origin"),
            (|entry| entry.counts.origin_calls.load(Relaxed)) as Figure,
        ),
        (("origin_failures", Counter, "Those with no reply, or with 502, 503 or 504"), |entry| {
            entry.counts.origin_failures.load(Relaxed)
        }),
        (("origin_limit", Gauge, "The most calls at once"), |entry| entry.gate.load().limit as u64),
        (("origin_in_progress", Gauge, "Calls under way"), |entry| {
            entry.gate.load().in_progress as u64
        }),
        (("origin_waiting", Gauge, "Calls that wait for their turn"), |entry| {
            entry.gate.load().waiting as u64
        }),
    ] {
        family(out, about, entries.iter().map(|entry| (named(entry), figure(entry))))?;
    }
    let series = entries.iter().flat_map(|entry| {
        let origins = entry.service.origins.iter().zip(entry.gate.load().are_up);
        origins.map(move |(url, is_up)| {
            ([named(entry), vec![("url", url.to_string())]].concat(), is_up.into())
        })
    });
    family(out, ("origin_up", Gauge, "Whether its last call was answered"), series)
}

fn family(
    out: &mut String,
    (name, kind, help): (&str, Kind, &str),
    series: impl IntoIterator<Item = (Labels, u64)>,
) -> fmt::Result {
    let (suffix, kind) = if kind == Kind::Counter { ("_total", "counter") } else { ("", "gauge") };
    let name = format!("cellway_{name}{suffix}");
    writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
    series.into_iter().try_for_each(|(labels, value)| match &labels[..] {
        [] => writeln!(out, "{name} {value}"),
        labels => writeln!(out, "{name}{{{}}} {value}", listed(labels)),
    })
}

/// The values are names and URLs, which have no characters that need escaping.
fn listed(labels: &[(&str, String)]) -> String {
    labels.iter().map(|(name, value)| format!("{name}=\"{value}\"")).collect::<Vec<_>>().join(",")
}
