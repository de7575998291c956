//! Clients' requests: up the tree to the first holder or the origin, and back down.

use std::time::Duration;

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
    /// What goes over the links: less than a whole reply, and in more calls, if part is held.
    reply_bytes: u64,
    calls: u64,
}

struct Visit {
    router: usize,
    arrived: Duration,
    forwarded: Duration,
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
                reply_bytes: self.scenario.reply_bytes,
                calls: 1,
            },
        );
    }

    pub(super) fn receive(&mut self, router: usize, mut request: Request) {
        let now = self.events.now();
        request.path.push(Visit { router, arrived: now, forwarded: now });
        self.serve(router, request, self.scenario.method.queue_during_fill);
    }

    pub(super) fn serve(&mut self, router: usize, mut request: Request, may_queue: bool) {
        let now = self.events.now();
        let here = &mut self.routers[router];
        if here.holds(&request.region) {
            here.placement.time(now, &self.service, Timing::Local(millis(ROUTER_TIME)));
            return self.events.after(ROUTER_TIME, Event::Answered(request));
        }
        if may_queue
            && here.placement.in_progress().any(|order| order.region.overlaps(&request.region))
        {
            return here.queued.push(request);
        }
        // Only the entry router's partial answers are modelled, and their calls travel together.
        if self.scenario.method.keep_past_answers
            && request.path.len() == 1
            && let Some(gaps) = here.missing(&request.region, self.grid.axes())
        {
            let share: f64 =
                gaps.iter().map(|gap| gap.volume_over(&request.region, self.grid.axes())).sum();
            request.reply_bytes = (share * request.reply_bytes as f64) as u64;
            request.calls = gaps.len() as u64;
        }
        if let Some(visit) = request.path.last_mut() {
            visit.forwarded = now;
        }
        if self.parent(router).is_some() {
            self.send(
                router,
                Direction::Up,
                self.scenario.request_bytes * request.calls,
                Message::Request(request),
            );
        } else {
            self.recorder.reached_origin();
            let done = (0..request.calls).map(|_| self.call_origin()).max().unwrap_or(now);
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
            bytes: request.reply_bytes,
        };
        here.placement.time(now, &self.service, timing);
        if self.scenario.method.keep_past_answers && request.version == self.version {
            here.past_answers.truncate(Variant::MOST_ANSWERS - 1);
            here.past_answers.push_front(request.region.clone());
        }
        self.events.after(ROUTER_TIME, Event::Answered(request));
    }

    pub(super) fn answer(&mut self, mut request: Request) {
        let Some(Visit { router, arrived, .. }) = request.path.pop() else { return };
        let now = self.events.now();
        let below = request.path.last().map(|visit| visit.router);
        let service_time = now - arrived;
        let hit = Hit {
            weight: 1.0,
            region: request.region.clone(),
            bytes: Some(self.scenario.reply_bytes),
            client_ms: below.is_none().then(|| millis(service_time)),
        };
        self.routers[router]
            .placement
            .observe(&self.service, Variant(0), hit, || (self.grid.clone(), Some(())));
        if let Some(child) = below {
            return self.send(
                child,
                Direction::Down,
                request.reply_bytes,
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
