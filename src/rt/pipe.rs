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

use super::Socket;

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

pub(crate) struct Pipe {
    ends: Ends,
    held: usize,
}

impl Pipe {
    /// `None` if too many are in use.
    pub fn take() -> Option<Self> {
        let fresh = || {
            PIPES
                .fetch_update(Relaxed, Relaxed, |count| (count < *MAX_PIPES).then_some(count + 1))
                .ok()?;
            let counted = Counted;
            system::pipe().ok().map(|(read, write)| Ends { read, write, _counted: counted })
        };
        SPARE.with_borrow_mut(Vec::pop).or_else(fresh).map(|ends| Self { ends, held: 0 })
    }

    /// Keeps it for the next transfer, if it is empty.
    pub fn give_back(self) {
        if self.is_empty() {
            SPARE.with_borrow_mut(|spare| spare.push(self.ends));
        }
    }

    /// Closes this thread's unused pipes, so that other threads can have some.
    pub fn close_spares() {
        SPARE.take();
    }

    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Takes up to `most` bytes, or 0 at the end of the stream. The pipe must be empty, so that
    /// only the socket can make it wait.
    pub fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Socket,
        most: u64,
    ) -> Poll<io::Result<usize>> {
        let most = most.min(PIPE_BYTES as u64) as usize;
        self.held = ready!(from.poll_read_with(cx, |socket| system::splice(
            socket,
            self.ends.write.as_fd(),
            most
        )))?;
        Poll::Ready(Ok(self.held))
    }

    pub fn poll_drain(&mut self, cx: &mut Context<'_>, to: &mut Socket) -> Poll<io::Result<usize>> {
        let count = ready!(to.poll_write_with(cx, |socket| system::splice(
            self.ends.read.as_fd(),
            socket,
            self.held
        )))?;
        self.held -= count;
        Poll::Ready(if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) })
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
