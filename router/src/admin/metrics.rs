//! `/metrics`, for Prometheus. `docs/reference.md` lists the series.

use std::collections::BTreeMap;
use std::sync::Arc;

use cellway_protocol::failover::Health;
use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::control::LinksReport;
use crate::process::Process;
use crate::service::{ServiceState, Times};
use crate::status::{NeighbourStatus, ServiceStatus, Status};

pub(super) const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The figures of one scrape.
#[derive(Default)]
struct Page {
    families: BTreeMap<String, MetricFamily>,
}

/// The same, for series that share some labels.
struct Series<'a> {
    page: &'a mut Page,
    labels: &'a [(&'a str, &'a str)],
}

/// The page, in Prometheus's text format.
pub(super) fn render(process: &Process) -> String {
    let status = process.status();
    let first = process.forest().first();
    let mut page = Page::default();
    add_memory(&mut page, process, &status);
    add_process(&mut page, process, &status);
    add_links(&mut page, &first.control().links());
    status.services.iter().for_each(|service| add_service(&mut page, service));
    process.forest().services().iter().for_each(|(_, service)| add_requests(&mut page, service));
    if first.tree().is_root() {
        first.tree().catalog().services().for_each(|service| add_origins(&mut page, service));
    }
    let families: Vec<_> = page.families.into_values().collect();
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}

fn add_memory(page: &mut Page, process: &Process, status: &Status) {
    let mut all = page.with(&[]);
    let buffered = process.context().buffers().used();
    let on_disk = status.replicas_on_disk_only as u64;
    all.gauge("budget_bytes", "The memory budget", status.budget_bytes);
    all.gauge("held_bytes", "Memory taken by held data", status.held_bytes);
    all.gauge("buffered_bytes", "Memory taken by large messages on their way", buffered);
    all.gauge("past_answers", "Past answers held", status.past_answers as u64);
    all.gauge("replicas_on_disk_only", "Replicas that are not in memory", on_disk);
}

fn add_process(page: &mut Page, process: &Process, status: &Status) {
    let mut all = page.with(&[]);
    let connections = process.context().tasks().open_connections() as u64;
    let unrouted = process.forest().first().proxy().unrouted();
    let dropped = process.access_log().map_or(0, |log| log.dropped());
    all.gauge("ready", "Whether the router wants requests", status.ready.into());
    all.gauge("connections", "Open connections of clients and children", connections);
    all.gauge("members", "Routers in the mesh", status.members.len() as u64);
    all.counter("unrouted_requests", "Requests that reached no service", unrouted);
    all.counter(
        "disk_errors",
        "Cache files that could not be read or written",
        process.disk_errors(),
    );
    all.counter("access_log_dropped", "Lines that the disk was too slow for", dropped);

    let [owned, cached, guaranteed] = process.measuring().read(|machine| {
        [machine.owned_count(), machine.cached().count(), machine.guarantee_count()]
    });
    all.gauge("measurements_owned", "Measurements that this router owns", owned as u64);
    all.gauge("measurements_cached", "Those of others that it caches", cached as u64);
    all.gauge(
        "measurement_guarantees",
        "Caches that it keeps within their bounds",
        guaranteed as u64,
    );
}

fn add_links(page: &mut Page, links: &LinksReport) {
    let mut all = page.with(&[]);
    let counts = links.counts;
    all.gauge("children", "Linked children", links.children.len() as u64);
    all.gauge("subscriptions", "Cells for which updates are taken", links.subscriptions as u64);
    all.counter("failovers", "Changes of parent after a failure", links.failovers);
    all.counter("updates_pushed", "Updates sent down a link", counts.pushed);
    let help = "Updates that expired, were outdated or found no capacity";
    all.counter("updates_dropped", help, counts.dropped);
    let help = "Cells whose updates were stopped for lack of queries";
    all.counter("updates_cut_off", help, counts.cut_off);
    all.counter("invalidations_sent", "Invalidations sent down a link", counts.invalidations);
    all.counter("invalidations_spared", "Invalidations that a link had no need of", counts.spared);

    for (name, routers) in [("parent_up", &links.parents), ("peer_up", &links.peers)] {
        for (NeighbourStatus { url, .. }, health) in routers {
            let is_well = *health == Health::Well;
            page.with(&[("url", url)]).gauge(name, "Whether that router is well", is_well.into());
        }
    }
}

fn add_service(page: &mut Page, service: &ServiceStatus) {
    let name = ("service", service.name.as_str());
    let labels = [name];
    let mut own = page.with(&labels);
    own.gauge("replicas", "Replicas in service", service.replicas.len() as u64);
    own.gauge("replica_bytes", "Their size", service.replicas.iter().map(|it| it.bytes).sum());
    let help = "Disagreements that showed the definition to be false";
    own.counter("verify_mismatches", help, service.mismatches);
    own.counter("evidence_calls", "Probes, sampled checks and diagnoses", service.evidence.calls);
    let saving = &service.saving;
    let help = "Calls that declared reads would have cost with no proxy";
    own.counter("direct_calls", help, saving.direct.calls);
    own.counter("direct_bytes", "Bytes that those calls would have brought", saving.direct.bytes);
    let help = "Estimated waiting that those calls would have taken";
    own.counter("direct_wait_milliseconds", help, saving.direct.wait_ms as u64);
    own.counter("actual_bytes", "Bytes that were fetched for declared reads", saving.actual.bytes);
    let help = "Time that declared reads really waited";
    own.counter("actual_wait_milliseconds", help, saving.actual.wait_ms as u64);

    for (purpose, &count) in &saving.calls {
        let help = "Calls that were made for declared reads";
        page.with(&[name, ("purpose", purpose)]).counter("actual_calls", help, count);
    }
    for (state, &count) in &saving.states {
        let help = "Variants, by whether they save calls";
        page.with(&[name, ("state", state)]).gauge("accounts", help, count);
    }
    for (rung, &count) in &service.evidence.rungs {
        let help = "Variants with evidence, by rung";
        page.with(&[name, ("rung", rung)]).gauge("variants", help, count);
    }
    for (cause, &count) in &service.evidence.disagreements {
        let help = "Replies that disagreed with held data";
        page.with(&[name, ("cause", cause)]).counter("disagreements", help, count);
    }
    for (reason, &count) in &service.reasons {
        let help = "Requests that were not answered here";
        page.with(&[name, ("reason", reason)]).counter("forwarded", help, count);
    }
}

fn add_requests(page: &mut Page, service: &Arc<ServiceState>) {
    let help = "Declared reads that wait for a reply from upstream";
    let waiting = service.shared_fetches().waiting();
    page.with(&[("service", &service.name)]).gauge("waiting_reads", help, waiting);
    let help = "Writes whose invalidation some router did not confirm";
    let unconfirmed = service.counts().unconfirmed_writes();
    page.with(&[("service", &service.name)]).counter("unconfirmed_writes", help, unconfirmed);
    for (is_clients, outcome, times) in service.counts().times() {
        let from = if is_clients { "client" } else { "router" };
        let labels = [("service", &*service.name), ("from", from), ("outcome", outcome.name())];
        let mut series = page.with(&labels);
        series.counter("requests", "Requests, by what the router did", times.count());
        if times.count() > 0 {
            let help = "From a request's arrival to the head of its reply";
            series.histogram("request_duration_seconds", help, times);
        }
    }
}

fn add_origins(page: &mut Page, service: &Arc<ServiceState>) {
    let name = ("service", &*service.name);
    let load = service.origin_limiter().load();
    let labels = [name];
    let mut own = page.with(&labels);
    own.counter("origin_calls", "Calls to an origin", load.calls);
    own.counter("origin_failures", "Those with no reply, or with 502, 503 or 504", load.failures);
    own.gauge("origin_limit", "The most calls at once", load.limit as u64);
    own.gauge("origin_in_progress", "Calls under way", load.in_progress as u64);
    own.gauge("origin_waiting", "Calls that wait for their turn", load.waiting as u64);
    for (url, is_up) in service.origins.iter().zip(load.are_up) {
        let help = "Whether its last call was answered";
        page.with(&[name, ("url", &url.to_string())]).gauge("origin_up", help, is_up.into());
    }
}

impl Page {
    fn with<'a>(&'a mut self, labels: &'a [(&'a str, &'a str)]) -> Series<'a> {
        Series { page: self, labels }
    }
}

impl Series<'_> {
    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value as f64);
        self.add(name, help, MetricType::GAUGE, |metric| metric.set_gauge(gauge));
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        let name = format!("{name}_total");
        self.add(&name, help, MetricType::COUNTER, |metric| metric.set_counter(counter));
    }

    fn histogram(&mut self, name: &str, help: &str, times: &Times) {
        let mut count = 0;
        let mut buckets = Vec::new();
        for (bound, in_bucket) in times.buckets() {
            count += in_bucket;
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            buckets.push(bucket);
        }
        // The encoder adds the infinite bucket itself.
        buckets.pop();
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets);
        histogram.set_sample_count(count);
        histogram.set_sample_sum(times.total().as_secs_f64());
        self.add(name, help, MetricType::HISTOGRAM, |metric| metric.set_histogram(histogram));
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, set: impl FnOnce(&mut Metric)) {
        let label = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        };
        let mut metric = Metric::from_label(self.labels.iter().map(label).collect());
        set(&mut metric);
        let family =
            self.page.families.entry(format!("cellway_{name}")).or_insert_with_key(|name| {
                let mut family = MetricFamily::default();
                family.set_name(name.clone());
                family.set_help(help.to_owned());
                family.set_field_type(kind);
                family
            });
        family.mut_metric().push(metric);
    }
}
