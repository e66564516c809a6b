//! Where an upload's bytes come from.

use std::task::{Context, Poll};

use super::spool::Playback;
use crate::rt::Pipe;
use crate::transfer::{Http1Receiver, Http2Receiver, Polled, ReadAhead, Source};
use crate::upstream::failure::{Cause, Delivery, Failure};

pub(super) enum UploadSource {
    Http1(Http1Receiver),
    Http2(Http2Receiver),
    Spool(Playback),
    /// Another source, after what has been read from it.
    Rewound(Box<(ReadAhead<Failure>, UploadSource)>),
    Ended,
}

impl UploadSource {
    /// How much is left of an HTTP/2 body, if all of it has arrived.
    pub fn whole_length(&self) -> Option<u64> {
        match self {
            Self::Http2(body) => body.whole_length(),
            Self::Rewound(both) => Some(both.0.data.len() as u64 + both.1.whole_length()?),
            Self::Http1(_) | Self::Spool(_) | Self::Ended => None,
        }
    }
}

impl Source for UploadSource {
    type Error = Failure;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        let left = |error| Failure::new(Cause::ClientLeft, Delivery::Sent).because(&error);
        match self {
            Self::Http1(body) => {
                body.poll_frame(cx).map_err(|error| Failure::of_client_body(&error))
            }
            Self::Http2(body) => body.poll_frame(cx).map_err(left),
            Self::Spool(playback) => playback.poll_frame(cx),
            Self::Rewound(both) => both.0.next().map_or_else(|| both.1.poll_frame(cx), Poll::Ready),
            Self::Ended => Poll::Ready(None),
        }
    }

    fn is_at_end(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_at_end(),
            Self::Http2(body) => body.is_at_end(),
            Self::Spool(playback) => playback.is_at_end(),
            Self::Rewound(both) => both.0.is_at_end().unwrap_or_else(|| both.1.is_at_end()),
            Self::Ended => true,
        }
    }

    fn splice(&mut self) -> Option<Pipe> {
        match self {
            Self::Http1(body) => body.splice(),
            Self::Rewound(both) if both.0.is_at_end().is_none() => both.1.splice(),
            _ => None,
        }
    }
}
