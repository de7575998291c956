//! Trades summaries with the nearest routers, and says whom to ask before going upstream.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cellway_mapping::{BaseUrl, Service};
use cellway_protocol::directory::{Event, Letter, Range};
use cellway_protocol::filter::mix;
use cellway_protocol::lookaround::{self, MOST_RANGES, Sighting, Sought, Summary};
use cellway_space::{Region, Variant};
use serde::{Deserialize, Serialize};

use crate::catalog::Entry;
use crate::mesh::header;
use crate::node::Node;

const NEIGHBOURS: usize = 4;
const MOST_OBJECTS: usize = 2048;
/// A summary outlasts one that is lost.
const SUMMARY_EPOCHS: u32 = 3;
/// By then, the root's invalidation has come or this router knows that it is cut off.
const ALOOF_FOR: Duration = Duration::from_secs(10);

/// A letter about one tree's data.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Note {
    /// What do you see, for a router that looks this far?
    Look(u32),
    Directory {
        service: Arc<str>,
        from: Arc<str>,
        letter: Letter<Arc<str>>,
    },
}

/// A router that is thought to hold what is wanted.
pub(crate) struct Detour {
    pub(crate) name: Arc<str>,
    pub(crate) url: BaseUrl,
    pub(crate) patience: Duration,
}

/// The key and the range by which others know of a region of a variant.
pub(crate) fn range_of(service: &Service, variant: Variant, region: &Region) -> (u64, Range) {
    (mix(variant.0 as u64), Range(service.space.shares(region)))
}

impl Node {
    pub(crate) async fn keep_looking(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.config.epoch).await;
            if !self.overlay.is_joined() {
                continue;
            }
            self.tend_directories();
            let depth = self.config.joining.lookaround;
            let nearest: Vec<BaseUrl> = {
                let members = self.overlay.membership.members.lock();
                members
                    .nearest(if depth > 0 { NEIGHBOURS } else { 0 })
                    .iter()
                    .filter_map(|it| it.card.url.parse().ok())
                    .collect()
            };
            for url in nearest {
                let node = self.clone();
                self.spawn(async move {
                    let sightings = node
                        .write_to(&url, header::NOTE, &Note::Look(depth))
                        .await
                        .unwrap_or_default();
                    node.overlay.state.lock().neighbourhood.hear(
                        node.now(),
                        &node.config.name,
                        depth,
                        sightings,
                    );
                });
            }
        }
    }

    pub(super) fn hear_note(self: &Arc<Self>, note: Note) -> Vec<Sighting> {
        match note {
            Note::Look(depth) => {
                let (holder, lasts) = (
                    self.config.name.as_str().into(),
                    (SUMMARY_EPOCHS * self.config.epoch).max(Duration::from_secs(3)),
                );
                let own = Sighting { holder, depth: 0, lasts, summary: Arc::new(self.summary()) };
                [own]
                    .into_iter()
                    .chain(self.overlay.state.lock().neighbourhood.tell(self.now(), depth))
                    .collect()
            }
            Note::Directory { service, from, letter } => {
                self.tell_directory(&service, Event::Received(from, letter));
                Vec::new()
            }
        }
    }

    fn summary(&self) -> Summary {
        let catalog = self.catalog().unwrap_or_default();
        let held = self.store.coverage(self.now(), MOST_RANGES).into_iter();
        let ranges = held.filter_map(|(service, variant, region)| {
            Some(range_of(&catalog.named(&service)?.service, variant, &region))
        });
        Summary {
            objects: self.cache.objects(MOST_OBJECTS).into_iter().collect(),
            ranges: ranges.collect(),
        }
    }

    /// The nearest router whose summary has it, unless going upstream would be as quick.
    pub(crate) fn look_around(&self, entry: &Entry, sought: Sought<'_>) -> Option<Detour> {
        let upstream_ms = self.upstream_ms(entry)?;
        let holders: Vec<_> =
            self.overlay.state.lock().neighbourhood.holders(self.now(), sought).cloned().collect();
        self.detour_to(holders, upstream_ms)
    }

    /// The parent is left out, since a request goes there next and should count as its demand.
    pub(super) fn detour_to(&self, holders: Vec<Arc<str>>, upstream_ms: f64) -> Option<Detour> {
        let parent = self.overlay.state.lock().following.parent().map(|card| card.name.clone());
        let others = holders.into_iter().filter(|name| Some(name) != parent.as_ref());
        let ways = others.filter_map(|name| {
            self.overlay.membership.way_to(&name).map(|(url, ms)| ((name, url), ms))
        });
        let ((name, url), _) = lookaround::detour(ways, upstream_ms)?;
        Some(Detour {
            name,
            url,
            patience: Duration::from_secs_f64(upstream_ms / 1e3) + Duration::from_millis(5),
        })
    }

    /// What a read has lately cost upstream. `None` if no other router may be asked now.
    pub(super) fn upstream_ms(&self, entry: &Entry) -> Option<f64> {
        if !self.overlay.is_rooted.load(Relaxed)
            || self.now() < self.overlay.state.lock().aloof_until
        {
            return None;
        }
        match entry.upstream_micros.load(Relaxed) {
            0 => Some(
                self.overlay
                    .membership
                    .way_to(self.overlay.root.read().as_ref()?)
                    .filter(|_| !self.is_root())?
                    .1,
            ),
            micros => Some(micros as f64 / 1e3),
        }
    }

    /// For when this router has dropped data that its neighbours may not have.
    pub(crate) fn keep_aloof(&self) {
        self.overlay.state.lock().aloof_until = self.now() + ALOOF_FOR;
    }

    pub(crate) fn forget_summary(&self, name: &str) {
        self.overlay.state.lock().neighbourhood.forget(name);
    }
}
