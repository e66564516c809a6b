//! State that belongs to an upstream, and so outlives reloads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use http::HeaderValue;

use super::state::PoolState;
use super::ties::Ties;
use crate::config::BoundedLoad;
use crate::metrics::{FailureReason, Label, PerWorker, Traffic};
use crate::rt::lock;
use crate::upstream::{Blame, Cause, Failure};

#[derive(Debug)]
pub(crate) struct Upstream {
    pub pool: Arc<PoolState>,
    pub name: Arc<str>,
    /// The name again, ready for a header.
    pub header: HeaderValue,
    pub traffic: PerWorker<Traffic>,
    pub ties: Arc<Ties>,
    in_flight: AtomicUsize,
    failures: [AtomicU64; FailureReason::ALL.len()],
    /// Failures since the last success.
    streak: AtomicU32,
    /// The last attempt to connect failed.
    is_unreachable: AtomicBool,
    last_failure: Mutex<Option<(SystemTime, String)>>,
}

impl Upstream {
    pub fn new(pool: Arc<PoolState>, name: Arc<str>, workers: usize) -> Self {
        // Names hold no control characters, which is all that a header value forbids.
        let header =
            HeaderValue::from_bytes(name.as_bytes()).unwrap_or(HeaderValue::from_static("?"));
        Self {
            pool,
            ties: Arc::new(Ties::new(name.clone(), workers)),
            name,
            header,
            traffic: PerWorker::new(workers),
            in_flight: AtomicUsize::new(0),
            failures: Default::default(),
            streak: AtomicU32::new(0),
            is_unreachable: AtomicBool::new(false),
            last_failure: Mutex::default(),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    pub fn requests(&self) -> u64 {
        self.traffic.iter().map(Traffic::count).sum()
    }

    pub fn failures(&self, reason: FailureReason) -> u64 {
        self.failures[reason as usize].load(Relaxed)
    }

    /// Of a request or a probe.
    pub fn last_failure(&self) -> Option<(SystemTime, String)> {
        lock(&self.last_failure).clone()
    }

    pub fn note_failure(&self, reason: String) {
        *lock(&self.last_failure) = Some((SystemTime::now(), reason));
    }

    /// A response arrived whole, whatever its status.
    #[inline]
    pub fn succeeded(&self) {
        // Reading first leaves the cache line shared between workers.
        if self.is_failing() {
            self.streak.store(0, Relaxed);
            self.note_reach(true);
        }
    }

    #[inline]
    pub fn is_failing(&self) -> bool {
        self.streak.load(Relaxed) != 0 || self.is_unreachable()
    }

    #[inline]
    pub fn is_unreachable(&self) -> bool {
        self.is_unreachable.load(Relaxed)
    }

    pub fn note_reach(&self, was_reached: bool) {
        self.is_unreachable.store(!was_reached, Relaxed);
    }

    /// True, and the count starts again, if it has failed `length` times in a row.
    pub fn take_streak(&self, length: u32) -> bool {
        self.streak.fetch_update(Relaxed, Relaxed, |streak| (streak >= length).then_some(0)).is_ok()
    }

    /// Counts and logs a failure in real traffic.
    #[cold]
    pub fn failed(&self, failure: &Failure) {
        match failure.cause.upstream_fault() {
            Some(_) if failure.blame == Blame::None => return,
            Some(reason) if !failure.stale => {
                self.failures[reason as usize].fetch_add(1, Relaxed);
                self.note_failure(failure.to_string());
                self.note_reach(reason != FailureReason::Connect);
                if failure.blame == Blame::Full {
                    self.pool.note_streak(self.streak.fetch_add(1, Relaxed).saturating_add(1));
                }
            }
            None if failure.cause != Cause::Shortage => return,
            _ => {}
        }
        if let Some(count) = self.pool.log.admit() {
            let (pool, upstream) = (&*self.pool.name, &*self.name);
            tracing::warn!(pool, upstream, error = %failure, count, "an attempt failed");
        }
    }
}

/// One request in flight on an upstream.
#[derive(Debug)]
pub(crate) struct InFlight {
    pub upstream: Arc<Upstream>,
    /// It counts towards the pool's total too.
    bounded: bool,
}

impl InFlight {
    /// Whatever the load.
    #[inline]
    pub(super) fn new(upstream: &Arc<Upstream>, bound: Option<BoundedLoad>) -> Self {
        upstream.in_flight.fetch_add(1, Relaxed);
        Self::counted(upstream, bound.is_some())
    }

    /// `None` if the upstream, whose fair part of the load is `share`, is at its cap.
    pub(super) fn within(upstream: &Arc<Upstream>, bound: BoundedLoad, share: f64) -> Option<Self> {
        let total = upstream.pool.in_flight.load(Relaxed) + 1;
        // The small allowance keeps rounding from turning exactly 11 into 12.
        let cap = ((bound.factor * total as f64 * share - 1e-9).ceil() as usize).max(bound.floor);
        upstream
            .in_flight
            .fetch_update(Relaxed, Relaxed, |load| (load < cap).then_some(load + 1))
            .ok()?;
        Some(Self::counted(upstream, true))
    }

    #[inline]
    fn counted(upstream: &Arc<Upstream>, bounded: bool) -> Self {
        if bounded {
            upstream.pool.in_flight.fetch_add(1, Relaxed);
        }
        Self { upstream: upstream.clone(), bounded }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.upstream.in_flight.fetch_sub(1, Relaxed);
        if self.bounded {
            self.upstream.pool.in_flight.fetch_sub(1, Relaxed);
        }
    }
}
