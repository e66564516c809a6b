//! A socket, with or without TLS, and the input that has been read from it but not yet used.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;

use super::pipe::Pipe;
use super::socket::Socket;
use super::write_batch::Packet;

/// Larger reads gain little, and a slow reader holds what was read for it.
const MAX_READ_BYTES: usize = 64 << 10;
/// A buffer with less room left than this is replaced.
const MIN_READ_BYTES: usize = 24 << 10;
/// A read this long keeps the buffer that it went into, which spares a copy. It is more than is read
/// for a request's head, which may have to wait.
const KEPT_READ_BYTES: usize = 9 << 10;

thread_local! {
    /// Every stream reads into this and keeps just what came, so waiting takes no buffer.
    static SCRATCH: RefCell<BytesMut> = RefCell::default();
}

pub(crate) struct Stream {
    layer: Layer,
    /// Holds no memory once it is empty and a read has had to wait.
    pub unread: BytesMut,
    /// In bytes, before encryption.
    received: u64,
    sent: u64,
}

enum Layer {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

macro_rules! either {
    ($layer:expr, $inner:ident => $call:expr) => {
        match &mut $layer {
            Layer::Plain($inner) => $call,
            Layer::Tls($inner) => $call,
        }
    };
}

impl Stream {
    pub fn plain(socket: Socket) -> Self {
        Self::new(Layer::Plain(socket))
    }

    pub fn tls(stream: impl Into<TlsStream<Socket>>) -> Self {
        Self::new(Layer::Tls(Box::new(stream.into())))
    }

    fn new(layer: Layer) -> Self {
        Self { layer, unread: BytesMut::new(), received: 0, sent: 0 }
    }

    pub fn socket(&mut self) -> &mut Socket {
        match &mut self.layer {
            Layer::Plain(socket) => socket,
            Layer::Tls(tls) => tls.get_mut().0,
        }
    }

    pub fn is_plain(&self) -> bool {
        matches!(self.layer, Layer::Plain(_))
    }

    /// The protocol that the TLS handshake agreed on.
    pub fn alpn(&self) -> Option<&[u8]> {
        match &self.layer {
            Layer::Plain(_) => None,
            Layer::Tls(tls) => tls.get_ref().1.alpn_protocol(),
        }
    }

    pub fn received(&self) -> u64 {
        self.received
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Adds up to `most` bytes to `unread`. Gives how many, which is 0 at the end of the stream.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, most: usize) -> Poll<io::Result<usize>> {
        SCRATCH.with_borrow_mut(|scratch| {
            // Takes the same buffer back, if what was kept of it has been sent on by now.
            if !scratch.try_reclaim(MAX_READ_BYTES) && scratch.capacity() < MIN_READ_BYTES {
                *scratch = BytesMut::with_capacity(MAX_READ_BYTES);
            }
            let room = scratch.capacity();
            let mut room = (&mut *scratch).limit(most.min(room));
            let count = ready!(pin!(Fresh(self).read_buf(&mut room)).poll(cx))?;
            match (self.unread.len(), count) {
                (0, KEPT_READ_BYTES..) => self.unread = scratch.split(),
                (0, _) => self.unread = scratch[..].into(),
                _ => self.unread.extend_from_slice(scratch),
            }
            scratch.clear();
            Poll::Ready(Ok(count))
        })
    }

    #[inline]
    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        match either!(self.layer, inner => Pin::new(inner).poll_read(cx, buf)) {
            Poll::Pending if self.unread.is_empty() => {
                self.unread = BytesMut::new();
                Poll::Pending
            }
            // Many close without TLS's close_notify. HTTP's own framing shows a cut body.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Poll::Ready(Ok(()))
            }
            read => {
                self.received += (room - buf.remaining()) as u64;
                read
            }
        }
    }

    /// Reads and drops input. Ready at the end of the stream.
    pub fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            self.unread.clear();
            if ready!(self.poll_fill(cx, usize::MAX))? == 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// False if the reactor has seen the far end close it or send something, which is then read.
    #[inline]
    pub fn is_quiet(&mut self) -> bool {
        matches!(&self.layer, Layer::Plain(socket) if !socket.may_be_readable())
            || self.poll_fill(&mut Context::from_waker(Waker::noop()), 1).is_pending()
    }

    #[inline]
    pub fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
        packet: Packet,
    ) -> Poll<io::Result<usize>> {
        let count = ready!(match &mut self.layer {
            Layer::Plain(socket) => socket.poll_send(cx, slices, packet),
            Layer::Tls(tls) => Pin::new(tls).poll_write_vectored(cx, slices),
        })?;
        self.sent += count as u64;
        Poll::Ready(Ok(count))
    }

    /// Ready when `unsent` is empty and has been flushed.
    pub fn poll_send_all(
        &mut self,
        cx: &mut Context<'_>,
        unsent: &mut &[u8],
    ) -> Poll<io::Result<()>> {
        while !unsent.is_empty() {
            unsent.advance(ready!(self.poll_send(cx, &[IoSlice::new(unsent)], Packet::Complete))?);
        }
        Pin::new(self).poll_flush(cx)
    }

    /// Only for a plain stream with nothing unread. See [`Pipe::fill`].
    pub fn fill_pipe(&mut self, most: u64) -> Option<Pipe> {
        Pipe::fill(self.socket(), most).inspect(|pipe| self.received += pipe.len() as u64)
    }

    /// Only for a plain stream. Ready when the pipe is empty.
    pub fn poll_splice(&mut self, cx: &mut Context<'_>, pipe: &mut Pipe) -> Poll<io::Result<()>> {
        let before = pipe.len();
        let drained = pipe.poll_drain(cx, self.socket());
        self.sent += (before - pipe.len()) as u64;
        drained
    }
}

/// A stream's input, less what is in `unread`.
struct Fresh<'a>(&'a mut Stream);

impl AsyncRead for Fresh<'_> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.0.poll_receive(cx, buf)
    }
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return self.poll_receive(cx, buf);
        }
        let count = self.unread.len().min(buf.remaining());
        buf.put_slice(&self.unread[..count]);
        self.unread.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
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
        self.get_mut().poll_send(cx, slices, Packet::Complete)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.layer, inner => Pin::new(inner).poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.layer, inner => Pin::new(inner).poll_shutdown(cx))
    }
}
