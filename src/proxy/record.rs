//! The account of one request. It is settled on drop, so no way of ending can skip it.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{StatusCode, Version};
use tokio::time::Instant;

use super::Peer;
use super::refusal::CLIENT_LEFT;
use super::worker::Busy;
use crate::pool::{Claim, PoolState, PoolView};

/// What a request needs beyond an ordinary answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    Grpc,
    Upgrade { idle: Option<Duration> },
}

pub(super) struct Record {
    pub kind: Kind,
    counted: bool,
    _busy: Busy,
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
        Self {
            _busy: Busy::new(&peer.worker),
            kind: Kind::Plain,
            counted: false,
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
    /// Adds the request to the metrics, unless that has been done.
    pub fn count(&mut self) {
        if std::mem::replace(&mut self.counted, true) {
            return;
        }
        let worker = &self.peer.worker;
        let traffic = match (&self.claim, &self.pool) {
            (Some(claim), _) => claim.upstream.traffic.of(worker.id),
            (None, Some(pool)) => &pool.counts.of(worker.id).unserved,
            (None, None) => &worker.counts().unrouted,
        };
        traffic.record(self.status, self.started.elapsed());
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.count();
        self.peer.open.update(|count| count - 1);
    }
}
