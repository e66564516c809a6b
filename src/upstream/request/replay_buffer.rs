//! The part of a body that is kept in case it has to be sent again.

use std::cell::Cell;

/// Any request may keep this much.
pub(super) const REPLAY_BYTES: usize = 64 << 10;
/// A request that is sent again only if it never arrived keeps a body of up to this length.
pub(super) const SHORT_BYTES: usize = 16 << 10;
/// Towards HTTP/2 a whole stream window can be sent before a GOAWAY is seen.
pub(super) const HTTP2_REPLAY_BYTES: usize = 1536 << 10;
/// Once a worker keeps this much in all, no request keeps more than the smaller amount.
const WORKER_BYTES: usize = 64 << 20;

thread_local! {
    static TOTAL: Cell<usize> = const { Cell::new(0) };
}

pub(super) struct ReplayBuffer {
    bytes: Vec<u8>,
    pub limit: usize,
}

impl ReplayBuffer {
    pub fn up_to(limit: usize) -> Self {
        Self { bytes: Vec::new(), limit }
    }

    /// False if it does not fit. It is copied, since a slice would pin its whole read buffer.
    pub fn add(&mut self, data: &[u8]) -> bool {
        let limit =
            if TOTAL.get() < WORKER_BYTES { self.limit } else { self.limit.min(REPLAY_BYTES) };
        let fits = self.bytes.len() + data.len() <= limit;
        if fits {
            self.bytes.extend_from_slice(data);
            TOTAL.set(TOTAL.get() + data.len());
        }
        fits
    }

    pub fn after(&self, offset: u64) -> &[u8] {
        &self.bytes[offset as usize..]
    }
}

impl Drop for ReplayBuffer {
    fn drop(&mut self) {
        TOTAL.set(TOTAL.get() - self.bytes.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_keeps_only_so_many_large_bodies() {
        let keep = |length| {
            Some(ReplayBuffer::up_to(HTTP2_REPLAY_BYTES))
                .and_then(|mut kept| kept.add(&vec![0; length]).then_some(kept))
        };
        let large: Vec<ReplayBuffer> = (0..100).map_while(|_| keep(1 << 20)).collect();
        assert_eq!(large.len(), 64);
        assert!(keep(REPLAY_BYTES).is_some());
        drop(large);
        assert!(keep(1 << 20).is_some());
    }
}
