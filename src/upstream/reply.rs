//! The body of an upstream's answer, holding the connection that it arrives on.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, timeout};

use super::http1::{Http1, Switched};
use super::http2::Slot;
use super::links::Link;
use super::{Cause, Conduit, Delivery, Failure, Payload, Upload};
use crate::rt::{Alarm, Pipe, Task};

const SKIM_BYTES: usize = 64 << 10;
/// Below this, setting up a splice costs more than the two copies that it saves.
const SPLICE_BYTES: u64 = 64 << 10;

type Polled = Poll<Option<Result<Frame<Bytes>, Failure>>>;

pub(crate) struct Reply {
    source: Source,
    lease: Lease,
}

/// The hold on the connection. Dropping it abandons the exchange.
pub(super) enum Lease {
    /// Polled by whoever reads the body, and then given back.
    Inline(Box<Http1>, Rc<Link>),
    /// Polled by another task.
    Apart(Box<Apart>),
    Switched(Box<Switched>),
    Ended,
}

pub(super) struct Apart {
    task: Option<Task>,
    _slot: Option<Slot>,
    alarm: Alarm,
}

impl Lease {
    pub fn detached(task: Option<Task>) -> Self {
        Self::Apart(Box::new(Apart { task, _slot: None, alarm: Alarm::default() }))
    }

    pub fn stream(slot: Slot, alarm: Alarm) -> Self {
        Self::Apart(Box::new(Apart { task: None, _slot: Some(slot), alarm }))
    }
}

struct Source {
    body: Incoming,
    idle: Duration,
    silent_since: Option<Instant>,
    /// An upload that was still going when the answer began.
    upload: Option<Upload>,
}

impl Source {
    /// `data` is woken by the body and `timer` by the alarm.
    #[inline]
    fn poll(&mut self, data: &Waker, alarm: &mut Alarm, timer: &mut Context<'_>) -> Polled {
        // Several event streams may well fall silent together on a healthy upstream.
        let broken = |cause| Failure::new(cause, Delivery::Answered).excused_if(true);
        if let Poll::Ready(frame) =
            Pin::new(&mut self.body).poll_frame(&mut Context::from_waker(data))
        {
            self.silent_since = None;
            let blame = |error: hyper::Error| {
                let failure = Failure::of_cut(&error, Delivery::Answered);
                self.upload.iter().fold(failure, |failure, upload| upload.blame(failure))
            };
            return Poll::Ready(frame.map(|frame| frame.map_err(blame)));
        }
        let since = *self.silent_since.get_or_insert_with(Instant::now);
        let since = self.upload.as_ref().map_or(since, |upload| since.max(upload.last_moved()));
        ready!(alarm.poll_until(since + self.idle, timer));
        let stall = self.upload.as_ref().and_then(|upload| upload.stall(self.idle, data));
        Poll::Ready(Some(Err(broken(stall.map_or(Cause::Timeout, |(_, cause)| cause)))))
    }
}

impl Reply {
    pub(super) fn new(body: Incoming, lease: Lease, payload: &Payload, idle: Duration) -> Self {
        let upload = payload.unfinished().cloned().inspect(Upload::stop_keeping);
        let mut reply = Self { source: Source { body, idle, silent_since: None, upload }, lease };
        if reply.source.body.is_end_stream() {
            reply.give_back();
        }
        reply
    }

    fn give_back(&mut self) {
        match std::mem::replace(&mut self.lease, Lease::Ended) {
            Lease::Inline(connection, link) => link.keep(connection),
            other => self.lease = other,
        }
    }

    /// Reads and drops a short body, so that the connection ends cleanly or is used again.
    pub async fn skim(&mut self) {
        let mut read = 0;
        while read <= SKIM_BYTES
            && let Some(Ok(frame)) = poll_fn(|cx| Pin::new(&mut *self).poll_frame(cx)).await
        {
            read += frame.data_ref().map_or(0, Bytes::len);
        }
    }

    /// For a large body that has not been read yet: its first bytes, and a conduit for any more.
    #[inline]
    pub fn divert(
        &mut self,
        keeps_alive: impl FnOnce() -> bool,
    ) -> Option<(Bytes, Option<Box<Conduit>>)> {
        let length =
            self.source.body.size_hint().exact().filter(|&length| length >= SPLICE_BYTES)?;
        let can_splice =
            matches!(&self.lease, Lease::Inline(connection, _) if connection.can_splice());
        let pipe = can_splice.then(Pipe::take)??;
        self.divert_into(pipe, length, keeps_alive())
    }

    #[inline(never)]
    fn divert_into(
        &mut self,
        pipe: Pipe,
        length: u64,
        keeps_alive: bool,
    ) -> Option<(Bytes, Option<Box<Conduit>>)> {
        // hyper passes on one piece at a time, so this and its buffer are all that it has read.
        let piece = match Pin::new(&mut self.source.body)
            .poll_frame(&mut Context::from_waker(Waker::noop()))
        {
            Poll::Ready(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            _ => Bytes::new(),
        };
        if piece.len() as u64 == length {
            pipe.give_back();
            self.give_back();
            return Some((piece, None));
        }
        let Lease::Inline(connection, link) = std::mem::replace(&mut self.lease, Lease::Ended)
        else {
            return None;
        };
        let header_case = connection.header_case;
        let (stream, leftover) = connection.into_stream()?;
        let mut first = if leftover.is_empty() { piece } else { [piece, leftover].concat().into() };
        let home = (keeps_alive && first.len() as u64 <= length).then_some((link, header_case));
        first.truncate(length.try_into().unwrap_or(usize::MAX));
        let left = length - first.len() as u64;
        Some((first, Some(Box::new(Conduit::new(pipe, stream, left, self.source.idle, home)))))
    }

    /// The connection, if the answer was 101.
    pub fn take_switched(&mut self) -> Option<Box<Switched>> {
        match std::mem::replace(&mut self.lease, Lease::Ended) {
            Lease::Switched(switched) => return Some(switched),
            other => self.lease = other,
        }
        None
    }

    /// For an answer that is complete: what remains of the upload, if anything does.
    pub fn rest_of_upload(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let Lease::Apart(apart) = &self.lease else { return None };
        let remains = match &self.source.upload {
            Some(upload) => !upload.awaits_continue(),
            None => apart.task.is_some(),
        };
        if !remains {
            return None;
        }
        let Lease::Apart(mut apart) = std::mem::replace(&mut self.lease, Lease::Ended) else {
            return None;
        };
        let (upload, idle) = (self.source.upload.take(), self.source.idle);
        Some(async move {
            if let Some(upload) = upload {
                let stalled = poll_fn(|cx| match upload.stall(idle, cx.waker()) {
                    Some(_) if upload.is_abandoned() => Poll::Ready(true),
                    Some((deadline, _)) => apart.alarm.poll_until(deadline, cx).map(|()| true),
                    None => Poll::Ready(false),
                });
                if stalled.await {
                    return upload.cancel();
                }
            }
            if let Some(task) = &mut apart.task {
                let _ = timeout(idle, task.finished()).await;
            }
        })
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let source = &mut this.source;
        let frame = ready!(match &mut this.lease {
            Lease::Inline(connection, _) => {
                connection.drive(cx, |alarm, timer| source.poll(Waker::noop(), alarm, timer))
            }
            Lease::Apart(apart) => source.poll(cx.waker(), &mut apart.alarm, cx),
            Lease::Switched(_) | Lease::Ended => return Poll::Ready(None),
        });
        match &frame {
            Some(Err(_)) => {}
            Some(Ok(frame)) if frame.is_data() && !source.body.is_end_stream() => {}
            _ => this.give_back(),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.source.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.body.size_hint()
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(upload) = self.source.upload.as_ref().filter(|upload| !upload.is_complete()) {
            upload.cancel();
        }
    }
}
