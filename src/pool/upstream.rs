//! State that belongs to an upstream, and so outlives reloads.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use http::{HeaderValue, StatusCode};

use super::load::Load;
use super::state::PoolState;
use super::ties::Ties;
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
    pub load: Load,
    failures: [AtomicU64; FailureReason::ALL.len()],
    /// Responses with a status in `retry_on`.
    bad_statuses: AtomicU64,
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
            load: Load::new(workers),
            bad_statuses: AtomicU64::new(0),
            failures: Default::default(),
            streak: AtomicU32::new(0),
            is_unreachable: AtomicBool::new(false),
            last_failure: Mutex::default(),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.load.in_flight()
    }

    pub fn requests(&self) -> u64 {
        self.traffic.iter().map(Traffic::count).sum()
    }

    pub fn failures(&self, reason: FailureReason) -> u64 {
        self.failures[reason as usize].load(Relaxed)
    }

    pub fn bad_statuses(&self) -> u64 {
        self.bad_statuses.load(Relaxed)
    }

    /// It is no ground for ejection, or one bad request could take upstreams off the ring.
    #[cold]
    pub fn gave_bad_status(&self, status: StatusCode) -> String {
        self.bad_statuses.fetch_add(1, Relaxed);
        let error = format!("the upstream responded with status {}", status.as_u16());
        self.log_failure(&error);
        self.note_failure(error.clone());
        error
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
        self.log_failure(failure);
    }

    fn log_failure(&self, error: &impl Display) {
        if let Some(count) = self.pool.log.admit() {
            let (pool, upstream) = (&*self.pool.name, &*self.name);
            tracing::warn!(pool, upstream, %error, count, "an attempt failed");
        }
    }
}
