//! Takes replies into the store: within its budget, and never from before an invalidation.

use std::sync::Arc;

use cellway_mapping::{Forms, Query, Records, Reply, Unkept};

use crate::Store;
use crate::group::Key;
use crate::holding::{Content, Fetched, Filling, Holding, Host};
use crate::partition::Edit;
use crate::trust::{FullTrust, Trust};

/// Others may take the memory that a writer has freed. It gives up after trying this many times.
pub(crate) const MOST_ATTEMPTS: usize = 8;

/// Why the store did not take something.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("an invalidation came while it was being fetched")]
    Overtaken,
    #[error("it does not fit the budget")]
    NoRoom,
    #[error(transparent)]
    Unkept(#[from] Unkept),
    #[error(
        "its envelope may depend on the query; if only a header varies, list it in \
         `ignore_headers`"
    )]
    EnvelopeVaries,
}

impl Store {
    /// Keeps a past answer, until it expires or is evicted.
    pub fn keep(&self, fetched: Fetched<'_>, records: Arc<Records>) -> Result<(), Refusal> {
        self.keep_trusting(fetched, records, &FullTrust)
    }

    /// Like [`Self::keep`], but the answers inside a reply stay unless `trust` believes that reply.
    pub fn keep_trusting(
        &self,
        fetched: Fetched<'_>,
        records: Arc<Records>,
        trust: &dyn Trust,
    ) -> Result<(), Refusal> {
        self.keep_evictable(fetched, records, trust, false)
    }

    /// Like [`Self::keep_trusting`], for a cell that no client asked for.
    pub fn keep_bought(
        &self,
        fetched: Fetched<'_>,
        records: Arc<Records>,
        trust: &dyn Trust,
    ) -> Result<(), Refusal> {
        self.keep_evictable(fetched, records, trust, true)
    }

    fn keep_evictable(
        &self,
        fetched: Fetched<'_>,
        records: Arc<Records>,
        trust: &dyn Trust,
        is_bought: bool,
    ) -> Result<(), Refusal> {
        let largest = self.ledger().budget() / 4;
        if records.memory() as u64 > largest {
            return Err(Refusal::NoRoom);
        }
        let shared = self.share(fetched.service, &records);
        let holding = Holding { is_bought, ..Holding::here(fetched, None, shared) };
        if holding.bytes > largest {
            return Err(Refusal::NoRoom);
        }
        self.insert(fetched, &records.query, holding, trust.in_reply(&records), |forms| {
            Ok(forms.learn(&records, fetched.sent, fetched.expires)?)
        })
    }

    /// Holds a replica until it is released, and returns its size. If a router has `vouched` for
    /// the fill, its envelope is not questioned.
    pub fn place(
        &self,
        id: u64,
        fetched: Fetched<'_>,
        fill: &Filling,
        vouched: bool,
    ) -> Result<u64, Refusal> {
        let holding = Holding::here(fetched, Some(id), self.share(fetched.service, &fill.records));
        let bytes = holding.bytes;
        self.insert(fetched, &fill.records.query, holding, true, |forms| {
            forms.vouched |= vouched;
            learn_fill(forms, fetched, fill)
        })?;
        Ok(bytes)
    }

    /// Checks a fill as [`Self::place`] would, for a replica server. Gives the empty reply to use
    /// with it.
    pub fn vouch(&self, fetched: Fetched<'_>, fill: &Filling) -> Result<Option<Reply>, Refusal> {
        let mut forms = Arc::unwrap_or_clone(self.forms(fetched.service, &fill.records.query));
        learn_fill(&mut forms, fetched, fill).map(|()| forms.empty_reply(&fill.records.query))
    }

    /// Notes that a replica of `query`'s region stands on another server.
    pub fn place_elsewhere(
        &self,
        id: u64,
        fetched: Fetched<'_>,
        query: &Query,
        host: Host,
    ) -> Result<(), Refusal> {
        self.insert(
            fetched,
            query,
            Holding::new(fetched, Some(id), query, Content::Elsewhere(host)),
            true,
            |_| Ok(()),
        )
    }

    fn insert(
        &self,
        fetched: Fetched<'_>,
        query: &Query,
        mut holding: Holding,
        is_trusted: bool,
        learn: impl FnOnce(&mut Forms) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let service = fetched.service;
        let is_here = holding.indexed().is_some();
        let key = if is_here { Key::of(query) } else { Key::divisible(query.variant) };
        let partition = self.partition(service);
        let is_overtaken =
            || self.history().has_overtaken(fetched.ticket, service, key.variant, &query.region);
        if let Some(id) = holding.replica {
            if is_overtaken() {
                return Err(Refusal::Overtaken);
            }
            self.unload_replicas_for(holding.bytes);
            self.remove_namesake(id, service, &key);
        }

        let mut attempts = 1..MOST_ATTEMPTS;
        let (mut writer, group, reserved) = loop {
            let writer = partition.write();
            if is_overtaken() {
                return Err(Refusal::Overtaken);
            }
            let group = writer.group_or_new(&key, query.operation.has_records());
            let bytes = holding.bytes + if group.is_empty() { group.overhead() } else { 0 };
            if self.ledger().reserve(bytes) {
                break (writer, group, bytes);
            }
            drop(writer);
            attempts.next().ok_or(Refusal::NoRoom)?;
            self.evict_for(Some(service), bytes)?;
        };

        holding.number = self.ledger().next_number();
        holding.uses.move_to(holding.number);
        let mut edit = Edit { reserved, ..Edit::default() };
        // Even a reply that is refused may have put the envelope in doubt.
        let mut forms = Forms::clone(group.forms());
        let accepted = learn(&mut forms);
        if accepted.is_ok() {
            let may_be_sliced = is_trusted && forms.are_reusable(query, holding.sent);
            edit.removed = group.displaced_by(&holding, query, may_be_sliced);
            // A refresh at the root puts a new copy of a replica in the place of the old.
            let copies = group.replicas().iter().filter(|old| old.replica == holding.replica);
            edit.removed.extend(copies.map(|old| old.number));
            edit.added.push(Arc::new(holding));
        }
        edit.forms = Some(forms);
        writer.apply(key, &group, edit);
        accepted
    }
}

/// Learns from a fill, and checks that some envelope can serve the queries inside it.
fn learn_fill(forms: &mut Forms, fetched: Fetched<'_>, fill: &Filling) -> Result<(), Refusal> {
    for example in &fill.examples {
        // If an empty reply is in doubt, empty regions are forwarded; the replica is still of use.
        let learnt = forms.learn(example, fetched.sent, fetched.expires);
        if !example.is_empty() || fill.records.is_empty() {
            learnt?;
        }
    }
    if forms.are_reusable(&fill.records.query, fetched.sent) {
        Ok(())
    } else {
        Err(Refusal::EnvelopeVaries)
    }
}

impl Refusal {
    /// Its name in `Cache-Status` and logs.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Overtaken => "invalidated-meanwhile",
            Self::NoRoom => "no-room",
            Self::Unkept(why) => why.name(),
            Self::EnvelopeVaries => "envelope-varies",
        }
    }
}
