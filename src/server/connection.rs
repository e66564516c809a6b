//! A client's connection. Its task owns all its state, and requests only return what they want.

use std::cell::{RefCell, RefMut};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::thread_state::ThreadState;
use super::ticker::{Subscription, Tick};
use super::watchdog::{Expiry, Verdict, Watchdog};
use crate::proxy::{Client, LogLine};
use crate::rt::Stream;

/// h2 has a reference too, or the reader of an upload.
pub(super) type SharedStream = Rc<RefCell<Stream>>;

pub(super) struct Connection {
    pub thread: Rc<ThreadState>,
    pub client: Rc<Client>,
    pub stream: SharedStream,
    pub watchdog: Watchdog,
    subscription: Subscription,
    /// The tick at whose end it is next reviewed.
    review_after: Option<Tick>,
    /// The bytes received and sent that are in the metrics.
    counted: (u64, u64),
}

impl Connection {
    /// `task` is the one that will serve it.
    pub fn new(
        thread: Rc<ThreadState>,
        client: Rc<Client>,
        stream: SharedStream,
        task: Waker,
    ) -> Self {
        Self {
            subscription: thread.ticker.subscribe(task),
            thread,
            client,
            stream,
            watchdog: Watchdog::new(),
            review_after: None,
            counted: (0, 0),
        }
    }

    pub fn stream(&self) -> RefMut<'_, Stream> {
        self.stream.borrow_mut()
    }

    /// Runs `work` unless the client runs out of time first.
    pub async fn watch<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Expiry> {
        let mut work = pin!(work);
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(done) => Poll::Ready(Ok(done)),
            Poll::Pending => self.poll_expiry(cx).map(Err),
        })
        .await
    }

    /// The same for work on the stream alone.
    pub fn watch_stream<T>(
        &mut self,
        mut work: impl FnMut(&mut Context<'_>, &mut Stream) -> Poll<T>,
    ) -> impl Future<Output = Result<T, Expiry>> {
        poll_fn(move |cx| {
            let polled = work(cx, &mut self.stream());
            if polled.is_ready() { polled.map(Ok) } else { self.poll_expiry(cx).map(Err) }
        })
    }

    /// Must be polled last, every time that the connection's task has to wait.
    #[inline]
    pub fn poll_expiry(&mut self, cx: &mut Context<'_>) -> Poll<Expiry> {
        if self.review_after == Some(self.thread.ticker.tick()) {
            return Poll::Pending;
        }
        self.review(cx)
    }

    fn review(&mut self, cx: &mut Context<'_>) -> Poll<Expiry> {
        self.count_traffic();
        let ticker = &self.thread.ticker;
        let verdict = match self.review_after.take() {
            Some(_) => self.watchdog.review(&self.client, &mut self.stream.borrow_mut(), cx),
            None => Verdict::Unsettled,
        };
        match verdict {
            Verdict::Expired(expiry) => return Poll::Ready(expiry),
            Verdict::Unsettled => {
                self.review_after = Some(ticker.wake_after_tick(self.subscription))
            }
            Verdict::Resting => {}
        }
        Poll::Pending
    }

    /// For a response whose last byte has been written.
    pub fn log_on_delivery(&mut self, line: Option<LogLine>) {
        if let Some(line) = line {
            self.watchdog.delivery.confirm_later(line, self.stream.borrow_mut().socket());
        }
    }

    fn count_traffic(&mut self) {
        let (stream, counts) = (self.stream.borrow(), self.client.worker.counts());
        let (received, sent) =
            std::mem::replace(&mut self.counted, (stream.received(), stream.sent()));
        counts.bytes_received.add(stream.received() - received);
        counts.bytes_sent.add(stream.sent() - sent);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.count_traffic();
        self.watchdog.delivery.settle(self.stream.borrow_mut().socket());
        self.thread.ticker.unsubscribe(self.subscription);
    }
}
