//! Gathers a router's status from its parts.

use std::sync::Arc;

use cellway_protocol::overlay::members::{Member, Members};
use cellway_protocol::placement::{Key, Placement, Replica};
use cellway_space::{CellId, Region, Variant};

use super::{Process, TreeRouter};
use crate::clock::millis;
use crate::service::{Outcome, Sample, ServiceState};
use crate::status::{CellStatus, MemberStatus, ReplicaStatus, ServiceStatus, Status};

const HOTTEST_CELLS: usize = 10;

/// What placement knows of one service.
struct Placed {
    link_ms: Option<f64>,
    variants: usize,
    cells: usize,
    hottest: Vec<CellStatus>,
    replicas: Vec<ReplicaStatus>,
}

impl Process {
    pub(crate) fn status(&self) -> Status {
        let first = self.forest.first();
        let tree = first.tree();
        let config = tree.config();
        let routers = self.forest.all();
        let links = first.control().links();
        let usage = tree.held().store().usage();
        let services = self.forest.services();
        let mut decisions: Vec<_> =
            routers.iter().flat_map(|it| it.control().decisions()).collect();
        decisions.sort_by(|a, b| a.at_s.total_cmp(&b.at_s));
        Status {
            name: config.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ready: tree.is_ready(),
            observes: config.observes,
            uptime_s: tree.context().clock().uptime().as_secs(),
            listen: config.listen.to_string(),
            mesh: config.mesh.to_string(),
            parent: links.parent,
            parents: links.parents.into_iter().map(|(status, _)| status).collect(),
            peers: links.peers.into_iter().map(|(status, _)| status).collect(),
            children: links.children,
            members: if tree.is_joined() { self.membership().read(members) } else { Vec::new() },
            subscriptions: links.subscriptions,
            held_bytes: routers.iter().map(|router| router.tree().held().bytes()).sum(),
            budget_bytes: config.budget,
            past_answers: usage.past_answers,
            replicas_on_disk_only: usage.replicas_on_disk_only,
            services: services.iter().map(|(router, it)| service_status(router, it)).collect(),
            decisions,
        }
    }
}

/// This router comes first.
fn members(members: &Members) -> Vec<MemberStatus> {
    let describe = |(index, member): (usize, &Member)| MemberStatus {
        name: member.card.name.to_string(),
        url: member.card.url.clone(),
        is_root: member.card.is_root,
        round_trip_ms: if index == 0 { 0.0 } else { members.round_trip_ms(member) },
    };
    members.all().enumerate().map(describe).collect()
}

fn service_status(router: &TreeRouter, service: &ServiceState) -> ServiceStatus {
    let tree = router.tree();
    let counts = service.counts();
    let evidence = service.evidence().summary(&service.space);
    let placed = router.control().read_placement(|machine| placed(router, service, machine));
    let origins = service.origins.iter().zip(service.origin_limiter().load().are_up);
    ServiceStatus {
        name: service.name.to_string(),
        root: tree.root().filter(|_| tree.is_joined()).map(|root| root.to_string()),
        directory_zones: router.neighbours().directories().zones(&service.name),
        path: service.path.clone(),
        origin: service.origins[0].to_string(),
        failing_origins: origins
            .filter(|(_, is_up)| !is_up)
            .map(|(it, _)| it.to_string())
            .collect(),
        target_latency_ms: millis(service.target_latency),
        hits: counts.total(Outcome::is_held),
        forwarded: counts.total(|outcome| !outcome.is_held() && outcome != Outcome::Refused),
        refused: counts.total(|outcome| outcome == Outcome::Refused),
        reasons: counts.reasons(),
        total_ms: counts.total_ms(),
        verified: evidence.checks,
        mismatches: evidence.mismatches,
        stopped: evidence.stopped,
        evidence: evidence.status,
        saving: service.accounts().status(),
        link_ms: placed.link_ms,
        variants: placed.variants,
        cells: placed.cells,
        hottest: placed.hottest,
        replicas: placed.replicas,
    }
}

fn placed(router: &TreeRouter, service: &ServiceState, machine: &Placement<Arc<Sample>>) -> Placed {
    let name = &service.name;
    let describe_cell = |variant: Variant, cell: CellId, region: &Region| match machine
        .sample(&Key { service: name.clone(), variant, cell })
    {
        Some(sample) => {
            let asked = sample.query.ranges.iter().chain(sample.query.points.iter()).collect();
            service.space.describe_along(&sample.narrow(region), asked)
        }
        None => service.space.describe(region),
    };
    let mut leaves: Vec<_> = machine
        .trees(name)
        .flat_map(|(variant, tree)| tree.leaves().map(move |leaf| (variant, leaf)))
        .collect();
    leaves.sort_by(|a, b| b.1.heat.total_cmp(&a.1.heat));
    let hot = leaves.iter().take(HOTTEST_CELLS).filter(|(_, leaf)| leaf.heat >= 1.0);
    let hottest = hot.map(|(variant, leaf)| CellStatus {
        variant: variant.to_string(),
        cell: leaf.cell.to_string(),
        region: describe_cell(*variant, leaf.cell, leaf.region),
        heat: leaf.heat,
        mean_ms: leaf.mean_ms,
    });
    let describe_replica = |Replica { order, bytes, rate, expires, .. }: &Replica| ReplicaStatus {
        operation: machine.sample(&order.key).map(|sample| sample.query.operation.name.clone()),
        variant: order.key.variant.to_string(),
        cell: order.key.cell.to_string(),
        region: describe_cell(order.key.variant, order.key.cell, &order.region),
        bytes: *bytes,
        server: router.servers().server_of(order.id),
        requests_per_s: *rate,
        expires_in_s: expires.saturating_sub(router.tree().now()).as_secs(),
    };
    let replicas = machine.replicas().filter(|replica| replica.order.key.service == *name);
    Placed {
        link_ms: machine.link_ms(name),
        variants: machine.trees(name).count(),
        cells: leaves.len(),
        hottest: hottest.collect(),
        replicas: replicas.map(describe_replica).collect(),
    }
}
