//! The counters behind `/metrics`. Each worker writes its own copy, and a scrape adds them up, so
//! counting a request takes no lock, label lookup or contended cache line.

mod counter;
mod labels;
mod traffic;

use std::sync::atomic::AtomicUsize;

pub(crate) use self::counter::{Counter, PerWorker, WorkerId};
pub(crate) use self::labels::{
    BadProxyHeader, ChangeCause, CopyResult, FailureReason, Label, Loss, QueueExit, Reroute,
    RoutedBy, StreamKind, Tie,
};
pub(crate) use self::traffic::{BUCKET_BOUNDS, Traffic, TrafficTotals};

/// One worker's counts for one pool.
#[derive(Debug, Default)]
pub(crate) struct PoolCounts {
    pub routed: [Counter; RoutedBy::ALL.len()],
    pub lost: [[Counter; Loss::ALL.len()]; Tie::ALL.len()],
    pub closed: [Counter; StreamKind::ALL.len()],
    /// Requests whose key found no room to be held.
    pub unheld: Counter,
    /// Bodies that there was no memory to search any further.
    pub unsearched: Counter,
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
    pub bad_proxy_headers: [Counter; BadProxyHeader::ALL.len()],
    /// Raised by the worker that accepts and lowered by the one that serves.
    pub open_connections: AtomicUsize,
    pub bytes_received: Counter,
    pub bytes_sent: Counter,
    /// Responses to requests that never got as far as a pool.
    pub unrouted: Traffic,
}
