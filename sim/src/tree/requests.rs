//! Clients' requests: up the tree to the first holder or the origin, and back down.

use std::time::Duration;

use super::misses::Fetch;
use cellway_protocol::ledger::Answer;
use cellway_protocol::placement::Timing;
use cellway_space::{Hit, Region, Variant};
use rand::Rng;

use super::{Direction, Event, Message, ROUTER_TIME, World, millis, square};

pub(super) struct Request {
    client: usize,
    region: Region,
    /// The routers that it is waiting in, from the entry router up.
    path: Vec<Visit>,
    version: u64,
    /// What goes over the links.
    fetch: Fetch,
}

struct Visit {
    router: usize,
    arrived: Duration,
    forwarded: Duration,
    is_hit: bool,
}

impl Request {
    /// What the router at the top of its path has been asked for.
    fn asked(&self) -> &Region {
        self.fetch.cell.as_ref().filter(|_| self.path.len() > 1).unwrap_or(&self.region)
    }
}

impl World<'_> {
    pub(super) fn ask(&mut self, client: usize, site: usize) {
        let (lat, lon) = self.scenario.sites[site].centre;
        let mut stray = || self.scenario.spread * self.random.random_range(-1.0..1.0);
        let region = square((lat + stray(), lon + stray()), self.scenario.box_side);
        self.receive(
            site,
            Request {
                client,
                region,
                path: Vec::new(),
                version: self.version,
                fetch: self.whole_fetch(),
            },
        );
    }

    pub(super) fn receive(&mut self, router: usize, mut request: Request) {
        let now = self.events.now();
        request.path.push(Visit { router, arrived: now, forwarded: now, is_hit: true });
        self.serve(router, request, self.scenario.method.queue_during_fill);
    }

    pub(super) fn serve(&mut self, router: usize, mut request: Request, may_queue: bool) {
        let now = self.events.now();
        let here = &mut self.routers[router];
        if here.holds(request.asked()) {
            here.placement.time(now, &self.service, Timing::Local(millis(ROUTER_TIME)));
            return self.events.after(ROUTER_TIME, Event::Answered(request));
        }
        if may_queue
            && here.placement.in_progress().any(|order| order.region.overlaps(&request.region))
        {
            return here.queued.push(request);
        }
        // Only the entry router's partial answers and purchases are modelled.
        if self.scenario.method.keep_past_answers && request.path.len() == 1 {
            request.fetch = self.plan_fetch(router, &request.region);
        }
        if let Some(visit) = request.path.last_mut() {
            visit.forwarded = now;
            visit.is_hit = false;
        }
        if self.parent(router).is_some() {
            self.send(
                router,
                Direction::Up,
                self.scenario.request_bytes * request.fetch.calls,
                Message::Request(request),
            );
        } else {
            self.recorder.reached_origin();
            let done = (0..request.fetch.calls).map(|_| self.call_origin()).max().unwrap_or(now);
            self.events.at(done, Event::FromOrigin(request));
        }
    }

    /// The reply has come from the next hop, which took `upstream` itself.
    pub(super) fn returned(&mut self, request: Request, upstream: Duration, transfer: Duration) {
        let Some(visit) = request.path.last() else { return };
        let now = self.events.now();
        let here = &mut self.routers[visit.router];
        let timing = Timing::Forwarded {
            waited_ms: millis(now - visit.forwarded),
            upstream_ms: millis(upstream),
            transfer_ms: millis(transfer),
            bytes: request.fetch.bytes,
        };
        here.placement.time(now, &self.service, timing);
        if self.scenario.method.keep_past_answers && request.version == self.version {
            here.past_answers.truncate(Variant::MOST_ANSWERS - 1);
            here.past_answers.push_front(request.region.clone());
            if let Some(cell) = &request.fetch.cell {
                here.past_answers.push_front(cell.clone());
            }
        }
        self.enter_fetch(visit.router, &request.region, &request.fetch, now - visit.forwarded);
        self.events.after(ROUTER_TIME, Event::Answered(request));
    }

    pub(super) fn answer(&mut self, mut request: Request) {
        let region = request.asked().clone();
        let Some(Visit { router, arrived, is_hit, .. }) = request.path.pop() else { return };
        let now = self.events.now();
        let below = request.path.last().map(|visit| visit.router);
        let service_time = now - arrived;
        let boxes = region.volume_over(&request.region, self.grid.axes());
        let bytes = (boxes * self.scenario.reply_bytes as f64) as u64;
        let miss = (!is_hit).then_some("not-held");
        let answer = Answer { region: &region, count: 1, bytes, waited: service_time, miss };
        self.routers[router].ledger.answered(Variant(0), answer);
        let hit = Hit {
            weight: 1.0,
            region,
            bytes: Some(bytes),
            client_ms: below.is_none().then(|| millis(service_time)),
        };
        self.routers[router]
            .placement
            .observe(&self.service, Variant(0), hit, || (self.grid.clone(), Some(())));
        if let Some(child) = below {
            return self.send(
                child,
                Direction::Down,
                request.fetch.bytes,
                Message::Reply { request, service_time },
            );
        }
        self.recorder.answered(now, request.client, service_time);
        self.events.at(
            arrived + self.scenario.request_interval,
            Event::Ask { client: request.client, site: router },
        );
    }
}
