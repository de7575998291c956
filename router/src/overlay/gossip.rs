//! Membership, by `foca`'s SWIM. Its packets travel as requests to the mesh port, so they have the
//! token's and TLS's protection, and each is a sample of the round trip.

use std::collections::HashMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cellway_mapping::BaseUrl;
use cellway_protocol::bounds::LinkId;
use cellway_protocol::overlay::members::{Card, Members, Rumour};
use cellway_protocol::overlay::squares::Lookups;
use foca::{
    AccumulatingRuntime, Foca, NoCustomBroadcast, OwnedNotification, PeriodicParams, PostcardCodec,
};
use foca_rand::SeedableRng;
use foca_rand::rngs::SmallRng;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::Config;
use crate::clock::millis;
use crate::clock::unix_time;
use crate::mesh::header;
use crate::node::Node;

const RUMOURS: usize = 8;
/// Asking the `--join` addresses again heals a mesh that has fallen into parts.
const REJOIN: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(500);
/// After so many announcements that were taken but brought no reply, the way back is suspect.
const UNANSWERED: usize = 10;
/// The nearest members are timed each second, since choices among them need the best figures.
const TIMED_OFTEN: usize = 4;

type Swim = Foca<Identity, PostcardCodec, SmallRng, NoCustomBroadcast>;

/// What all the nodes of one router share. Where both are held, `swim` is taken before `members`.
pub(crate) struct Membership {
    swim: Mutex<Swim>,
    pub(crate) members: Mutex<Members>,
    /// Why the last attempt to join failed, while there is no other member.
    pub(crate) error: Mutex<Option<String>>,
    pub(super) lookups: Mutex<Lookups>,
    /// Links for measurements that are no part of the tree, by the router that they lead to.
    pub(super) asides: Mutex<HashMap<Arc<str>, Arc<OnceCell<LinkId>>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Identity(Card);

/// It goes both ways, with a packet on the way out.
#[derive(Serialize, Deserialize)]
pub(super) struct Gossip {
    from: Card,
    rumours: Vec<Rumour>,
    packet: Vec<u8>,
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

pub(super) fn generation() -> u64 {
    unix_time().as_millis() as u64
}

impl Membership {
    pub(super) fn new(config: &Config) -> Self {
        let features: Vec<_> = config.joining.features.iter().map(f64::to_string).collect();
        let card = Card {
            name: config.name.as_str().into(),
            url: config.advertised(),
            is_root: config.is_root(),
            features: features.join(","),
            generation: generation(),
        };
        let every = |ms, members: usize| {
            Some(PeriodicParams {
                frequency: Duration::from_millis(ms),
                num_members: NonZeroUsize::MIN.saturating_add(members - 1),
            })
        };
        let settings = foca::Config {
            probe_period: Duration::from_millis(1500),
            probe_rtt: Duration::from_millis(700),
            suspect_to_down_after: Duration::from_secs(4),
            max_packet_size: NonZeroUsize::MIN.saturating_add(16_000),
            periodic_announce: every(3000, 1),
            periodic_announce_to_down_members: every(3000, 2),
            periodic_gossip: every(250, 3),
            ..foca::Config::new_wan(NonZeroU32::MIN.saturating_add(255))
        };
        Self {
            swim: Mutex::new(Foca::new(
                Identity(card.clone()),
                settings,
                SmallRng::seed_from_u64(rand::random()),
                PostcardCodec,
            )),
            members: Mutex::new(Members::new(card)),
            error: Mutex::default(),
            lookups: Mutex::default(),
            asides: Default::default(),
        }
    }

    /// Where a member is, and the round trip to it in milliseconds.
    pub(super) fn way_to(&self, name: &str) -> Option<(BaseUrl, f64)> {
        let members = self.members.lock();
        members
            .get(name)
            .and_then(|member| Some((member.card.url.parse().ok()?, members.round_trip_ms(member))))
    }

    fn gossip(&self, packet: Vec<u8>) -> Gossip {
        let from = self.swim.lock().identity().0.clone();
        Gossip { from, rumours: self.members.lock().rumours(RUMOURS, rand::random()), packet }
    }
}

impl Node {
    pub(crate) async fn keep_joined(self: Arc<Self>) {
        let (membership, mut joined_at) = (&self.overlay.membership, None::<Instant>);
        let mut announced = 0;
        loop {
            let is_alone = membership.members.lock().all().count() == 1;
            // Routers that start together may have met each other, but not yet the rest.
            let is_adrift = self.live_roots().is_empty();
            if is_alone || is_adrift || joined_at.is_none_or(|time| time.elapsed() > REJOIN) {
                joined_at = Some(Instant::now());
                let attempts = self.config.joining.join.iter().map(|url| self.join(url));
                let outcomes = futures_util::future::join_all(attempts).await;
                announced =
                    if is_alone && outcomes.contains(&Ok(true)) { announced + 1 } else { 0 };
                let error = match announced {
                    0 => outcomes.into_iter().find_map(Result::err).filter(|_| is_alone),
                    1..UNANSWERED => None,
                    _ => Some(format!(
                        "the mesh does not call back to {}; give --advertise a URL at which other routers reach this one's mesh port",
                        self.config.advertised()
                    )),
                };
                if std::mem::replace(&mut *membership.error.lock(), error.clone()) != error {
                    error.inspect(|why| {
                        tracing::warn!(router = self.config.name, why, "not in a mesh")
                    });
                }
            }
            let nearest: Vec<_> = membership
                .members
                .lock()
                .nearest(TIMED_OFTEN)
                .iter()
                .map(|it| it.card.url.clone())
                .collect();
            nearest.into_iter().for_each(|url| self.send_packet(url, Vec::new()));
            tokio::time::sleep(if is_alone { RETRY } else { 2 * RETRY }).await;
        }
    }

    /// Says whether it found a router other than this one.
    async fn join(self: &Arc<Self>, url: &BaseUrl) -> Result<bool, String> {
        match self.exchange_gossip(url, Vec::new()).await {
            Ok(card) if *card.name != *self.config.name => {
                self.swim(|swim, runtime| swim.announce(Identity(card), runtime));
                Ok(true)
            }
            met => {
                // The name may stand for several routers, so the next attempt should look it up again.
                self.keys().routers.forget(url);
                met.map(|_| false).map_err(|why| {
                    format!(
                        "cannot join {url}: {why}; check --join, which takes a router's mesh URL"
                    )
                })
            }
        }
    }

    pub(crate) fn leave_mesh(self: &Arc<Self>) {
        self.trees().iter().for_each(Self::leave_directories);
        self.swim(|swim, runtime| swim.leave_cluster(runtime));
    }

    pub(super) fn hear_gossip(
        self: &Arc<Self>,
        Gossip { from, rumours, packet }: Gossip,
    ) -> Result<Gossip, String> {
        let membership = &self.overlay.membership;
        if let Some(why) = self.config.why_unjoinable() {
            return Err(why.to_owned());
        }
        if let Some(other) =
            membership.members.lock().get(&from.name).filter(|other| other.card.url != from.url)
        {
            return Err(format!(
                "the router at {} is also named {}; give each its own --name",
                other.card.url, from.name
            ));
        }
        self.note_joined();
        if !packet.is_empty() {
            self.swim(|swim, runtime| swim.handle_data(&packet, runtime));
        }
        membership.members.lock().learn(&rumours);
        Ok(membership.gossip(Vec::new()))
    }

    async fn exchange_gossip(&self, url: &BaseUrl, packet: Vec<u8>) -> Result<Card, String> {
        let (membership, began) = (&self.overlay.membership, Instant::now());
        let Gossip { from, rumours, .. } =
            self.write_to(url, header::GOSSIP, &membership.gossip(packet)).await?;
        let mut members = membership.members.lock();
        members.learn(&rumours);
        members.measured(&from.name, millis(began.elapsed()), rand::random());
        Ok(from)
    }

    fn send_packet(self: &Arc<Self>, url: String, packet: Vec<u8>) {
        let node = self.clone();
        self.spawn(async move { node.exchange_gossip(&url.parse().ok()?, packet).await.ok() });
    }

    fn set_timer(self: &Arc<Self>, delay: Duration, timer: foca::Timer<Identity>) {
        let node = self.clone();
        self.spawn(async move {
            tokio::time::sleep(delay).await;
            node.swim(|swim, runtime| swim.handle_timer(timer, runtime));
        });
    }

    /// Runs one step of SWIM, and carries out what it asks for.
    fn swim(
        self: &Arc<Self>,
        step: impl FnOnce(&mut Swim, &mut AccumulatingRuntime<Identity>) -> Result<(), foca::Error>,
    ) {
        let (membership, mut runtime, mut gone) =
            (&self.overlay.membership, AccumulatingRuntime::new(), Vec::new());
        let mut swim = membership.swim.lock();
        if let Err(error) = step(&mut swim, &mut runtime) {
            tracing::trace!(%error, "gossip was not heeded");
        }
        let mut members = membership.members.lock();
        while let Some(news) = runtime.to_notify() {
            match news {
                OwnedNotification::MemberUp(Identity(card))
                    if cellway_mapping::is_valid_name(&card.name) =>
                {
                    tracing::info!(
                        router = self.config.name,
                        member = &*card.name,
                        url = card.url,
                        "member joined"
                    );
                    members.up(card);
                }
                OwnedNotification::MemberDown(Identity(card)) => {
                    tracing::info!(router = self.config.name, member = &*card.name, "member gone");
                    members.down(&card);
                    gone.push(card);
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
        }
        drop((members, swim));
        while let Some((Identity(to), packet)) = runtime.to_send() {
            self.send_packet(to.url, packet.into());
        }
        while let Some((delay, timer)) = runtime.to_schedule() {
            self.set_timer(delay, timer);
        }
        for card in gone {
            card.url.parse().inspect(|url| self.keys().routers.forget(url)).ok();
            membership.lookups.lock().forget(&card.name);
            self.trees().iter().for_each(|tree| tree.forget_member(&card.name));
        }
    }
}
