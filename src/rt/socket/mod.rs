//! A TCP stream that makes as few system calls as it can, and makes them at a good time.

mod deferred;
mod state;

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::Errno;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use self::deferred::send_flags;
use self::state::State;
use super::outbox;

/// Up to here a write is worth copying so that it can be batched.
const DEFERRED_BYTES: usize = 4096;
/// A non-blocking socket that joins the reactor only once it has to wait. A connection that
/// carries one request and closes usually never does, which saves two `epoll_ctl` calls.
pub(crate) struct Socket(Rc<Shared>);

pub(super) struct Shared {
    stream: RefCell<State>,
    turn: Cell<Turn>,
    cork: Cell<Cork>,
    was_reset: Cell<bool>,
    /// What the kernel would not take of a deferred write. It goes before anything else.
    backlog: RefCell<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    /// The peer has spoken since the last write, so it is most likely reading too.
    Ours,
    /// A write is in the batch.
    Deferred,
    Written,
    Backlogged,
}

/// Whether a write may wait in the kernel to share a packet with the next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cork {
    Off,
    Next,
    Holding,
}

/// What the peer has done with its side of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hangup {
    /// Nothing, and the task will be woken if that changes.
    None,
    /// Nothing yet, but unread data means no wake-up will come. Ask again later.
    Unwatched,
    Fin,
    Reset,
}

/// True if this machine ran out of descriptors, ports or memory, which is no peer's fault.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    use Errno as E;
    let shortages = [E::MFILE, E::NFILE, E::NOBUFS, E::NOMEM, E::NOSPC, E::ADDRNOTAVAIL, E::AGAIN];
    Errno::from_io_error(error).is_some_and(|errno| shortages.contains(&errno))
}

impl Socket {
    /// `stream` must be non-blocking.
    pub fn accepted(stream: std::net::TcpStream) -> Self {
        Self::new(State::Unread(stream))
    }

    pub fn connected(stream: TcpStream) -> Self {
        Self::new(State::Registered(stream))
    }

    fn new(state: State) -> Self {
        Self(Rc::new(Shared {
            stream: RefCell::new(state),
            turn: Cell::new(Turn::Ours),
            cork: Cell::new(Cork::Off),
            was_reset: Cell::new(false),
            backlog: RefCell::default(),
        }))
    }

    /// Lets the next write wait for the one after it, or for [`Self::push`].
    pub fn expect_more(&self) {
        self.0.cork.set(Cork::Next);
    }

    pub fn push(&self) {
        if self.0.cork.replace(Cork::Off) == Cork::Holding
            && let Ok(fd) = self.0.stream.borrow().fd()
        {
            // Setting this again sends whatever is held.
            let _ = SockRef::from(&fd).set_tcp_nodelay(true);
        }
    }

    /// `None` if the write has to go the usual way.
    #[inline(never)]
    fn write_corked(&self, slices: &[IoSlice<'_>]) -> Option<usize> {
        self.0.cork.set(Cork::Holding);
        if matches!(self.0.turn.get(), Turn::Deferred | Turn::Backlogged) {
            return None;
        }
        self.0.turn.set(Turn::Written);
        let stream = self.0.stream.borrow();
        SockRef::from(&stream.fd().ok()?)
            .send_vectored_with_flags(slices, send_flags(true).bits() as i32)
            .ok()
    }

    pub fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.stream.borrow_mut().registered()?.poll_read_ready(cx)
    }

    /// Calls `read` when the socket is readable, until it does not say `WouldBlock`.
    pub(super) fn poll_read_with(
        &mut self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        self.0.turn.update(|turn| if turn == Turn::Written { Turn::Ours } else { turn });
        self.poll_with(Interest::READABLE, |stream| stream.poll_read_ready(cx), &mut read)
    }

    /// The same for writing, after anything that was deferred.
    pub(super) fn poll_write_with(
        &mut self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        ready!(self.0.poll_caught_up(cx))?;
        self.0.cork.set(Cork::Off);
        self.0.turn.set(Turn::Written);
        self.poll_with(Interest::WRITABLE, |stream| stream.poll_write_ready(cx), &mut write)
    }

    fn poll_with(
        &mut self,
        interest: Interest,
        mut poll_ready: impl FnMut(&TcpStream) -> Poll<io::Result<()>>,
        call: &mut dyn FnMut(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.stream.borrow_mut();
        let stream = state.registered()?;
        loop {
            ready!(poll_ready(&stream))?;
            match stream.try_io(interest, || call(stream.as_fd())) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                done => return Poll::Ready(done),
            }
        }
    }

    /// Looks for a FIN or a reset without taking any data.
    pub fn hangup(&mut self, cx: &mut Context<'_>) -> Hangup {
        let peek = |stream: Pin<&mut TcpStream>| stream.poll_peek(cx, &mut ReadBuf::new(&mut [0]));
        let peeked = self.0.stream.borrow_mut().registered().map(peek);
        match peeked {
            Ok(Poll::Pending) => Hangup::None,
            Ok(Poll::Ready(Ok(unread))) => match self.hangup_now() {
                Hangup::Unwatched if unread == 0 => Hangup::Fin,
                hangup => hangup,
            },
            _ => Hangup::Reset,
        }
    }

    /// Asks the kernel, which sees a FIN even behind unread data.
    pub fn hangup_now(&self) -> Hangup {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        #[cfg(target_os = "linux")]
        const FIN: PollFlags = PollFlags::RDHUP;
        #[cfg(not(target_os = "linux"))]
        const FIN: PollFlags = PollFlags::HUP;

        let stream = self.0.stream.borrow();
        let Ok(fd) = stream.fd() else { return Hangup::Reset };
        let mut fds = [PollFd::new(&fd, FIN)];
        let _ = poll(&mut fds, Some(&Timespec::default()));
        match fds[0].revents() {
            events if events.is_empty() => Hangup::Unwatched,
            events if events == FIN => Hangup::Fin,
            _ => Hangup::Reset,
        }
    }

    /// Makes closing send a reset, the only way to say that unframed data is incomplete.
    pub fn reset_on_close(&self) {
        if self.0.turn.get() == Turn::Deferred {
            outbox::send_now();
        }
        let unsent = self.0.backlog.borrow().len();
        self.0.consume_backlog(unsent);
        if let Ok(fd) = self.0.stream.borrow().fd() {
            let _ = SockRef::from(&fd).set_linger(Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut stream = self.0.stream.borrow_mut();
        if matches!(*stream, State::Unread(_))
            && let Some(read) = stream.first_read(buf)
        {
            return Poll::Ready(read);
        }
        let room = buf.remaining();
        ready!(stream.registered()?.poll_read(cx, buf))?;
        if self.0.was_reset.get() && buf.remaining() == room {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        if self.0.turn.get() == Turn::Written {
            self.0.turn.set(Turn::Ours);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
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
        if self.0.cork.get() == Cork::Next
            && let Some(count) = self.write_corked(slices)
        {
            return Poll::Ready(Ok(count));
        }
        let length = slices.iter().map(|slice| slice.len()).sum();
        match self.0.turn.get() {
            Turn::Ours if length <= DEFERRED_BYTES && outbox::defer(&self.0, slices) => {
                self.0.turn.set(Turn::Deferred);
                return Poll::Ready(Ok(length));
            }
            Turn::Ours | Turn::Written => self.0.turn.set(Turn::Written),
            Turn::Deferred | Turn::Backlogged => ready!(self.0.poll_caught_up(cx))?,
        }
        Poll::Ready(
            ready!(self.0.stream.borrow_mut().poll_send(cx, slices))
                .inspect_err(|error| self.0.note_error(error)),
        )
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A deferred write counts as flushed: it will be sent whatever its owner does next.
    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.0.turn.get() == Turn::Backlogged {
            self.0.poll_caught_up(cx)
        } else {
            Poll::Ready(Ok(()))
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.0.poll_caught_up(cx))?;
        Poll::Ready(
            SockRef::from(&self.0.stream.borrow().fd()?).shutdown(std::net::Shutdown::Write),
        )
    }
}
