//! A request's body as it streams, and each attempt's pass over it.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, LocalBoxFuture};
use http::HeaderMap;
use hyper::body::Frame;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::pace::Pace;
use super::replay_buffer::{HTTP2_REPLAY_BYTES, REPLAY_BYTES, ReplayBuffer, SHORT_BYTES};
use super::source::UploadSource;
use crate::config::{ClientLimits, Protocol};
use crate::rt::{Alarm, Pipe, wake};
use crate::transfer::{Polled, ReadAhead, Source};
use crate::upstream::failure::{Blame, Cause, Delivery, Failure};

/// How long the rest of an unwanted HTTP/2 upload is read.
const DISCARD_TIME: Duration = Duration::from_secs(1);
/// How long a body is kept back for an upstream's 100 Continue. curl waits as long.
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

/// Shared by the request, which times it, and by the reader of the current attempt.
#[derive(Clone)]
pub(crate) struct Upload(Rc<RefCell<State>>);

struct State {
    source: UploadSource,
    stage: Stage,
    length: Option<u64>,
    received: u64,
    /// All that has been received, while that is worth keeping and fits.
    replay: Option<ReplayBuffer>,
    /// It is complete at the announced length, though HTTP/2 may mark the end only later.
    ends_at_length: bool,
    clean_trailers: Box<dyn Fn(&mut HeaderMap)>,
    last_moved: Instant,
    pace: Pace,
    max_bytes: Option<u64>,
    /// Told when the upload ends, or its deadline may have come nearer.
    watcher: Option<Waker>,
}

enum Stage {
    /// The client is waiting to be told to send.
    AwaitingContinue,
    Streaming,
    /// With any trailers.
    Complete(Option<HeaderMap>),
    Failed(Failure),
}

impl Upload {
    pub(super) fn new(length: Option<u64>, source: UploadSource) -> Self {
        Self(Rc::new(RefCell::new(State {
            source,
            stage: Stage::Streaming,
            length,
            received: 0,
            replay: None,
            ends_at_length: false,
            clean_trailers: Box::new(|_| {}),
            last_moved: Instant::now(),
            pace: Pace::default(),
            max_bytes: None,
            watcher: None,
        })))
    }

    pub fn clean_trailers_with(&self, clean: impl Fn(&mut HeaderMap) + 'static) {
        self.0.borrow_mut().clean_trailers = Box::new(clean);
    }

    /// For a body that goes out over HTTP/1 with a `Content-Length`.
    pub fn end_at_length(&self) {
        let mut state = self.0.borrow_mut();
        state.ends_at_length = true;
        if state.length == Some(0) {
            state.stage = Stage::Complete(None);
        }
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
        self.0.borrow_mut().stage = Stage::AwaitingContinue;
    }

    /// The upstream has said so, and its final response may come before the body is asked for.
    pub fn note_continue(&self) {
        let state = &mut *self.0.borrow_mut();
        if let (Stage::AwaitingContinue, UploadSource::Http1(body)) = (&state.stage, &state.source)
        {
            body.promise_continue();
            state.stage = Stage::Streaming;
        }
    }

    /// Must come before the first attempt. Later, it undoes [`Self::stop_keeping`] if it still can.
    pub fn keep_for_replay(&self, protocol: Protocol) {
        let mut state = self.0.borrow_mut();
        let limit = match protocol {
            _ if matches!(state.source, UploadSource::Spool(_)) => 0,
            Protocol::Http2 => HTTP2_REPLAY_BYTES,
            Protocol::Http1 if state.length.is_some_and(|length| length > REPLAY_BYTES as u64) => 0,
            Protocol::Http1 => REPLAY_BYTES,
        };
        if state.received == 0 {
            state.replay = Some(ReplayBuffer::up_to(limit));
        } else if let Some(replay) = &mut state.replay {
            replay.limit = limit;
        }
    }

    /// A response has begun, so what comes from here on will not be sent again.
    pub fn stop_keeping(&self) {
        if let Some(replay) = &mut self.0.borrow_mut().replay {
            replay.limit = 0;
        }
    }

    /// True if another attempt would send the body whole.
    pub fn can_replay(&self) -> bool {
        let state = self.0.borrow();
        let is_spooled = matches!(state.source, UploadSource::Spool(_));
        self.failure().is_none() && (state.received == 0 || state.replay.is_some() || is_spooled)
    }

    /// True if its announced length makes it cheap to keep.
    pub fn is_short(&self) -> bool {
        self.length().is_some_and(|length| length <= SHORT_BYTES as u64)
    }

    /// As announced.
    pub fn length(&self) -> Option<u64> {
        self.0.borrow().length
    }

    /// As announced, or else as it turned out if all of it has arrived.
    pub fn known_length(&self) -> Option<u64> {
        let state = self.0.borrow();
        state.length.or_else(|| Some(state.received + state.source.whole_length()?))
    }

    pub fn received(&self) -> u64 {
        self.0.borrow().received
    }

    pub fn last_moved(&self) -> Instant {
        self.0.borrow().last_moved
    }

    pub fn awaits_continue(&self) -> bool {
        matches!(self.0.borrow().stage, Stage::AwaitingContinue)
    }

    pub fn is_complete(&self) -> bool {
        matches!(self.0.borrow().stage, Stage::Complete(_))
    }

    /// What the client did wrong, if anything.
    pub fn failure(&self) -> Option<Failure> {
        match &self.0.borrow().stage {
            Stage::Failed(failure) => Some(failure.clone()),
            _ => None,
        }
    }

    /// A broken upload also breaks the exchange, and an upstream may give up on a stalled one.
    pub fn explain(&self, failure: Failure) -> Failure {
        match self.failure() {
            Some(own) => own,
            None if self.0.borrow().pace.has_paused() => failure.blamed(Blame::None),
            None => failure,
        }
    }

    /// When it will count as stalled, and by whom. `watcher` is woken if that comes nearer, or the
    /// upload ends.
    pub fn watch(&self, idle: Duration, watcher: &Waker) -> (Instant, Cause) {
        let mut state = self.0.borrow_mut();
        state.watcher = Some(watcher.clone());
        let cause = if state.pace.is_waiting() { Cause::ClientStalled } else { Cause::Timeout };
        let silent_at = state.last_moved + idle;
        let too_slow_at = state.pace.deadline(state.received);
        (too_slow_at.map_or(silent_at, |too_slow_at| too_slow_at.min(silent_at)), cause)
    }

    /// Reads on for a moment after an early response. Resetting the stream at once is legal
    /// (RFC 9113 §8.1), but makes some releases of curl lose the response.
    pub async fn discard(self) {
        let next = || poll_fn(|cx| self.0.borrow_mut().source.poll_frame(cx));
        let _ = timeout(DISCARD_TIME, async { while let Some(Ok(_)) = next().await {} }).await;
    }

    /// Undoes the reading of all that a reader has given, which is in `read`.
    pub fn put_back(&self, read: ReadAhead<Failure>) {
        let state = &mut *self.0.borrow_mut();
        let rest = std::mem::replace(&mut state.source, UploadSource::Ended);
        state.source = UploadSource::Rewound(Box::new((read, rest)));
        (state.received, state.stage) = (0, Stage::Streaming);
    }

    /// Starts from the first byte, though not before `continued` is notified or has been waited
    /// for long enough. An earlier reader must not be polled again.
    pub fn reader(&self, continued: Option<Arc<Notify>>) -> UploadReader {
        let mut state = self.0.borrow_mut();
        state.note_movement();
        if let UploadSource::Spool(playback) = &mut state.source {
            playback.rewind();
            (state.received, state.stage) = (0, Stage::Streaming);
        }
        let hold = continued.map(|continued| {
            timeout(CONTINUE_WAIT, continued.notified_owned()).map(drop).boxed_local()
        });
        UploadReader { upload: self.clone(), sent: 0, trailers_sent: false, hold }
    }
}

impl State {
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        // The first poll is what sends any 100 Continue.
        self.stage = Stage::Streaming;
        let Poll::Ready(frame) = self.source.poll_frame(cx) else {
            if !self.pace.is_waiting() {
                self.pace.begin_wait();
                self.tell_watcher(cx);
            }
            return Poll::Pending;
        };
        self.note_movement();
        let frame = frame.transpose().and_then(|frame| self.take(frame));
        if let Err(failure) = &frame {
            self.stage = Stage::Failed(failure.clone());
        }
        if !matches!(self.stage, Stage::Streaming) {
            self.tell_watcher(cx);
        }
        Poll::Ready(frame.transpose())
    }

    /// Only an HTTP/1 body of known length is spliced, so it is within any limit on its size.
    fn splice(&mut self) -> Option<Pipe> {
        let is_kept = self.replay.as_ref().is_some_and(|replay| replay.limit > 0);
        if is_kept || !matches!(self.stage, Stage::Streaming) {
            return None;
        }
        let pipe = self.source.splice()?;
        (self.received, self.replay) = (self.received + pipe.len() as u64, None);
        self.note_movement();
        if self.source.is_at_end() {
            self.stage = Stage::Complete(None);
            wake(self.watcher.take());
        }
        Some(pipe)
    }

    fn note_movement(&mut self) {
        self.last_moved = Instant::now();
        self.pace.end_wait(self.last_moved);
    }

    /// A watcher in the reader's own task looks again after every read.
    fn tell_watcher(&mut self, reader: &Context<'_>) {
        wake(self.watcher.take_if(|watcher| !watcher.will_wake(reader.waker())));
    }

    fn take(&mut self, mut frame: Option<Frame<Bytes>>) -> Result<Option<Frame<Bytes>>, Failure> {
        let Some(data) = frame.as_ref().and_then(Frame::data_ref) else {
            let mut trailers = frame.as_mut().and_then(Frame::trailers_mut);
            if let Some(trailers) = &mut trailers {
                (self.clean_trailers)(trailers);
            }
            self.stage = Stage::Complete(trailers.cloned());
            return Ok(frame);
        };
        self.received += data.len() as u64;
        if self.max_bytes.is_some_and(|max_bytes| self.received > max_bytes) {
            return Err(Failure::new(Cause::BodyTooLarge, Delivery::Sent));
        }
        self.replay.take_if(|replay| !replay.add(data));
        if self.source.is_at_end() || (self.ends_at_length && self.length == Some(self.received)) {
            self.stage = Stage::Complete(None);
        }
        Ok(frame)
    }
}

/// The body that one attempt sends: what was kept of the upload, and then the rest.
pub(crate) struct UploadReader {
    upload: Upload,
    sent: u64,
    trailers_sent: bool,
    hold: Option<LocalBoxFuture<'static, ()>>,
}

impl UploadReader {
    /// `None` if it was not announced.
    pub fn length_left(&self) -> Option<u64> {
        self.upload.length().map(|length| length.saturating_sub(self.sent))
    }

    /// The next frame, for a reader that no attempt is timing.
    pub async fn next(&mut self, idle: Duration) -> Option<Result<Frame<Bytes>, Failure>> {
        let mut alarm = Alarm::default();
        poll_fn(|cx| {
            if let Poll::Ready(frame) = self.poll_frame(cx) {
                return Poll::Ready(frame);
            }
            ready!(alarm.poll_until(self.upload.watch(idle, cx.waker()).0, cx));
            Poll::Ready(Some(Err(Failure::new(Cause::ClientStalled, Delivery::Unsent))))
        })
        .await
    }
}

impl Source for UploadReader {
    type Error = Failure;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        if let Some(hold) = &mut self.hold {
            ready!(hold.poll_unpin(cx));
            self.hold = None;
        }
        let mut state = self.upload.0.borrow_mut();
        let frame = match (&state.stage, &state.replay) {
            (Stage::Failed(failure), _) => Some(Err(failure.clone())),
            (_, Some(replay)) if self.sent < state.received => {
                Some(Ok(Frame::data(Bytes::copy_from_slice(replay.after(self.sent)))))
            }
            (_, None) if self.sent < state.received => {
                Some(Err(Failure::new(Cause::ClientLeft, Delivery::Sent)))
            }
            (Stage::Complete(_), _) if self.trailers_sent => None,
            (Stage::Complete(trailers), _) => trailers.clone().map(Frame::trailers).map(Ok),
            _ => ready!(state.poll_source(cx)),
        };
        self.sent = state.received;
        self.trailers_sent |= matches!(&frame, Some(Ok(frame)) if frame.is_trailers());
        Poll::Ready(frame)
    }

    fn is_at_end(&self) -> bool {
        let state = self.upload.0.borrow();
        self.sent == state.received
            && matches!(&state.stage, Stage::Complete(trailers) if trailers.is_none() || self.trailers_sent)
    }

    fn splice(&mut self) -> Option<Pipe> {
        let mut state = self.upload.0.borrow_mut();
        if self.hold.is_some() || self.sent < state.received {
            return None;
        }
        state.splice().inspect(|_| self.sent = state.received)
    }
}
