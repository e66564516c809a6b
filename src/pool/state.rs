//! State that belongs to a pool, and so outlives reloads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;
use tokio::time::Instant;

use super::budget::Budget;
use super::holds::Holds;
use super::write_locks::WriteLocks;
use crate::metrics::{Counter, PerWorker, PoolCounts};
use crate::rt::{Throttle, lock};

#[derive(Debug)]
pub(crate) struct PoolState {
    pub name: Arc<str>,
    pub counts: PerWorker<PoolCounts>,
    pub log: Throttle,
    pub shortfall_log: Throttle,
    pub limit_log: Throttle,
    pub queue_log: Throttle,
    pub write_locks: WriteLocks,
    pub holds: Holds,
    /// Counted only under bounded load.
    pub(super) in_flight: AtomicUsize,
    budget: Mutex<Budget>,
    review_after: AtomicU32,
    distress: Arc<Notify>,
}

impl PoolState {
    pub fn new(name: Arc<str>, workers: usize, distress: Arc<Notify>) -> Self {
        Self {
            name,
            counts: PerWorker::new(workers),
            log: Throttle::default(),
            shortfall_log: Throttle::default(),
            limit_log: Throttle::default(),
            queue_log: Throttle::default(),
            write_locks: WriteLocks::default(),
            holds: Holds::new(),
            in_flight: AtomicUsize::new(0),
            budget: Mutex::new(Budget::new(Instant::now())),
            review_after: AtomicU32::new(u32::MAX),
            distress,
        }
    }

    pub fn review_after(&self, failures: Option<u32>) {
        self.review_after.store(failures.unwrap_or(u32::MAX), Relaxed);
    }

    /// Wakes the control task if so many failures in a row call for an ejection, or a look at DNS.
    pub(super) fn note_streak(&self, failures: u32) {
        if failures >= self.review_after.load(Relaxed) {
            self.distress.notify_one();
        }
    }

    /// True if a request that an upstream has been sent may be sent to another.
    pub fn spend_retry(&self) -> bool {
        let requests = self.counts.iter().flat_map(|counts| &counts.routed).map(Counter::get).sum();
        lock(&self.budget).spend(requests, Instant::now())
    }
}
