//! Carries out one order: asks for the grant, fetches the cell, and puts the copy in place.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::Records;
use cellway_protocol::evidence::Doubt;
use cellway_protocol::placement::{CopyId, Event, Failure, Grant, Key, Order};
use cellway_replica::wire::{self, Subject};
use cellway_replica::{Fetched, Host, Refusal, Snapshot, Token};
use cellway_space::Region;

use super::Sample;
use super::fetch::Cell;
use crate::mesh::Call;
use crate::node::Node;
use crate::path::Read;

/// However slowly it trickles, a fill gives up its turn after this.
pub(crate) const LONGEST_FILL: Duration = Duration::from_secs(900);

impl Node {
    /// Asks for a grant, or fills once there is one, and tells placement what came of it.
    pub(super) fn begin(self: &Arc<Self>, order: Order, grant: Option<Grant>) {
        let (node, id) = (self.clone(), order.id);
        let step = self.spawn(async move {
            let sample = node.placing.machine.lock().sample(&order.key).cloned();
            let sample = sample.ok_or_else(|| failure("its variant is no longer asked for"))?;
            match grant {
                None => node.request_grant(&order, &sample).await,
                Some(grant) => {
                    let filled =
                        tokio::time::timeout(LONGEST_FILL, node.fill(&order, &sample, grant)).await;
                    filled.unwrap_or_else(|_| Err(too_large(None, "its fill took too long")))
                }
            }
        });
        // Whatever happens to that task, the turn must pass on.
        let node = self.clone();
        self.spawn(async move {
            let ended = step.await.unwrap_or_else(|error| Some(Err(failure(error))));
            if let Some(ended) = ended {
                node.place(ended.unwrap_or_else(|failure| Event::Failed { id, failure }));
            }
        });
    }

    /// For an unmodified origin, the definition that came from the root is its standing grant.
    async fn request_grant(
        self: &Arc<Self>,
        order: &Order,
        sample: &Sample,
    ) -> Result<Event, Failure> {
        let mut grant = None;
        if sample.entry.service.grant_url.is_some() {
            let outcome = self.call(Call::Grant(self.subject(order, sample))).await;
            grant = outcome.map_err(|refusal| failure(refusal.message))?.grant;
        } else if !self.is_linked() {
            return Err(failure("there is no link to the parent"));
        }
        Ok(Event::Granted { id: order.id, grant: grant.unwrap_or_default() })
    }

    async fn fill(
        self: &Arc<Self>,
        order: &Order,
        sample: &Sample,
        grant: Grant,
    ) -> Result<Event, Failure> {
        let (service, id) = (&sample.entry.service, order.id);
        let (stamp, subject) = (self.stamp(service), self.subject(order, sample));
        if let Some(url) = grant.replica {
            if !url.parse().is_ok_and(|server| service.replica_servers.contains(&server)) {
                return Err(failure(format!(
                    "the grant names {url:.200?}; list that server in `replica_servers`"
                )));
            }
            let token = grant.token.as_deref().map(Token::new).transpose().map_err(failure)?;
            let host = Host { url: url.trim_end_matches('/').to_owned(), token };
            return self
                .place_on_host(
                    id,
                    host,
                    subject,
                    stamp,
                    &sample.query.over(sample.narrow(&order.region)),
                    None,
                )
                .await;
        }
        if !sample.query.can_fill() {
            return Err(failure(
                "only a provider's server can replicate this operation; name one in the grant",
            ));
        }

        let settled = sample.query.settled(&order.region, stamp.as_of);
        if settled.is_empty() {
            return Err(failure("its times have not settled yet"));
        }
        let standing = sample.entry.proving.standing(sample.query.variant);
        if standing.doubt() == Some(Doubt::Stopped) {
            return Err(failure(standing.reason(&service.space)));
        }
        let cell = self.fetch_cell(order.key.cell, &settled, sample).await?;
        let (fetched, filling) = (stamp.aged(cell.age), &cell.filling);
        let query = &filling.records.query;
        if fetched.expires <= self.now() {
            return Err(failure("its data expired before the fill ended; raise `ttl`"));
        }
        self.check_size(&cell)?;

        let empty = self.store.vouch(fetched, filling).map_err(refused)?;
        let is_proved = self.prove_cell(sample, &filling.records, fetched.as_of).await?;

        // Pages, holes and margins are learnt from replies that a replica server does not see.
        let suits_server = is_proved && query.is_plain() && standing.evidence().margin().is_none();
        if let Some(url) = self.config.replica.as_ref().filter(|_| suits_server) {
            let host = Host { url: url.to_string(), token: Some(self.config.token.clone()) };
            let fill = wire::Fill::new(
                &service.definition,
                &cell.requests[0],
                &filling.records.whole(),
                empty.as_ref(),
            );
            return self.place_on_host(id, host, subject, fetched, query, Some(fill)).await;
        }
        let query = query.clone();
        let bytes = self.hold(id, &order.key, fetched, cell)?;
        self.advertise(&sample.entry, &query);
        // A cell whose times are still settling grows with each fill, so no refresh could match it.
        Ok(Event::Confirmed {
            id,
            bytes,
            expires: fetched.expires,
            pushed: settled == order.region,
        })
    }

    /// Says whether the evidence now covers a fetched cell. One that it does not cover is still of
    /// use, since clients' requests can prove it later.
    async fn prove_cell(
        self: &Arc<Self>,
        sample: &Sample,
        records: &Arc<Records>,
        as_of: i64,
    ) -> Result<bool, Failure> {
        let Sample { entry, outbound, query } = sample;
        self.vet_fill(Read { entry, outbound, query }, Snapshot::new(records.clone(), as_of)).await;
        let proved = entry.proved(query);
        match proved.doubt_reply(records) {
            Some(Doubt::OverLimit) => Err(too_large(
                Some(records.record_bytes().max(2) as u64 / 2),
                "it lacks records that a smaller query finds",
            )),
            Some(Doubt::Stopped) => Err(failure(proved.standing().reason(&entry.service.space))),
            doubt => Ok(doubt.is_none()),
        }
    }

    /// Puts a fetched cell in the store, and on disk. Returns its size.
    pub(crate) fn hold(
        &self,
        id: CopyId,
        key: &Key,
        fetched: Fetched<'_>,
        cell: Cell,
    ) -> Result<u64, Failure> {
        self.check_size(&cell)?;
        let Cell { requests, filling, pages, .. } = cell;
        let bytes = self.store.place(id, fetched, &filling, false).map_err(refused)?;
        let replies = requests.into_iter().zip(filling.examples).collect();
        self.save_later(id, key, filling.records.digest(), (replies, pages));
        Ok(bytes)
    }

    fn check_size(&self, cell: &Cell) -> Result<(), Failure> {
        let fits = cell.filling.records.memory() as u64 <= self.config.store_budget() / 4;
        if fits {
            Ok(())
        } else {
            Err(too_large(None, "it would take over a quarter of the budget"))
        }
    }

    fn subject(&self, order: &Order, sample: &Sample) -> Subject {
        Subject {
            service: order.key.service.to_string(),
            operation: sample.query.operation.name.clone(),
            variant: order.key.variant,
            cell: order.key.cell,
            region: sample.entry.service.space.bounds(&sample.narrow(&order.region)),
            router: self.config.name.clone(),
        }
    }
}

impl Sample {
    /// A cell, narrowed to the points that the variant fixes.
    pub(crate) fn narrow(&self, cell: &Region) -> Region {
        let mut region = self.query.region.clone();
        for axis in self.entry.service.grid(&self.query).axes().iter() {
            region.set(axis, cell.intervals()[axis].clone());
        }
        region
    }
}

pub(crate) fn failure(why: impl ToString) -> Failure {
    Failure::Other(why.to_string())
}

pub(super) fn too_large(fits: Option<u64>, why: impl ToString) -> Failure {
    Failure::TooLarge { fits, reason: why.to_string() }
}

pub(super) fn refused(refusal: Refusal) -> Failure {
    if refusal == Refusal::Overtaken { Failure::Overtaken } else { failure(refusal) }
}
