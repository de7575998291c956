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

    /// Raises this signal and its children, for good.
    pub fn raise(&self) {
        self.0.is_raised.store(true, SeqCst);
        self.0.token.cancel();
    }

    /// Whether this signal, or one above it, has been raised.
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

#[cfg(test)]
mod tests {
    use std::task::{Context, Wake};

    use futures_util::FutureExt;

    use super::*;

    /// Stands for a task, and notes whether it has been woken.
    #[derive(Default)]
    struct Task(AtomicBool);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
        }
    }

    impl Task {
        fn poll(self: &Arc<Self>, future: &mut (impl Future<Output = ()> + Unpin)) -> Poll<()> {
            future.poll_unpin(&mut Context::from_waker(&self.clone().into()))
        }

        fn was_woken(&self) -> bool {
            self.0.load(SeqCst)
        }
    }

    #[test]
    fn a_signal_reaches_its_descendants_but_not_its_parent_or_siblings() {
        let root = Signal::default();
        let child = root.child();
        let sibling = root.child();
        let grandchild = child.child();

        child.raise();
        assert!(child.is_raised() && grandchild.is_raised());
        assert!(!root.is_raised() && !sibling.is_raised());
        assert!(sibling.raised().now_or_never().is_none());
        assert!(child.child().raised().now_or_never().is_some(), "a late child is raised too");
    }

    #[test]
    fn raising_a_parent_wakes_a_task_that_has_polled_the_child_many_times() {
        let root = Signal::default();
        let mut raised = Box::pin(root.child().raised());
        let task = Arc::<Task>::default();
        for _ in 0..3 {
            assert!(task.poll(&mut raised).is_pending());
        }
        assert!(!task.was_woken());

        root.raise();
        assert!(task.was_woken());
        assert!(task.poll(&mut raised).is_ready());
    }

    #[test]
    fn a_wait_that_moves_to_another_task_wakes_that_task() {
        let signal = Signal::default();
        let mut raised = Box::pin(signal.raised());
        let first = Arc::<Task>::default();
        let second = Arc::<Task>::default();
        assert!(first.poll(&mut raised).is_pending());
        assert!(second.poll(&mut raised).is_pending());

        signal.raise();
        assert!(second.was_woken());
    }
}
