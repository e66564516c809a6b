//! A client's request body on its way to an upstream.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::{Cause, Delivery, Failure};

/// Shared by the request, which times it, and by the reader that hyper holds.
#[derive(Clone)]
pub(crate) struct Upload(Rc<RefCell<State>>);

struct State {
    source: Incoming,
    length: Option<u64>,
    watch: UploadWatch,
    failure: Option<Failure>,
    last_moved: Instant,
    /// The reader wants more and the client has not sent it.
    awaiting_client: bool,
    /// Only the reader of this turn may read.
    turn: u32,
    reader: Option<Waker>,
    reader_left: bool,
    /// Told when the upload ends or the side being waited for changes.
    timekeeper: Option<Waker>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum UploadStage {
    #[default]
    Incomplete,
    Complete,
}

/// Tells the client's connection whether the body was read, without keeping the body alive.
#[derive(Clone, Default)]
pub(crate) struct UploadWatch(Rc<Cell<UploadStage>>);

impl UploadWatch {
    pub fn stage(&self) -> UploadStage {
        self.0.get()
    }
}

impl Upload {
    pub fn new(source: Incoming, now: Instant) -> Self {
        Self(Rc::new(RefCell::new(State {
            length: source.size_hint().exact(),
            source,
            watch: UploadWatch::default(),
            failure: None,
            last_moved: now,
            awaiting_client: false,
            turn: 0,
            reader: None,
            reader_left: false,
            timekeeper: None,
        })))
    }

    pub fn watch(&self) -> UploadWatch {
        self.0.borrow().watch.clone()
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.0.borrow().length
    }

    pub fn is_complete(&self) -> bool {
        self.0.borrow().is_complete()
    }

    /// True if nothing will read the rest.
    pub(super) fn is_abandoned(&self) -> bool {
        self.0.borrow().reader_left
    }

    /// What the client did wrong, if anything.
    pub(super) fn failure(&self) -> Option<Failure> {
        self.0.borrow().failure.clone()
    }

    pub(super) fn last_moved(&self) -> Instant {
        self.0.borrow().last_moved
    }

    /// When an unfinished upload counts as stalled, and by whom. `None` once it is complete.
    pub(super) fn stall(&self, idle: Duration, timekeeper: &Waker) -> Option<(Instant, Cause)> {
        let mut state = self.0.borrow_mut();
        if state.is_complete() {
            return None;
        }
        state.timekeeper = Some(timekeeper.clone());
        let cause = if state.awaiting_client { Cause::ClientStalled } else { Cause::Timeout };
        Some((state.last_moved + idle, cause))
    }

    /// Makes the current reader fail, which ends the upstream's request.
    pub(super) fn cancel(&self) {
        let mut state = self.0.borrow_mut();
        state.turn += 1;
        wake(&mut state.reader);
    }

    pub(super) fn reader(&self) -> UploadReader {
        self.cancel();
        let mut state = self.0.borrow_mut();
        (state.last_moved, state.awaiting_client) = (Instant::now(), false);
        state.reader_left = false;
        UploadReader { upload: self.clone(), turn: state.turn }
    }
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

impl State {
    fn is_complete(&self) -> bool {
        self.watch.stage() == UploadStage::Complete
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if self.is_complete() {
            return Poll::Ready(None);
        }
        let Poll::Ready(frame) = Pin::new(&mut self.source).poll_frame(cx) else {
            self.awaiting_client = true;
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        (self.last_moved, self.awaiting_client) = (Instant::now(), false);
        let frame = match frame.transpose() {
            Ok(frame) => frame,
            Err(error) => {
                let failure = Failure::new(Cause::ClientBody, Delivery::Sent).because(&error);
                return Poll::Ready(Some(Err(self.fail(failure))));
            }
        };
        if frame.as_ref().is_none_or(Frame::is_trailers) || self.source.is_end_stream() {
            self.watch.0.set(UploadStage::Complete);
            wake(&mut self.timekeeper);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn fail(&mut self, failure: Failure) -> Failure {
        wake(&mut self.timekeeper);
        self.failure.insert(failure).clone()
    }
}

/// The body that one attempt sends.
pub(super) struct UploadReader {
    upload: Upload,
    turn: u32,
}

impl Body for UploadReader {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let mut state = self.upload.0.borrow_mut();
        if state.turn != self.turn {
            return Poll::Ready(Some(Err(Failure::new(Cause::ClientBody, Delivery::Sent))));
        }
        state.poll_source(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.upload.is_complete()
    }

    fn size_hint(&self) -> SizeHint {
        self.upload.0.borrow().source.size_hint()
    }
}

impl Drop for UploadReader {
    fn drop(&mut self) {
        let mut state = self.upload.0.borrow_mut();
        if state.turn == self.turn {
            state.reader_left = true;
            wake(&mut state.timekeeper);
        }
    }
}
