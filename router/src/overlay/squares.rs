//! Finds an owner's candidate cache through the square servers, and links to it.

use std::sync::Arc;

use cellway_protocol::bounds::{Event, Side};
use cellway_protocol::overlay::members::Member;
use cellway_protocol::overlay::squares::{self, Site, Step};
use cellway_protocol::overlay::vivaldi::{self, DIMENSIONS};
use serde::{Deserialize, Serialize};

use crate::measuring::query::Vicinity;
use crate::mesh::header;
use crate::node::Node;

const MOST_ASIDES: usize = 256;
/// One for each order of squares.
const MOST_STEPS: usize = 12;

#[derive(Serialize, Deserialize)]
pub(super) struct Lookup {
    asker: [f64; DIMENSIONS],
    order: u32,
    owner: Arc<str>,
}

impl Node {
    /// Until this is done, and if it fails, reads go along the tree.
    pub(crate) async fn take_shortcut(self: Arc<Self>, owner: Arc<str>) -> Option<()> {
        let membership = &self.overlay.membership;
        let known = membership.lookups.lock().get(self.now(), &owner).cloned();
        let cache = match known {
            Some(cache) => cache,
            None => self.locate(&owner).await?,
        };
        let to = if *cache == *self.config.name { &owner } else { &cache };
        let aside = {
            let mut asides = membership.asides.lock();
            let is_opening = |aside: &Arc<_>| Arc::strong_count(aside) > 1;
            asides.retain(|_, aside| {
                aside.get().map_or(is_opening(aside), |link| self.has_measuring_link(*link))
            });
            (asides.contains_key(to) || asides.len() < MOST_ASIDES)
                .then(|| asides.entry(to.clone()).or_default().clone())?
        };
        let open = async || {
            let ((url, _), id) = (membership.way_to(to)?, rand::random());
            let link = self.open_measuring_link(&url, id, Side::Aside).await?;
            self.spawn(self.carry_measurements(link, id, Side::Aside));
            Some(id)
        };
        self.measure(Event::Shortcut {
            link: *aside.get_or_try_init(async || open().await.ok_or(())).await.ok()?,
            is_direct: *to == owner,
            owner: owner.clone(),
        });
        Some(())
    }

    async fn locate(&self, owner: &Arc<str>) -> Option<Arc<str>> {
        let (membership, sites) = (&self.overlay.membership, self.sites());
        membership.way_to(owner)?;
        let mut step = squares::begin(&sites, &sites[0]);
        for _ in 0..MOST_STEPS {
            let Step::Ask(server, order) = step else { break };
            let lookup = Lookup { asker: sites[0].point, order, owner: owner.clone() };
            step = match *server == *self.config.name {
                true => self.serve_square(&lookup),
                false => self
                    .write_to(&membership.way_to(&server)?.0, header::LOCATE, &lookup)
                    .await
                    .ok()?,
            };
        }
        let Step::Found(cache) = step else { return None };
        membership.lookups.lock().remember(self.now(), owner.clone(), cache.clone());
        Some(cache)
    }

    pub(super) fn serve_square(&self, Lookup { asker, order, owner }: &Lookup) -> Step {
        squares::serve(&self.sites(), asker, *order, owner)
    }

    /// This router's first.
    fn sites(&self) -> Vec<Site> {
        self.overlay.membership.members.lock().all().map(Member::site).collect()
    }

    /// The members within `radius` of a router, in milliseconds, or of a point in the space of features.
    pub(crate) fn members_in(
        &self,
        vicinity: &Vicinity,
        radius: f64,
    ) -> Result<Vec<Arc<str>>, String> {
        let members = self.overlay.membership.members.lock();
        let distance = |member: &Member| match vicinity {
            Vicinity::Near(name) if member.card.name == *name => Ok(0.0),
            Vicinity::Near(name) => members
                .get(name)
                .map(|centre| centre.coordinate.distance_ms(&member.coordinate))
                .ok_or("`near` names no member of the mesh; `cellway status` lists them"),
            Vicinity::Like(point) => Ok(Some(member.site().features)
                .filter(|own| own.len() == point.len())
                .map_or(f64::INFINITY, |own| vivaldi::distance(&own, point))),
        };
        let judged: Result<Vec<_>, &str> = members
            .all()
            .map(|member| Ok((distance(member)? <= radius).then(|| member.card.name.clone())))
            .collect();
        Ok(judged?.into_iter().flatten().collect())
    }
}
