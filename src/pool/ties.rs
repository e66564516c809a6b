//! What this process has seen of the sessions on one upstream.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::pins::Pins;
use crate::metrics::{Counter, Label, PerWorker, Tie, WorkerId};
use crate::rt::{lock, unix_seconds};

/// Apart from its `Upstream`, so that a held key can name it without keeping the pool alive.
#[derive(Debug)]
pub(crate) struct Ties {
    pub upstream: Arc<str>,
    requests: PerWorker<[Counter; Tie::ALL.len()]>,
    /// These are Unix seconds, and 0 for never.
    last_used: [AtomicU64; Tie::ALL.len()],
    last_expiry: AtomicU64,
    has_endless_pins: AtomicBool,
    pub(super) held_keys: AtomicUsize,
    drain: Mutex<Option<DrainStatus>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct DrainStatus {
    pub since: SystemTime,
    /// When the last pin can expire, whichever replica issued it. `None` if pins have no expiry.
    pub pins_expire: Option<SystemTime>,
    /// If nothing more comes.
    pub quiet_at: SystemTime,
    pub is_quiet: bool,
}

/// Reading first leaves the cache line shared between workers.
fn raise(time: &AtomicU64, to: u64) {
    if time.load(Relaxed) < to {
        time.fetch_max(to, Relaxed);
    }
}

fn time_of(seconds: &AtomicU64) -> Option<SystemTime> {
    let seconds = seconds.load(Relaxed);
    (seconds > 0).then(|| UNIX_EPOCH + Duration::from_secs(seconds))
}

impl Ties {
    pub(super) fn new(upstream: Arc<str>, workers: usize) -> Self {
        Self {
            upstream,
            requests: PerWorker::new(workers),
            last_used: Default::default(),
            last_expiry: AtomicU64::new(0),
            has_endless_pins: AtomicBool::new(false),
            held_keys: AtomicUsize::new(0),
            drain: Mutex::default(),
        }
    }

    /// A request has followed a tie here.
    pub fn note_request(&self, tie: Tie, worker: WorkerId) {
        self.requests.of(worker)[tie as usize].add(1);
        self.note_use(tie);
    }

    pub fn note_use(&self, tie: Tie) {
        raise(&self.last_used[tie as usize], unix_seconds());
    }

    /// Of a pin that was issued or came back.
    pub fn note_expiry(&self, expiry: u64, now: u64) {
        // With no secret a client can sign any expiry, and browsers keep no cookie this long.
        const LONGEST: u64 = 401 * 24 * 3600;
        if expiry <= now + LONGEST {
            // A pin holds to the end of its last second.
            raise(&self.last_expiry, expiry + 1);
        } else if expiry == Pins::NEVER && !self.has_endless_pins() {
            self.has_endless_pins.store(true, Relaxed);
        }
    }

    pub fn requests(&self, tie: Tie) -> u64 {
        self.requests.sum(|counts| &counts[tie as usize])
    }

    pub fn last_used(&self, tie: Tie) -> Option<SystemTime> {
        time_of(&self.last_used[tie as usize])
    }

    /// Of the pins seen here that have one.
    pub fn last_expiry(&self) -> Option<SystemTime> {
        time_of(&self.last_expiry)
    }

    pub fn has_endless_pins(&self) -> bool {
        self.has_endless_pins.load(Relaxed)
    }

    pub fn held_keys(&self) -> usize {
        self.held_keys.load(Relaxed)
    }

    /// `None` unless it is draining.
    pub fn drain(&self) -> Option<DrainStatus> {
        *lock(&self.drain)
    }

    pub fn set_drain(&self, status: Option<DrainStatus>) {
        *lock(&self.drain) = status;
    }
}
