//! An HTTP/1 connection, polled inside the task of whichever request is using it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;

use super::gate::Gate;
use super::payload::{OutBody, Patience};
use super::wire::{Wire, Writing};
use super::{Cause, Delivery, Failure};
use crate::config::HeaderCase;
use crate::rt::{Alarm, Hangup, Stream, Task};

/// The most that is read ahead of a slow client, and the largest head of an answer.
const BUFFER_BYTES: usize = 256 << 10;
/// hyper's own limit of 100 is within reach of an answer that sets many cookies.
const MAX_HEADERS: usize = 1000;
/// Rounds of polling before other tasks get a turn.
const ROUNDS: usize = 16;

pub(super) struct Http1 {
    sender: SendRequest<OutBody>,
    /// `None` once it has ended.
    connection: Option<Connection<TokioIo<Wire>, OutBody>>,
    /// What had been read but not parsed when it ended.
    leftover: Bytes,
    wire: Wire,
    gate: Arc<Gate>,
    waker: Waker,
    alarm: Alarm,
    reused: bool,
    pub header_case: HeaderCase,
}

/// A connection that has answered 101, and what it sent after that.
pub(crate) struct Switched {
    pub stream: Stream,
    pub leftover: Bytes,
    /// How long both sides may be silent.
    pub idle: Option<std::time::Duration>,
}

impl Http1 {
    pub async fn handshake(stream: Stream, header_case: HeaderCase) -> Result<Box<Self>, Failure> {
        let gate = Arc::new(Gate::default());
        gate.mark();
        let wire = Wire::new(stream, gate.clone());
        let (sender, connection) = Builder::new()
            .max_buf_size(BUFFER_BYTES)
            .max_headers(MAX_HEADERS)
            .preserve_header_case(header_case == HeaderCase::Preserved)
            // RFC 9112 §5.1 and §5.2 have a proxy mend these two rather than fail.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(wire.clone()))
            .await
            .map_err(|error| Failure::new(Cause::Closed, Delivery::Unsent).because(&error))?;

        Ok(Box::new(Self {
            sender,
            connection: Some(connection),
            leftover: Bytes::new(),
            wire,
            waker: gate.clone().into(),
            gate,
            alarm: Alarm::default(),
            reused: false,
            header_case,
        }))
    }

    fn poll_connection(&mut self) {
        if self.gate.take_woken()
            && let Some(connection) = &mut self.connection
            && Pin::new(connection).poll(&mut Context::from_waker(&self.waker)).is_ready()
            && let Some(ended) = self.connection.take()
        {
            // An error has gone to the request or the body that it concerns.
            self.leftover = ended.into_parts().read_buf;
        }
    }

    /// Polls the connection and then `step`, until `step` is ready or nothing more can happen.
    /// What `step` takes from the connection needs no waker; its timers use the context given.
    #[inline]
    pub fn drive<T>(
        &mut self,
        cx: &Context<'_>,
        mut step: impl FnMut(&mut Alarm, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        for _ in 0..ROUNDS {
            self.gate.hold();
            self.poll_connection();
            let step = step(&mut self.alarm, &mut Context::from_waker(&self.waker));
            if step.is_ready() || (!self.gate.is_woken() && self.gate.wait(cx.waker())) {
                return step;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Sends a request and waits for the head of the answer.
    pub fn exchange<'a>(
        &'a mut self,
        request: Request<OutBody>,
        patience: &'a Patience<'_>,
    ) -> impl Future<Output = Result<Response<Incoming>, Failure>> + 'a {
        // Unconstrained, because a turn given up to other tasks could not be woken from.
        let answer = unconstrained(self.sender.try_send_request(request));
        self.gate.mark();
        async move {
            let mut answer = pin!(answer);
            let outcome = poll_fn(|cx| {
                self.drive(cx, |alarm, cx| {
                    match answer.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                        Poll::Ready(answer) => Poll::Ready(Ok(answer)),
                        Poll::Pending => patience.poll_for_head(alarm, cx).map(Err),
                    }
                })
            });
            outcome.await?.map_err(|error| patience.blame(self.classify(&error)))
        }
    }

    #[cold]
    fn classify(&self, error: &TrySendError<Request<OutBody>>) -> Failure {
        let (cause, delivery) = if error.message().is_some() {
            (Cause::Closed, Delivery::Unsent)
        } else if error.error().is_parse() {
            (Cause::Protocol, Delivery::Answered)
        } else if self.leftover.is_empty() {
            (Cause::Closed, Delivery::Sent)
        } else {
            (Cause::Closed, Delivery::Answered)
        };
        let mut failure = Failure::new(cause, delivery).because(error.error());
        failure.stale = self.reused && delivery != Delivery::Answered;
        failure
    }

    pub fn is_writing(&self) -> bool {
        self.wire.writing() == Writing::Blocked
    }

    /// Gives the connection a task, so that an upload goes on whether or not the answer is read.
    pub fn detach(self) -> Option<Task> {
        let connection = self.connection?;
        self.wire.detach();
        Some(Task::spawn(async move { drop(connection.await) }))
    }

    /// The stream, and what hyper has read from it but not passed on.
    pub fn into_stream(self) -> Option<(Stream, Bytes)> {
        let leftover = self.connection.map_or(self.leftover, |open| open.into_parts().read_buf);
        Some((self.wire.into_stream()?, leftover))
    }

    /// True if it is open and without TLS, and the request has been sent whole.
    pub fn can_splice(&self) -> bool {
        self.connection.is_some() && self.wire.is_plain() && self.wire.writing() == Writing::Flushed
    }

    /// Sees a close that the reactor has not reported yet.
    pub fn is_surely_open(&self) -> bool {
        !matches!(self.wire.hangup_now(), Hangup::Fin | Hangup::Reset)
    }

    /// Called between requests. True if the connection can take another.
    pub fn retain(&mut self) -> bool {
        self.gate.hold();
        self.reused = true;
        if !self.sender.is_ready() {
            self.poll_connection();
        }
        self.sender.is_ready() && self.wire.writing() == Writing::Flushed
    }

    /// Notices if the upstream has closed an idle connection.
    pub fn is_alive(&mut self) -> bool {
        self.poll_connection();
        self.sender.is_ready()
    }
}
