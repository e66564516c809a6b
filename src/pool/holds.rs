//! The keys that `hold_keys` keeps on their upstreams: one table for a pool, which workers share.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ties::Ties;
use crate::rt::lock;

/// So many that workers seldom meet, and that growing or sweeping one is brief.
const SHARDS: usize = 256;
/// Coarse, so that a time fits in four bytes for thirteen years.
const TICK: Duration = Duration::from_millis(100);

/// A hash of the key, so that a long key costs no more than a short one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct HeldKey(u64);

type Shard = FxHashMap<HeldKey, Hold>;

#[derive(Debug)]
struct Hold {
    upstream: Arc<Ties>,
    open: u32,
    closed_at: u32,
}

impl Hold {
    fn new(upstream: &Arc<Ties>, open: u32) -> Self {
        upstream.held_keys.fetch_add(1, Relaxed);
        Self { upstream: upstream.clone(), open, closed_at: 0 }
    }

    fn point_at(&mut self, upstream: &Arc<Ties>) {
        if !Arc::ptr_eq(&self.upstream, upstream) {
            *self = Self::new(upstream, self.open);
        }
    }

    fn is_over(&self, now: u32, idle: Duration) -> bool {
        // Both times were rounded down.
        self.open == 0 && TICK * now.wrapping_sub(self.closed_at) >= idle + TICK
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.upstream.held_keys.fetch_sub(1, Relaxed);
    }
}

#[derive(Debug)]
pub(crate) struct Holds {
    shards: OnceLock<Box<[Mutex<Shard>]>>,
    count: AtomicUsize,
    /// Clients choose keys, and must not be able to make them collide.
    seed: u64,
    began: Instant,
}

/// One key's place in the table, locked.
pub(crate) struct HoldSlot<'a> {
    holds: &'a Holds,
    shard: MutexGuard<'a, Shard>,
    key: HeldKey,
}

impl Holds {
    pub(super) fn new() -> Self {
        let seed = RandomState::new().hash_one(());
        Self { shards: OnceLock::new(), count: AtomicUsize::new(0), seed, began: Instant::now() }
    }

    fn now(&self) -> u32 {
        (self.began.elapsed().as_millis() / TICK.as_millis()) as u32
    }

    fn shard(&self, key: HeldKey) -> MutexGuard<'_, Shard> {
        let shards = self.shards.get_or_init(|| (0..SHARDS).map(|_| Mutex::default()).collect());
        lock(&shards[key.0 as usize % SHARDS])
    }

    pub fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }

    pub fn slot(&self, key: &[u8]) -> HoldSlot<'_> {
        let key = HeldKey(xxh3_64_with_seed(key, self.seed));
        HoldSlot { holds: self, shard: self.shard(key), key }
    }

    /// For a key that is open, and that another upstream has had to serve.
    pub fn reassign(&self, key: HeldKey, upstream: &Arc<Ties>) {
        if let Some(hold) = self.shard(key).get_mut(&key) {
            hold.point_at(upstream);
        }
    }

    /// Undoes one [`HoldSlot::open`].
    pub fn close(&self, key: HeldKey) {
        if let Some(hold) = self.shard(key).get_mut(&key) {
            (hold.open, hold.closed_at) = (hold.open - 1, self.now());
        }
    }

    /// Forgets the keys that have had nothing open for `idle`.
    pub fn sweep(&self, idle: Duration) {
        for shard in self.shards.get().into_iter().flatten() {
            let mut shard = lock(shard);
            let (before, now) = (shard.len(), self.now());
            shard.retain(|_, hold| !hold.is_over(now, idle));
            self.count.fetch_sub(before - shard.len(), Relaxed);
            if shard.len() < shard.capacity() / 4 {
                shard.shrink_to_fit();
            }
        }
    }
}

impl HoldSlot<'_> {
    /// Where the key is held, if it is.
    pub fn upstream(&self, idle: Duration) -> Option<&Ties> {
        let hold = self.shard.get(&self.key)?;
        (!hold.is_over(self.holds.now(), idle)).then_some(&hold.upstream)
    }

    /// Holds the key on `upstream`, with one more thing open. `None` if `max` others are held.
    pub fn open(mut self, upstream: &Arc<Ties>, max: usize) -> Option<HeldKey> {
        if let Some(hold) = self.shard.get_mut(&self.key) {
            hold.point_at(upstream);
            hold.open += 1;
        } else {
            let one_more = |count| (count < max).then_some(count + 1);
            self.holds.count.fetch_update(Relaxed, Relaxed, one_more).ok()?;
            self.shard.insert(self.key, Hold::new(upstream, 1));
        }
        Some(self.key)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const IDLE: Duration = Duration::from_secs(60);

    #[tokio::test(start_paused = true)]
    async fn a_key_is_held_until_it_has_had_nothing_open_for_the_idle_time() {
        let (holds, upstream) = (Holds::new(), Arc::new(Ties::new("a".into(), 1)));
        let is_held = || {
            let before = holds.slot(b"k").upstream(IDLE).is_some();
            holds.sweep(IDLE);
            assert_eq!((upstream.held_keys(), holds.is_empty()), (before.into(), !before));
            before
        };
        for key in [(); 2].map(|()| holds.slot(b"k").open(&upstream, 1).unwrap()) {
            advance(2 * IDLE).await;
            assert!(is_held());
            assert_eq!(holds.slot(b"other").open(&upstream, 1), None);
            holds.close(key);
        }
        advance(IDLE).await;
        assert!(is_held());
        advance(TICK).await;
        assert!(!is_held());
        assert!(holds.slot(b"other").open(&upstream, 1).is_some());
    }
}
