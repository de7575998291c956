//! Who is in the mesh, by `foca`'s SWIM. Its packets travel as requests to the mesh port, so they
//! have the token's and TLS's protection, and each is a sample of the round trip.

use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use cellway_mapping::BaseUrl;
use cellway_protocol::overlay::members::{Card, Members, Rumour, Trait};
use foca::{
    AccumulatingRuntime, Foca, NoCustomBroadcast, OwnedNotification, PeriodicParams, PostcardCodec,
};
use foca_rand::SeedableRng;
use foca_rand::rngs::SmallRng;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use crate::clock::{millis, unix_time};
use crate::config::{Config, Role};
use crate::messages::Channel;
use crate::tree::Tree;
use crate::upstream::{CallError, Upstream};

const RUMOURS: usize = 8;
/// For this long after a member has come or gone, a router works hard to learn where all are.
const UNSETTLED_FOR: Duration = Duration::from_secs(10);
/// After that, it times one of the nearest members this often, and compares lists with any member
/// this often.
const IDLE_TIMING: Duration = Duration::from_secs(5);
const IDLE_COMPARING: Duration = Duration::from_secs(120);
const UNSETTLED_COMPARING: Duration = Duration::from_secs(3);
/// Asking the `--join` addresses again heals a mesh that has fallen into parts.
const REJOIN: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(500);
/// After so many announcements that were taken but brought no reply, the way back is suspect.
const UNANSWERED: usize = 10;
/// The nearest members are timed most often, since choices among them need the best figures.
const TIMED_OFTEN: usize = 4;
const MOST_UNHEARD_DEPARTURES: usize = 1024;

type Swim = Foca<Identity, PostcardCodec, SmallRng, NoCustomBroadcast>;

/// All the trees of a router share one. Where both are held, `swim` is taken before `members`.
pub(crate) struct Membership {
    /// The router's first tree.
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    swim: Mutex<Swim>,
    members: Mutex<Members>,
    /// Why the last attempt to join failed, while there is no other member.
    error: Mutex<Option<String>>,
    departures: broadcast::Sender<Arc<str>>,
    /// When a member last came or went.
    changed_at: Mutex<Instant>,
    /// The address of the last root that went. A router with no root looks for it there too.
    lost_root: Mutex<Option<BaseUrl>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Identity(Card);

/// It goes both ways, with a packet on the way out.
#[derive(Serialize, Deserialize)]
pub(crate) struct Gossip {
    from: Card,
    rumours: Vec<Rumour>,
    packet: Vec<u8>,
    /// In place of `packet`, for a member that reads base64. Such a letter gets few rumours back.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    packed: String,
}

/// Why gossip is not heeded.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unwelcome {
    #[error("{0}")]
    Unjoinable(&'static str),
    #[error("the router at {url} is also named {name}; give each its own --name")]
    NameTaken { url: String, name: Arc<str> },
}

#[derive(Debug, thiserror::Error)]
enum JoinError {
    #[error("cannot join {0}: {1}; check --join, which takes a router's mesh URL")]
    Unreachable(BaseUrl, CallError),
    #[error(
        "the mesh does not call back to {0}; give --advertise a URL at which other routers reach \
         this one's mesh port"
    )]
    NoWayBack(String),
}

impl foca::Identity for Identity {
    type Addr = String;

    fn renew(&self) -> Option<Self> {
        Some(Self(Card { generation: generation().max(self.0.generation + 1), ..self.0.clone() }))
    }

    fn addr(&self) -> String {
        self.0.url.clone()
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.0.generation > other.0.generation
    }
}

/// A number that is larger after each restart.
pub(crate) fn generation() -> u64 {
    unix_time().as_millis() as u64
}

impl Membership {
    pub(crate) fn new(tree: Arc<Tree>, upstream: Arc<Upstream>) -> Arc<Self> {
        let card = card(tree.config());
        let random = SmallRng::seed_from_u64(rand::random());
        Arc::new(Self {
            tree,
            upstream,
            swim: Mutex::new(Foca::new(Identity(card.clone()), settings(), random, PostcardCodec)),
            members: Mutex::new(Members::new(card)),
            error: Mutex::default(),
            changed_at: Mutex::new(Instant::now()),
            lost_root: Mutex::default(),
            departures: broadcast::Sender::new(MOST_UNHEARD_DEPARTURES),
        })
    }

    /// Looks at the members, under their lock.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&Members) -> T) -> T {
        look(&self.members.lock())
    }

    /// Where a member is, and the round trip to it in milliseconds.
    pub(crate) fn locate(&self, name: &str) -> Option<(BaseUrl, f64)> {
        let members = self.members.lock();
        let member = members.get(name)?;
        Some((member.card.url.parse().ok()?, members.round_trip_ms(member)))
    }

    /// The addresses of the nearest members.
    pub(crate) fn nearest(&self, count: usize) -> Vec<BaseUrl> {
        let members = self.members.lock();
        members.nearest(count).iter().filter_map(|member| member.card.url.parse().ok()).collect()
    }

    /// The members that are roots, in order of name.
    pub(crate) fn live_roots(&self) -> Vec<Arc<str>> {
        let members = self.members.lock();
        let roots = members.all().filter(|member| member.card.is_root);
        let mut names: Vec<_> = roots.map(|root| root.card.name.clone()).collect();
        names.sort();
        names
    }

    pub(crate) fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    /// Gives the name of each member that goes from now on.
    pub(crate) fn departures(&self) -> broadcast::Receiver<Arc<str>> {
        self.departures.subscribe()
    }

    pub(crate) async fn keep_joined(self: Arc<Self>) {
        let mut joined_at = None::<Instant>;
        let mut announcements = 0;
        loop {
            let is_alone = self.read(|members| members.all().count() == 1);
            // Routers that start together may have met each other, but not yet the rest.
            let is_adrift = self.live_roots().is_empty();
            if is_alone || is_adrift || joined_at.is_none_or(|time| time.elapsed() > REJOIN) {
                joined_at = Some(Instant::now());
                let config = self.tree.config();
                let lost_root = self.lost_root.lock().clone().filter(|_| is_adrift && !is_alone);
                let addresses = config.joining.join.iter().chain(&lost_root);
                let outcomes = join_all(addresses.map(|url| self.join(url))).await;
                let has_met = outcomes.iter().any(|outcome| matches!(outcome, Ok(true)));
                announcements = if is_alone && has_met { announcements + 1 } else { 0 };
                self.set_error(match announcements {
                    0 => outcomes.into_iter().find_map(Result::err).filter(|_| is_alone),
                    1..UNANSWERED => None,
                    _ => Some(JoinError::NoWayBack(config.advertised())),
                });
            }
            tokio::time::sleep(if is_alone { RETRY } else { 2 * RETRY }).await;
        }
    }

    /// Times the nearest members, and mends any gaps that gossip has left in the list.
    pub(crate) async fn keep_acquainted(self: Arc<Self>) {
        let [mut timed_at, mut compared_at] = [Instant::now(); 2];
        loop {
            tokio::time::sleep(2 * RETRY).await;
            let is_unsettled = self.changed_at.lock().elapsed() < UNSETTLED_FOR;
            let mut nearest = self.nearest(TIMED_OFTEN);
            if !is_unsettled {
                let is_due = timed_at.elapsed() >= IDLE_TIMING;
                nearest = any_of(nearest).filter(|_| is_due).into_iter().collect();
            }
            for url in nearest {
                timed_at = Instant::now();
                self.send_packet(url, Vec::new(), false);
            }
            if compared_at.elapsed()
                >= if is_unsettled { UNSETTLED_COMPARING } else { IDLE_COMPARING }
            {
                compared_at = Instant::now();
                let others = self.read(|all| all.all().skip(1).map(|it| it.card.clone()).collect());
                if let Some(card) = any_of(others) {
                    self.step(|swim, runtime| swim.announce(Identity(card), runtime));
                }
            }
        }
    }

    /// Calls a member, to learn whether it answers.
    pub(crate) fn call(self: &Arc<Self>, name: &str) {
        if let Some((url, _)) = self.locate(name) {
            self.send_packet(url, Vec::new(), false);
        }
    }

    pub(crate) fn leave(self: &Arc<Self>) {
        self.step(|swim, runtime| swim.leave_cluster(runtime));
    }

    pub(crate) fn hear(self: &Arc<Self>, gossip: Gossip) -> Result<Gossip, Unwelcome> {
        let Gossip { from, rumours, mut packet, packed } = gossip;
        packet.extend(BASE64_STANDARD.decode(&packed).unwrap_or_default());
        if let Some(why) = self.tree.config().why_unjoinable() {
            return Err(Unwelcome::Unjoinable(why));
        }
        let known_url = self.read(|members| Some(members.get(&from.name)?.card.url.clone()));
        if let Some(url) = known_url.filter(|url| *url != from.url) {
            return Err(Unwelcome::NameTaken { url, name: from.name });
        }
        self.tree.note_joined();
        if !packet.is_empty() {
            self.step(|swim, runtime| swim.handle_data(&packet, runtime));
        }
        self.members.lock().learn(&rumours);
        Ok(self.gossip(if packed.is_empty() { RUMOURS } else { 0 }))
    }

    fn set_error(&self, error: Option<JoinError>) {
        let error = error.map(|error| error.to_string());
        let before = std::mem::replace(&mut *self.error.lock(), error.clone());
        if let Some(why) = error.filter(|why| before.as_ref() != Some(why)) {
            tracing::warn!(router = self.tree.config().name, why, "not in a mesh");
        }
    }

    /// Says whether it found a router other than this one.
    async fn join(self: &Arc<Self>, url: &BaseUrl) -> Result<bool, JoinError> {
        match self.exchange(url, self.gossip(0)).await {
            Ok(card) if *card.name != *self.tree.config().name => {
                // An announcement is answered with the whole list, which is large.
                if self.read(|members| members.get(&card.name).is_none_or(|it| it.card != card)) {
                    self.step(|swim, runtime| swim.announce(Identity(card), runtime));
                }
                Ok(true)
            }
            met => {
                // The name may stand for several routers, so the next attempt looks it up again.
                self.upstream.routers().forget(url);
                met.map(|_| false).map_err(|why| JoinError::Unreachable(url.clone(), why))
            }
        }
    }

    /// A letter with this router's coordinate, and those of `count` others.
    fn gossip(&self, count: usize) -> Gossip {
        let from = self.swim.lock().identity().0.clone();
        let rumours = self.members.lock().rumours(count, rand::random());
        Gossip { from, rumours, packet: Vec::new(), packed: String::new() }
    }

    async fn exchange(&self, url: &BaseUrl, letter: Gossip) -> Result<Card, CallError> {
        let routers = self.upstream.routers();
        routers.connect_for_letters(url).await?;
        let began = Instant::now();
        let Gossip { from, rumours, .. } =
            routers.send_letter(url, Channel::Gossip, &letter).await?;
        let mut members = self.members.lock();
        members.learn(&rumours);
        members.measured(&from.name, millis(began.elapsed()), rand::random());
        Ok(from)
    }

    fn send_packet(self: &Arc<Self>, url: BaseUrl, packet: Vec<u8>, reads_base64: bool) {
        let this = self.clone();
        self.tree.tasks().spawn(async move {
            let letter = if reads_base64 {
                Gossip {
                    rumours: Vec::new(),
                    packed: BASE64_STANDARD.encode(packet),
                    ..this.gossip(0)
                }
            } else {
                Gossip { packet, ..this.gossip(0) }
            };
            this.exchange(&url, letter).await.ok()
        });
    }

    fn set_timer(self: &Arc<Self>, delay: Duration, timer: foca::Timer<Identity>) {
        let this = self.clone();
        self.tree.tasks().spawn(async move {
            tokio::time::sleep(delay).await;
            this.step(|swim, runtime| swim.handle_timer(timer, runtime));
        });
    }

    /// Runs one step of SWIM, and carries out what it asks for.
    fn step(
        self: &Arc<Self>,
        step: impl FnOnce(&mut Swim, &mut AccumulatingRuntime<Identity>) -> Result<(), foca::Error>,
    ) {
        let mut runtime = AccumulatingRuntime::new();
        let mut swim = self.swim.lock();
        if let Err(error) = step(&mut swim, &mut runtime) {
            tracing::trace!(%error, "gossip was not heeded");
        }
        let gone: Vec<_> = std::iter::from_fn(|| runtime.to_notify())
            .filter_map(|news| self.take_in(&swim, news))
            .collect();
        drop(swim);
        while let Some((Identity(to), packet)) = runtime.to_send() {
            if let Ok(url) = to.url.parse() {
                self.tree.context().transport().greeter().note_member(&url, to.has(Trait::Proves));
                self.send_packet(url, packet.into(), to.has(Trait::Proves));
            }
        }
        while let Some((delay, timer)) = runtime.to_schedule() {
            self.set_timer(delay, timer);
        }
        for card in gone {
            if let Ok(url) = card.url.parse() {
                self.upstream.routers().forget(&url);
                if card.is_root {
                    *self.lost_root.lock() = Some(url);
                }
            }
            _ = self.departures.send(card.name);
        }
    }

    /// Returns the member that has gone, if that is the news.
    fn take_in(&self, swim: &Swim, news: OwnedNotification<Identity>) -> Option<Card> {
        let router = &self.tree.config().name;
        *self.changed_at.lock() = Instant::now();
        if let OwnedNotification::MemberUp(Identity(card))
        | OwnedNotification::Rename(_, Identity(card)) = &news
            && let Ok(url) = card.url.parse()
        {
            self.tree.context().transport().greeter().note_member(&url, card.has(Trait::Proves));
        }
        let mut members = self.members.lock();
        match news {
            OwnedNotification::MemberUp(Identity(card))
                if cellway_mapping::is_valid_name(&card.name) =>
            {
                tracing::info!(router, member = &*card.name, url = card.url, "member joined");
                members.up(card);
            }
            OwnedNotification::MemberDown(Identity(card)) => {
                tracing::info!(router, member = &*card.name, "member gone");
                members.down(&card);
                return Some(card);
            }
            OwnedNotification::Rejoin(Identity(card)) => members.rejoined(card),
            OwnedNotification::Rename(Identity(old), new) => {
                members.down(&old);
                if swim.iter_members().any(|member| *member.id() == new) {
                    members.up(new.0);
                }
            }
            _ => {}
        }
        None
    }
}

fn card(config: &Config) -> Card {
    let role = match config.joining.role {
        Role::Any => None,
        Role::Leaf => Some(Trait::Leaf),
        Role::Hub => Some(Trait::Hub),
    };
    let traits = role.into_iter().chain([Trait::Proves]).map(|it| it.word().to_owned());
    let features: Vec<_> =
        config.joining.features.iter().map(f64::to_string).chain(traits).collect();
    Card {
        name: config.name.as_str().into(),
        url: config.advertised(),
        is_root: config.is_root(),
        features: features.join(","),
        generation: generation(),
    }
}

fn any_of<T>(mut all: Vec<T>) -> Option<T> {
    (!all.is_empty()).then(|| all.swap_remove(rand::random_range(0..all.len())))
}

fn settings() -> foca::Config {
    let every = |ms, members: usize| {
        Some(PeriodicParams {
            frequency: Duration::from_millis(ms),
            num_members: NonZeroUsize::MIN.saturating_add(members - 1),
        })
    };
    foca::Config {
        probe_period: Duration::from_millis(2500),
        probe_rtt: Duration::from_millis(1200),
        suspect_to_down_after: Duration::from_secs(4),
        max_packet_size: NonZeroUsize::MIN.saturating_add(16_000),
        periodic_announce: None,
        // The address of a member that has gone may be another program's by now.
        periodic_announce_to_down_members: None,
        // Each packet may need a connection, so this also bounds those while members come and go.
        periodic_gossip: every(400, 2),
        ..foca::Config::new_wan(NonZeroU32::MIN.saturating_add(255))
    }
}
