//! Fills: a request goes up to the nearest holder, and the cell streams down in pieces.

use std::time::Duration;

use cellway_protocol::ledger::{Call, Purpose};
use cellway_protocol::placement::{self, Failure, Order, Pacer, Timing};

use super::{Direction, Event, Message, World, millis, square};

const PIECE: u64 = Pacer::PIECE as u64;

pub(super) struct Fill {
    router: usize,
    order: Order,
    bytes: u64,
    began: Duration,
    version: u64,
    /// The links that it crosses, from the filling router's own up.
    hops: Vec<Hop>,
    first_arrival: Option<Duration>,
    pieces_arrived: u64,
}

/// One connection, which sends one piece at a time.
struct Hop {
    link: usize,
    /// The rate that the router at the lower end asked for.
    rate: Option<u64>,
    /// Pieces at the upper end, waiting to be sent.
    waiting: u64,
    sending: bool,
}

impl World<'_> {
    pub(super) fn begin_fill(&mut self, router: usize, order: Order) {
        let is_ours = self.scenario.method.policy.rule == placement::Rule::Slack;
        if is_ours && !self.routers[router].ledger.allows(order.key.variant) {
            let failure = Failure::Other("its variant has cost more than it saved".to_owned());
            return self.place(router, placement::Event::Failed { id: order.id, failure });
        }
        let boxes =
            order.region.volume_over(&square((0.0, 0.0), self.scenario.box_side), self.grid.axes());
        let bytes = (boxes * self.scenario.reply_bytes as f64) as u64;
        let id = self.fills_begun;
        let began = self.events.now();
        let version = self.version;
        self.fills_begun += 1;
        self.fills.insert(
            id,
            Fill {
                router,
                order,
                bytes,
                began,
                version,
                hops: Vec::new(),
                first_arrival: None,
                pieces_arrived: 0,
            },
        );
        self.seek(id, router);
    }

    /// The request for a fill has reached `router`.
    pub(super) fn seek(&mut self, id: u64, router: usize) {
        let has_parent = self.parent(router).is_some();
        let Some(fill) = self.fills.get_mut(&id) else { return };
        if router != fill.router && self.routers[router].holds(&fill.order.region) {
            self.events.after(super::ROUTER_TIME, Event::FillReady(id));
        } else if has_parent {
            let rate = self.routers[router].placement.fill_rate(&self.service);
            fill.hops.push(Hop { link: router, rate, waiting: 0, sending: false });
            self.send(router, Direction::Up, self.scenario.request_bytes, Message::FillRequest(id));
        } else {
            let done = self.call_origin();
            self.events.at(done, Event::FillReady(id));
        }
    }

    pub(super) fn release_pieces(&mut self, id: u64) {
        let Some(fill) = self.fills.get(&id) else { return };
        match fill.hops.len().checked_sub(1) {
            Some(top) => self.offer(id, top, fill.bytes.div_ceil(PIECE)),
            None => self.end_fill(id),
        }
    }

    /// Adds pieces at the top of a hop, and has the next one sent when its turn comes.
    fn offer(&mut self, id: u64, index: usize, pieces: u64) {
        let Some(hop) = self.hop(id, index) else { return };
        hop.waiting += pieces;
        if hop.sending || hop.waiting == 0 {
            return;
        }
        hop.sending = true;
        hop.waiting -= 1;
        let link = hop.link;
        let rate = hop.rate;
        let now = self.events.now();
        let turn =
            rate.map_or(now, |rate| self.routers[link].pacer.reserve(now, Pacer::PIECE, rate));
        self.events.at(turn, Event::PieceDue { fill: id, hop: index });
    }

    pub(super) fn send_piece(&mut self, fill: u64, hop: usize) {
        if let Some(link) = self.hop(fill, hop).map(|hop| hop.link) {
            self.send(link, Direction::Down, PIECE, Message::Piece { fill, hop });
        }
    }

    pub(super) fn piece_sent(&mut self, id: u64, index: usize) {
        if let Some(hop) = self.hop(id, index) {
            hop.sending = false;
        }
        self.offer(id, index, 0);
    }

    pub(super) fn piece_arrived(&mut self, id: u64, hop: usize) {
        if let Some(below) = hop.checked_sub(1) {
            return self.offer(id, below, 1);
        }
        let Some(fill) = self.fills.get_mut(&id) else { return };
        fill.first_arrival.get_or_insert(self.events.now());
        fill.pieces_arrived += 1;
        if fill.pieces_arrived * PIECE >= fill.bytes {
            self.end_fill(id);
        }
    }

    fn end_fill(&mut self, id: u64) {
        let Some(Fill { router, order, bytes, began, version, first_arrival, .. }) =
            self.fills.remove(&id)
        else {
            return;
        };
        let now = self.events.now();
        let id = order.id;
        let here = &mut self.routers[router];
        let transfer_ms = millis(now - first_arrival.unwrap_or(now));
        here.placement.time(now, &self.service, Timing::Filled { transfer_ms, bytes });
        here.ledger.called(order.key.variant, Call { purpose: Purpose::Fill, bytes, took: None });
        let queued = std::mem::take(&mut here.queued);
        if version == self.version {
            here.copies.insert(id, order.region.clone());
            self.recorder.placed(now, router, order, bytes);
            let expires = began + self.scenario.method.policy.ttl;
            self.place(router, placement::Event::Confirmed { id, bytes, expires, pushed: false });
        } else {
            self.place(router, placement::Event::Failed { id, failure: Failure::Overtaken });
        }
        queued.into_iter().for_each(|request| self.serve(router, request, false));
    }

    fn hop(&mut self, fill: u64, index: usize) -> Option<&mut Hop> {
        self.fills.get_mut(&fill)?.hops.get_mut(index)
    }
}
