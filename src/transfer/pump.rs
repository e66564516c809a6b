//! Moving a body from its source to an HTTP/1 stream, no faster than the stream takes it.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

use super::chunked;
use super::source::{Broken, Framing, Source};
use crate::rt::{Packet, Pipe, Stream};

/// Once this much is queued, nothing more is read until it has been written.
const QUEUE_BYTES: usize = 64 << 10;
const QUEUE_PIECES: usize = 24;

pub(crate) struct Pump<E> {
    framing: Framing,
    /// What is left of it. It goes before the queue.
    head: Vec<u8>,
    queue: VecDeque<Bytes>,
    queued_bytes: usize,
    /// Goes after the queue.
    pipe: Option<Pipe>,
    /// How the source ended. It is reported once all that came before has been written.
    end: Option<Result<(), Box<E>>>,
}

impl<E> Pump<E> {
    /// `head` goes first, in one write with as much of the body as is there.
    pub fn new(head: Vec<u8>, framing: Framing) -> Self {
        Self { framing, head, queue: VecDeque::new(), queued_bytes: 0, pipe: None, end: None }
    }

    /// Ready when the source has ended and the kernel has taken all of it.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Source<Error = E>,
        sink: &mut Stream,
    ) -> Poll<Result<(), Broken<E>>> {
        loop {
            let read = self.poll_read(cx, source, sink.is_plain());
            ready!(self.poll_write(cx, sink)).map_err(|_| Broken::Sink)?;
            if let Some(end) = self.end.take() {
                return Poll::Ready(end.map_err(|error| Broken::Source(*error)));
            }
            if read.is_pending() {
                self.queue = VecDeque::new();
                return Poll::Pending;
            }
        }
    }

    fn push(&mut self, piece: Bytes) {
        self.queued_bytes += piece.len();
        self.queue.push_back(piece);
    }

    fn is_full(&self) -> bool {
        self.pipe.is_some() || self.queue.len() >= QUEUE_PIECES || self.queued_bytes >= QUEUE_BYTES
    }

    /// Ready when the queue is full or the source has ended.
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Source<Error = E>,
        sink_is_plain: bool,
    ) -> Poll<()> {
        let is_chunked = self.framing == Framing::Chunked;
        while self.end.is_none() && (source.is_at_end() || !self.is_full()) {
            if sink_is_plain
                && !is_chunked
                && let Some(pipe) = source.splice()
            {
                self.pipe = Some(pipe);
                continue;
            }
            let trailers = match ready!(source.poll_frame(cx)).map(|frame| Ok(frame?.into_data())) {
                Some(Ok(Ok(data))) => {
                    match data.len() {
                        0 => {}
                        _ if is_chunked => {
                            chunked::chunk(data).into_iter().for_each(|it| self.push(it))
                        }
                        _ => self.push(data),
                    }
                    continue;
                }
                Some(Ok(Err(frame))) => frame.into_trailers().ok(),
                None => None,
                Some(Err(error)) => {
                    self.end = Some(Err(Box::<E>::new(error)));
                    break;
                }
            };
            if is_chunked {
                self.push(chunked::last_chunk(trailers));
            }
            self.end = Some(Ok(()));
        }
        Poll::Ready(())
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, sink: &mut Stream) -> Poll<io::Result<()>> {
        let packet = if self.pipe.is_some() { Packet::Continued } else { Packet::Complete };
        while !self.head.is_empty() || !self.queue.is_empty() {
            let written = ready!(self.poll_send(cx, sink, packet))?;
            self.advance(written);
        }
        if let Some(pipe) = &mut self.pipe {
            ready!(sink.poll_splice(cx, pipe))?;
            self.pipe = None;
        }
        Pin::new(sink).poll_flush(cx)
    }

    fn poll_send(
        &self,
        cx: &mut Context<'_>,
        sink: &mut Stream,
        packet: Packet,
    ) -> Poll<io::Result<usize>> {
        let head = IoSlice::new(&self.head);
        match (self.queue.front(), self.queue.len()) {
            (None, _) => sink.poll_send(cx, &[head], packet),
            (Some(only), 1) if head.is_empty() => sink.poll_send(cx, &[IoSlice::new(only)], packet),
            (Some(only), 1) => sink.poll_send(cx, &[head, IoSlice::new(only)], packet),
            _ => {
                let pieces = self.queue.iter().map(|piece| IoSlice::new(piece));
                sink.poll_send(cx, &[head].into_iter().chain(pieces).collect::<Vec<_>>(), packet)
            }
        }
    }

    fn advance(&mut self, mut written: usize) {
        if written < self.head.len() {
            self.head.drain(..written);
            return;
        }
        written -= std::mem::take(&mut self.head).len();
        self.queued_bytes -= written;
        while let Some(piece) = self.queue.pop_front_if(|piece| piece.len() <= written) {
            written -= piece.len();
        }
        if let Some(piece) = self.queue.front_mut() {
            piece.advance(written);
        }
    }
}
