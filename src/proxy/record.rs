//! The account of one request. It is settled on drop, so no way of ending can skip it.

use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::{StatusCode, Version};
use tokio::time::Instant;

use super::Peer;
use crate::pool::{Claim, PoolState, PoolView};

/// nginx's code for a client that left before its answer began.
const CLIENT_LEFT: StatusCode = match StatusCode::from_u16(499) {
    Ok(code) => code,
    Err(_) => unreachable!(),
};

pub(super) struct Record {
    pub peer: Rc<Peer>,
    pub version: Version,
    pub started: Instant,
    pub status: StatusCode,
    pub pool: Option<Arc<PoolState>>,
    /// The upstream that has the request, or that answered it.
    pub claim: Option<Claim>,
}

impl Record {
    pub fn open(peer: &Rc<Peer>, head: &Parts) -> Self {
        peer.begun.update(|count| count + 1);
        peer.open.update(|count| count + 1);
        peer.worker.busy.update(|count| count + 1);
        Self {
            peer: peer.clone(),
            version: head.version,
            started: Instant::now(),
            status: CLIENT_LEFT,
            pool: None,
            claim: None,
        }
    }

    pub fn routed_to(&mut self, pool: &PoolView) {
        self.pool = Some(pool.state.clone());
        self.peer.idle_limit.set(pool.config.timeouts.idle);
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let worker = &self.peer.worker;
        let traffic = match (&self.claim, &self.pool) {
            (Some(claim), _) => claim.upstream.traffic.of(worker.id),
            (None, Some(pool)) => &pool.counts.of(worker.id).unserved,
            (None, None) => &worker.counts().unrouted,
        };
        traffic.record(self.status, self.started.elapsed());
        self.peer.open.update(|count| count - 1);
        worker.busy.update(|count| count - 1);
    }
}
