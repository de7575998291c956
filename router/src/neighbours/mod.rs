//! Finds data at other members of a mesh, before a request goes upstream.
//!
//! A neighbour answers only if it has applied every invalidation that the asker has. What it gives
//! comes with no lease, so it is kept only for services whose invalidations go to every router.

mod directory;

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{BaseUrl, Query, Service};
use cellway_protocol::directory::{Event, Letter, Range};
use cellway_protocol::filter::mix;
use cellway_protocol::lookaround::{self, MOST_RANGES, Neighbourhood, Sighting, Sought, Summary};
use cellway_protocol::payoff::Payoff;
use cellway_space::{Region, Variant};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::error::RecvError;

pub(crate) use self::directory::Directories;
use crate::clock::millis;
use crate::membership::Membership;
use crate::messages::Channel;
use crate::outbound::{Outbound, Sender};
use crate::reason::Reason;
use crate::service::{Read, ServiceState};
use crate::tree::{NextHop, Tree};
use crate::upstream::{Forwarded, Sending, Upstream};

const NEIGHBOURS: usize = 4;
const MOST_OBJECTS: usize = 2048;
/// A summary outlasts one that is lost.
const SUMMARY_EPOCHS: u32 = 3;
/// By then, the root's invalidation has come or this router knows that it is cut off.
const SUSPENDED_FOR: Duration = Duration::from_secs(10);

/// What one tree knows of the data at the routers around it.
pub(crate) struct Neighbours {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    membership: Arc<Membership>,
    directories: Arc<Directories>,
    summaries: Mutex<Neighbourhood>,
    /// No neighbour is asked until then.
    suspended_until: Mutex<Duration>,
}

/// A letter about one tree's data.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Note {
    /// Asks for the summaries that a router which looks this far should have.
    Look(u32),
    Directory {
        service: Arc<str>,
        from: Arc<str>,
        letter: Letter<Arc<str>>,
    },
}

/// A router that is thought to hold what is wanted.
struct Detour {
    name: Arc<str>,
    url: BaseUrl,
    timeout: Duration,
}

impl Neighbours {
    pub(crate) fn new(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        membership: Arc<Membership>,
    ) -> Arc<Self> {
        Arc::new(Self {
            directories: Directories::new(tree.clone(), upstream.clone(), membership.clone()),
            tree,
            upstream,
            membership,
            summaries: Mutex::default(),
            suspended_until: Mutex::default(),
        })
    }

    pub(crate) fn directories(&self) -> &Arc<Directories> {
        &self.directories
    }

    /// Asks a neighbour for a read, if one is thought to hold it. Also says how it was found.
    pub(crate) async fn fetch_read(&self, read: Read<'_>) -> Option<(Forwarded, Reason)> {
        let Read { service, outbound, query } = read;
        let upstream_ms = self.upstream_ms(service).filter(|_| !query.private)?;
        let (key, range) = range_of(service, query.variant, query.outer());
        let payoffs = service.payoffs();
        if let Some(detour) = self.look_around(Sought::Range(key, &range), upstream_ms) {
            let asking = self.ask(detour, service, outbound, Sending::READ_WHOLE);
            return Some((
                self.while_it_pays(&payoffs.lookaround, upstream_ms, asking).await?,
                Reason::Neighbour,
            ));
        }
        // The first router has searched for all.
        self.tree.config().joining.range_directory.filter(|_| outbound.sender != Sender::Child)?;
        let asking = async {
            let detour = self.search(service, key, range, upstream_ms).await?;
            self.ask(detour, service, outbound, Sending::READ_WHOLE).await
        };
        Some((
            self.while_it_pays(&payoffs.directory, upstream_ms, asking).await?,
            Reason::Directory,
        ))
    }

    /// Runs `asking`, unless such attempts have lately cost clients more time than they saved.
    async fn while_it_pays(
        &self,
        payoff: &Mutex<Payoff>,
        upstream_ms: f64,
        asking: impl Future<Output = Option<Forwarded>>,
    ) -> Option<Forwarded> {
        if !payoff.lock().is_worth_trying() {
            return None;
        }
        let began = self.tree.now();
        let answer = asking.await;
        let spared_ms = if answer.is_some() { upstream_ms } else { 0.0 };
        payoff.lock().note(millis(self.tree.now() - began), spared_ms);
        answer
    }

    /// The same for a response in the HTTP cache. Unsafe requests invalidate only on their way, so
    /// a response that is older than the last one is refused.
    pub(crate) async fn fetch_object(
        &self,
        service: &ServiceState,
        outbound: &Outbound,
        object: u64,
    ) -> Option<Forwarded> {
        let upstream_ms = self.upstream_ms(service)?;
        if service.credentials_in(&outbound.request.headers).is_some() {
            return None;
        }
        let detour = self.look_around(Sought::Object(object), upstream_ms)?;
        let asked = self.tree.now();
        let asking = async {
            let forwarded = self.ask(detour, service, outbound, Sending::READ).await?;
            (asked.saturating_sub(forwarded.age?) > service.last_unsafe_request())
                .then_some(forwarded)
        };
        self.while_it_pays(&service.payoffs().lookaround, upstream_ms, asking).await
    }

    /// Tells the range directory of a region that is now held.
    pub(crate) fn advertise(&self, service: &ServiceState, query: &Query) {
        if self.tree.config().joining.range_directory.is_some() && query.can_fill() {
            let (key, range) = range_of(service, query.variant, query.proven());
            self.directories.tell(&service.name, Event::Holds(key, range));
        }
    }

    /// Asks no neighbour for a while, since this router has dropped data that they may still have.
    pub(crate) fn suspend(&self) {
        *self.suspended_until.lock() = self.tree.now() + SUSPENDED_FOR;
    }

    /// Trades summaries with the nearest routers, once an epoch.
    pub(crate) async fn keep_looking(self: Arc<Self>) {
        let depth = self.tree.config().joining.lookaround;
        loop {
            tokio::time::sleep(self.tree.config().epoch).await;
            if !self.tree.is_joined() {
                continue;
            }
            self.directories.tell_all(&Event::Tick);
            for url in self.membership.nearest(if depth > 0 { NEIGHBOURS } else { 0 }) {
                self.tree.tasks().spawn(self.clone().ask_for_summaries(url, depth));
            }
        }
    }

    pub(crate) async fn keep_forgetting_departed(self: Arc<Self>) {
        let mut departures = self.membership.departures();
        loop {
            match departures.recv().await {
                Ok(name) => {
                    self.summaries.lock().forget(&name);
                    self.directories.tell_all(&Event::Failed(name));
                }
                // What is known of those members expires in any case.
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return,
            }
        }
    }

    pub(crate) fn hear(&self, note: Note) -> Vec<Sighting> {
        match note {
            Note::Look(depth) => {
                let config = self.tree.config();
                let own = Sighting {
                    holder: config.name.as_str().into(),
                    depth: 0,
                    lasts: (SUMMARY_EPOCHS * config.epoch).max(Duration::from_secs(3)),
                    summary: Arc::new(self.summary()),
                };
                [own]
                    .into_iter()
                    .chain(self.summaries.lock().tell(self.tree.now(), depth))
                    .collect()
            }
            Note::Directory { service, from, letter } => {
                self.directories.tell(&service, Event::Received(from, letter));
                Vec::new()
            }
        }
    }

    async fn ask_for_summaries(self: Arc<Self>, url: BaseUrl, depth: u32) {
        let note = Note::Look(depth);
        let heard = self.upstream.routers().send_letter(&url, Channel::Note, &note).await;
        let own = &self.tree.config().name;
        self.summaries.lock().hear(self.tree.now(), own, depth, heard.unwrap_or_default());
    }

    fn summary(&self) -> Summary {
        let catalog = self.tree.catalog();
        let held = self.tree.held();
        let regions = held.store().coverage(self.tree.now(), MOST_RANGES).into_iter();
        let ranges = regions.filter_map(|(service, variant, region)| {
            Some(range_of(catalog.named(&service)?, variant, &region))
        });
        Summary {
            objects: held.cache().objects(MOST_OBJECTS).into_iter().collect(),
            ranges: ranges.collect(),
        }
    }

    /// The nearest router whose summary has it, unless going upstream would be as quick.
    fn look_around(&self, sought: Sought<'_>, upstream_ms: f64) -> Option<Detour> {
        let holders = self.summaries.lock().holders(self.tree.now(), sought).cloned().collect();
        self.detour_to(holders, upstream_ms)
    }

    /// Searches for half as long as going upstream would take, and leaves the rest for the detour.
    async fn search(
        &self,
        service: &ServiceState,
        key: u64,
        range: Range,
        upstream_ms: f64,
    ) -> Option<Detour> {
        let began = self.tree.now();
        let searching = self.directories.search(&service.name, key, range);
        let timeout = Duration::from_secs_f64(upstream_ms / 2e3);
        let holder = tokio::time::timeout(timeout, searching).await.ok()??;
        self.detour_to(vec![holder], upstream_ms - millis(self.tree.now() - began))
    }

    /// The parent is left out, since a request goes there next and should count as its demand.
    fn detour_to(&self, holders: Vec<Arc<str>>, upstream_ms: f64) -> Option<Detour> {
        let parent = self.tree.snapshot().upward.chosen_member.clone();
        let others = holders.into_iter().filter(|name| Some(name) != parent.as_ref());
        let located = others.filter_map(|name| {
            let (url, round_trip_ms) = self.membership.locate(&name)?;
            Some(((name, url), round_trip_ms))
        });
        let ((name, url), _) = lookaround::detour(located, upstream_ms)?;
        let timeout = Duration::from_secs_f64(upstream_ms / 1e3) + Duration::from_millis(5);
        Some(Detour { name, url, timeout })
    }

    /// What a read has lately cost upstream. `None` if no other router may be asked now.
    fn upstream_ms(&self, service: &ServiceState) -> Option<f64> {
        let may_ask = self.tree.is_joined()
            && self.tree.snapshot().upward.can_reach_root
            && self.tree.now() >= *self.suspended_until.lock();
        match service.upstream_time() {
            _ if !may_ask => None,
            Some(time) => Some(millis(time)),
            None if self.tree.is_root() => None,
            None => self.membership.locate(&self.tree.root()?).map(|(_, round_trip)| round_trip),
        }
    }

    async fn ask(
        &self,
        Detour { name, url, timeout }: Detour,
        service: &ServiceState,
        outbound: &Outbound,
        mut sending: Sending,
    ) -> Option<Forwarded> {
        // A router that has no mark cannot say how recent an answer must be.
        self.tree.snapshot().seen?;
        let hop = NextHop::new(url);
        let routers = self.upstream.routers();
        let asking = routers.send(&hop, Channel::Around, service, outbound, &mut sending);
        let answered = tokio::time::timeout(timeout, asking).await.ok().and_then(Result::ok);
        if answered.is_none() {
            self.summaries.lock().forget(&name);
        }
        let answer = answered.filter(|forwarded| forwarded.is_vouched)?;
        Some(Forwarded { is_vouched: service.keeps_from_neighbours(), ..answer })
    }
}

/// The key and the range by which others know of a region of a variant.
fn range_of(service: &Service, variant: Variant, region: &Region) -> (u64, Range) {
    (mix(variant.0 as u64), Range(service.space.shares(region)))
}
