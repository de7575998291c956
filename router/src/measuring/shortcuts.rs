//! Reads measurements by a shorter way than the tree's: finds the cache near this router that an
//! owner has chosen, through the servers of the coordinate space's squares, and links to it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cellway_protocol::bounds::{Event, LinkId, MOST_IDS, Side};
use cellway_protocol::overlay::members::Member;
use cellway_protocol::overlay::squares::{self, Lookups, Site, Step};
use cellway_protocol::overlay::vivaldi::DIMENSIONS;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::Measuring;
use crate::membership::Membership;
use crate::messages::Channel;

const MOST_LINKS: usize = 256;
/// One for each order of squares.
const MOST_STEPS: usize = 12;

#[derive(Default)]
pub(super) struct Shortcuts {
    /// The owners whose cache was looked for in this epoch.
    locating: Mutex<HashSet<Arc<str>>>,
    found: Mutex<Lookups>,
    /// The links that are no part of the tree, by the router that they lead to.
    links: Mutex<HashMap<Arc<str>, Arc<OnceCell<LinkId>>>>,
}

/// The question to a square's server.
#[derive(Serialize, Deserialize)]
pub(crate) struct Lookup {
    asker: [f64; DIMENSIONS],
    order: u32,
    owner: Arc<str>,
}

/// Starts looking for a shortcut to `owner`. Until there is one, reads go along the tree.
pub(super) fn look_for(measuring: &Arc<Measuring>, owner: Arc<str>) {
    let config = measuring.tree.config();
    let mut locating = measuring.shortcuts.locating.lock();
    if !config.joining.measures_by_squares
        || locating.len() >= MOST_IDS
        || !locating.insert(owner.clone())
    {
        return;
    }
    let epoch = config.epoch;
    let this = measuring.clone();
    measuring.tree.tasks().spawn(async move {
        take_shortcut(&this, &owner).await;
        tokio::time::sleep(epoch).await;
        this.shortcuts.locating.lock().remove(&owner);
    });
}

pub(crate) fn serve_square(membership: &Membership, lookup: &Lookup) -> Step {
    squares::serve(&sites(membership), &lookup.asker, lookup.order, &lookup.owner)
}

async fn take_shortcut(measuring: &Arc<Measuring>, owner: &Arc<str>) -> Option<()> {
    let known = measuring.shortcuts.found.lock().get(measuring.tree.now(), owner).cloned();
    // A cache that has left the mesh is looked for again.
    let cache = match known.filter(|cache| measuring.membership.locate(cache).is_some()) {
        Some(cache) => cache,
        None => locate(measuring, owner).await?,
    };
    let to = if *cache == *measuring.tree.config().name { owner } else { &cache };
    let slot = link_slot(measuring, to)?;
    let open = async || {
        let (url, _) = measuring.membership.locate(to)?;
        let id = rand::random();
        let link = measuring.open_link(&url, id, Side::Aside).await?;
        measuring.tree.tasks().spawn(measuring.carry(link, id, Side::Aside));
        Some(id)
    };
    let link = *slot.get_or_try_init(async || open().await.ok_or(())).await.ok()?;
    measuring.handle(Event::Shortcut { link, is_direct: to == owner, owner: owner.clone() });
    Some(())
}

/// The place for the link to a router, which is opened once however many need it.
fn link_slot(measuring: &Measuring, to: &Arc<str>) -> Option<Arc<OnceCell<LinkId>>> {
    let mut links = measuring.shortcuts.links.lock();
    links.retain(|_, slot| match slot.get() {
        Some(link) => measuring.has_link(*link),
        // Somebody is still opening it.
        None => Arc::strong_count(slot) > 1,
    });
    let has_space = links.contains_key(to) || links.len() < MOST_LINKS;
    has_space.then(|| links.entry(to.clone()).or_default().clone())
}

async fn locate(measuring: &Measuring, owner: &Arc<str>) -> Option<Arc<str>> {
    let Measuring { tree, membership, upstream, shortcuts, .. } = measuring;
    membership.locate(owner)?;
    let sites = sites(membership);
    let mut step = squares::begin(&sites, &sites[0]);
    for _ in 0..MOST_STEPS {
        let Step::Ask(server, order) = step else { break };
        let lookup = Lookup { asker: sites[0].point, order, owner: owner.clone() };
        step = if *server == *tree.config().name {
            serve_square(membership, &lookup)
        } else {
            let (url, _) = membership.locate(&server)?;
            upstream.routers().send_letter(&url, Channel::Locate, &lookup).await.ok()?
        };
    }
    let Step::Found(cache) = step else { return None };
    shortcuts.found.lock().remember(tree.now(), owner.clone(), cache.clone());
    Some(cache)
}

/// Where each member lies. This router comes first.
fn sites(membership: &Membership) -> Vec<Site> {
    membership.read(|members| members.all().map(Member::site).collect())
}
