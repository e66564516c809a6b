//! Small writes, held until the tasks that are ready have run and then sent in one go.
//!
//! A send runs most of the kernel's TCP stack, which evicts the proxy's code from the processor's
//! caches, and the proxy then evicts the kernel's. Doing each kind of work in a row spares both.
//! Nothing waits for a timer: the batch goes before the thread next sleeps.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::IoSlice;
use std::rc::Rc;
use std::task::{Poll, Waker};

use super::socket::Shared;

/// A batch this long has gained all that it can, and its first peer has waited long enough.
const MAX_WRITES: usize = 256;

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Each socket, and where its bytes end.
    writes: Vec<(Rc<Shared>, usize)>,
    /// `None` on a thread that does not batch.
    sender: Option<Waker>,
}

thread_local! {
    static BATCH: RefCell<Batch> = RefCell::default();
}

impl Batch {
    fn send(&mut self) {
        let mut start = 0;
        for (socket, end) in self.writes.drain(..) {
            socket.send_deferred(&self.bytes[start..end]);
            start = end;
        }
        self.bytes.clear();
    }
}

/// False if this thread does not batch.
#[inline]
pub(super) fn defer(socket: &Rc<Shared>, slices: &[IoSlice<'_>]) -> bool {
    BATCH.with_borrow_mut(|batch| {
        if batch.writes.len() == MAX_WRITES {
            batch.send();
        }
        match &batch.sender {
            None => return false,
            Some(sender) if batch.writes.is_empty() => sender.wake_by_ref(),
            Some(_) => {}
        }
        slices.iter().for_each(|slice| batch.bytes.extend_from_slice(slice));
        batch.writes.push((socket.clone(), batch.bytes.len()));
        true
    })
}

pub(super) fn send_now() {
    BATCH.with_borrow_mut(Batch::send);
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
    let sender = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    BATCH.with_borrow_mut(|batch| batch.sender = Some(sender));
    poll_fn(|_| {
        send_now();
        Poll::Pending
    })
    .await
}
