//! An HTTP/1 connection as hyper sees it: it can take nothing past the head of a response.

use std::cell::{RefCell, RefMut};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Buf;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::request_head::HeadStart;
use crate::rt::{Alarm, Stream};

/// Holds most heads, and most small responses whole.
const HEAD_READ_BYTES: usize = 8 << 10;

/// Shared, since hyper may go on with an upload while the response is read.
#[derive(Clone)]
pub(in crate::upstream) struct Transport(Rc<RefCell<State>>);

/// hyper's stream, which stands for one connection after another.
#[derive(Clone, Default)]
pub(super) struct Port(Rc<RefCell<Option<Transport>>>);

pub(super) struct State {
    pub stream: Stream,
    pub reading: Reading,
    pub writing: Writing,
    /// Goes out with hyper's next write.
    pub head_start: Option<HeadStart>,
    /// What hyper has been given of a head that may be an interim one, which it would drop.
    pub interim: Vec<u8>,
    /// Woken by the socket, whatever waker hyper has.
    pub task: Waker,
    /// Stays with the connection, so that a request creates no timer.
    pub alarm: Alarm,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    /// The response has begun to come, and hyper has yet to write its idea of the request.
    Ahead,
    /// hyper has been given nothing yet.
    First,
    LineStart,
    InLine,
    /// hyper has been given an empty line. Whether that ended the final head is for it to say.
    Paused,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Writing {
    Flushed,
    Blocked,
    Failed,
}

impl Reading {
    /// How much of `input` comes before the next pause.
    fn scan(&mut self, input: &[u8]) -> usize {
        let mut start = 0;
        if *self == Self::First {
            *self = Self::LineStart;
        }
        let is_blank = |line: &[u8]| matches!(line, [] | [b'\r']);
        for end in memchr::memchr_iter(b'\n', input) {
            if *self == Self::LineStart && is_blank(&input[start..end]) {
                *self = Self::Paused;
                return end + 1;
            }
            (*self, start) = (Self::LineStart, end + 1);
        }
        if !is_blank(&input[start..]) {
            *self = Self::InLine;
        }
        input.len()
    }
}

impl Transport {
    pub fn new(stream: Stream) -> Self {
        let (reading, writing, task) = (Reading::First, Writing::Flushed, Waker::noop().clone());
        Self(Rc::new(RefCell::new(State {
            stream,
            reading,
            writing,
            head_start: None,
            interim: Vec::new(),
            task,
            alarm: Alarm::default(),
        })))
    }

    pub(super) fn state(&self) -> RefMut<'_, State> {
        self.0.borrow_mut()
    }

    /// True if the kernel has all that hyper has written, or writing has failed.
    pub(super) fn is_flushed(&self, cx: &Context<'_>) -> bool {
        let state = &mut *self.state();
        state.writing != Writing::Blocked && state.stream.socket().poll_settled(cx).is_ready()
    }

    /// `None` while hyper still has its copy.
    pub(super) fn into_stream(self) -> Option<Stream> {
        Rc::into_inner(self.0).map(|state| state.into_inner().stream)
    }
}

impl Port {
    pub fn attach(&self, transport: Option<Transport>) {
        self.0.replace(transport);
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> Poll<T>) -> Poll<T> {
        self.0.borrow().as_ref().map_or(Poll::Pending, |transport| work(&mut transport.state()))
    }
}

impl State {
    /// hyper gives up at a write error, and so loses a response that the upstream sent before it
    /// closed. Hiding the error lets the read side find that response, or else the same error.
    fn write<T>(
        &mut self,
        write: impl FnOnce(&mut Stream, &mut Option<HeadStart>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.writing == Writing::Failed {
            return Poll::Pending;
        }
        let outcome;
        (self.writing, outcome) = match write(
            &mut self.stream,
            &mut self.head_start,
            &mut Context::from_waker(&self.task),
        ) {
            Poll::Ready(Ok(done)) => (Writing::Flushed, Poll::Ready(Ok(done))),
            Poll::Ready(Err(_)) => (Writing::Failed, Poll::Pending),
            Poll::Pending => (Writing::Blocked, Poll::Pending),
        };
        outcome
    }

    /// Sends a head that is whole without hyper. Ready once the upstream has responded or closed.
    pub fn poll_send_alone(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.head_start.is_some() {
            self.task.clone_from(cx.waker());
            let _ = self.write(|stream, head, cx| {
                if let Some(head) = head {
                    ready!(head.poll_write(cx, stream, &[]))?;
                }
                ready!(Pin::new(stream).poll_flush(cx))?;
                *head = None;
                Poll::Ready(Ok(()))
            });
        }
        self.stream.poll_fill(cx, HEAD_READ_BYTES).map_ok(drop)
    }

    fn poll_read(&mut self, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let State { stream, reading, interim, task, .. } = self;
        if matches!(reading, Reading::Ahead | Reading::Paused) {
            return Poll::Pending;
        }
        if stream.unread.is_empty() {
            ready!(stream.poll_fill(&mut Context::from_waker(task), HEAD_READ_BYTES))?;
        }
        let input = &stream.unread[..stream.unread.len().min(buf.remaining())];
        // Past a head that cannot be an interim one, hyper gets a copy of what came with it. If
        // that is the whole body, hyper is then ready for another request, and need not be rebuilt.
        let is_final = *reading == Reading::First
            && input.get(..10).is_some_and(|start| start.starts_with(b"HTTP/") && start[9] != b'1');
        let count = reading.scan(input);
        buf.put_slice(if is_final { input } else { &input[..count] });
        if !is_final {
            interim.extend_from_slice(&input[..count]);
        }
        stream.unread.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Port {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with(|state| state.poll_read(buf))
    }
}

impl AsyncWrite for Port {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.with(|state| {
            if state.reading == Reading::Ahead {
                state.reading = Reading::First;
                return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
            }
            state.write(|stream, head_start, cx| {
                let Some(start) = head_start else {
                    return Pin::new(stream).poll_write_vectored(cx, slices);
                };
                let written = ready!(start.poll_write(cx, stream, slices));
                *head_start = None;
                Poll::Ready(written)
            })
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|state| state.write(|stream, _, cx| Pin::new(stream).poll_flush(cx)))
    }

    /// The connection outlives hyper's use of it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::Reading;

    #[test]
    fn reading_pauses_at_the_end_of_a_head_however_it_is_cut() {
        for head in ["HTTP/1.1 200 OK\r\nA: b\r\n\r\n", "HTTP/1.1 200 OK\nA: b\n\n"] {
            let input = format!("{head}\r\nbody");
            for cut in 0..head.len() {
                let (mut reading, (first, second)) =
                    (Reading::LineStart, input.as_bytes().split_at(cut));
                assert_eq!(reading.scan(first) + reading.scan(second), head.len(), "{cut}");
                assert!(reading == Reading::Paused);
            }
        }
    }
}
