//! A limit on memory that threads share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes in all its buffers.
#[derive(Debug, Default)]
pub(crate) struct MemoryAccount(AtomicUsize);

impl MemoryAccount {
    pub fn total(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// A buffer whose capacity counts in an account until it is dropped.
pub(crate) struct CountedBuffer {
    bytes: Vec<u8>,
    account: Arc<MemoryAccount>,
}

impl CountedBuffer {
    pub fn new(account: Arc<MemoryAccount>) -> Self {
        Self { bytes: Vec::new(), account }
    }

    /// Takes `data` in any case. False if the account has no room under `limit` to go on like this.
    pub fn push(&mut self, data: &[u8], limit: usize) -> bool {
        let (before, needed) = (self.bytes.capacity(), self.bytes.len() + data.len());
        let wanted = if needed > before { needed.max(before + before / 2) } else { before };
        let has_room = wanted == before || self.account.total() + wanted - before <= limit;
        self.bytes.reserve_exact(if has_room { wanted } else { needed } - self.bytes.len());
        self.account.0.fetch_add(self.bytes.capacity() - before, Relaxed);
        self.bytes.extend_from_slice(data);
        has_room
    }
}

impl AsRef<[u8]> for CountedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for CountedBuffer {
    fn drop(&mut self) {
        self.account.0.fetch_sub(self.bytes.capacity(), Relaxed);
    }
}
