//! Lets requests in a few at a time, so that responses are dealt with in between.
//!
//! Starting every waiting request before finishing any would need as many upstream connections
//! as there are clients, and each one's state would have left the processor's caches by the time
//! that its response came. Nothing waits for a response here, so a slow upstream holds nobody up.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Poll, Waker};

use tokio::sync::Notify;

/// Requests let in between two looks at the sockets.
const ROUND: usize = 32;

#[derive(Default)]
pub(super) struct AdmissionQueue {
    admitted: Cell<usize>,
    queue: RefCell<VecDeque<Waker>>,
    /// How many have ever left the queue.
    served: Cell<u64>,
    full: Notify,
}

impl AdmissionQueue {
    pub fn admit(&self) -> impl Future<Output = ()> {
        let mut ticket = None;
        poll_fn(move |cx| {
            // The task is also woken for other reasons, which must not let it jump the queue.
            if let Some(ticket) = ticket {
                return if self.served.get() > ticket { Poll::Ready(()) } else { Poll::Pending };
            }
            if self.admitted.get() < ROUND {
                self.admitted.update(|count| count + 1);
                return Poll::Ready(());
            }
            let mut queue = self.queue.borrow_mut();
            if queue.is_empty() {
                self.full.notify_one();
            }
            ticket = Some(self.served.get() + queue.len() as u64);
            queue.push_back(cx.waker().clone());
            Poll::Pending
        })
    }

    pub async fn run(&self) {
        loop {
            self.full.notified().await;
            loop {
                // The runtime polls for I/O before it comes back from this.
                tokio::task::yield_now().await;
                let mut queue = self.queue.borrow_mut();
                let count = queue.len().min(ROUND);
                queue.drain(..count).for_each(Waker::wake);
                self.admitted.set(count);
                self.served.update(|served| served + count as u64);
                if queue.is_empty() {
                    break;
                }
            }
        }
    }
}
