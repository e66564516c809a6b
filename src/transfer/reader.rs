//! Reading an HTTP/1 body from a stream whose head has been dealt with.

use std::io;
use std::task::{Context, Poll, ready};

use hyper::body::Frame;

use super::chunked::{Decoder, MAX_METADATA_BYTES};
use super::source::{Framing, Polled};
use crate::rt::{Pipe, Stream};

pub(crate) struct BodyReader(State);

enum State {
    /// So many bytes are left.
    Length(u64),
    /// With the longest that the trailers may be.
    Chunked(Decoder, usize),
    UntilClose,
}

impl BodyReader {
    /// Below this, two splices cost more than the two copies that they save.
    pub const SPLICE_BYTES: u64 = 32 << 10;

    pub fn new(framing: Framing) -> Self {
        Self::with_trailers_up_to(MAX_METADATA_BYTES, framing)
    }

    pub fn with_trailers_up_to(limit: usize, framing: Framing) -> Self {
        Self(match framing {
            Framing::Length(length) => State::Length(length),
            Framing::Chunked => State::Chunked(Decoder::Size, limit),
            Framing::UntilClose => State::UntilClose,
        })
    }

    pub fn is_at_end(&self) -> bool {
        matches!(self.0, State::Length(0) | State::Chunked(Decoder::Done, _))
    }

    /// Whatever follows the body stays unread in `stream`.
    #[inline]
    pub fn poll_frame(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> Polled<io::Error> {
        loop {
            let input = &mut stream.unread;
            let frame = match &mut self.0 {
                State::Length(0) => None,
                _ if input.is_empty() => None,
                State::Length(left) => {
                    let count = (*left).min(input.len() as u64);
                    *left -= count;
                    let data = match count as usize {
                        count if count < input.len() => input.split_to(count),
                        _ => std::mem::take(input),
                    };
                    Some(Frame::data(data.freeze()))
                }
                State::Chunked(decoder, limit) => decoder.decode(input, *limit)?,
                State::UntilClose => Some(Frame::data(std::mem::take(input).freeze())),
            };
            if frame.is_some() || self.is_at_end() {
                return Poll::Ready(frame.map(Ok));
            }
            if ready!(stream.poll_fill(cx, usize::MAX))? == 0 {
                let is_cut = !matches!(self.0, State::UntilClose);
                return Poll::Ready(is_cut.then(|| Err(io::ErrorKind::UnexpectedEof.into())));
            }
        }
    }

    /// See [`Source::splice`](super::Source::splice).
    #[inline]
    pub fn splice(&mut self, stream: &mut Stream) -> Option<Pipe> {
        let State::Length(left @ Self::SPLICE_BYTES..) = &mut self.0 else { return None };
        if !stream.is_plain() || !stream.unread.is_empty() {
            return None;
        }
        stream.fill_pipe(*left).inspect(|pipe| *left -= pipe.len() as u64)
    }
}
