//! Asks every router of a tree how it is.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::clock::millis;
use crate::messages::framing::MOST_LINKS;
use crate::status::FleetRouter;
use crate::tree::{Event, Tree};

const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// At the root: all routers, each after its parent.
pub(super) async fn call_roll(tree: &Tree) -> Vec<FleetRouter> {
    let (sender, mut answers) = mpsc::channel(MOST_LINKS);
    let began = Instant::now();
    tree.inbox().send(Event::RollCall(sender)).await;
    let mut present = BTreeMap::new();
    let gathering = async {
        let mut awaited = 1_usize;
        while awaited > 0
            && let Some(router) = answers.recv().await
        {
            let below =
                router.children.iter().filter(|(_, state)| state == FleetRouter::SILENT).count();
            let router = FleetRouter { lag_ms: Some(millis(began.elapsed())), ..router };
            if present.insert((router.parent.clone(), router.name.clone()), router).is_none() {
                awaited = awaited + below - 1;
            }
        }
    };
    _ = tokio::time::timeout(LONGEST_WAIT, gathering).await;
    in_tree_order(&tree.config().name, present)
}

/// `present` has those that answered, by their parent's name and their own.
fn in_tree_order(
    root: &str,
    mut present: BTreeMap<(Option<String>, String), FleetRouter>,
) -> Vec<FleetRouter> {
    let mut fleet = Vec::new();
    let mut to_visit = vec![(None, root.to_owned(), FleetRouter::SILENT.to_owned())];
    while let Some((parent, name, state)) = to_visit.pop() {
        let answer = present.remove(&(parent.clone(), name.clone()));
        let mut router =
            answer.unwrap_or(FleetRouter { name, parent, state, ..FleetRouter::default() });
        router.children.sort();
        let below = router.children.iter().rev().cloned();
        to_visit.extend(below.map(|(name, state)| (Some(router.name.clone()), name, state)));
        fleet.push(router);
    }
    // A router that has changed parents is still missed by the old one.
    let linked: Vec<_> =
        fleet.iter().filter(|it| !it.is_absent()).map(|it| it.name.clone()).collect();
    fleet.retain(|it| !it.is_absent() || !linked.contains(&it.name));
    fleet
}
