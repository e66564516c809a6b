//! A request's body, if it has one, and how long to wait while sending it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Request, StatusCode};
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;

use super::gate::Gate;
use super::upload::UploadReader;
use super::{Cause, Delivery, Failure, Upload};
use crate::config::{Protocol, Timeouts};
use crate::rt::Alarm;

#[derive(Clone)]
pub(crate) enum Payload {
    Empty,
    Streamed(Upload),
}

impl Payload {
    /// The request for one attempt.
    #[inline]
    pub(super) fn request(&self, head: &Parts, protocol: Protocol) -> Request<OutBody> {
        let mut request = Request::from_parts(head.clone(), OutBody::Empty);
        if let Self::Streamed(upload) = self {
            let hold = upload.awaits_continue().then(|| hold_for_continue(&mut request, protocol));
            *request.body_mut() = OutBody::Streamed(upload.reader(hold));
        }
        request
    }

    /// True if another attempt would send the body whole.
    pub fn can_replay(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Streamed(upload) => upload.can_replay(),
        }
    }

    pub(super) fn cancel_on_drop(&self) -> CancelOnDrop<'_> {
        CancelOnDrop(self.unfinished())
    }

    /// `None` if it is not known in advance.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Empty => Some(0),
            Self::Streamed(upload) => upload.length(),
        }
    }

    /// The upload, if there is more of it to come.
    pub fn unfinished(&self) -> Option<&Upload> {
        match self {
            Self::Streamed(upload) if !upload.is_complete() => Some(upload),
            _ => None,
        }
    }
}

/// Keeps the body back until the upstream sends 100 Continue, or has been silent for so long.
fn hold_for_continue(request: &mut Request<OutBody>, protocol: Protocol) -> (Arc<Gate>, Duration) {
    let gate = Arc::new(Gate::default());
    let opener = gate.clone();
    hyper::ext::on_informational(request, move |interim| {
        if interim.status() == StatusCode::CONTINUE {
            opener.wake_by_ref();
        }
    });
    // hyper does not report a 100 over HTTP/2, so there the wait is only for a prompt refusal.
    (gate, Duration::from_millis(if protocol == Protocol::Http2 { 250 } else { 1000 }))
}

pub(super) struct CancelOnDrop<'a>(Option<&'a Upload>);

impl CancelOnDrop<'_> {
    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.into_iter().for_each(Upload::cancel);
    }
}

/// What hyper sends.
pub(super) enum OutBody {
    Empty,
    Streamed(UploadReader),
}

impl Body for OutBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            Self::Empty => Poll::Ready(None),
            Self::Streamed(reader) => Pin::new(reader).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Streamed(reader) => reader.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Streamed(reader) => reader.size_hint(),
        }
    }
}

/// The deadline of one attempt, which moves as its upload does.
pub(super) struct Patience<'a> {
    pub payload: &'a Payload,
    pub timeouts: &'a Timeouts,
    pub sent_at: Instant,
}

impl Patience<'_> {
    /// Ready when it is no longer worth waiting for the head of the answer.
    #[inline]
    pub fn poll_for_head(&self, alarm: &mut Alarm, cx: &mut Context<'_>) -> Poll<Failure> {
        let answer_by = |from: Instant| (from + self.timeouts.response, Cause::Timeout);
        let (deadline, cause) = match self.payload {
            Payload::Empty => answer_by(self.sent_at),
            Payload::Streamed(upload) => {
                if let Some(failure) = upload.failure() {
                    return Poll::Ready(failure);
                }
                let stall = upload.stall(self.timeouts.idle, cx.waker());
                stall.unwrap_or_else(|| answer_by(upload.last_moved()))
            }
        };
        alarm.poll_until(deadline, cx).map(|()| Failure::new(cause, Delivery::Sent))
    }

    pub fn blame(&self, failure: Failure) -> Failure {
        match self.payload {
            Payload::Streamed(upload) => upload.blame(failure),
            _ => failure,
        }
    }
}
