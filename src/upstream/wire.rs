//! The stream under an HTTP/1 upstream connection.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::rt::{Hangup, Stream};

/// Shared, so that its state can be read while hyper owns it.
#[derive(Clone)]
pub(super) struct Wire(Rc<Inner>);

struct Inner {
    stream: RefCell<Stream>,
    writing: Cell<Writing>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writing {
    Flushed,
    Blocked,
    Failed,
}

impl Wire {
    pub fn new(stream: Stream) -> Self {
        Self(Rc::new(Inner { stream: RefCell::new(stream), writing: Cell::new(Writing::Flushed) }))
    }

    /// `None` while hyper still has its copy.
    pub fn into_stream(self) -> Option<Stream> {
        Rc::into_inner(self.0).map(|inner| inner.stream.into_inner())
    }

    pub fn is_plain(&self) -> bool {
        matches!(*self.0.stream.borrow(), Stream::Plain(_))
    }

    pub fn hangup_now(&self) -> Hangup {
        self.0.stream.borrow_mut().socket().hangup_now()
    }

    pub fn writing(&self) -> Writing {
        self.0.writing.get()
    }

    /// hyper gives up at a write error, and so loses an answer that the upstream sent before it
    /// closed. Hiding the error lets the read side find that answer, or else the same error.
    fn write<T>(
        &self,
        write: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.writing() == Writing::Failed {
            return Poll::Pending;
        }
        let (state, outcome) = match write(Pin::new(&mut self.0.stream.borrow_mut())) {
            Poll::Ready(Ok(done)) => (Writing::Flushed, Poll::Ready(Ok(done))),
            Poll::Ready(Err(_)) => (Writing::Failed, Poll::Pending),
            Poll::Pending => (Writing::Blocked, Poll::Pending),
        };
        self.0.writing.set(state);
        outcome
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.stream.borrow_mut()).poll_read(cx, buf)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(|stream| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(|stream| stream.poll_flush(cx))
    }

    /// Dropping the stream closes it; a tunnel may want it first.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
