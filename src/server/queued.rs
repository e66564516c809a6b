//! HTTP/2 data that h2 has taken but not yet sent. An answer is over, as far as hyper tells, as
//! soon as its last frame is queued, and that may wait long for the client's window.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};

/// One connection's queue. It counts the bytes that have left it.
#[derive(Default)]
pub(super) struct Queue(Arc<AtomicU64>);

/// Lets a stream add to the queue.
pub(super) struct Entrance(std::sync::Weak<AtomicU64>);

pub(super) struct Queued(Bytes, Option<Arc<AtomicU64>>);

impl Queue {
    pub fn entrance(&self) -> Entrance {
        Entrance(Arc::downgrade(&self.0))
    }

    /// While anything is queued, a number that grows as it is sent.
    pub fn progress(&self) -> Option<u64> {
        (Arc::strong_count(&self.0) > 1).then(|| self.0.load(Relaxed))
    }
}

impl Entrance {
    pub fn add(&self, data: Bytes) -> Queued {
        Queued(data, self.0.upgrade())
    }
}

impl Buf for Queued {
    fn remaining(&self) -> usize {
        self.0.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.0
    }

    fn advance(&mut self, count: usize) {
        self.0.advance(count);
        self.1.iter().for_each(|sent| _ = sent.fetch_add(count as u64, Relaxed));
    }
}
