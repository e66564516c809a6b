//! A client's stream. It is shared, so that its progress can be watched while hyper uses it.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::ops::Deref;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frames::Frames;
use super::queued::Queue;
use crate::proxy::{Ending, Peer};
use crate::rt::{Hangup, Socket, Stream};

#[derive(Clone)]
pub(super) struct Client(Rc<ClientState>);

pub(super) struct ClientState {
    pub peer: Rc<Peer>,
    stream: RefCell<Stream>,
    speech: RefCell<Speech>,
    /// Read from the stream but not yet used.
    unread: RefCell<Bytes>,
    /// While a request's head is arriving, a number that tells it from the one before.
    pub head: Cell<Option<u64>>,
    pub read: Cell<u64>,
    pub written: Cell<u64>,
    pub write_blocked: Cell<bool>,
    pub read_blocked: Cell<bool>,
    pub fin: Cell<Fin>,
    /// The last request whose answer was preceded by a look for a FIN.
    fin_sought: Cell<u64>,
}

pub(super) enum Speech {
    Http1,
    Http2(Box<(Frames, Queue)>),
    Tunnel,
}

/// A client that has left and one that has only finished sending both send a FIN. Only a write
/// tells them apart: the first answers it with a reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fin {
    Unseen,
    Seen,
    WrittenSince,
}

impl Deref for Client {
    type Target = ClientState;

    fn deref(&self) -> &ClientState {
        &self.0
    }
}

impl Client {
    pub fn new(peer: Peer, stream: Stream) -> Self {
        Self(Rc::new(ClientState {
            peer: Rc::new(peer),
            stream: RefCell::new(stream),
            speech: RefCell::new(Speech::Http1),
            read: Cell::new(0),
            unread: RefCell::default(),
            head: Cell::new(None),
            written: Cell::new(0),
            write_blocked: Cell::new(false),
            read_blocked: Cell::new(false),
            fin: Cell::new(Fin::Unseen),
            fin_sought: Cell::new(0),
        }))
    }

    pub fn with_socket<T>(&self, action: impl FnOnce(&mut Socket) -> T) -> T {
        self.with_stream(|stream| action(stream.socket()))
    }

    pub fn with_stream<T>(&self, action: impl FnOnce(&mut Stream) -> T) -> T {
        action(&mut self.stream.borrow_mut())
    }

    pub fn speak(&self, speech: Speech) {
        self.speech.replace(speech);
    }

    /// How much has been sent, and whether more is waiting for the client to take it.
    pub fn output(&self) -> (u64, bool) {
        match &*self.speech.borrow() {
            // While a request is open, each stream times itself.
            Speech::Http2(state) if self.peer.open.get() == 0 => {
                state.1.progress().map(|sent| (sent, true))
            }
            _ => None,
        }
        .unwrap_or((self.written.get(), self.write_blocked.get()))
    }

    pub fn speaks_http1(&self) -> bool {
        matches!(*self.speech.borrow(), Speech::Http1)
    }

    /// Makes `bytes` the next to be read.
    pub fn put_back(&self, bytes: Bytes) {
        let rest = self.unread.take();
        self.unread.replace(if rest.is_empty() { bytes } else { [bytes, rest].concat().into() });
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.borrow().is_empty()
    }

    #[inline]
    fn note_read(&self, bytes: &[u8]) {
        match &mut *self.speech.borrow_mut() {
            _ if bytes.is_empty() => {}
            Speech::Http1 if self.peer.open.get() == 0 => {
                self.head.set(Some(self.peer.begun.get()))
            }
            Speech::Http2(state) => self.head.set(state.0.feed(bytes)),
            Speech::Http1 | Speech::Tunnel => {}
        }
    }

    #[inline]
    pub fn note_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.write_blocked.set(written.is_pending());
        if let Poll::Ready(Ok(count)) = written {
            self.written.update(|total| total + count as u64);
            self.peer.worker.counts().bytes_sent.add(count as u64);
            if self.fin.get() == Fin::Seen {
                self.fin.set(Fin::WrittenSince);
            }
        }
        written
    }

    /// Before the first write of an answer that will take more than one.
    #[inline]
    fn seek_fin(&self) {
        let request = self.peer.begun.get();
        if self.peer.open.get() > 0
            && self.speaks_http1()
            && self.fin_sought.replace(request) != request
            && self.with_socket(|socket| socket.hangup_now()) == Hangup::Fin
        {
            self.fin.set(Fin::Seen);
        }
    }
}

impl AsyncRead for Client {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (before, mut unread) = (buf.filled().len(), self.unread.borrow_mut());
        let read = if unread.is_empty() {
            let read = Pin::new(&mut *self.stream.borrow_mut()).poll_read(cx, buf);
            let count = (buf.filled().len() - before) as u64;
            if count > 0 {
                self.read.update(|total| total + count);
                self.peer.worker.counts().bytes_received.add(count);
            }
            read
        } else {
            let count = unread.len().min(buf.remaining());
            buf.put_slice(&unread[..count]);
            unread.advance(count);
            if unread.is_empty() {
                *unread = Bytes::new();
            }
            Poll::Ready(Ok(()))
        };
        self.read_blocked.set(read.is_pending());
        self.note_read(&buf.filled()[before..]);
        read
    }
}

impl AsyncWrite for Client {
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
        self.seek_fin();
        if self.peer.has_transfer() {
            self.with_socket(|socket| socket.expect_more());
        }
        let written = Pin::new(&mut *self.stream.borrow_mut()).poll_write_vectored(cx, slices);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.stream.borrow_mut()).poll_flush(cx);
        self.write_blocked.set(flushed.is_pending());
        flushed
    }

    /// Only a tunnel may. Otherwise how the connection closes is decided once hyper is done.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match *self.speech.borrow() {
            Speech::Tunnel => self.with_stream(|stream| Pin::new(stream).poll_shutdown(cx)),
            Speech::Http1 | Speech::Http2(_) => Poll::Ready(Ok(())),
        }
    }
}

impl Drop for ClientState {
    fn drop(&mut self) {
        self.peer.tunnel.take();
        self.peer.transfer.take();
        if self.peer.ending.get() == Ending::Reset {
            self.stream.get_mut().socket().reset_on_close();
        }
    }
}
