//! Who owns which zone: splits, hand-overs and take-overs.

use std::collections::BTreeMap;

use super::{Action, Directory, Message, Pointer, Zone};

/// A peer that has been silent for this many ticks has failed.
const SILENT_TICKS: u32 = 4;
/// Trouble that is reported again this many ticks after it first was has not mended itself.
const LASTING_TROUBLE: std::ops::Range<u32> = 6..20;
const MAX_PEERS: usize = 4096;

#[derive(Debug)]
pub(super) struct Neighbour<P> {
    pub(super) zones: Vec<Zone>,
    /// Its own neighbours, once it has said. One of them takes over if it fails.
    around: Option<Vec<(P, Vec<Zone>)>>,
    silent_for: u32,
}

/// The peers that have registered with the source, each with its ticks of silence.
#[derive(Debug)]
pub(super) struct Registry<P> {
    active: BTreeMap<P, u32>,
    passive: BTreeMap<P, u32>,
    turn: usize,
    troubled_for: Option<u32>,
}

impl<P> Default for Registry<P> {
    fn default() -> Self {
        Self { active: BTreeMap::new(), passive: BTreeMap::new(), turn: 0, troubled_for: None }
    }
}

impl<P: Clone + Ord> Directory<P> {
    pub(super) fn tend_zones(&mut self) {
        let is_silent = |ticks: &mut u32| {
            *ticks += 1;
            *ticks > SILENT_TICKS
        };
        self.registry.active.retain(|_, ticks| !is_silent(ticks));
        self.registry.passive.retain(|_, ticks| !is_silent(ticks));
        self.registry.troubled_for = self
            .registry
            .troubled_for
            .map(|ticks| ticks + 1)
            .filter(|&ticks| ticks < LASTING_TROUBLE.end);
        let failed = self
            .neighbours
            .iter_mut()
            .filter_map(|(peer, it)| is_silent(&mut it.silent_for).then(|| peer.clone()));
        failed.collect::<Vec<_>>().iter().for_each(|peer| self.take_over(peer));

        self.send(self.source.clone(), Message::Register { is_active: !self.zones.is_empty() });
        self.greet_all();
        self.wanting = None;
        self.check_load();
    }

    pub(super) fn enrol(&mut self, peer: P, is_active: bool) {
        let Registry { active, passive, turn, .. } = &mut self.registry;
        let (joined, left) =
            if is_active { (&mut *active, passive) } else { (passive, &mut *active) };
        left.remove(&peer);
        if joined.len() < MAX_PEERS {
            joined.insert(peer.clone(), 0);
        }
        *turn += 1;
        let entry = active.keys().nth(*turn % active.len().max(1)).unwrap_or(&self.own).clone();
        self.send(peer, Message::Entry(entry));
    }

    pub(super) fn offer(&mut self, to: P) {
        let passive = self.registry.passive.pop_first().map(|(peer, _)| peer);
        self.registry.active.extend(passive.clone().map(|peer| (peer, 0)));
        self.send(to, Message::Offer(passive));
    }

    pub(super) fn note_trouble(&mut self) {
        if self.own == self.source
            && LASTING_TROUBLE.contains(self.registry.troubled_for.get_or_insert(0))
        {
            self.begin(self.generation + 1);
        }
    }

    pub(super) fn count_routed(&mut self) {
        let second = self.now.as_secs();
        self.routed = (if self.routed.1 == second { self.routed.0 + 1 } else { 1 }, second);
        self.check_load();
    }

    pub(super) fn check_load(&mut self) {
        let is_loaded = self.zones.len() > 1
            || self.pointers.len() >= self.settings.split_point
            || self.is_busy_routing();
        if is_loaded && !self.zones.is_empty() && self.wanting.is_none() {
            self.wanting = Some(false);
            self.send(self.source.clone(), Message::Want);
        }
        // While an offer may yet come, there is room for more.
        let most = self.settings.most_pointers * if self.wanting == Some(true) { 1 } else { 2 };
        while self.pointers.len() > most {
            let volumes =
                self.pointers.iter().map(|(pointer, _)| pointer.range.volume()).enumerate();
            volumes
                .min_by(|a, b| a.1.total_cmp(&b.1))
                .map(|(narrowest, _)| self.pointers.remove(narrowest));
        }
    }

    fn is_busy_routing(&self) -> bool {
        self.routed.0 > self.settings.routing_threshold && self.now.as_secs() <= self.routed.1 + 1
    }

    /// Gives a passive peer a zone that was taken over, or else half of the only one.
    pub(super) fn share(&mut self, passive: Option<P>) {
        let is_full = self.pointers.len() >= self.settings.split_point;
        let ranges: Vec<_> =
            self.pointers.iter().filter(|_| is_full).map(|(pointer, _)| &pointer.range).collect();
        let zone = passive.as_ref().and_then(|_| match &mut self.zones[..] {
            [only] => only.split(&ranges),
            _ => self.zones.pop(),
        });
        let Some((passive, zone)) = passive.zip(zone) else {
            self.wanting = Some(true);
            return self.check_load();
        };
        self.wanting = None;
        self.routed.0 = 0;
        self.assign(passive, vec![zone]);
    }

    /// A neighbour takes all, and passes it on to a passive peer if there is one.
    pub(super) fn hand_over(&mut self) {
        if let Some(heir) =
            self.neighbours.keys().next().filter(|_| self.own != self.source).cloned()
        {
            let zones = std::mem::take(&mut self.zones);
            self.assign(heir, zones);
        }
    }

    fn assign(&mut self, to: P, zones: Vec<Zone>) {
        let moved = self
            .pointers
            .extract_if(.., |(pointer, _)| zones.iter().any(|zone| zone.holds(&pointer.range)));
        let pointers = moved.map(|(pointer, _)| pointer).collect();
        let neighbours = [self.listed(), vec![(self.own.clone(), self.zones.clone())]].concat();
        let mut told: Vec<_> = self.neighbours.keys().cloned().collect();
        self.send(to.clone(), Message::Assign { zones: zones.clone(), pointers, neighbours });
        self.neighbours.retain(|_, it| are_adjacent(&it.zones, &self.zones));
        self.meet(vec![(to.clone(), zones)]);
        told.push(to);
        told.into_iter().for_each(|peer| self.greet(peer));
    }

    pub(super) fn adopt(
        &mut self,
        zones: Vec<Zone>,
        pointers: Vec<Pointer<P>>,
        neighbours: Vec<(P, Vec<Zone>)>,
    ) {
        let widest = zones.iter().map(Zone::widest).filter(|range| range.volume() > 0.0);
        self.actions.extend(widest.map(Action::WarmUp));
        self.zones.extend(zones);
        self.pointers.extend(
            pointers
                .into_iter()
                .map(|pointer| (pointer, self.now + self.settings.pointer_lifetime)),
        );
        self.meet(neighbours);
        self.greet_all();
    }

    /// Every neighbour of the failed peer works out the same heir.
    pub(super) fn take_over(&mut self, failed: &P) {
        self.pointers.retain(|(pointer, _)| pointer.holder != *failed);
        self.entry.take_if(|entry| entry == failed);
        self.registry.active.remove(failed);
        self.registry.passive.remove(failed);
        if let Some(Neighbour { zones, around: Some(around), .. }) = self.neighbours.remove(failed)
            && around.iter().map(|(peer, _)| peer).min() == Some(&self.own)
        {
            self.adopt(zones, Vec::new(), around);
        }
    }

    pub(super) fn greeted(&mut self, from: P, zones: Vec<Zone>, around: Vec<(P, Vec<Zone>)>) {
        if zones.iter().any(|zone| self.zones.iter().any(|own| own.overlap(zone).is_some())) {
            self.neighbours.remove(&from);
            return self.send(self.source.clone(), Message::Amiss);
        }
        let is_adjacent = are_adjacent(&zones, &self.zones);
        let believed = around.iter().find(|(peer, _)| *peer == self.own).map(|(_, zones)| zones);
        let is_mistaken = believed != is_adjacent.then_some(&self.zones);
        if is_adjacent {
            self.neighbours.insert(
                from.clone(),
                Neighbour { zones, around: Some(around.clone()), silent_for: 0 },
            );
        } else {
            self.neighbours.remove(&from);
        }
        let strangers = self.meet(around);
        strangers.into_iter().chain(is_mistaken.then_some(from)).for_each(|peer| self.greet(peer));
    }

    /// Takes on those that adjoin this peer's zones and are new to it, and returns them.
    fn meet(&mut self, peers: Vec<(P, Vec<Zone>)>) -> Vec<P> {
        let mut met = Vec::new();
        for (peer, zones) in peers {
            if peer != self.own
                && !self.neighbours.contains_key(&peer)
                && are_adjacent(&zones, &self.zones)
            {
                self.neighbours
                    .insert(peer.clone(), Neighbour { zones, around: None, silent_for: 0 });
                met.push(peer);
            }
        }
        met
    }

    fn greet_all(&mut self) {
        self.neighbours
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|peer| self.greet(peer));
    }

    fn greet(&mut self, peer: P) {
        // Passing on hearsay would keep a failed peer on the lists for ever.
        let mut neighbours = self.listed();
        neighbours.retain(|(other, _)| *other == peer || self.neighbours[other].around.is_some());
        self.send(peer, Message::Hello { zones: self.zones.clone(), neighbours });
    }

    fn listed(&self) -> Vec<(P, Vec<Zone>)> {
        self.neighbours.iter().map(|(peer, it)| (peer.clone(), it.zones.clone())).collect()
    }
}

fn are_adjacent(a: &[Zone], b: &[Zone]) -> bool {
    a.iter().any(|a| b.iter().any(|b| a.adjoins(b)))
}
