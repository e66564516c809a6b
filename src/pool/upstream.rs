//! State that belongs to an upstream or a pool, and so outlives reloads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use http::HeaderValue;

use crate::metrics::{FailureReason, Label, PerWorker, PoolCounts, Traffic};
use crate::rt::Throttle;
use crate::upstream::Failure;

#[derive(Debug)]
pub(crate) struct PoolState {
    pub name: Arc<str>,
    pub counts: PerWorker<PoolCounts>,
    log: Throttle,
}

impl PoolState {
    pub fn new(name: Arc<str>, workers: usize) -> Self {
        Self { name, counts: PerWorker::new(workers), log: Throttle::default() }
    }
}

#[derive(Debug)]
pub(crate) struct Upstream {
    pub pool: Arc<PoolState>,
    pub name: Arc<str>,
    /// The name again, ready for a header.
    pub header: HeaderValue,
    pub traffic: PerWorker<Traffic>,
    in_flight: AtomicUsize,
    failures: [AtomicU64; FailureReason::ALL.len()],
}

impl Upstream {
    pub fn new(pool: Arc<PoolState>, name: Arc<str>, workers: usize) -> Self {
        // Names hold no control characters, which is all that a header value forbids.
        let header =
            HeaderValue::from_bytes(name.as_bytes()).unwrap_or(HeaderValue::from_static("?"));
        Self {
            pool,
            name,
            header,
            traffic: PerWorker::new(workers),
            in_flight: AtomicUsize::new(0),
            failures: Default::default(),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    pub fn failures(&self, reason: FailureReason) -> u64 {
        self.failures[reason as usize].load(Relaxed)
    }

    /// Counts and logs a failure in real traffic.
    #[cold]
    pub fn failed(&self, failure: &Failure) {
        match failure.cause.upstream_fault() {
            Some(reason) if !failure.stale => {
                _ = self.failures[reason as usize].fetch_add(1, Relaxed)
            }
            None if failure.cause != crate::upstream::Cause::Shortage => return,
            _ => {}
        }
        if let Some(count) = self.pool.log.admit() {
            let (pool, upstream) = (&*self.pool.name, &*self.name);
            tracing::warn!(pool, upstream, error = %failure, count, "request failed");
        }
    }
}

/// One request in flight on an upstream.
#[derive(Debug)]
pub(crate) struct Claim {
    pub upstream: Arc<Upstream>,
}

impl Claim {
    pub fn new(upstream: &Arc<Upstream>) -> Self {
        upstream.in_flight.fetch_add(1, Relaxed);
        Self { upstream: upstream.clone() }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.upstream.in_flight.fetch_sub(1, Relaxed);
    }
}
