//! A read goes up until a router holds its cell, and each router on the way back keeps it if it
//! may.

use std::time::Duration;

use cellway_protocol::fresh::{self, Interest, Lease, Mark};
use rand::Rng;

use super::{CELLS, Data, Event, TTL, World, region};

/// The share of requests and replies that are lost.
const LOSS: f64 = 0.01;

pub(super) struct Read {
    cell: usize,
    /// The least version that may answer, given what had been confirmed when it was asked.
    floor: u64,
    /// The routers that wait for it, from the entry up.
    hops: Vec<Hop>,
    /// Only the origin may answer.
    is_check: bool,
    reply: Option<Reply>,
}

struct Hop {
    site: usize,
    started: Duration,
    sent: Duration,
    ticket: u64,
    seen: Option<Mark>,
    /// What it has promised the router below.
    is_leased: bool,
}

#[derive(Clone, Copy)]
struct Reply {
    data: Data,
    age: Duration,
    is_leased: bool,
}

impl World {
    pub(super) fn ask(&mut self) {
        let site = self.random.random_range(0..self.sites.len());
        let cell = self.random.random_range(0..CELLS);
        let confirmed = self.floors[cell];
        let Some((router, _)) = self.router(site) else { return };
        let floor = router.floors[cell].max(confirmed);
        self.serve(Read { cell, floor, hops: Vec::new(), is_check: false, reply: None }, site);
    }

    pub(super) fn serve(&mut self, mut read: Read, site: usize) {
        let cell = read.cell;
        let key = self.key(read.cell);
        let time = self.events.now();
        let Some((router, now)) = self.router(site) else { return };
        let child = read.hops.last().and_then(|hop| Some((hop.site as u64, hop.seen?)));
        let lease = child.map(|child| router.fresh.lease(now, child, &key.service, &region(cell)));
        read.is_check |= lease == Some(Lease::Behind);
        let is_leased = lease == Some(Lease::Granted) && !read.is_check;

        let held = router.copies.get(&cell).filter(|&&(_, expires)| now < expires);
        if let Some(&(data, expires)) =
            held.filter(|_| !read.is_check && !router.unchecked.contains(&cell))
        {
            router.fresh.count(&key, 1);
            self.tally.held_answers += 1;
            self.tally.past_ttl += u64::from(time - data.as_of > TTL);
            read.reply = Some(Reply { data, age: TTL.saturating_sub(expires - now), is_leased });
            return self.answer(read);
        }
        let ticket = router.tickets[cell];
        let seen = router.fresh.seen();
        let index = router.choice.current();
        read.hops.push(Hop { site, started: router.started, sent: now, ticket, seen, is_leased });
        let delay = self.delay();
        match self.sites[site].parents.get(index) {
            Some(&parent) if self.is_open(site, parent) && !self.random.random_bool(LOSS) => {
                self.events.after(delay, Event::Up(read, parent))
            }
            Some(_) => {}
            None => {
                let data = self.read_origin(cell);
                read.reply = Some(Reply { data, age: Duration::ZERO, is_leased: true });
                self.events.after(delay, Event::Down(read));
            }
        }
    }

    pub(super) fn reply(&mut self, mut read: Read) {
        let cell = read.cell;
        let key = self.key(read.cell);
        let Some((hop, reply)) = read.hops.pop().zip(read.reply) else { return };
        let Some((router, now)) = self.router(hop.site).filter(|(r, _)| r.started == hop.started)
        else {
            return;
        };
        let expires = (hop.sent + TTL).saturating_sub(reply.age);
        if reply.is_leased && !read.is_check && router.tickets[cell] == hop.ticket && now < expires
        {
            router.copies.insert(cell, (reply.data, expires));
            router.unchecked.remove(&cell);
            let interest =
                Interest { key, region: region(cell), fresh_for: expires - now, sample: cell };
            self.tell(hop.site, fresh::Event::Holds(interest, reply.data));
        }
        read.reply = Some(Reply { is_leased: reply.is_leased && hop.is_leased, ..reply });
        self.answer(read);
    }

    /// Sends a reply to the router below, or gives it to the client.
    fn answer(&mut self, read: Read) {
        if read.hops.is_empty() {
            self.tally.answers += 1;
            let is_outdated = read.reply.is_some_and(|reply| reply.data.version < read.floor);
            self.tally.after_acknowledgement += u64::from(is_outdated);
        } else if !self.random.random_bool(LOSS) {
            let delay = self.delay();
            self.events.after(delay, Event::Down(read));
        }
    }
}
