//! The body of an HTTP/1 response, holding the connection that it arrives on.

use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::idle::{IdleConnections, PooledConnection};
use crate::rt::{Pipe, Stream};
use crate::transfer::{BodyReader, Framing, Polled, Source};
use crate::upstream::failure::{Cause, Delivery, Failure};

pub(in crate::upstream) struct Http1Body {
    reader: BodyReader,
    /// `None` once the body has been read.
    connection: Option<PooledConnection>,
    keep: Option<Keep>,
}

/// Where a connection that may be used again goes afterwards, and for how long.
pub(super) struct Keep {
    pub idle: Rc<IdleConnections>,
    pub unused_for: Duration,
    /// Soon after this the upstream may close it.
    pub at_most_until: Option<Instant>,
}

impl Http1Body {
    pub(super) fn new(connection: PooledConnection, framing: Framing, keep: Option<Keep>) -> Self {
        let mut body =
            Self { reader: BodyReader::new(framing), connection: Some(connection), keep };
        body.release_at_end();
        body
    }

    fn release_at_end(&mut self) {
        if self.reader.is_at_end()
            && let (Some(connection), Some(keep)) = (self.connection.take(), self.keep.take())
            // Anything past the end would be taken for the next request's response.
            && connection.transport.borrow().stream.unread.is_empty()
        {
            let until = Instant::now() + keep.unused_for;
            keep.idle.keep(connection, keep.at_most_until.map_or(until, |limit| limit.min(until)));
        }
    }

    /// The connection, after a 101.
    pub fn take_stream(&mut self) -> Option<Stream> {
        Some(Rc::into_inner(self.connection.take()?.transport)?.into_inner().stream)
    }
}

impl Source for Http1Body {
    type Error = Failure;

    #[inline]
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        let Some(connection) = &self.connection else { return Poll::Ready(None) };
        let frame =
            ready!(self.reader.poll_frame(cx, &mut connection.transport.borrow_mut().stream));
        self.release_at_end();
        let cut = |error| Failure::new(Cause::Closed, Delivery::Responded).because(&error);
        Poll::Ready(frame.map(|frame| frame.map_err(cut)))
    }

    fn is_at_end(&self) -> bool {
        self.reader.is_at_end()
    }

    #[inline]
    fn splice(&mut self) -> Option<Pipe> {
        let pipe =
            self.reader.splice(&mut self.connection.as_ref()?.transport.borrow_mut().stream)?;
        self.release_at_end();
        Some(pipe)
    }
}
