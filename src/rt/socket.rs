//! A TCP stream that makes as few system calls as it can, and makes them at a good time.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::SendFlags;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::outbox;

/// Up to here a write is worth copying so that it can be batched.
const DEFERRED_BYTES: usize = 4096;
/// How often the rest of a deferred write is tried, if its peer is not reading.
const BACKLOG_RETRY: Duration = Duration::from_millis(50);
/// How many times that is done once the socket's owner has gone.
const ORPHAN_RETRIES: u32 = 200;

/// A non-blocking socket that joins the reactor only once it has to wait. A connection that
/// carries one request and closes usually never does, which saves two `epoll_ctl` calls.
pub(crate) struct Socket(Rc<Shared>);

pub(super) struct Shared {
    stream: RefCell<State>,
    turn: Cell<Turn>,
    /// What the kernel would not take of a deferred write. It goes before anything else.
    backlog: RefCell<Vec<u8>>,
}

enum State {
    Unread(std::net::TcpStream),
    Unregistered(std::net::TcpStream),
    Registered(TcpStream),
    /// Registration failed, which closed the socket.
    Lost,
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

impl State {
    fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        match self {
            Self::Unread(stream) | Self::Unregistered(stream) => Ok(stream.as_fd()),
            Self::Registered(stream) => Ok(stream.as_fd()),
            Self::Lost => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    #[inline]
    fn registered(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        if !matches!(self, Self::Registered(_)) {
            self.register()?;
        }
        match self {
            Self::Registered(stream) => Ok(Pin::new(stream)),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    #[inline(never)]
    fn register(&mut self) -> io::Result<()> {
        if let Self::Unread(stream) | Self::Unregistered(stream) =
            std::mem::replace(self, Self::Lost)
        {
            *self = Self::Registered(TcpStream::from_std(stream)?);
        }
        Ok(())
    }

    /// `None` if there is nothing to read yet.
    #[inline(never)]
    fn first_read(&mut self, buf: &mut ReadBuf<'_>) -> Option<io::Result<()>> {
        let Self::Unread(mut stream) = std::mem::replace(self, Self::Lost) else { return None };
        let read = stream.read(buf.initialize_unfilled());
        *self = Self::Unregistered(stream);
        match read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            read => Some(read.map(|count| buf.advance(count))),
        }
    }

    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Self::Unread(stream) | Self::Unregistered(stream) = self {
            match io::Write::write_vectored(stream, slices) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
        match slices {
            [only] => self.registered()?.poll_write(cx, only),
            _ => self.registered()?.poll_write_vectored(cx, slices),
        }
    }
}

impl Shared {
    /// How much of `bytes` is dealt with. After an error that is all of it, and the next read
    /// reports the broken connection.
    fn try_send(&self, bytes: &[u8], flags: SendFlags) -> usize {
        match self.stream.borrow().fd().map(|fd| rustix::net::send(fd, bytes, flags)) {
            Ok(Ok(count)) => count,
            Ok(Err(Errno::AGAIN | Errno::INTR | Errno::NOBUFS | Errno::NOMEM)) => 0,
            _ => bytes.len(),
        }
    }

    pub(super) fn send_deferred(self: Rc<Self>, bytes: &[u8]) {
        let sent = self.try_send(bytes, send_flags(Rc::strong_count(&self) == 1));
        self.turn.set(if sent == bytes.len() { Turn::Written } else { Turn::Backlogged });
        if sent < bytes.len() {
            self.backlog.replace(bytes[sent..].to_vec());
            tokio::task::spawn_local(self.clear_backlog());
        }
    }

    /// The owner clears it sooner, if it writes again.
    async fn clear_backlog(self: Rc<Self>) {
        let mut retries = ORPHAN_RETRIES;
        while self.turn.get() == Turn::Backlogged && retries > 0 {
            tokio::time::sleep(BACKLOG_RETRY).await;
            let sent = self.try_send(&self.backlog.borrow(), send_flags(false));
            self.consume_backlog(sent);
            retries -= u32::from(Rc::strong_count(&self) == 1);
        }
    }

    fn consume_backlog(&self, count: usize) {
        let mut backlog = self.backlog.borrow_mut();
        backlog.drain(..count);
        if backlog.is_empty() && self.turn.get() == Turn::Backlogged {
            *backlog = Vec::new();
            self.turn.set(Turn::Written);
        }
    }

    /// Ready once the kernel has all that was deferred.
    #[inline(never)]
    fn poll_caught_up(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.turn.get() == Turn::Deferred {
            outbox::send_now();
        }
        while self.turn.get() == Turn::Backlogged {
            let sent = ready!(
                self.stream.borrow_mut().poll_send(cx, &[IoSlice::new(&self.backlog.borrow())])
            )?;
            self.consume_backlog(sent);
        }
        Poll::Ready(Ok(()))
    }
}

/// If the socket closes next, its FIN can travel in the same packet.
#[cfg(target_os = "linux")]
fn send_flags(closes_next: bool) -> SendFlags {
    if closes_next { SendFlags::NOSIGNAL | SendFlags::MORE } else { SendFlags::NOSIGNAL }
}

#[cfg(not(target_os = "linux"))]
fn send_flags(_: bool) -> SendFlags {
    SendFlags::empty()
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
            backlog: RefCell::default(),
        }))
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
        ready!(stream.registered()?.poll_read(cx, buf))?;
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
        let length = slices.iter().map(|slice| slice.len()).sum();
        match self.0.turn.get() {
            Turn::Ours if length <= DEFERRED_BYTES && outbox::defer(&self.0, slices) => {
                self.0.turn.set(Turn::Deferred);
                return Poll::Ready(Ok(length));
            }
            Turn::Ours | Turn::Written => self.0.turn.set(Turn::Written),
            Turn::Deferred | Turn::Backlogged => ready!(self.0.poll_caught_up(cx))?,
        }
        self.0.stream.borrow_mut().poll_send(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A deferred write counts as flushed: it will be sent whatever its owner does next.
    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.0.poll_caught_up(cx))?;
        Poll::Ready(
            SockRef::from(&self.0.stream.borrow().fd()?).shutdown(std::net::Shutdown::Write),
        )
    }
}
