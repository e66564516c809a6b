//! What hyper is given in place of a socket, and of a body.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use hyper::body::{Body, Frame};
use hyper::rt::{Read, ReadBufCursor, Write};

/// hyper's own limit of 100 is within reach of a request that has passed other proxies, and of a
/// response that sets many cookies.
pub(super) const MAX_HEADERS: usize = 1000;

#[derive(Clone, Default)]
pub(super) struct Port(Rc<RefCell<Buffers>>);

#[derive(Default)]
struct Buffers {
    input: BytesMut,
    /// What hyper has yet to read of it.
    offered: Range<usize>,
    output: Vec<u8>,
}

impl Port {
    /// Lets hyper read the first `length` bytes of `input` during `work`.
    #[inline]
    pub fn lend<T>(&self, input: &mut BytesMut, length: usize, work: impl FnOnce() -> T) -> T {
        let mut swap = |offered| {
            let buffers = &mut *self.0.borrow_mut();
            std::mem::swap(&mut buffers.input, input);
            buffers.offered = offered;
        };
        swap(0..length);
        let done = work();
        swap(0..0);
        done
    }

    pub fn take_output(&self) -> Vec<u8> {
        std::mem::take(&mut self.0.borrow_mut().output)
    }

    pub fn discard_output(&self) {
        self.0.borrow_mut().output.clear();
    }
}

impl Read for Port {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        mut buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let Buffers { input, offered, .. } = &mut *self.0.borrow_mut();
        let count = offered.len().min(buf.remaining());
        if count == 0 {
            return Poll::Pending;
        }
        buf.put_slice(&input[offered.start..][..count]);
        offered.start += count;
        Poll::Ready(Ok(()))
    }
}

impl Write for Port {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.borrow_mut().output.extend_from_slice(data);
        Poll::Ready(Ok(data.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[derive(PartialEq, Eq)]
pub(super) enum NoBody {
    Empty,
    /// It never comes.
    Awaited,
}

impl Body for NoBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        *self == Self::Empty
    }
}
