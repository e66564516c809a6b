//! The counters behind `/metrics`. Each worker writes its own copy, and a scrape adds them up, so
//! counting a request takes no lock, label lookup or contended cache line.

mod counter;
mod labels;
mod traffic;

use std::sync::atomic::AtomicUsize;

pub(crate) use self::counter::{Counter, PerWorker, WorkerId};
pub(crate) use self::labels::{ChangeCause, CopyResult, FailureReason, Label, Reroute};
pub(crate) use self::traffic::{BUCKET_BOUNDS, Traffic, TrafficTotals};

/// One worker's counts for one pool.
#[derive(Debug, Default)]
pub(crate) struct PoolCounts {
    pub requests: Counter,
    pub keyless: Counter,
    pub copies: [Counter; CopyResult::ALL.len()],
    pub shortfalls: Counter,
    pub rerouted: [Counter; Reroute::ALL.len()],
    /// Responses for which no upstream was reached.
    pub unserved: Traffic,
}

/// One worker's counts for the process.
#[derive(Debug, Default)]
pub(crate) struct WorkerCounts {
    pub connections: Counter,
    pub turned_away: Counter,
    /// Raised by the worker that accepts and lowered by the one that serves.
    pub open_connections: AtomicUsize,
    pub bytes_received: Counter,
    pub bytes_sent: Counter,
    /// Responses to requests that never got as far as a pool.
    pub unrouted: Traffic,
}
