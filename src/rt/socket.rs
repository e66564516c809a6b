//! A stream socket that knows how much of its output has arrived, and what its far end has done.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::send_queue::{self, Part};
use super::write_batch::{self, FIN, Packet, Shared};

pub(crate) struct Socket {
    shared: Rc<Shared>,
    written: u64,
    /// As of the last time that the kernel was asked.
    delivered: u64,
    /// The last write had to wait, so its writer still holds something.
    pub is_blocked: bool,
    family: Family,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    Tcp,
    /// What is written is in the far end's buffer at once. It has no reset.
    Unix,
}

/// What the far end has done with its side of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hangup {
    None,
    /// Nothing yet, but behind unread input no wake-up would tell of a change.
    Hidden,
    Fin,
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnClose {
    Fin,
    /// The only way to say that unframed data is incomplete. It discards what is undelivered.
    Reset,
}

/// True if this machine ran out of descriptors, ports or memory, which is nobody else's fault.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    use Errno as E;
    let shortages = [E::MFILE, E::NFILE, E::NOBUFS, E::NOMEM, E::NOSPC, E::ADDRNOTAVAIL, E::AGAIN];
    Errno::from_io_error(error).is_some_and(|errno| shortages.contains(&errno))
}

impl Socket {
    pub fn tcp(stream: TcpStream) -> Self {
        Self::new(stream, Family::Tcp)
    }

    /// Of a descriptor that does not block. tokio's `TcpStream` is only asked for what every stream
    /// socket can do, so it serves for both families, and no read or write has to tell them apart.
    pub fn adopt(descriptor: OwnedFd, family: Family) -> io::Result<Self> {
        Ok(Self::new(TcpStream::from_std(descriptor.into())?, family))
    }

    fn new(stream: TcpStream, family: Family) -> Self {
        Self { shared: Shared::new(stream), written: 0, delivered: 0, is_blocked: false, family }
    }

    /// How many bytes it has taken.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// How many of those the far end has acknowledged.
    pub fn delivered(&mut self) -> u64 {
        if self.delivered < self.written {
            // A far end that reads everything and then resets never acknowledges the last of it.
            let part = if self.was_reset() { Part::Unsent } else { Part::Unacknowledged };
            let deferred = self.shared.deferred.get() as u64;
            let fin = u64::from(self.shared.is_shut.get() && deferred == 0);
            let on_its_way = deferred + self.queued(part).saturating_sub(fin);
            self.delivered = self.written.saturating_sub(on_its_way);
        }
        self.delivered
    }

    /// Makes the next write fail, with none of it sent, if the far end has closed by then.
    pub fn guard_next_write(&self) {
        self.shared.is_guarded.set(true);
    }

    /// Sends nothing more, not even a deferred write. Gives how many bytes the kernel has taken.
    pub fn abandon_output(&self) -> u64 {
        self.shared.note(&io::ErrorKind::BrokenPipe.into());
        self.written - self.shared.deferred.get() as u64
    }

    /// False if the reactor has seen no input, and no end of it, since a read last had to wait.
    pub(super) fn may_be_readable(&self) -> bool {
        self.shared.stream.borrow().try_io(Interest::READABLE, || Ok(())).is_ok()
    }

    /// Ready once the kernel has all that was written, so that dropping the socket loses none of it.
    pub fn poll_settled(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.shared.poll_settled(cx)
    }

    /// For a settled socket: true if nothing waits for the far end's window.
    pub fn has_transmitted_all(&self) -> bool {
        self.queued(Part::Unsent) == 0
    }

    fn queued(&self, part: Part) -> u64 {
        match self.family {
            Family::Tcp => send_queue::length(self.shared.stream.borrow().as_fd(), part),
            Family::Unix => 0,
        }
    }

    fn was_reset(&self) -> bool {
        self.shared.failure.get() == Some(io::ErrorKind::ConnectionReset)
    }

    pub fn on_close(&self, action: OnClose) {
        let linger = (action == OnClose::Reset).then_some(Duration::ZERO);
        let _ = SockRef::from(&*self.shared.stream.borrow()).set_linger(linger);
    }

    /// Copies input without taking it. Gives how much, which is 0 at the end of the stream.
    pub fn poll_peek(&self, cx: &mut Context<'_>, into: &mut [u8]) -> Poll<io::Result<usize>> {
        self.shared.stream.borrow().poll_peek(cx, &mut ReadBuf::new(into))
    }

    /// Looks for a FIN or a reset without taking any input. After `None`, a change wakes the task.
    pub fn poll_hangup(&self, cx: &mut Context<'_>) -> Hangup {
        match self.poll_peek(cx, &mut [0]) {
            Poll::Pending => Hangup::None,
            Poll::Ready(Ok(unread)) => match self.hangup() {
                Hangup::None | Hangup::Hidden if unread == 0 => Hangup::Fin,
                Hangup::None => Hangup::Hidden,
                hangup => hangup,
            },
            Poll::Ready(Err(error)) => {
                self.shared.note(&error);
                Hangup::Reset
            }
        }
    }

    /// Asks the kernel, which sees a FIN even behind unread input.
    pub fn hangup(&self) -> Hangup {
        let stream = self.shared.stream.borrow();
        let mut fds = [PollFd::new(&*stream, FIN | PollFlags::IN)];
        let _ = rustix::event::poll(&mut fds, Some(&Timespec::default()));
        let events = fds[0].revents();
        if events.contains(PollFlags::ERR)
            && let Ok(Some(error)) = stream.take_error()
        {
            self.shared.note(&error);
        }
        match self.shared.failure.get() {
            Some(_) => Hangup::Reset,
            None if events.contains(FIN) => Hangup::Fin,
            None if events.contains(PollFlags::IN) => Hangup::Hidden,
            None => Hangup::None,
        }
    }

    /// Calls `read` if the socket may have input.
    pub(super) fn try_read_with(
        &mut self,
        read: impl FnOnce(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let stream = self.shared.stream.borrow();
        let count = stream.try_io(Interest::READABLE, || read(stream.as_fd()));
        count.inspect_err(|error| self.shared.note(error))
    }

    /// Calls `write` whenever there may be room, until it takes something or fails.
    pub(super) fn poll_write_with(
        &mut self,
        cx: &mut Context<'_>,
        write: impl FnMut(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        self.is_blocked = true;
        write_batch::check_guarded(std::slice::from_ref(&self.shared));
        ready!(self.shared.poll_settled(cx))?;
        let count = ready!(self.shared.poll_write_with(cx, write))?;
        (self.is_blocked, self.written) = (false, self.written + count as u64);
        Poll::Ready(if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) })
    }

    #[inline]
    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
        packet: Packet,
    ) -> Poll<io::Result<usize>> {
        if packet == Packet::Complete
            && let Some(count) = self.shared.defer(slices)
        {
            (self.is_blocked, self.written) = (false, self.written + count as u64);
            return Poll::Ready(Ok(count));
        }
        self.poll_write_with(cx, |fd| write_batch::send(fd, slices, packet))
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        let read = ready!(Pin::new(&mut *self.shared.stream.borrow_mut()).poll_read(cx, buf));
        read.inspect_err(|error| self.shared.note(error))?;
        // Once another call has taken the error, a read sees a clean end.
        if self.was_reset() && buf.remaining() == room {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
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
        self.get_mut().poll_send(cx, slices, Packet::Complete)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A deferred write goes out whatever its writer does next.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.shared.is_shut.replace(true) {
            self.shared.pass_shutdown()?;
        }
        self.poll_settled(cx)
    }
}
