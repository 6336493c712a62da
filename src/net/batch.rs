//! Runs the calls of one HTTP/2 connection in batches. Only a call that has to wait gets a task.

use std::future::poll_fn;
use std::mem;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::rt::Executor;

use crate::system::lock;

/// How many calls of a larger batch are answered first, so that Envoy does not idle while the rest run.
const EARLY_CALLS: usize = 16;

type Call = BoxFuture<'static, ()>;

/// The calls that hyper has read from a connection and that have not begun.
#[derive(Clone, Default)]
pub(super) struct Batch(Arc<Mutex<Vec<Call>>>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Batch {
    /// Only queues the call: if it ran now, hyper would write its answer before it took the next.
    fn execute(&self, call: F) {
        lock(&self.0).push(Box::pin(call));
    }
}

impl Batch {
    /// Runs a connection whose executor is this batch.
    pub(super) async fn drive<C: Future>(&self, mut connection: Pin<&mut C>) -> C::Output {
        let driven = poll_fn(|context| {
            let mut polled = connection.as_mut().poll(context);
            let mut calls = mem::take(&mut *lock(&self.0));
            if calls.len() > EARLY_CALLS && polled.is_pending() {
                run(calls.drain(..EARLY_CALLS).collect());
                polled = connection.as_mut().poll(context);
                calls.append(&mut lock(&self.0));
            }
            run(calls);
            polled
        });
        driven.await
    }
}

fn run(mut calls: Vec<Call>) {
    // No wake-up is lost, since a new task begins with a poll.
    let mut context = Context::from_waker(Waker::noop());
    for _before_and_after_the_yield in 0..2 {
        // As in a task, a panic ends its own call and no other.
        calls.retain_mut(|call| AssertUnwindSafe(call).catch_unwind().poll_unpin(&mut context).is_pending());
    }
    for waiting in calls {
        tokio::spawn(waiting);
    }
}

/// Lets the rest of the batch run up to here. tokio's `yield_now` would also have the sockets polled.
pub(crate) async fn yield_to_batch() {
    let mut has_yielded = false;
    let wait = poll_fn(|context| {
        if mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    wait.await;
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::sync::{mpsc, oneshot};

    use super::*;

    #[tokio::test]
    async fn a_call_that_waits_or_panics_holds_up_no_other() {
        let batch = Batch::default();
        let (steps, mut taken) = mpsc::unbounded_channel();
        let (release, released) = oneshot::channel::<()>();
        let late = steps.clone();
        batch.execute(async move {
            released.await.unwrap();
            late.send("late").unwrap();
        });
        batch.execute(async { panic!("a bug") });
        for [before, after] in [["judge a", "send a"], ["judge b", "send b"]] {
            let steps = steps.clone();
            batch.execute(async move {
                steps.send(before).unwrap();
                yield_to_batch().await;
                steps.send(after).unwrap();
            });
        }
        drop(steps);

        batch.drive(pin!(async {})).await;
        let at_once = Vec::from_iter(std::iter::from_fn(|| taken.try_recv().ok()));
        assert_eq!(at_once, ["judge a", "judge b", "send a", "send b"]);
        release.send(()).unwrap();
        assert_eq!(taken.recv().await, Some("late"));
    }

    #[tokio::test]
    async fn the_first_answers_of_a_large_batch_leave_early_and_no_call_is_lost() {
        let (batch, finished) = (Batch::default(), Arc::new(Mutex::new(0)));
        let mut finished_at_each_poll = Vec::new();
        let connection = poll_fn(|_| {
            finished_at_each_poll.push(*lock(&finished));
            for _ in 0..40 {
                let finished = Arc::clone(&finished);
                batch.execute(async move { *lock(&finished) += 1 });
            }
            if finished_at_each_poll.len() < 2 { Poll::Pending } else { Poll::Ready(()) }
        });
        batch.drive(pin!(connection)).now_or_never().unwrap();
        assert_eq!((finished_at_each_poll, *lock(&finished)), (vec![0, EARLY_CALLS], 80));
    }
}
