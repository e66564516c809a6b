//! A client's stream as h2 sees it.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::header_blocks::HeaderBlocks;
use crate::server::connection::SharedStream;

/// Where the client's input stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Input {
    Open,
    /// In the middle of the header block with this number.
    InHead(u64),
    Closed,
}

pub(super) struct Transport<'a> {
    pub stream: SharedStream,
    pub blocks: HeaderBlocks,
    pub input: &'a Cell<Input>,
}

impl AsyncRead for Transport<'_> {
    /// The end of the input is kept from h2, which would drop every response that is under way.
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buf.filled().len());
        if this.input.get() != Input::Closed {
            ready!(Pin::new(&mut *this.stream.borrow_mut()).poll_read(cx, buf))?;
            this.input.set(match &buf.filled()[before..] {
                [] => Input::Closed,
                bytes => this.blocks.feed(bytes).map_or(Input::Open, Input::InHead),
            });
        }
        if this.input.get() == Input::Closed { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

impl AsyncWrite for Transport<'_> {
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
        Pin::new(&mut *self.stream.borrow_mut()).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_flush(cx)
    }

    /// How the connection closes is decided once h2 is done.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
