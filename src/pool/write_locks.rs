//! One write at a time for each key, across workers, in order of arrival.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::{Mutex as Queue, OwnedMutexGuard};

use crate::rt::lock;

/// For each key that is being written, its queue and how many are in it.
type Queues = Arc<Mutex<HashMap<u64, (Arc<Queue<()>>, usize)>>>;

#[derive(Debug, Default)]
pub(crate) struct WriteLocks(Queues);

/// The next write to the key goes when this is dropped.
pub(crate) struct WriteLock {
    queues: Queues,
    key: u64,
    _held: Option<OwnedMutexGuard<()>>,
}

impl WriteLocks {
    pub async fn lock(&self, key: u64) -> WriteLock {
        let queue = {
            let mut queues = lock(&self.0);
            let (queue, length) = queues.entry(key).or_default();
            *length += 1;
            queue.clone()
        };
        // Made before waiting, so that one who gives up still leaves the queue.
        let mut guard = WriteLock { queues: self.0.clone(), key, _held: None };
        guard._held = Some(queue.lock_owned().await);
        guard
    }
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        let mut queues = lock(&self.queues);
        if let Some((_, length)) = queues.get_mut(&self.key) {
            *length -= 1;
            if *length == 0 {
                queues.remove(&self.key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_the_same_key_waits_and_nothing_is_left_behind() {
        let locks = WriteLocks::default();
        let first = locks.lock(1).await;
        assert!(locks.lock(1).now_or_never().is_none());
        assert!(locks.lock(2).now_or_never().is_some());
        drop(first);
        assert!(lock(&locks.0).is_empty());
    }
}
