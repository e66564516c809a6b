//! The account of one request. It is settled on drop, so no way of ending can skip it.

use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::{StatusCode, Version};
use tokio::time::Instant;

use super::Peer;
use super::refusal::CLIENT_LEFT;
use super::worker::Busy;
use crate::access::Entry;
use crate::metrics::{Label, Reroute};
use crate::pool::{Claim, PoolState, PoolView, Upstream};
use crate::upstream::{Delivery, Failure, Payload, UploadWatch};

/// What a request needs beyond an ordinary answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    Grpc,
    Upgrade,
}

/// What the attempts at a request came to.
#[derive(Default)]
pub(super) struct Trail {
    /// On the upstream that has the request, or that answered it.
    pub claim: Option<Claim>,
    pub attempts: u32,
    pub reroute: Option<Reroute>,
    /// The first attempt failed, but not for want of a connection.
    pub first_was_reached: bool,
    last_failure: Option<Box<str>>,
}

impl Trail {
    #[cold]
    pub fn failed(&mut self, upstream: &Upstream, failure: &Failure) {
        upstream.failed(failure);
        self.first_was_reached |= self.attempts == 1 && failure.delivery != Delivery::Unsent;
        self.last_failure = Some(format!("{}: {failure}", upstream.name).into());
    }

    /// A failure of the upstream whose answer was on its way.
    pub fn answer_failed(&mut self, failure: &Failure) {
        if let Some(upstream) = self.claim.as_ref().map(|claim| claim.upstream.clone()) {
            self.failed(&upstream, failure);
        }
    }
}

pub(super) struct Record {
    pub peer: Rc<Peer>,
    pub kind: Kind,
    pub may_splice: bool,
    pub version: Version,
    pub started: Instant,
    pub status: StatusCode,
    pub trail: Trail,
    pool: Option<Arc<PoolState>>,
    /// Only while the access log is on.
    log: Option<Box<(Box<Entry>, Option<UploadWatch>)>>,
    counted: bool,
    _busy: Busy,
}

impl Record {
    pub fn open(peer: &Rc<Peer>, head: &Parts) -> Self {
        let number = peer.worker.begun.get().wrapping_add(1);
        peer.worker.begun.set(number);
        peer.gap.set(number.wrapping_sub(peer.last_number.replace(number)));
        peer.begun.update(|count| count + 1);
        peer.open.update(|count| count + 1);
        Self {
            peer: peer.clone(),
            kind: Kind::Plain,
            may_splice: false,
            version: head.version,
            started: Instant::now(),
            status: CLIENT_LEFT,
            trail: Trail::default(),
            pool: None,
            log: None,
            counted: false,
            _busy: Busy::new(&peer.worker),
        }
    }

    pub fn begin_log(&mut self, entry: Box<Entry>, payload: &Payload) {
        self.log = Some(Box::new((entry, payload.unfinished().map(|upload| upload.watch()))));
    }

    /// Does nothing while the access log is off.
    #[inline]
    pub fn log(&mut self, change: impl FnOnce(&mut Entry)) {
        if let Some(log) = &mut self.log {
            change(&mut log.0);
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
        let traffic = match (&self.trail.claim, &self.pool) {
            (Some(claim), _) => claim.upstream.traffic.of(worker.id),
            (None, Some(pool)) => &pool.counts.of(worker.id).unserved,
            (None, None) => &worker.counts().unrouted,
        };
        traffic.record(self.status, self.started.elapsed());
    }

    #[inline(never)]
    fn submit(&mut self, (mut entry, upload): (Box<Entry>, Option<UploadWatch>)) {
        entry.status = self.status.as_u16();
        entry.bytes_in += upload.map_or(0, |upload| upload.received());
        entry.duration = Some(self.started.elapsed());
        entry.pool = self.pool.as_ref().map(|pool| pool.name.clone());
        entry.upstream = self.trail.claim.as_ref().map(|claim| claim.upstream.name.clone());
        entry.attempts = self.trail.attempts;
        entry.rerouted = self.trail.reroute.map(Label::text);
        entry.last_failure = self.trail.last_failure.take();
        if self.status == CLIENT_LEFT {
            entry.error = Some(Self::LEFT);
        }
        self.peer.worker.live.access_log.submit(entry);
    }

    /// The access log's error for a client that did not stay for its whole answer.
    pub const LEFT: &str = "client_left";
}

impl Drop for Record {
    fn drop(&mut self) {
        self.count();
        if let Some(log) = self.log.take() {
            self.submit(*log);
        }
        self.peer.open.update(|count| count - 1);
        if self.peer.open.get() == 0
            && let Some(connection) = self.peer.when_idle.take()
        {
            connection.wake();
        }
    }
}
