//! Sends fills no faster than the child asks, so that they leave room for its clients' replies.
//!
//! The sender has to do this: a receiver that reads slowly only fills the buffers along the way.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cellway_http::Body;
use cellway_protocol::placement::Pacer;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::clock::Clock;

pub(super) struct Pacers {
    clock: Clock,
    /// A pacer for each child with fills under way, by its identity.
    by_child: Mutex<HashMap<u64, Weak<Mutex<Pacer>>>>,
}

impl Pacers {
    pub(super) fn new(clock: Clock) -> Self {
        Self { clock, by_child: Mutex::default() }
    }

    /// `rate` is in bytes a second, for all of this child's fills together.
    pub(super) fn pace(&self, body: Body, child: u64, rate: u64) -> Body {
        let pacer = self.pacer_of(child);
        let clock = self.clock;
        let length = body.length();
        let pieces = stream::try_unfold((body, Bytes::new()), move |(mut body, mut read)| {
            let pacer = pacer.clone();
            async move {
                if read.is_empty() {
                    let Some(piece) = body.next().await else { return Ok(None) };
                    read = piece?;
                }
                let piece = read.split_to(read.len().min(Pacer::PIECE));
                let now = clock.now();
                let turn = pacer.lock().reserve(now, piece.len(), rate);
                if turn > now {
                    tokio::time::sleep(turn - now).await;
                }
                Ok(Some((piece, (body, read))))
            }
        });
        Body::streaming(pieces, length)
    }

    fn pacer_of(&self, child: u64) -> Arc<Mutex<Pacer>> {
        let mut pacers = self.by_child.lock();
        pacers.retain(|_, pacer| pacer.strong_count() > 0);
        let pacer = pacers.get(&child).and_then(Weak::upgrade).unwrap_or_default();
        pacers.insert(child, Arc::downgrade(&pacer));
        pacer
    }
}
