//! A read goes up until a router holds its cell, and each router on the way back keeps it if it
//! may.

use std::time::Duration;

use cellway_protocol::fresh::{self, Interest, Lease, Mark};
use rand::Rng;

use super::{CELLS, Data, Event, Flaw, TTL, World, region};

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

impl Read {
    /// The router that a reply comes to next.
    pub(super) fn waiter(&self) -> Option<usize> {
        self.hops.last().map(|hop| hop.site)
    }
}

impl World {
    pub(super) fn ask(&mut self) {
        let site = self.random.random_range(0..self.sites.len());
        let cell = self.random.random_range(0..CELLS);
        let confirmed = self.floors[cell];
        let is_frozen = self.is_frozen(site);
        let Some((router, _)) = self.router(site).filter(|_| !is_frozen) else { return };
        let floor = router.floors[cell].max(confirmed);
        self.serve(Read { cell, floor, hops: Vec::new(), is_check: false, reply: None }, site);
    }

    pub(super) fn serve(&mut self, mut read: Read, site: usize) {
        let cell = read.cell;
        let key = self.key(read.cell);
        let time = self.events.now();
        read.is_check |= !self.may_answer(site);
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
        if let Some(reply) =
            seen.filter(|_| !read.is_check).and_then(|seen| self.ask_neighbour(cell, seen))
        {
            read.reply = Some(reply);
            return self.events.after(delay, Event::Down(read));
        }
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

    fn may_answer(&mut self, site: usize) -> bool {
        let needs_lease = self.setting.is_strict && !self.has_flaw(Flaw::AnswersWithoutLease);
        self.router(site).is_some_and(|(router, now)| {
            router.assurance.review(router.fresh.standing()).allows(needs_lease, || true, || now)
        })
    }

    /// In a joined mesh: the copy of any one router, if it has applied all that the asker has `seen`.
    fn ask_neighbour(&mut self, cell: usize, seen: Mark) -> Option<Reply> {
        let site = self.setting.is_joined.then(|| self.random.random_range(0..self.sites.len()))?;
        let is_leased = self.has_flaw(Flaw::KeepsNeighboursCopies);
        let is_able = !self.is_frozen(site) && self.may_answer(site);
        let (router, now) = self.router(site).filter(|_| is_able)?;
        let is_in_step = Lease::of(router.fresh.mark(), seen, false) != Lease::Behind;
        let &(data, expires) =
            router.copies.get(&cell).filter(|_| is_in_step && !router.unchecked.contains(&cell))?;
        (now < expires).then(|| Reply { data, age: TTL.saturating_sub(expires - now), is_leased })
    }

    pub(super) fn reply(&mut self, mut read: Read) {
        let cell = read.cell;
        let key = self.key(read.cell);
        let ttl = if self.has_flaw(Flaw::OutlivesTtl) { 2 * TTL } else { TTL };
        let Some((hop, reply)) = read.hops.pop().zip(read.reply) else { return };
        let Some((router, now)) = self.router(hop.site).filter(|(r, _)| r.started == hop.started)
        else {
            return;
        };
        let expires = (hop.sent + ttl).saturating_sub(reply.age);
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
