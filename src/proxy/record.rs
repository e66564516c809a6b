//! The account of one request. It is closed on drop, so no way of ending can skip it.

use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use super::refusal::CLIENT_LEFT;
use super::worker::{Busy, Worker};
use crate::access::Entry;
use crate::metrics::{Label, Reroute, StreamKind};
use crate::pool::{Handle, HeldKey, InFlight, PoolState, Upstream};
use crate::upstream::{Delivery, Failure, Upload};

/// What the attempts at a request came to.
#[derive(Default)]
pub(super) struct AttemptLog {
    /// On the upstream that has the request, or that responded to it.
    pub in_flight: Option<InFlight>,
    pub count: u32,
    pub reroute: Option<Reroute>,
    /// The first attempt failed, but not for want of a connection.
    pub first_was_reached: bool,
    /// The same of any attempt.
    pub any_was_reached: bool,
    /// How long it waited for its turn, if it had to.
    pub queued: Option<Duration>,
    last_failure: Option<Box<str>>,
}

impl AttemptLog {
    #[cold]
    pub fn failed(&mut self, upstream: &Upstream, failure: &Failure) {
        upstream.failed(failure);
        self.note_failure(upstream, failure, failure.delivery);
    }

    #[cold]
    pub fn note_failure(&mut self, upstream: &Upstream, why: &impl Display, delivery: Delivery) {
        self.any_was_reached |= delivery != Delivery::Unsent;
        self.first_was_reached |= self.count == 1 && delivery != Delivery::Unsent;
        self.last_failure = Some(format!("{}: {why}", upstream.name).into());
    }

    /// See [`InFlight::yield_turn`].
    pub fn yield_turn(&mut self) {
        if let Some(in_flight) = &mut self.in_flight {
            in_flight.yield_turn();
        }
    }
}

/// A request's line in the access log, written when this is dropped. Unless the response has been
/// confirmed as delivered by then, the line says that the client left.
pub(crate) struct LogLine {
    /// `None` once it has been written.
    entry: Option<Box<Entry>>,
    worker: Rc<Worker>,
}

impl LogLine {
    pub fn delivered(mut self) {
        if let Some(entry) = self.entry.take() {
            self.worker.live.access_log.submit(entry);
        }
    }
}

impl Drop for LogLine {
    fn drop(&mut self) {
        if let Some(mut entry) = self.entry.take() {
            entry.error.get_or_insert(Record::LEFT);
            self.worker.live.access_log.submit(entry);
        }
    }
}

pub(super) struct Record {
    pub started: Instant,
    pub status: StatusCode,
    pub attempts: AttemptLog,
    pub pool: Option<Handle<PoolState>>,
    /// A key of that pool, which the request holds open.
    pub hold: Option<HeldKey>,
    /// Only while the access log is on.
    pub line: Option<LogLine>,
    /// For the line, while it may still grow.
    upload: Option<Upload>,
    is_counted: bool,
    /// `None` once it is closed.
    busy: Option<Busy>,
}

impl Record {
    /// The access log's error for a client that did not get its whole response.
    pub const LEFT: &str = "client_left";

    pub fn open(worker: &Rc<Worker>, entry: Option<Box<Entry>>, upload: Option<&Upload>) -> Self {
        Self {
            started: Instant::now(),
            status: CLIENT_LEFT,
            attempts: AttemptLog::default(),
            pool: None,
            hold: None,
            upload: entry.as_ref().and(upload).cloned(),
            line: entry.map(|entry| LogLine { entry: Some(entry), worker: worker.clone() }),
            is_counted: false,
            busy: Some(Busy::new(worker)),
        }
    }

    /// `None` while the access log is off.
    #[inline]
    pub fn entry(&mut self) -> Option<&mut Entry> {
        self.line.as_mut()?.entry.as_deref_mut()
    }

    pub fn note_response(&mut self, status: StatusCode) {
        self.status = status;
        let (started, upload) = (self.started, self.upload.take_if(|upload| upload.is_complete()));
        if let Some(entry) = self.entry() {
            entry.first_byte = Some(started.elapsed());
            entry.bytes_in = upload.map_or(0, |upload| upload.received());
        }
    }

    /// `close_moved` has ended its stream.
    pub fn note_moved(&mut self, kind: StreamKind) {
        if let (Some(pool), Some(Busy(worker))) = (&self.pool, &self.busy) {
            pool.counts.of(worker.id).closed[kind as usize].add(1);
        }
        if let Some(entry) = self.entry() {
            entry.error = Some("key_moved");
        }
    }

    /// Adds the request to the metrics, unless that has been done.
    pub fn count(&mut self) {
        let Some(Busy(worker)) = self.busy.as_ref().filter(|_| !self.is_counted) else { return };
        let traffic = match (&self.attempts.in_flight, &self.pool) {
            (Some(in_flight), _) => in_flight.upstream.traffic.of(worker.id),
            (None, Some(pool)) => &pool.counts.of(worker.id).unserved,
            (None, None) => &worker.counts().unrouted,
        };
        traffic.record(self.status, self.started.elapsed());
        self.is_counted = true;
    }

    /// Ends the request's time in flight, unless that has been done.
    pub fn close(&mut self) {
        self.count();
        let in_flight = self.attempts.in_flight.take();
        if let (Some(key), Some(pool)) = (self.hold.take(), &self.pool) {
            pool.holds.close(key);
        }
        if self.busy.take().is_some()
            && let Some(LogLine { entry: Some(entry), .. }) = &mut self.line
        {
            entry.status = self.status.as_u16();
            entry.bytes_in += self.upload.take().map_or(0, |upload| upload.received());
            entry.duration = Some(self.started.elapsed());
            entry.pool = self.pool.as_ref().map(|pool| pool.name.clone());
            entry.upstream = in_flight.map(|in_flight| in_flight.upstream.name.clone());
            entry.attempts = self.attempts.count;
            entry.queued = self.attempts.queued;
            entry.rerouted = self.attempts.reroute.map(Label::text);
            entry.last_failure = self.attempts.last_failure.take();
            if self.status == CLIENT_LEFT {
                entry.error = Some(Self::LEFT);
            }
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.close();
    }
}
