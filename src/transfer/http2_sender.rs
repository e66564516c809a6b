//! Moving a body from its source to an HTTP/2 stream, no faster than it really leaves.
//!
//! h2 queues whatever it is given, and a reset discards that queue. Each frame therefore reports
//! back as h2 writes it out.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream};
use tokio::time::Instant;

use super::source::{Broken, Source};
use crate::rt::wake;

/// Once this much is queued, nothing more is read until some has left.
const QUEUE_BYTES: usize = 64 << 10;
/// Enough for a short body and its trailers to share a write. Each may keep a read buffer alive.
const QUEUE_FRAMES: usize = 4;

pub(crate) struct Http2Sender<E> {
    stream: SendStream<DataFrame>,
    queue: Rc<Queue>,
    /// What the stream is reset with if the source breaks.
    reason: Reason,
    done_when: DoneWhen,
    /// How the source ended. It is reported once all that came before has left.
    end: Option<Result<(), Broken<E>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DoneWhen {
    Written,
    /// Or as soon as there is window for all of it, which spares a turn but misses a late reset.
    Unhindered,
}

/// Each frame that h2 holds has a reference to it.
#[derive(Default)]
struct Queue {
    bytes: Cell<usize>,
    /// `None` until the first frame is queued.
    moved_at: Cell<Option<Instant>>,
    sender: Cell<Option<Waker>>,
}

pub(crate) struct DataFrame {
    data: Bytes,
    queue: Rc<Queue>,
}

impl Buf for DataFrame {
    fn remaining(&self) -> usize {
        self.data.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.data
    }

    fn advance(&mut self, count: usize) {
        self.data.advance(count);
        self.queue.bytes.update(|bytes| bytes - count);
        if !self.data.is_empty() || self.queue.bytes.get() > 0 {
            self.queue.moved_at.set(Some(Instant::now()));
        }
    }
}

impl Drop for DataFrame {
    fn drop(&mut self) {
        wake(self.queue.sender.take());
    }
}

impl<E> Http2Sender<E> {
    pub fn new(stream: SendStream<DataFrame>, reason: Reason, done_when: DoneWhen) -> Self {
        Self { stream, queue: Rc::default(), reason, done_when, end: None }
    }

    fn queued_frames(&self) -> usize {
        Rc::strong_count(&self.queue) - 1
    }

    /// While h2 holds any of the body, when some of it last left.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.queue.moved_at.get().filter(|_| self.queued_frames() > 0)
    }

    /// Ready when the source has ended and all of it has left.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Source<Error = E>,
    ) -> Poll<Result<(), Broken<E>>> {
        if self.end.is_none() && self.stream.poll_reset(cx).is_ready() {
            return Poll::Ready(Err(Broken::Sink));
        }
        while self.end.is_none()
            && self.queue.bytes.get() < QUEUE_BYTES
            && self.queued_frames() < QUEUE_FRAMES
            && let Poll::Ready(frame) = source.poll_frame(cx)
        {
            let (queued, end) = match frame.map(|frame| Ok(frame?.into_data())) {
                Some(Ok(Ok(data))) if source.is_at_end() => {
                    self.stream.reserve_capacity(data.len());
                    if self.done_when == DoneWhen::Unhindered
                        && self.stream.capacity() >= data.len().max(1)
                    {
                        return Poll::Ready(self.send(data, true).map_err(|_| Broken::Sink));
                    }
                    (self.send(data, true), Some(Ok(())))
                }
                Some(Ok(Ok(data))) if data.is_empty() => continue,
                Some(Ok(Ok(data))) => (self.send(data, false), None),
                Some(Ok(Err(frame))) => {
                    let trailers = frame.into_trailers().unwrap_or_default();
                    (self.stream.send_trailers(trailers), Some(Ok(())))
                }
                None => (self.send(Bytes::new(), true), Some(Ok(()))),
                // The head may still be queued too, and only a frame behind it can tell.
                Some(Err(error)) if self.queue.moved_at.get().is_none() => {
                    (self.send(Bytes::new(), false), Some(Err(Broken::Source(error))))
                }
                Some(Err(error)) => (Ok(()), Some(Err(Broken::Source(error)))),
            };
            queued.map_err(|_| Broken::Sink)?;
            self.end = end;
        }
        if self.queued_frames() > 0 {
            self.queue.sender.set(Some(cx.waker().clone()));
            return Poll::Pending;
        }
        // Frames that were dropped unsent leave their bytes counted.
        if self.queue.bytes.get() > 0 {
            return Poll::Ready(Err(Broken::Sink));
        }
        if matches!(self.end, Some(Err(_))) {
            self.stream.send_reset(self.reason);
        }
        self.end.take().map_or(Poll::Pending, Poll::Ready)
    }

    fn send(&mut self, data: Bytes, is_last: bool) -> Result<(), h2::Error> {
        if self.queued_frames() == 0 {
            self.queue.moved_at.set(Some(Instant::now()));
        }
        self.queue.bytes.update(|bytes| bytes + data.len());
        self.stream.send_data(DataFrame { data, queue: self.queue.clone() }, is_last)
    }

    pub fn cancel(&mut self) {
        self.stream.send_reset(Reason::CANCEL);
    }
}
