//! One attempt's pass over an upload: what was kept of it, and then the rest.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use super::{Polled, Upload, wake};
use crate::upstream::gate::Gate;
use crate::upstream::{Cause, Delivery, Failure};

/// The body that one attempt sends.
pub(in crate::upstream) struct UploadReader {
    upload: Upload,
    turn: u32,
    sent: u64,
    trailers_sent: bool,
    hold: Option<(Arc<Gate>, Pin<Box<Sleep>>)>,
}

impl UploadReader {
    pub(super) fn new(upload: Upload, turn: u32, hold: Option<(Arc<Gate>, Duration)>) -> Self {
        let hold = hold.map(|(gate, wait)| (gate, Box::pin(sleep(wait))));
        Self { upload, turn, sent: 0, trailers_sent: false, hold }
    }
}

impl Body for UploadReader {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let mut state = this.upload.0.borrow_mut();
        if state.turn != this.turn || (this.sent < state.received && state.kept.is_none()) {
            return Poll::Ready(Some(Err(Failure::new(Cause::ClientLeft, Delivery::Sent))));
        }
        if let Some((gate, patience)) = &mut this.hold {
            if gate.wait(cx.waker()) && patience.as_mut().poll(cx).is_pending() {
                state.reader = Some(cx.waker().clone());
                return Poll::Pending;
            }
            this.hold = None;
        }
        let frame = match &state.kept {
            Some(kept) if this.sent < state.received => {
                Poll::Ready(Some(Ok(Frame::data(Bytes::copy_from_slice(kept.from(this.sent))))))
            }
            _ if state.source_ended => {
                let trailers = state.trailers.clone().filter(|_| !this.trailers_sent);
                Poll::Ready(trailers.map(Frame::trailers).map(Ok))
            }
            _ => state.poll_source(cx),
        };
        this.sent = state.received;
        this.trailers_sent |= matches!(&frame, Poll::Ready(Some(Ok(frame))) if frame.is_trailers());
        frame
    }

    fn is_end_stream(&self) -> bool {
        let state = self.upload.0.borrow();
        state.source_ended
            && self.sent == state.received
            && (state.trailers.is_none() || self.trailers_sent)
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.upload.length().map(|length| length.saturating_sub(self.sent));
        left.map_or_else(SizeHint::default, SizeHint::with_exact)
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
