//! A client's request body on its way to an upstream.

mod reader;
mod source;
mod watch;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, Incoming};
use tokio::time::{Instant, timeout};

pub(super) use self::reader::UploadReader;
use self::source::Source;
pub(crate) use self::watch::UploadWatch;
use super::gate::Gate;
use super::kept::{HTTP2_REPLAY_BYTES, Kept, REPLAY_BYTES};
use super::pace::Pace;
use super::spool::Playback;
use super::{Cause, Delivery, Failure};
use crate::config::{ClientLimits, Protocol};

/// How long the rest of an unwanted HTTP/2 upload is read.
const DISCARD_TIME: Duration = Duration::from_secs(1);

type Polled = Poll<Option<Result<Frame<Bytes>, Failure>>>;

/// Shared by the request, which times it, and by the reader that hyper holds.
#[derive(Clone)]
pub(crate) struct Upload(Rc<RefCell<State>>);

struct State {
    source: Source,
    source_ended: bool,
    length: Option<u64>,
    received: u64,
    /// All that has been received, while that is worth keeping and fits.
    kept: Option<Kept>,
    /// hyper stops asking at the announced length, though HTTP/2 may mark the end only later.
    ends_at_length: bool,
    clean_trailers: fn(&mut HeaderMap),
    trailers: Option<HeaderMap>,
    /// The client is waiting to be told to send.
    awaits_continue: bool,
    watch: UploadWatch,
    failure: Option<Failure>,
    last_moved: Instant,
    pace: Pace,
    max_bytes: Option<u64>,
    /// Only the reader of this turn may read.
    turn: u32,
    reader: Option<Waker>,
    reader_left: bool,
    /// Told when the upload ends, or its deadline may have come nearer.
    timekeeper: Option<Waker>,
}

impl Upload {
    pub fn new(body: Incoming, clean_trailers: fn(&mut HeaderMap), now: Instant) -> Self {
        let upload = Self::reading(body.size_hint().exact(), Source::Client(body), now);
        upload.0.borrow_mut().clean_trailers = clean_trailers;
        upload
    }

    /// For a body that goes out over HTTP/1 with a `Content-Length`.
    pub fn end_at_length(&self) {
        self.0.borrow_mut().ends_at_length = true;
    }

    pub(super) fn from_spool(playback: Playback) -> Self {
        let length = playback.spool.trailers.is_none().then_some(playback.spool.length);
        Self::reading(length, Source::Spool(playback), Instant::now())
    }

    fn reading(length: Option<u64>, source: Source, now: Instant) -> Self {
        Self(Rc::new(RefCell::new(State {
            length,
            source,
            source_ended: false,
            received: 0,
            kept: None,
            ends_at_length: false,
            clean_trailers: |_| {},
            trailers: None,
            awaits_continue: false,
            watch: UploadWatch::default(),
            failure: None,
            last_moved: now,
            pace: Pace::default(),
            max_bytes: None,
            turn: 0,
            reader: None,
            reader_left: false,
            timekeeper: None,
        })))
    }

    /// Fails at once if the announced length is past the limit, or else when the body gets there.
    pub fn limit_size(&self, max_bytes: u64) -> Result<(), Failure> {
        let mut state = self.0.borrow_mut();
        let max_bytes = state.max_bytes.map_or(max_bytes, |earlier| earlier.min(max_bytes));
        state.max_bytes = Some(max_bytes);
        if state.length.is_some_and(|length| length > max_bytes) {
            return Err(Failure::new(Cause::BodyTooLarge, Delivery::Unsent));
        }
        Ok(())
    }

    pub fn limit_pace(&self, limits: ClientLimits) {
        self.0.borrow_mut().pace.limits = Some(limits);
    }

    /// Leaves it to the upstream to say whether the client should send its body.
    pub fn await_continue(&self) {
        self.0.borrow_mut().awaits_continue = true;
    }

    pub fn awaits_continue(&self) -> bool {
        self.0.borrow().awaits_continue
    }

    /// Must come before the first attempt.
    pub fn keep_for_replay(&self, protocol: Protocol) {
        let mut state = self.0.borrow_mut();
        let limit = match protocol {
            _ if matches!(state.source, Source::Spool(_)) => 0,
            Protocol::Http2 => HTTP2_REPLAY_BYTES,
            Protocol::Http1 if state.length.is_some_and(|length| length > REPLAY_BYTES as u64) => 0,
            Protocol::Http1 => REPLAY_BYTES,
        };
        state.kept = Some(Kept::up_to(limit));
    }

    /// An answer has begun, so what comes from here on will not be sent again.
    pub(super) fn stop_keeping(&self) {
        self.0.borrow_mut().kept.iter_mut().for_each(|kept| kept.limit = 0);
    }

    /// Reads on for a moment after an early answer. Resetting the stream at once is legal
    /// (RFC 9113 §8.1), but makes some releases of curl lose the answer.
    pub async fn discard(self) {
        let next = || poll_fn(|cx| self.0.borrow_mut().source.poll_frame(cx));
        let _ = timeout(DISCARD_TIME, async { while let Some(Ok(_)) = next().await {} }).await;
    }

    /// True if another attempt would send the body whole.
    pub(super) fn can_replay(&self) -> bool {
        let state = self.0.borrow();
        let is_whole =
            state.received == 0 || state.kept.is_some() || matches!(state.source, Source::Spool(_));
        state.failure.is_none() && is_whole
    }

    pub fn watch(&self) -> UploadWatch {
        self.0.borrow().watch.clone()
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.0.borrow().length
    }

    pub(super) fn is_complete(&self) -> bool {
        self.0.borrow().watch.is_complete()
    }

    /// True if nothing will read the rest.
    pub(super) fn is_abandoned(&self) -> bool {
        self.0.borrow().reader_left
    }

    /// What the client did wrong, if anything.
    pub(super) fn failure(&self) -> Option<Failure> {
        self.0.borrow().failure.clone()
    }

    /// A broken upload also breaks the connection, and an upstream may give up on a stalled one.
    pub(super) fn blame(&self, failure: Failure) -> Failure {
        let state = self.0.borrow();
        state.failure.clone().unwrap_or_else(|| failure.excused_if(state.pace.has_paused()))
    }

    /// True if hyper holds the reader and is not asking it for more.
    pub(super) fn is_blocked(&self) -> bool {
        let state = self.0.borrow();
        !state.reader_left && !state.pace.is_waiting() && !state.awaits_continue
    }

    pub(super) fn last_moved(&self) -> Instant {
        self.0.borrow().last_moved
    }

    /// When an unfinished upload counts as stalled, and by whom. `None` once it is complete.
    pub(super) fn stall(&self, idle: Duration, timekeeper: &Waker) -> Option<(Instant, Cause)> {
        let mut state = self.0.borrow_mut();
        if state.watch.is_complete() {
            return None;
        }
        state.timekeeper = Some(timekeeper.clone());
        let cause = if state.pace.is_waiting() { Cause::ClientStalled } else { Cause::Timeout };
        let silent_at = state.last_moved + idle;
        Some((
            state.pace.deadline(state.received).map_or(silent_at, |slow_at| slow_at.min(silent_at)),
            cause,
        ))
    }

    /// Makes the current reader fail, which ends the upstream's request.
    pub(super) fn cancel(&self) {
        let mut state = self.0.borrow_mut();
        state.turn += 1;
        wake(&mut state.reader);
    }

    /// Starts from the first byte. With a `hold`, not before that is opened or has waited so long.
    pub(super) fn reader(&self, hold: Option<(Arc<Gate>, Duration)>) -> UploadReader {
        self.cancel();
        let mut state = self.0.borrow_mut();
        let now = Instant::now();
        state.pace.end_wait(now);
        (state.last_moved, state.reader_left) = (now, false);
        if let Source::Spool(playback) = &mut state.source {
            playback.rewind();
            (state.received, state.source_ended, state.trailers) = (0, false, None);
            state.watch.0.complete.set(false);
        }
        UploadReader::new(self.clone(), state.turn, hold)
    }
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

impl State {
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Polled {
        // This first poll is what makes hyper send 100 Continue.
        self.awaits_continue = false;
        let Poll::Ready(frame) = self.source.poll_frame(cx) else {
            if !self.pace.is_waiting() {
                self.pace.begin_wait();
                wake(&mut self.timekeeper);
            }
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        self.last_moved = Instant::now();
        self.pace.end_wait(self.last_moved);
        let mut frame = match frame.transpose() {
            Ok(frame) => frame,
            Err(failure) => return self.fail(failure),
        };
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            self.received += data.len() as u64;
            self.watch.0.received.set(self.received);
            if self.max_bytes.is_some_and(|max_bytes| self.received > max_bytes) {
                return self.fail(Failure::new(Cause::BodyTooLarge, Delivery::Sent));
            }
            self.kept.take_if(|kept| !kept.add(data));
        }
        frame.iter_mut().filter_map(Frame::trailers_mut).for_each(self.clean_trailers);
        self.trailers = frame.as_ref().and_then(Frame::trailers_ref).cloned();
        self.source_ended = frame.is_none() || self.trailers.is_some() || self.source.is_at_end();
        if self.source_ended || (self.ends_at_length && self.length == Some(self.received)) {
            self.watch.0.complete.set(true);
            wake(&mut self.timekeeper);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn fail(&mut self, failure: Failure) -> Polled {
        wake(&mut self.timekeeper);
        Poll::Ready(Some(Err(self.failure.insert(failure).clone())))
    }
}
