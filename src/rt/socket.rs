//! A TCP stream that makes as few system calls as it can.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use rustix::io::Errno;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Up to here, copying into one `send` costs less than the kernel's handling of `writev`.
const FLATTEN_BYTES: usize = 1024;

/// A non-blocking socket that joins the reactor only once it has to wait. A connection that
/// carries one request and closes usually never does, which saves two `epoll_ctl` calls.
pub(crate) struct Socket(State);

enum State {
    Unread(std::net::TcpStream),
    Unregistered(std::net::TcpStream),
    Registered(TcpStream),
    /// Registration failed, which closed the socket.
    Lost,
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
        Self(State::Unread(stream))
    }

    pub fn connected(stream: TcpStream) -> Self {
        Self(State::Registered(stream))
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        match &self.0 {
            State::Unread(stream) | State::Unregistered(stream) => Some(stream.as_fd()),
            State::Registered(stream) => Some(stream.as_fd()),
            State::Lost => None,
        }
    }

    #[inline]
    fn registered(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        if !matches!(self.0, State::Registered(_)) {
            self.register()?;
        }
        match &mut self.0 {
            State::Registered(stream) => Ok(Pin::new(stream)),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn register(&mut self) -> io::Result<()> {
        if let State::Unread(stream) | State::Unregistered(stream) =
            std::mem::replace(&mut self.0, State::Lost)
        {
            self.0 = State::Registered(TcpStream::from_std(stream)?);
        }
        Ok(())
    }

    #[inline(never)]
    fn first_read(&mut self, buf: &mut ReadBuf<'_>) -> Option<io::Result<()>> {
        let State::Unread(mut stream) = std::mem::replace(&mut self.0, State::Lost) else {
            return None;
        };
        let read = stream.read(buf.initialize_unfilled());
        self.0 = State::Unregistered(stream);
        match read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            read => Some(read.map(|count| buf.advance(count))),
        }
    }

    /// Tries `write` directly if the socket is not registered. `None` if it has to be.
    #[inline]
    fn write_directly(
        &mut self,
        write: impl FnOnce(&mut std::net::TcpStream) -> io::Result<usize>,
    ) -> Option<io::Result<usize>> {
        let (State::Unread(stream) | State::Unregistered(stream)) = &mut self.0 else {
            return None;
        };
        Some(write(stream))
            .filter(|r| !matches!(r, Err(e) if e.kind() == io::ErrorKind::WouldBlock))
    }

    pub fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.registered()?.poll_read_ready(cx)
    }

    /// Looks for a FIN or a reset without taking any data.
    pub fn hangup(&mut self, cx: &mut Context<'_>) -> Hangup {
        let Ok(stream) = self.registered() else { return Hangup::Reset };
        match stream.poll_peek(cx, &mut ReadBuf::new(&mut [0])) {
            Poll::Pending => Hangup::None,
            Poll::Ready(Err(_)) => Hangup::Reset,
            Poll::Ready(Ok(unread)) => match self.hangup_now() {
                Hangup::Unwatched if unread == 0 => Hangup::Fin,
                hangup => hangup,
            },
        }
    }

    /// Asks the kernel, which sees a FIN even behind unread data.
    pub fn hangup_now(&self) -> Hangup {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        #[cfg(target_os = "linux")]
        const FIN: PollFlags = PollFlags::RDHUP;
        #[cfg(not(target_os = "linux"))]
        const FIN: PollFlags = PollFlags::HUP;

        let Some(fd) = self.fd() else { return Hangup::Reset };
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
        if let Some(fd) = self.fd() {
            let _ = SockRef::from(&fd).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if matches!(self.0, State::Unread(_))
            && let Some(read) = self.first_read(buf)
        {
            return Poll::Ready(read);
        }
        self.registered()?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.write_directly(|stream| stream.write(data)) {
            Some(written) => Poll::Ready(written),
            None => self.registered()?.poll_write(cx, data),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(cx, only);
        }
        if slices.iter().map(|slice| slice.len()).sum::<usize>() <= FLATTEN_BYTES {
            let (mut flat, mut end) = ([0; FLATTEN_BYTES], 0);
            for slice in slices {
                flat[end..end + slice.len()].copy_from_slice(slice);
                end += slice.len();
            }
            return self.poll_write(cx, &flat[..end]);
        }
        match self.write_directly(|stream| stream.write_vectored(slices)) {
            Some(written) => Poll::Ready(written),
            None => self.registered()?.poll_write_vectored(cx, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shut = |fd| SockRef::from(&fd).shutdown(std::net::Shutdown::Write);
        Poll::Ready(self.fd().map_or(Ok(()), shut))
    }
}
