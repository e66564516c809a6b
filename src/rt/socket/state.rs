//! Joining the reactor only when there is something to wait for.

use std::io::{self, IoSlice, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub(super) enum State {
    Unread(std::net::TcpStream),
    Unregistered(std::net::TcpStream),
    Registered(TcpStream),
    /// Registration failed, which closed the socket.
    Lost,
}

impl State {
    pub(super) fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        match self {
            Self::Unread(stream) | Self::Unregistered(stream) => Ok(stream.as_fd()),
            Self::Registered(stream) => Ok(stream.as_fd()),
            Self::Lost => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    #[inline]
    pub(super) fn registered(&mut self) -> io::Result<Pin<&mut TcpStream>> {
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
    pub(super) fn first_read(&mut self, buf: &mut ReadBuf<'_>) -> Option<io::Result<()>> {
        let Self::Unread(mut stream) = std::mem::replace(self, Self::Lost) else { return None };
        let read = stream.read(buf.initialize_unfilled());
        *self = Self::Unregistered(stream);
        match read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            read => Some(read.map(|count| buf.advance(count))),
        }
    }

    pub(super) fn poll_send(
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
