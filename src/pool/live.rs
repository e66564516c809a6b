//! What every thread shares.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::view::PoolView;
use crate::access::AccessLog;
use crate::config::{ProcessConfig, Routes};
use crate::metrics::{PerWorker, WorkerCounts};
use crate::rt::MemoryAccount;

/// Everything that one request needs, consistent and immutable.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub process: Arc<ProcessConfig>,
    pub routes: Arc<Routes>,
    pub pools: Vec<Arc<PoolView>>,
}

impl Snapshot {
    pub fn pool(&self, name: &str) -> Option<&Arc<PoolView>> {
        self.pools.iter().find(|pool| *pool.state.name == *name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Serving,
    /// Still accepting, but not ready, and asking clients to reconnect elsewhere.
    Leaving,
    /// Finishing what is in flight.
    Stopping,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ReloadStatus {
    pub successes: u64,
    pub failures: u64,
    /// Why the file on disk is not the config in force.
    pub error: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Live {
    /// Only the control task stores into this.
    pub snapshot: ArcSwap<Snapshot>,
    /// Told after each store.
    pub published: watch::Sender<()>,
    /// Told when a reload has removed a listener.
    pub listener_closed: watch::Sender<()>,
    /// The bodies that are held to find their keys.
    pub key_bodies: Arc<MemoryAccount>,
    pub workers: usize,
    pub counts: PerWorker<WorkerCounts>,
    pub reloads: Mutex<ReloadStatus>,
    pub access_log: AccessLog,
    phase: AtomicU8,
}

impl Live {
    pub fn new(workers: usize) -> Self {
        Self {
            snapshot: ArcSwap::default(),
            published: watch::Sender::new(()),
            listener_closed: watch::Sender::new(()),
            key_bodies: Arc::default(),
            workers,
            counts: PerWorker::new(workers),
            reloads: Mutex::default(),
            access_log: AccessLog::default(),
            phase: AtomicU8::new(Phase::Serving as u8),
        }
    }

    pub fn is_in(&self, phase: Phase) -> bool {
        self.phase.load(Relaxed) == phase as u8
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
    }

    pub fn open_connections(&self) -> usize {
        self.counts.iter().map(|counts| counts.open_connections.load(Relaxed)).sum()
    }
}
