//! Lets no more calls go to a service's origins at once than they can take, and knows which of
//! them answer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use cellway_http::SendError;
use cellway_mapping::Service;
use cellway_protocol::admission::{Limit, Sample};
use cellway_protocol::failover::Origins;
use parking_lot::Mutex;
use tokio::sync::oneshot;

const MOST_WAITING: usize = 4096;

pub(crate) struct OriginLimiter {
    longest_wait: Duration,
    state: Mutex<State>,
}

struct State {
    limit: Limit,
    in_progress: usize,
    waiting: VecDeque<oneshot::Sender<Permit>>,
    origins: Origins,
    calls: u64,
    failures: u64,
}

/// Leave to make one call. It passes to the next in line when dropped.
pub(crate) struct Permit {
    limiter: Arc<OriginLimiter>,
    /// How many calls were under way when it was given, with its own.
    in_progress: usize,
}

/// How things stand with a service's origins.
pub(crate) struct Load {
    pub(crate) limit: usize,
    pub(crate) in_progress: usize,
    pub(crate) waiting: usize,
    pub(crate) calls: u64,
    pub(crate) failures: u64,
    pub(crate) are_up: Vec<bool>,
}

impl OriginLimiter {
    pub(super) fn new(service: &Service) -> Arc<Self> {
        let state = State {
            limit: Limit::new(service.limits.origin_concurrency.map(|most| most as usize)),
            in_progress: 0,
            waiting: VecDeque::new(),
            origins: Origins::new(service.origins.len()),
            calls: 0,
            failures: 0,
        };
        Arc::new(Self { longest_wait: service.limits.origin_wait, state: Mutex::new(state) })
    }

    pub(crate) fn load(&self) -> Load {
        let state = self.state.lock();
        Load {
            limit: state.limit.get(),
            in_progress: state.in_progress,
            waiting: state.waiting.len(),
            calls: state.calls,
            failures: state.failures,
            are_up: state.origins.are_up().collect(),
        }
    }

    /// A call that would clearly wait too long is refused at once. An urgent one goes first.
    pub(crate) async fn acquire(self: &Arc<Self>, is_urgent: bool) -> Result<Permit, SendError> {
        let (permit, busy) = {
            let mut state = self.state.lock();
            if state.in_progress < state.limit.get() && state.waiting.is_empty() {
                state.in_progress += 1;
                return Ok(Permit { limiter: self.clone(), in_progress: state.in_progress });
            }
            while state.waiting.pop_front_if(|waiter| waiter.is_closed()).is_some() {}
            let wait = state.limit.expected_wait(state.waiting.len());
            let busy = SendError::Busy { retry_after: wait };
            let is_hopeless = !is_urgent && wait > self.longest_wait * 3 / 4;
            if state.waiting.len() >= MOST_WAITING || is_hopeless {
                return Err(busy);
            }
            let (waiter, permit) = oneshot::channel();
            if is_urgent {
                state.waiting.push_front(waiter);
            } else {
                state.waiting.push_back(waiter);
            }
            (permit, busy)
        };
        let granted = Box::pin(tokio::time::timeout(self.longest_wait, permit)).await;
        granted.ok().and_then(Result::ok).ok_or(busy)
    }

    /// The best origin that this request has not `tried`.
    pub(crate) fn pick(&self, now: Duration, tried: &[usize]) -> Option<usize> {
        self.state.lock().origins.pick(now, tried)
    }

    /// Counts a call whose connection broke, and which is repeated. That is no sign of trouble.
    pub(crate) fn count_repeated_call(&self) {
        let mut state = self.state.lock();
        state.calls += 1;
        state.failures += 1;
    }
}

impl Permit {
    /// Learns from a call to an origin, which ended with this status. Says whether it failed.
    pub(crate) fn report(
        &self,
        origin: usize,
        began: Duration,
        now: Duration,
        status: Result<u16, &SendError>,
    ) -> bool {
        let has_failed = matches!(status, Err(_) | Ok(502..=504));
        let overloaded = matches!(status, Err(SendError::Timeout(_)) | Ok(429 | 503));
        let mut state = self.limiter.state.lock();
        state.calls += 1;
        state.failures += u64::from(has_failed);
        if status.is_ok() || overloaded {
            state.limit.record(now, Sample { began, in_progress: self.in_progress, overloaded });
        }
        state.origins.report(now, origin, began, !has_failed);
        has_failed
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.in_progress -= 1;
        let mut next = Vec::new();
        while state.in_progress < state.limit.get()
            && let Some(waiter) = state.waiting.pop_front()
        {
            if !waiter.is_closed() {
                state.in_progress += 1;
                let permit = Self { limiter: self.limiter.clone(), in_progress: state.in_progress };
                next.push((waiter, permit));
            }
        }
        // A permit that nobody takes is dropped in its turn, which needs the lock.
        drop(state);
        for (waiter, permit) in next {
            _ = waiter.send(permit);
        }
    }
}
