//! Fetches cells for replicas and for updates. The control task starts this work, and hears how it
//! ended. Whatever is heavy runs off the async threads.

mod cells;
mod updates;

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{Query, Records};
use cellway_protocol::evidence::Doubt;
use cellway_protocol::placement::{CopyId, Event, Failure, Grant, Key, Order};
use cellway_replica::wire::{self, Subject};
use cellway_replica::{Fetched, Host, Refusal, Snapshot, Token};

use self::cells::{Cell, CellFetcher};
use crate::calls::Calls;
use crate::disk::Replies;
use crate::messages::call::Call;
use crate::neighbours::Neighbours;
use crate::persistence::Persistence;
use crate::proving::Prover;
use crate::replica_servers::{PlaceError, ReplicaServers};
use crate::service::{Sample, ServiceState};
use crate::tree::{self, Tree};
use crate::upstream::Upstream;

/// However slowly it trickles, a fill gives up its turn after this.
const LONGEST_FILL: Duration = Duration::from_secs(900);

pub(crate) struct Filler {
    tree: Arc<Tree>,
    upstream: Arc<Upstream>,
    prover: Arc<Prover>,
    neighbours: Arc<Neighbours>,
    calls: Arc<Calls>,
    servers: Arc<ReplicaServers>,
    persistence: Option<Arc<Persistence>>,
}

impl Filler {
    pub(crate) fn new(
        tree: Arc<Tree>,
        upstream: Arc<Upstream>,
        prover: Arc<Prover>,
        neighbours: Arc<Neighbours>,
        calls: Arc<Calls>,
        servers: Arc<ReplicaServers>,
        persistence: Option<Arc<Persistence>>,
    ) -> Arc<Self> {
        Arc::new(Self { tree, upstream, prover, neighbours, calls, servers, persistence })
    }

    /// Asks for a grant, or fills once there is one, and tells placement what came of it.
    pub(crate) fn begin(
        self: &Arc<Self>,
        order: Order,
        sample: Option<Arc<Sample>>,
        grant: Option<Grant>,
    ) {
        let id = order.id;
        let this = self.clone();
        let step = async move {
            let sample = sample.ok_or_else(|| failure("its variant is no longer asked for"))?;
            let Some(grant) = grant else { return this.request_grant(&order, &sample).await };
            let filled =
                tokio::time::timeout(LONGEST_FILL, this.fill(&order, &sample, grant)).await;
            filled.unwrap_or_else(|_| Err(too_large(None, "its fill took too long")))
        };
        // Whatever happens to that step, the turn must pass on.
        let tree = self.tree.clone();
        self.tree.tasks().spawn(async move {
            let ended = tree.tasks().complete(step).await.unwrap_or_else(|why| Err(failure(why)));
            let event = ended.unwrap_or_else(|failure| Event::Failed { id, failure });
            tree.inbox().send(tree::Event::Placement(event)).await;
        });
    }

    /// For an unmodified origin, the definition that came from the root is its standing grant.
    async fn request_grant(&self, order: &Order, sample: &Sample) -> Result<Event, Failure> {
        let mut grant = None;
        if sample.service.grant_url.is_some() {
            let outcome = self.calls.call(Call::Grant(self.subject(order, sample))).await;
            grant = outcome.map_err(|refusal| failure(refusal.message))?.grant;
        } else if !self.tree.snapshot().is_linked {
            return Err(failure("there is no link to the parent"));
        }
        Ok(Event::Granted { id: order.id, grant: grant.unwrap_or_default() })
    }

    async fn fill(&self, order: &Order, sample: &Sample, grant: Grant) -> Result<Event, Failure> {
        let Sample { service, query, .. } = sample;
        let stamp = self.tree.held().stamp(service, query);
        if let Some(host) = providers_server(service, grant)? {
            let query = query.over(sample.narrow(&order.region));
            return self.place_on_server(order, sample, host, stamp, &query, None).await;
        }
        if !query.can_fill() {
            return Err(failure(
                "only a provider's server can replicate this operation; name one in the grant",
            ));
        }
        let settled = query.settled(&order.region, stamp.as_of);
        if settled.is_empty() {
            return Err(failure("its times have not settled yet"));
        }
        let standing = service.evidence().standing(query.variant);
        if standing.doubt() == Some(Doubt::Stopped) {
            return Err(failure(standing.reason(&service.space)));
        }
        if service.store().forms(&service.name, query).are_doubted(self.tree.now()) {
            return Err(failure("its replies cannot answer for parts of their regions"));
        }
        check_credit(sample)?;

        let cell = self.cell_fetcher(sample).fetch(order.key.cell, &settled).await?;
        let fetched = stamp.aged(cell.age);
        if fetched.expires <= self.tree.now() {
            return Err(failure("its data expired before the fill ended; raise `ttl`"));
        }
        self.check_size(&cell)?;
        let records = cell.filling.records.clone();
        let empty = self.tree.held().store().vouch(fetched, &cell.filling).map_err(refused)?;
        let is_proved = self.prove_cell(sample, &records, fetched.as_of).await?;

        // Pages, holes and margins are learnt from replies that a replica server does not see.
        let suits_server =
            is_proved && records.query.is_plain() && standing.evidence().margin().is_none();
        let config = self.tree.config();
        if let Some(url) = config.replica.as_ref().filter(|_| suits_server) {
            let host = Host { url: url.to_string(), token: Some(config.token.clone()) };
            let whole = records.whole();
            let fill =
                wire::Fill::new(&service.definition, &cell.requests[0], &whole, empty.as_ref());
            return self
                .place_on_server(order, sample, host, fetched, &records.query, Some(fill))
                .await;
        }
        let bytes = self.hold(order.id, &order.key, fetched, cell).await?;
        self.neighbours.advertise(service, &records.query);
        // A cell whose times are still settling grows with each fill, so no refresh could match it.
        let pushed = settled == order.region;
        Ok(Event::Confirmed { id: order.id, bytes, expires: fetched.expires, pushed })
    }

    fn cell_fetcher<'a>(&'a self, sample: &'a Sample) -> CellFetcher<'a> {
        CellFetcher::new(&self.tree, &self.upstream, sample)
    }

    /// Says whether the evidence now covers a fetched cell. One that it does not cover is still of
    /// use, since clients' requests can prove it later.
    async fn prove_cell(
        &self,
        sample: &Sample,
        records: &Arc<Records>,
        as_of: i64,
    ) -> Result<bool, Failure> {
        let unindexed = records.clone();
        let indexing = self.tree.tasks().compute(move || Snapshot::new(unindexed, as_of));
        self.prover.vet_fill(sample.read(), indexing.await.map_err(failure)?).await;
        let proved = sample.service.proved(&sample.query);
        match proved.doubt_reply(records) {
            Some(Doubt::OverLimit) => Err(too_large(
                Some(records.record_bytes().max(2) as u64 / 2),
                "it lacks records that a smaller query finds",
            )),
            Some(Doubt::Stopped) => Err(failure(proved.standing().reason(&sample.service.space))),
            doubt => Ok(doubt.is_none()),
        }
    }

    /// Puts a fetched cell in the store, and on disk. Returns its size.
    async fn hold(
        &self,
        id: CopyId,
        key: &Key,
        fetched: Fetched<'_>,
        cell: Cell,
    ) -> Result<u64, Failure> {
        self.check_size(&cell)?;
        let tree = self.tree.clone();
        let persistence = self.persistence.clone();
        let key = key.clone();
        let stamp = tree::Stamp::from(fetched);
        let placing = self.tree.tasks().compute(move || {
            let Cell { requests, filling, pages, digest, .. } = cell;
            let bytes = tree.held().store().place(id, stamp.fetched(), &filling, false)?;
            if let Some(persistence) = persistence {
                let exchanges = requests.into_iter().zip(filling.examples).collect();
                persistence.save_later(id, &key, digest, Replies { exchanges, pages });
            }
            Ok(bytes)
        });
        placing.await.map_err(failure)?.map_err(refused)
    }

    async fn place_on_server(
        &self,
        order: &Order,
        sample: &Sample,
        host: Host,
        fetched: Fetched<'_>,
        query: &Query,
        fill: Option<wire::Fill>,
    ) -> Result<Event, Failure> {
        let id = order.id;
        let ttl_ms = fetched.expires.saturating_sub(self.tree.now()).as_millis() as u64 + 1;
        let placement = wire::Placement { subject: self.subject(order, sample), ttl_ms, fill };
        let bytes = self.servers.place(id, &host, placement).await.map_err(|why| match why {
            PlaceError::TooLarge => too_large(None, why),
            _ => failure(why),
        })?;
        if let Err(refusal) = self.tree.held().store().place_elsewhere(id, fetched, query, host) {
            self.servers.release(id);
            return Err(refused(refusal));
        }
        Ok(Event::Confirmed { id, bytes, expires: fetched.expires, pushed: false })
    }

    fn check_size(&self, cell: &Cell) -> Result<(), Failure> {
        if cell.filling.records.memory() as u64 > self.tree.config().store_budget() / 4 {
            return Err(too_large(None, "it would take over a quarter of the budget"));
        }
        Ok(())
    }

    fn subject(&self, order: &Order, sample: &Sample) -> Subject {
        Subject {
            service: order.key.service.to_string(),
            operation: sample.query.operation.name.clone(),
            variant: order.key.variant,
            cell: order.key.cell,
            region: sample.service.space.bounds(&sample.narrow(&order.region)),
            router: self.tree.config().name.clone(),
        }
    }
}

fn check_credit(Sample { service, query, .. }: &Sample) -> Result<(), Failure> {
    if service.accounts().ledger().allows(query.variant) {
        return Ok(());
    }
    Err(failure("its variant has cost more than it saved; it waits until clients have earned more"))
}

/// The server that a provider's grant names, if it names one.
fn providers_server(service: &ServiceState, grant: Grant) -> Result<Option<Host>, Failure> {
    let Some(url) = grant.replica else { return Ok(None) };
    if !url.parse().is_ok_and(|server| service.replica_servers.contains(&server)) {
        let why = format!("the grant names {url:.200?}; list that server in `replica_servers`");
        return Err(failure(why));
    }
    let token = grant.token.as_deref().map(Token::new).transpose().map_err(failure)?;
    Ok(Some(Host { url: url.trim_end_matches('/').to_owned(), token }))
}

fn failure(why: impl ToString) -> Failure {
    Failure::Other(why.to_string())
}

/// `fits` is a size that would do, if that is known.
fn too_large(fits: Option<u64>, why: impl ToString) -> Failure {
    Failure::TooLarge { fits, reason: why.to_string() }
}

fn refused(refusal: Refusal) -> Failure {
    if refusal == Refusal::Overtaken { Failure::Overtaken } else { failure(refusal) }
}
