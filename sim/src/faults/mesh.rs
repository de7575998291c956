//! Routers that choose their own parents. Gossip is not simulated: each knows of all the others.

use cellway_protocol::failover::Parents;
use cellway_protocol::overlay::members::{Card, Following, Members};
use rand::Rng;

use super::World;

pub(super) struct Member {
    members: Members,
    following: Following,
}

impl Member {
    pub(super) fn new(own: usize, count: usize) -> Self {
        let mut members = Members::new(card(own));
        (0..count).for_each(|site| members.up(card(site)));
        Self { members, following: Following::default() }
    }
}

impl World {
    /// Times one other member, and moves to another parent if that is called for.
    pub(super) fn follow_root(&mut self, site: usize) {
        if !self.setting.is_joined {
            return;
        }
        let other = self.random.random_range(0..self.sites.len());
        let round_trip = self.is_open(site, other).then(|| 2e3 * self.delay().as_secs_f64());
        let Some((router, now)) = self.router(site) else { return };
        let Some(Member { members, following }) = &mut router.member else { return };
        round_trip.into_iter().for_each(|ms| members.measured(&card(other).name, ms, 0));
        let state = (router.choice.health(now, 0), false);
        let Some(moved) = following.review(now, members, &card(0).name, state) else { return };
        router.choice = Parents::new(now, 1);
        if let Some(old) = router.link {
            self.break_link(old);
            self.notice(old, true);
        }
        self.sites[site].parents = moved.to.url.parse().into_iter().collect();
    }

    /// Whether the way up from `parent` leads through `child`, which a beat's lineage would show.
    pub(super) fn would_loop(&self, child: usize, parent: usize) -> bool {
        let above =
            |&site: &usize| Some(self.links[self.sites[site].router.as_ref()?.link?].parent);
        std::iter::successors(Some(parent), above).take(self.sites.len()).any(|site| site == child)
    }
}

fn card(site: usize) -> Card {
    let (name, url) = (format!("r{site}").into(), site.to_string());
    Card { name, url, is_root: site == 0, features: String::new(), generation: 0 }
}
