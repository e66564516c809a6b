//! Small writes, held until the tasks that are ready have run and then sent in one go.
//!
//! A send runs most of the kernel's TCP stack, and often wakes the far end. Doing them in a row
//! makes both cheaper. Nothing waits for a timer: the batch goes before the thread next sleeps.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

use super::task::{Task, wake};

/// Up to here a write is worth copying so that it can be batched.
const MAX_WRITE_BYTES: usize = 4096;
/// A batch this long has gained all that it can, and its first write has waited long enough.
const MAX_WRITES: usize = 256;

/// The part of a socket that the batch shares.
pub(super) struct Shared {
    pub stream: RefCell<TcpStream>,
    /// The bytes of its one deferred write that the kernel has yet to take.
    pub deferred: Cell<usize>,
    /// The kernel reports a failure once, to whichever call comes first.
    pub failure: Cell<Option<io::ErrorKind>>,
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

    /// How many bytes joined the batch: all of them, or none.
    #[inline]
    pub fn defer(self: &Rc<Self>, slices: &[IoSlice<'_>]) -> usize {
        let length = slices.iter().map(|slice| slice.len()).sum();
        BATCH.with_borrow_mut(|batch| {
            if batch.sockets.len() == MAX_WRITES {
                batch.send();
            }
            match &batch.sender {
                Some(_) if !(1..=MAX_WRITE_BYTES).contains(&length) => return 0,
                None => return 0,
                Some(sender) if batch.sockets.is_empty() => sender.wake_by_ref(),
                Some(_) => {}
            }
            for slice in slices {
                batch.bytes.extend_from_slice(slice);
            }
            batch.sockets.push(self.clone());
            self.deferred.set(length);
            length
        })
    }

    /// Sends what is left of the deferred write `bytes`. Ready when that is done or has failed.
    fn poll_send(&self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<()> {
        while self.deferred.get() > 0 && self.failure.get().is_none() {
            let rest = &bytes[bytes.len() - self.deferred.get()..];
            match ready!(Pin::new(&mut *self.stream.borrow_mut()).poll_write(cx, rest)) {
                Ok(count) => self.deferred.update(|left| left - count),
                Err(error) => self.note(&error),
            }
        }
        wake(self.writer.take());
        Poll::Ready(())
    }
}

impl WriteBatch {
    fn send(&mut self) {
        let mut rest = &self.bytes[..];
        for socket in self.sockets.drain(..) {
            let bytes;
            (bytes, rest) = rest.split_at(socket.deferred.get());
            match socket.stream.borrow().try_write(bytes) {
                Ok(count) => socket.deferred.update(|left| left - count),
                Err(error) => socket.note(&error),
            }
            if socket.deferred.get() == 0 {
                wake(socket.writer.take());
            } else {
                socket.retry.set(Some(Task::spawn(retry(Rc::downgrade(&socket), bytes.to_vec()))));
            }
        }
        self.bytes.clear();
    }
}

async fn retry(socket: Weak<Shared>, bytes: Vec<u8>) {
    poll_fn(|cx| socket.upgrade().map_or(Poll::Ready(()), |socket| socket.poll_send(cx, &bytes)))
        .await;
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
