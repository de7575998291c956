//! Merges equal misses: one is fetched, and the others are answered from what it brings.

use std::hash::BuildHasher;
use std::sync::Arc;

use cellway_http::{Body, SendError};
use cellway_mapping::{Reply, Request, Unkept};
use http::header::ACCEPT_ENCODING;
use http::{HeaderValue, StatusCode};
use tokio::sync::oneshot;

use super::held::{self, HeldAnswers, Unheld};
use super::miss::Misses;
use super::read::Answered;
use super::{Parts, Served, Verdict};
use crate::reason::Reason;
use crate::service::{FetchKey, Landing, Read, SharedReply};
use crate::tree::Tree;

pub(super) struct Merger {
    tree: Arc<Tree>,
    held: Arc<HeldAnswers>,
    misses: Misses,
    hasher: std::hash::RandomState,
}

impl Merger {
    pub(super) fn new(parts: &Parts, held: Arc<HeldAnswers>) -> Arc<Self> {
        let misses = Misses::new(parts, held.clone());
        Arc::new(Self { tree: parts.tree.clone(), held, misses, hasher: Default::default() })
    }

    /// Dropping this leaves the fetch to the other reads that wait for it, if there are any.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        read: Read<'_>,
        why: Unheld,
    ) -> Result<Answered, SendError> {
        let fetches = read.service.shared_fetches();
        if fetches.is_unshared(read.query.variant) {
            let _waiting = fetches.count_waiting();
            return self.fetch_alone(read, why).await;
        }
        let (own_sender, mut own) = oneshot::channel();
        let fetch = fetches.join(self.key(read), || {
            let this = self.clone();
            let owned = read.to_owned();
            async move {
                let answered = this.lead(owned.read(), why).await;
                let landing = match &answered {
                    Ok(answered) => {
                        share(owned.read(), answered).map_or(Landing::Unshared, Landing::Reply)
                    }
                    Err(SendError::Timeout(why)) => Landing::TimedOut(why.clone()),
                    Err(_) => Landing::Unshared,
                };
                _ = own_sender.send(answered);
                landing
            }
        });
        let _waiting = fetches.count_waiting();
        let landing = fetch.await;
        match own.try_recv() {
            Ok(answered) => answered,
            Err(_) => self.follow(read, why, landing).await,
        }
    }

    fn key(&self, read: Read<'_>) -> FetchKey {
        let Read { outbound, query, .. } = read;
        // Only the very reply can be shared if it will not be held, so only those who can use it
        // should wait for it.
        let wording = (!read.is_settled()).then(|| {
            let Request { target, body, .. } = &outbound.request;
            let text = (!query.is_plain()).then_some((target.as_str(), body));
            self.hasher.hash_one((codings(&outbound.request), text))
        });
        let ticket = self.tree.held().store().ticket();
        FetchKey {
            variant: query.variant,
            region: query.region.clone(),
            page: query.page,
            ends: query.ends_digest(),
            ticket,
            wording,
        }
    }

    async fn lead(&self, read: Read<'_>, why: Unheld) -> Result<Answered, SendError> {
        // Another fetch may have ended just before this one began.
        match self.look_again(read, why).await {
            Ok(held) if matches!(why, Unheld::Doubted(..)) => Ok(held),
            Ok(held) => Ok(merged(held)),
            Err(why) => self.fetch_alone(read, why).await,
        }
    }

    async fn follow(
        &self,
        read: Read<'_>,
        why: Unheld,
        landing: Landing,
    ) -> Result<Answered, SendError> {
        let why = match self.look_again(read, why).await {
            Ok(held) => return Ok(merged(held)),
            Err(why) => why,
        };
        let shared = match landing {
            Landing::Reply(shared) if answers(&shared, read) => shared,
            Landing::TimedOut(why) => return Err(SendError::Timeout(why)),
            _ => return self.fetch_alone(read, why).await,
        };
        let SharedReply { reply, age, is_vouched, .. } = &*shared;
        let response = held::response(reply.clone());
        let served =
            Served { response, verdict: Verdict::Collapsed, age: *age, is_vouched: *is_vouched };
        let size = reply.body.len() as u64;
        Ok(Answered { served, bytes: None, size, weight: 1, is_saveable: false })
    }

    /// The error is the reason to go on with.
    async fn look_again(&self, read: Read<'_>, why: Unheld) -> Result<Answered, Unheld> {
        if matches!(why, Unheld::StillOnDisk | Unheld::Sampled) {
            return Err(why);
        }
        self.held.answer(read).await.map_err(|again| match again {
            Unheld::Doubted(..) | Unheld::Sampled => again,
            _ => why,
        })
    }

    async fn fetch_alone(&self, read: Read<'_>, why: Unheld) -> Result<Answered, SendError> {
        let answered = self.misses.fetch(read, why).await?;
        let is_private = matches!(
            answered.served.verdict,
            Verdict::Miss { why: Reason::Unkept(Unkept::Unshareable(_)), .. }
        );
        read.service.shared_fetches().set_unshared(read.query.variant, is_private);
        Ok(answered)
    }
}

fn merged(mut held: Answered) -> Answered {
    held.served.verdict = Verdict::Collapsed;
    held
}

/// The reply for other callers, unless it is private, an error, or still arriving.
fn share(read: Read<'_>, answered: &Answered) -> Option<Arc<SharedReply>> {
    let Served { response, verdict, age, is_vouched } = &answered.served;
    let Body::Full(body) = response.body() else { return None };
    // A reply that could not be read may be an error in disguise.
    let is_suspect = matches!(
        verdict,
        Verdict::Miss {
            why: Reason::NoRoom
                | Reason::Unkept(Unkept::Fault | Unkept::Unreadable(_) | Unkept::NotPlainlyEmpty),
            ..
        }
    );
    if response.status() != StatusCode::OK || is_suspect {
        return None;
    }
    let headers = read.service.headers_for_others(response.headers())?;
    Some(Arc::new(SharedReply {
        request: read.outbound.request.clone(),
        query: read.query.clone(),
        reply: Reply { status: StatusCode::OK, headers, body: body.clone() },
        age: *age,
        is_vouched: *is_vouched,
    }))
}

/// Whether the origin would have given `read` the same reply. Their keys are equal already.
fn answers(shared: &SharedReply, read: Read<'_>) -> bool {
    let (theirs, own) = (&shared.request, &read.outbound.request);
    let is_same_text = theirs.target == own.target && theirs.body == own.body;
    let is_alike =
        shared.query.is_alike(read.query) && shared.query.notation == read.query.notation;
    let is_readable = !shared.reply.headers.contains_key(http::header::CONTENT_ENCODING)
        || codings(theirs) == codings(own);
    is_readable && (is_same_text || is_alike)
}

fn codings(request: &Request) -> Vec<&HeaderValue> {
    request.headers.get_all(ACCEPT_ENCODING).iter().collect()
}
