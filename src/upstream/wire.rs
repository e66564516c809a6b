//! The stream under an HTTP/1 upstream connection.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::gate::{Doorbell, Gate};
use crate::rt::{Hangup, Stream};

/// Shared, so that its state can be read while hyper owns it.
#[derive(Clone)]
pub(super) struct Wire(Rc<Inner>);

struct Inner {
    stream: RefCell<Stream>,
    writing: Cell<Writing>,
    doorbell: Arc<Doorbell>,
    /// The doorbell as a waker. `None` once the connection has a task of its own.
    reader: RefCell<Option<Waker>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writing {
    Flushed,
    Blocked,
    Failed,
}

impl Wire {
    pub fn new(stream: Stream, gate: Arc<Gate>) -> Self {
        let doorbell = Arc::new(Doorbell { rung: true.into(), gate });
        Self(Rc::new(Inner {
            stream: RefCell::new(stream),
            writing: Cell::new(Writing::Flushed),
            reader: RefCell::new(Some(doorbell.clone().into())),
            doorbell,
        }))
    }

    /// From now on a read wakes whoever asked for it, and not the gate.
    pub fn detach(&self) {
        self.0.reader.take();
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
        let (reader, rung) = (self.0.reader.borrow(), &self.0.doorbell.rung);
        let Some(reader) = &*reader else {
            return Pin::new(&mut *self.0.stream.borrow_mut()).poll_read(cx, buf);
        };
        if !rung.load(Acquire) {
            return Poll::Pending;
        }
        // Only this thread rings it, so no ring can be lost between these two steps.
        rung.store(false, Release);
        let read = Pin::new(&mut *self.0.stream.borrow_mut())
            .poll_read(&mut Context::from_waker(reader), buf);
        if read.is_ready() {
            rung.store(true, Release);
        }
        read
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
