//! Small writes, held until the tasks that are ready have run and then sent in one go.
//!
//! A send runs most of the kernel's TCP stack, and often wakes the far end. Doing them in a row
//! makes both cheaper. Nothing waits for a timer: the batch goes before the thread next sleeps.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::Shutdown;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::task::{Task, wake};

/// Up to here a write is worth copying so that it can be batched.
const MAX_WRITE_BYTES: usize = 4096;
/// A batch this long has gained all that it can, and its first write has waited long enough.
const MAX_WRITES: usize = 256;

#[cfg(target_os = "linux")]
pub(super) const FIN: PollFlags = PollFlags::RDHUP;
#[cfg(not(target_os = "linux"))]
pub(super) const FIN: PollFlags = PollFlags::HUP;

/// Whether a write may wait in the kernel to share a packet with what follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Packet {
    Complete,
    Continued,
}

#[cfg(target_os = "linux")]
pub(super) fn send(
    socket: BorrowedFd<'_>,
    slices: &[IoSlice<'_>],
    packet: Packet,
) -> io::Result<usize> {
    use rustix::net::SendFlags;

    let more = if packet == Packet::Continued { SendFlags::MORE } else { SendFlags::empty() };
    match slices {
        [only] => Ok(rustix::net::send(socket, only, SendFlags::NOSIGNAL | more)?),
        _ => SockRef::from(&socket)
            .send_vectored_with_flags(slices, (SendFlags::NOSIGNAL | more).bits() as i32),
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn send(socket: BorrowedFd<'_>, slices: &[IoSlice<'_>], _: Packet) -> io::Result<usize> {
    SockRef::from(&socket).send_vectored(slices)
}

/// The part of a socket that the batch shares.
pub(super) struct Shared {
    pub stream: RefCell<TcpStream>,
    /// The bytes of its one deferred write that the kernel has yet to take.
    pub deferred: Cell<usize>,
    /// The kernel reports a failure once, to whichever call comes first.
    pub failure: Cell<Option<io::ErrorKind>>,
    /// The owner has shut it down. The FIN follows any deferred write, in the same packet.
    pub is_shut: Cell<bool>,
    /// Its next write is to fail unsent if the far end has closed.
    pub is_guarded: Cell<bool>,
    /// The owner, if it is waiting to write again.
    writer: Cell<Option<Waker>>,
    /// Sends what the kernel had no room for. It ends with the socket.
    retry: Cell<Option<Task>>,
}

#[derive(Default)]
struct WriteBatch {
    bytes: Vec<u8>,
    sockets: Vec<Rc<Shared>>,
    /// `None` on a thread that does not batch.
    sender: Option<Waker>,
}

thread_local! {
    static BATCH: RefCell<WriteBatch> = RefCell::default();
}

impl Shared {
    pub fn new(stream: TcpStream) -> Rc<Self> {
        Rc::new(Self {
            stream: RefCell::new(stream),
            deferred: Cell::new(0),
            failure: Cell::new(None),
            is_shut: Cell::new(false),
            is_guarded: Cell::new(false),
            writer: Cell::new(None),
            retry: Cell::new(None),
        })
    }

    pub fn note(&self, error: &io::Error) {
        if error.kind() != io::ErrorKind::WouldBlock {
            self.failure.update(|failure| failure.or(Some(error.kind())));
        }
    }

    /// Ready when no write is deferred. Every write must wait for that.
    #[inline]
    pub fn poll_settled(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        if let Some(failure) = self.failure.get() {
            return Poll::Ready(Err(failure.into()));
        }
        if self.deferred.get() > 0 {
            self.writer.set(Some(cx.waker().clone()));
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    /// Gives the number of bytes, if they joined the batch.
    #[inline]
    pub fn defer(self: &Rc<Self>, slices: &[IoSlice<'_>]) -> Option<usize> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        if !(1..=MAX_WRITE_BYTES).contains(&length)
            || self.deferred.get() > 0
            || self.is_shut.get()
            || self.failure.get().is_some()
        {
            return None;
        }
        BATCH.with_borrow_mut(|batch| {
            if batch.sockets.len() == MAX_WRITES {
                batch.send();
            }
            let sender = batch.sender.as_ref()?;
            if batch.sockets.is_empty() {
                sender.wake_by_ref();
            }
            for slice in slices {
                batch.bytes.extend_from_slice(slice);
            }
            batch.sockets.push(self.clone());
            self.deferred.set(length);
            Some(length)
        })
    }

    /// Calls `write` whenever there may be room, until it does not say `WouldBlock`.
    pub fn poll_write_with(
        &self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let stream = self.stream.borrow();
        loop {
            ready!(stream.poll_write_ready(cx))?;
            match stream.try_io(Interest::WRITABLE, || write(stream.as_fd())) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written.inspect_err(|error| self.note(error))),
            }
        }
    }

    /// Sends the FIN, if that is due and nothing is deferred.
    pub fn pass_shutdown(&self) -> io::Result<()> {
        if self.is_shut.get() && self.deferred.get() == 0 {
            rustix::net::shutdown(&*self.stream.borrow(), Shutdown::Write)?;
        }
        Ok(())
    }

    /// Sends what the kernel will take of the deferred write, whose whole is `bytes`.
    fn send_deferred(&self, socket: BorrowedFd<'_>, bytes: &[u8]) -> io::Result<usize> {
        if let Some(failure) = self.failure.get() {
            return Err(failure.into());
        }
        let packet = if self.is_shut.get() { Packet::Continued } else { Packet::Complete };
        let count =
            send(socket, &[IoSlice::new(&bytes[bytes.len() - self.deferred.get()..])], packet)?;
        self.deferred.update(|left| left - count);
        self.pass_shutdown().map(|()| count)
    }

    /// True, and the owner is told, if the deferred write is over.
    fn settle(&self, sent: io::Result<usize>) -> bool {
        if let Err(error) = sent {
            self.note(&error);
        }
        let is_over = self.deferred.get() == 0 || self.failure.get().is_some();
        if is_over {
            wake(self.writer.take());
        }
        is_over
    }
}

impl WriteBatch {
    fn send(&mut self) {
        check_guarded(&self.sockets);
        let mut rest = &self.bytes[..];
        for socket in self.sockets.drain(..) {
            let bytes;
            (bytes, rest) = rest.split_at(socket.deferred.get());
            let sent = socket.send_deferred(socket.stream.borrow().as_fd(), bytes);
            if !socket.settle(sent) {
                socket.retry.set(Some(Task::spawn(retry(Rc::downgrade(&socket), bytes.to_vec()))));
            }
        }
        self.bytes.clear();
    }
}

/// Fails each guarded socket whose far end has closed, with one system call for them all.
#[inline]
pub(super) fn check_guarded(sockets: &[Rc<Shared>]) {
    let guarded: Vec<_> = sockets.iter().filter(|socket| socket.is_guarded.take()).collect();
    if guarded.is_empty() {
        return;
    }
    let streams: Vec<_> = guarded.iter().map(|socket| socket.stream.borrow()).collect();
    let mut fds: Vec<_> = streams.iter().map(|stream| PollFd::new(&**stream, FIN)).collect();
    let _ = rustix::event::poll(&mut fds, Some(&Timespec::default()));
    for (socket, _) in guarded.iter().zip(&fds).filter(|(_, fd)| !fd.revents().is_empty()) {
        socket.note(&io::ErrorKind::BrokenPipe.into());
    }
}

fn retry(socket: Weak<Shared>, bytes: Vec<u8>) -> impl Future<Output = ()> {
    poll_fn(move |cx| {
        while let Some(socket) = socket.upgrade() {
            let sent = socket.poll_write_with(cx, |fd| socket.send_deferred(fd, &bytes));
            if socket.settle(ready!(sent)) {
                break;
            }
        }
        Poll::Ready(())
    })
}

/// Batches this thread's writes for as long as it runs, as a task of its own.
pub(crate) async fn batch_writes() {
    struct Stop;

    impl Drop for Stop {
        fn drop(&mut self) {
            BATCH.take();
        }
    }

    let _stop = Stop;
    poll_fn(|cx| {
        BATCH.with_borrow_mut(|batch| {
            batch.sender.get_or_insert_with(|| cx.waker().clone());
            batch.send();
        });
        Poll::Pending
    })
    .await
}
