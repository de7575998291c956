//! A one-time signal that many tasks wait for, such as the order to stop.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Waker};

use tokio_util::sync::CancellationToken;

/// A cancellation token that costs no lock to look at, or to poll again.
///
/// Every connection polls the signal to stop whenever it wakes, so a lock here would be taken by
/// every request of the process.
#[derive(Clone, Debug, Default)]
pub struct Signal(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    is_raised: AtomicBool,
    token: CancellationToken,
    parent: Option<Signal>,
}

impl Signal {
    /// A signal that can be raised alone, and is also raised with this one.
    pub fn child(&self) -> Self {
        Self(Arc::new(Shared {
            is_raised: AtomicBool::new(false),
            token: self.0.token.child_token(),
            parent: Some(self.clone()),
        }))
    }

    pub fn raise(&self) {
        self.0.is_raised.store(true, SeqCst);
        self.0.token.cancel();
    }

    pub fn is_raised(&self) -> bool {
        self.0.is_raised.load(SeqCst) || self.0.parent.as_ref().is_some_and(Self::is_raised)
    }

    /// Ends once the signal has been raised.
    pub fn raised(&self) -> impl Future<Output = ()> + Send + use<> {
        let signal = self.clone();
        async move {
            let mut cancelled = pin!(signal.0.token.cancelled());
            let mut registered: Option<Waker> = None;
            poll_fn(|context| {
                if signal.is_raised() {
                    return Poll::Ready(());
                }
                if registered.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
                    return Poll::Pending;
                }
                registered = Some(context.waker().clone());
                cancelled.as_mut().poll(context)
            })
            .await
        }
    }
}
