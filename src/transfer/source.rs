//! What a transfer reads from, and how it ends.

use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::Frame;

use crate::rt::Pipe;

/// How an HTTP/1 body's end is marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    /// A break looks like the end, unless it is passed on as a reset.
    UntilClose,
}

/// Which end of a transfer failed.
#[derive(Debug)]
pub(crate) enum Broken<E> {
    /// All that it gave before has been passed on.
    Source(E),
    Sink,
}

pub(crate) type Polled<E> = Poll<Option<Result<Frame<Bytes>, E>>>;

pub(crate) trait Source {
    type Error;

    /// Not called again after trailers, an error or the end.
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Self::Error>;

    /// True if it is known that nothing more will come, not even trailers.
    fn is_at_end(&self) -> bool;

    /// The next bytes without copying them, if they are there now and can be had that way.
    fn splice(&mut self) -> Option<Pipe> {
        None
    }
}
