//! Carries out one order: asks for the grant, fetches the cell, and puts the copy in place.

use std::sync::Arc;
use std::time::Duration;

use cellway_mapping::{MAX_REPLY_BYTES, Query, Records, Reply, Request, Unkept};
use cellway_protocol::placement::{Event, Failure, Grant, Order};
use cellway_replica::wire::{self, Subject};
use cellway_replica::{Fetched, Host, Refusal, Token};
use cellway_space::Region;
use http::HeaderValue;
use http::header::USER_AGENT;

use super::Sample;
use crate::mesh::Call;
use crate::node::Node;
use crate::path::{Forwarded, Outbound};

/// However slowly it trickles, a fill gives up its turn after this.
const LONGEST_FILL: Duration = Duration::from_secs(900);
/// How many levels below a cell to look for a spot with no records.
const PROBE_DEPTH: u8 = 8;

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
                    filled.unwrap_or(Err(Failure::TooLarge))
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

    async fn request_grant(
        self: &Arc<Self>,
        order: &Order,
        sample: &Sample,
    ) -> Result<Event, Failure> {
        // For an unmodified origin the root always grants; asking still shows that it is in reach.
        let outcome = self.call(Call::Grant(self.subject(order, sample))).await;
        let grant = outcome.map_err(|refusal| failure(refusal.message))?.grant.unwrap_or_default();
        Ok(Event::Granted { id: order.id, grant })
    }

    async fn fill(
        self: &Arc<Self>,
        order: &Order,
        sample: &Sample,
        grant: Grant,
    ) -> Result<Event, Failure> {
        let (service, id) = (&sample.service, order.id);
        let (ticket, sent) = (self.store.ticket(), self.now());
        let subject = self.subject(order, sample);
        if let Some(url) = grant.replica {
            let token = grant.token.as_deref().map(Token::new).transpose().map_err(failure)?;
            let host = Host { url: url.trim_end_matches('/').to_owned(), token };
            let mut query = sample.query.clone();
            query.region = sample.region_of(order);
            let fetched = Fetched {
                service: &service.name,
                query: &query,
                ticket,
                expires: sent + service.ttl,
            };
            return self.place_on_host(id, host, subject, fetched, None).await;
        }
        if !sample.query.can_fill() {
            return Err(failure(
                "only a provider's server can replicate this operation; name one in the grant",
            ));
        }

        let (request, query) =
            service.request_for(&sample.outbound.request, &order.region).map_err(failure)?;
        let (reply, records, age) = self.fetch_whole(sample, &request, &query).await?;
        let empty = self.empty_reply(order, sample, &records).await;
        let expires = (sent + service.ttl).saturating_sub(age);
        let fetched = Fetched { service: &service.name, query: &query, ticket, expires };
        if expires <= self.now() {
            return Err(failure("its data expired before the fill ended; raise `ttl`"));
        }
        if records.memory() as u64 > self.config.budget / 4 {
            return Err(Failure::TooLarge);
        }

        if let Some(url) = &self.config.replica {
            let host = Host { url: url.to_string(), token: Some(self.config.token.clone()) };
            let fill = wire::Fill::new(&service.definition, &request, &reply, empty.as_ref());
            return self.place_on_host(id, host, subject, fetched, Some(fill)).await;
        }
        let empty = empty.and_then(|empty| service.divide(&query, &empty).ok());
        let bytes = self.store.place(self.now(), id, fetched, records, empty).map_err(refused)?;
        Ok(Event::Confirmed { id, bytes, expires })
    }

    /// Sends the request up the tree, where the nearest holder answers it. Also gives the data's age.
    async fn fetch_whole(
        &self,
        sample: &Sample,
        request: &Request,
        query: &Query,
    ) -> Result<(Reply, Records, Duration), Failure> {
        let mut outbound = Outbound { request: request.clone(), ..sample.outbound.clone() };
        let agent = HeaderValue::from_static(concat!("cellway/", env!("CARGO_PKG_VERSION")));
        outbound.request.headers.insert(USER_AGENT, agent);
        let forwarded =
            self.forward(&sample.service, &outbound, None, true).await.map_err(failure)?;
        let (_, reply) =
            Forwarded::buffer(forwarded.response, MAX_REPLY_BYTES).await.map_err(failure)?;
        let reply = reply.ok_or(Failure::TooLarge)?;

        let (service, query) = (sample.service.clone(), query.clone());
        let divided = tokio::task::spawn_blocking(move || {
            service.divide(&query, &reply).map(|records| (reply, records))
        });
        match divided.await.map_err(failure)? {
            Ok((reply, records)) => Ok((reply, records, forwarded.age.unwrap_or_default())),
            Err(Unkept::TooLarge | Unkept::Incomplete) => Err(Failure::TooLarge),
            Err(why) => Err(failure(format!("the reply for the cell cannot be held: {why}"))),
        }
    }

    /// How the origin says "no records". If no client has shown it yet, asks for an empty spot in the cell.
    async fn empty_reply(
        &self,
        order: &Order,
        sample: &Sample,
        records: &Records,
    ) -> Option<Reply> {
        let service = &sample.service;
        let known = self.store.empty_reply(&service.name, &sample.query);
        if known.is_some() || records.is_empty() {
            return known;
        }
        let grid = service.grid(&sample.query);
        let is_bare = |region: &Region| {
            !(0..records.len()).any(|record| region.holds(records.position(record)))
        };
        let corner = |digit| {
            let descend = |(cell, region), _| grid.children(cell, &region).nth(digit);
            let (_, spot) =
                (0..PROBE_DEPTH).try_fold((order.key.cell, order.region.clone()), descend)?;
            service
                .request_for(&sample.outbound.request, &spot)
                .ok()
                .filter(|(_, query)| is_bare(&query.region))
        };
        let (request, query) = (0..8).find_map(corner)?;
        let (reply, records, _) = self.fetch_whole(sample, &request, &query).await.ok()?;
        records.is_empty().then_some(reply)
    }

    fn subject(&self, order: &Order, sample: &Sample) -> Subject {
        Subject {
            service: order.key.service.to_string(),
            operation: sample.query.operation.name.clone(),
            variant: order.key.variant,
            cell: order.key.cell,
            region: sample.service.space.bounds(&sample.region_of(order)),
            router: self.config.name.clone(),
        }
    }
}

impl Sample {
    /// The ordered cell, narrowed to the points that the variant fixes.
    fn region_of(&self, order: &Order) -> Region {
        let mut region = self.query.region.clone();
        for axis in self.service.grid(&self.query).axes().iter() {
            region.set(axis, order.region.intervals()[axis].clone());
        }
        region
    }
}

pub(super) fn failure(why: impl ToString) -> Failure {
    Failure::Other(why.to_string())
}

pub(super) fn refused(refusal: Refusal) -> Failure {
    if refusal == Refusal::Overtaken { Failure::Overtaken } else { failure(refusal) }
}
