//! Where an upload's bytes come from.

use std::pin::Pin;
use std::task::Context;

use hyper::body::{Body, Incoming};

use super::spool::Playback;
use crate::transfer::{Http2Receiver, Polled, Source};
use crate::upstream::failure::{Cause, Delivery, Failure};

pub(super) enum UploadSource {
    Http1(Incoming),
    Http2(Http2Receiver),
    Spool(Playback),
}

impl Source for UploadSource {
    type Error = Failure;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        let left = |error| Failure::new(Cause::ClientLeft, Delivery::Sent).because(&error);
        match self {
            Self::Http1(body) => {
                Pin::new(body).poll_frame(cx).map_err(|error| Failure::of_client_body(&error))
            }
            Self::Http2(body) => body.poll_frame(cx).map_err(left),
            Self::Spool(playback) => playback.poll_frame(cx),
        }
    }

    fn is_at_end(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_at_end(),
            Self::Spool(playback) => playback.is_at_end(),
        }
    }
}
