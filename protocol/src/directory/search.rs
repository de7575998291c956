//! Routes pointers and searches to their target zone, and forwards searches and updates beyond it.

use super::{Action, Directory, Forwarding, Message, Pointer, Range, Search, Zone};

const MAX_HOPS: usize = 256;
const MAX_SEARCHES: usize = 1024;
const REMEMBERED_FLOODS: usize = 64;
const CREDIT: u64 = 1 << 62;

impl<P: Clone + Ord> Directory<P> {
    pub(super) fn find(&mut self, serial: u64, key: u64, range: Range) {
        if self.searches.len() >= MAX_SEARCHES {
            self.searches.pop_first();
        }
        self.searches.insert(serial, CREDIT);
        let asker = self.own.clone();
        let fit = self.settings.fit;
        let forwarding = self.settings.forwarding;
        self.search(Search {
            asker,
            serial,
            key,
            range,
            fit,
            forwarding,
            has_arrived: false,
            visited: Vec::new(),
            credit: CREDIT,
        });
    }

    pub(super) fn search(&mut self, mut search: Search<P>) {
        if !search.has_arrived && self.owns(&search.range) {
            // What lies behind the zones on its way here has not been searched.
            search.has_arrived = true;
            search.visited = Vec::new();
        }
        let acceptable = search.range.acceptable(search.fit);
        if search.has_arrived
            && search.forwarding == Forwarding::Flood
            && !self.is_first_flood(&search.asker, search.serial)
        {
            return self.answer(search, None);
        }
        let fits = |pointer: &&Pointer<P>| {
            pointer.key == search.key
                && pointer.holder != search.asker
                && acceptable.holds(&pointer.range)
        };
        let lasting = self
            .pointers
            .iter()
            .rev()
            .filter(|(_, expires)| self.now < *expires)
            .map(|(pointer, _)| pointer);
        let holder =
            lasting.filter(|_| search.has_arrived || self.settings.looks_on_the_way).find(fits);
        if let Some(holder) = holder.map(|pointer| pointer.holder.clone()) {
            return self.answer(search, Some(holder));
        }
        let next = match (search.has_arrived, &mut search.forwarding) {
            (false, _) => {
                self.count_routed();
                Vec::from_iter(self.next_hop(&search.range, &search.visited))
            }
            (true, Forwarding::Flood) => {
                self.overlapping(&acceptable, &search.visited).map(|(peer, _)| peer).collect()
            }
            (true, Forwarding::Directed(0)) => Vec::new(),
            (true, Forwarding::Directed(left)) => {
                *left -= 1;
                let best = self
                    .overlapping(&acceptable, &search.visited)
                    .max_by(|a, b| a.1.total_cmp(&b.1));
                Vec::from_iter(best.map(|(peer, _)| peer))
            }
        };
        if next.is_empty() || search.visited.len() >= MAX_HOPS {
            return self.answer(search, None);
        }
        search.visited.push(self.own.clone());
        for (index, peer) in next.iter().enumerate() {
            let credit = search.credit / (next.len() - index) as u64;
            search.credit -= credit;
            self.send(peer.clone(), Message::Search(Search { credit, ..search.clone() }));
        }
    }

    pub(super) fn found(&mut self, serial: u64, holder: Option<P>, credit: u64) {
        let Some(left) = self.searches.get_mut(&serial) else { return };
        *left = left.saturating_sub(credit);
        if holder.is_some() || *left == 0 {
            self.searches.remove(&serial);
            self.actions.push(Action::Found(serial, holder));
        }
    }

    pub(super) fn store(&mut self, pointer: Pointer<P>, mut visited: Vec<P>) {
        if self.owns(&pointer.range) {
            self.pointers.retain(|(known, _)| *known != pointer);
            self.pointers.push((pointer, self.now + self.settings.pointer_lifetime));
            self.check_load();
        } else if let Some(next) =
            self.next_hop(&pointer.range, &visited).filter(|_| visited.len() < MAX_HOPS)
        {
            visited.push(self.own.clone());
            self.send(next, Message::Store { pointer, visited });
        }
    }

    /// It begins at the source, whose zone has the widest range of all and so is always concerned.
    pub(super) fn update(&mut self, serial: u64, range: Range) {
        if self.is_first_flood(&self.source.clone(), !serial) {
            let concerned = range.overlapping();
            self.pointers.retain(|(pointer, _)| !concerned.holds(&pointer.range));
            for (peer, _) in self.overlapping(&concerned, &[]).collect::<Vec<_>>() {
                self.send(peer, Message::Update { serial, range: range.clone() });
            }
        }
    }

    pub(super) fn owns(&self, range: &Range) -> bool {
        self.zones.iter().any(|zone| zone.holds(range))
    }

    fn answer(&mut self, Search { asker, serial, credit, .. }: Search<P>, holder: Option<P>) {
        self.send(asker, Message::Found { serial, holder, credit });
    }

    fn is_first_flood(&mut self, from: &P, serial: u64) -> bool {
        let is_first = !self.flooded.iter().any(|(peer, known)| *known == serial && peer == from);
        if is_first {
            self.flooded.truncate(REMEMBERED_FLOODS);
            self.flooded.push_front((from.clone(), serial));
        }
        is_first
    }

    /// The neighbour nearest to `range`. If none is as near as this peer, there is a hole.
    fn next_hop(&mut self, range: &Range, visited: &[P]) -> Option<P> {
        if self.zones.is_empty() {
            return Some(self.entry.as_ref().unwrap_or(&self.source).clone())
                .filter(|_| visited.is_empty());
        }
        let distance = |zones: &[Zone]| {
            zones
                .iter()
                .map(|zone| if zone.holds(range) { -1.0 } else { zone.distance(range) })
                .fold(f64::MAX, f64::min)
        };
        let unvisited = self.neighbours.iter().filter(|(peer, _)| !visited.contains(peer));
        let nearest = unvisited
            .map(|(peer, it)| (peer, distance(&it.zones)))
            .min_by(|a, b| a.1.total_cmp(&b.1));
        let next = nearest
            .filter(|&(_, away)| away <= distance(&self.zones))
            .map(|(peer, _)| peer.clone());
        if next.is_none() {
            self.send(self.source.clone(), Message::Amiss);
        }
        next
    }

    /// The neighbours whose zones meet `region`, with how much of it they have.
    fn overlapping<'a>(
        &'a self,
        region: &'a Zone,
        visited: &'a [P],
    ) -> impl Iterator<Item = (P, f64)> + 'a {
        self.neighbours.iter().filter(move |(peer, _)| !visited.contains(peer)).filter_map(
            move |(peer, it)| {
                Some((
                    peer.clone(),
                    it.zones.iter().filter_map(|zone| zone.overlap(region)).reduce(|a, b| a + b)?,
                ))
            },
        )
    }
}
