//! Moving bytes from one socket to another inside the kernel, through a pipe. Linux only:
//! elsewhere there is never a pipe to be had.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use rustix::process::{Resource, getrlimit};

use super::socket::Socket;

const PIPE_BYTES: usize = 256 << 10;
/// Half of the pipe memory that Linux allows a user by default, and few of the descriptors.
static MAX_PIPES: LazyLock<u64> =
    LazyLock::new(|| getrlimit(Resource::Nofile).current.map_or(128, |limit| limit / 32).min(128));
static PIPES: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static SPARE: RefCell<Vec<Ends>> = const { RefCell::new(Vec::new()) };
}

struct Ends {
    read: OwnedFd,
    write: OwnedFd,
    _counted: Counted,
}

struct Counted;

impl Drop for Counted {
    fn drop(&mut self) {
        PIPES.fetch_sub(1, Relaxed);
    }
}

/// Bytes on their way between two sockets. Once emptied, the pipe is kept for the next ones.
pub(crate) struct Pipe {
    /// `None` only while it is dropped.
    ends: Option<Ends>,
    held: usize,
}

impl Pipe {
    /// Up to `most` of the bytes that `from` has now. `None` if it has none or no pipe is free,
    /// and then an ordinary read tells why.
    pub fn fill(from: &mut Socket, most: u64) -> Option<Self> {
        let open = || {
            let one_more = |count| (count < *MAX_PIPES).then_some(count + 1);
            PIPES.fetch_update(Relaxed, Relaxed, one_more).ok()?;
            let counted = Counted;
            system::pipe().ok().map(|(read, write)| Ends { read, write, _counted: counted })
        };
        let ends = SPARE.with_borrow_mut(Vec::pop).or_else(open)?;
        let most = most.min(PIPE_BYTES as u64) as usize;
        let held = from.try_read_with(|socket| system::splice(socket, ends.write.as_fd(), most));
        let pipe = Self { ends: Some(ends), held: held.unwrap_or(0) };
        (pipe.held > 0).then_some(pipe)
    }

    pub fn len(&self) -> usize {
        self.held
    }

    /// Ready when it is empty.
    pub fn poll_drain(&mut self, cx: &mut Context<'_>, to: &mut Socket) -> Poll<io::Result<()>> {
        while let (Some(ends), held @ 1..) = (&self.ends, self.held) {
            let pipe = ends.read.as_fd();
            self.held -=
                ready!(to.poll_write_with(cx, |socket| system::splice(pipe, socket, held)))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Closes this thread's unused pipes, so that other threads can have some.
    pub fn close_spares() {
        SPARE.take();
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        if self.held == 0 {
            SPARE.with_borrow_mut(|spare| spare.extend(self.ends.take()));
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::pipe::{PipeFlags, SpliceFlags};

    use super::{BorrowedFd, OwnedFd, PIPE_BYTES, io};

    pub fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
        let ends = rustix::pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        rustix::pipe::fcntl_setpipe_size(&ends.1, PIPE_BYTES)?;
        Ok(ends)
    }

    pub fn splice(from: BorrowedFd<'_>, to: BorrowedFd<'_>, most: usize) -> io::Result<usize> {
        Ok(rustix::pipe::splice(
            from,
            None,
            to,
            None,
            most,
            SpliceFlags::MOVE | SpliceFlags::NONBLOCK,
        )?)
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::{BorrowedFd, OwnedFd, io};

    pub fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
