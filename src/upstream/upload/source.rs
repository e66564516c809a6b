//! Where an upload's bytes come from.

use std::pin::Pin;
use std::task::Context;

use hyper::body::{Body, Incoming};

use super::Polled;
use crate::upstream::Failure;
use crate::upstream::spool::Playback;

pub(super) enum Source {
    Client(Incoming),
    Spool(Playback),
}

impl Source {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match self {
            Self::Client(body) => {
                Pin::new(body).poll_frame(cx).map_err(|error| Failure::of_client_body(&error))
            }
            Self::Spool(playback) => playback.poll_frame(cx),
        }
    }

    pub(super) fn is_at_end(&self) -> bool {
        match self {
            Self::Client(body) => body.is_end_stream(),
            Self::Spool(playback) => playback.is_at_end(),
        }
    }
}
