//! A request's resource, in one view of its pool.

use std::sync::Arc;

use http::StatusCode;
use tokio::time::{Instant, timeout};
use xxhash_rust::xxh3::xxh3_64;

use crate::custody::{Custody, ReadPlan, WriteKind, WritePlan};
use crate::ledger::{Knowledge, Resource};
use crate::pool::{PoolView, WriteLock};
use crate::proxy::refusal::Refusal;
use crate::ring::KeyHash;
use crate::upstream::Cause;

pub(super) struct Subject<'a> {
    pub pool: &'a PoolView,
    pub custody: &'a Custody,
    pub resource: &'a Arc<Resource>,
    key: KeyHash,
    known: Knowledge,
}

pub(super) fn custody(pool: &PoolView) -> Result<&Custody, Refusal> {
    pool.custody.as_ref().ok_or(Refusal::NoUpstream)
}

/// Waits for the writes to the key that came earlier.
pub(super) async fn lock(pool: &PoolView, resource: &Resource) -> Result<WriteLock, Refusal> {
    let lock = pool.state.write_locks.lock(xxh3_64(&resource.key));
    timeout(pool.config.timeouts.response, lock).await.map_err(|_| Refusal::Failed(Cause::Timeout))
}

impl<'a> Subject<'a> {
    pub fn new(pool: &'a PoolView, resource: &'a Arc<Resource>) -> Result<Self, Refusal> {
        let custody = custody(pool)?;
        let (key, known) =
            (pool.config.scheme.hash(&resource.key), custody.ledger.knowledge(resource));
        Ok(Self { pool, custody, resource, key, known })
    }

    pub fn read_plan(&self) -> ReadPlan<'a> {
        ReadPlan::new(self.custody, &self.key, &self.known, self.pool.config.quorum())
    }

    pub fn write_plan(&self, kind: WriteKind) -> WritePlan<'_> {
        let config = &self.pool.config;
        let (quorum, settles) = (config.quorum(), config.settle().is_some());
        let stand_ins = config.retries.max(quorum.copies);
        WritePlan::new((self.custody, &self.key, &self.known), kind, quorum, stand_ins, settles)
    }

    /// By the ring of those that are up.
    pub fn owner(&self) -> Option<usize> {
        self.pool.ring.owner_index(&self.key)
    }

    pub fn is_cold(&self, member: usize, now: Instant) -> bool {
        self.pool.is_cold(member, &self.key, now)
    }

    pub fn is_miss(&self, status: StatusCode) -> bool {
        let relay = self.pool.config.relay.as_ref();
        relay.map_or(status == StatusCode::NOT_FOUND, |relay| relay.status.contains(status))
    }

    /// For a DELETE, there being nothing to delete is no refusal.
    pub fn is_accepted(&self, kind: WriteKind, status: StatusCode) -> bool {
        let is_absent =
            status == StatusCode::NOT_FOUND || (status == StatusCode::GONE && self.is_miss(status));
        status.is_success() || (kind == WriteKind::Delete && is_absent)
    }
}
