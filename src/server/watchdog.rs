//! Cuts off a client that is idle, too slow, or gone.
//!
//! Requests only move counters. The watchdog compares them from tick to tick, and sets a timer
//! only once they stand still, so a busy connection costs no clock reading and no timer.

use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::client::{Client, Fin};
use super::frames::PREFACE;
use super::roster::{Seat, Tick};
use super::workers::Site;
use crate::config::ClientLimits;
use crate::pool::Phase;
use crate::proxy::Admission;
use crate::rt::{Alarm, Hangup};

/// How long after its FIN a client may still be waiting for an answer.
const FIN_GRACE: Duration = Duration::from_millis(800);
/// At shutdown, a connection used this recently may have a request on its way.
const STOP_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Expiry {
    SlowHead,
    Idle,
    NotReading,
    Gone,
}

/// A client that is only to be turned away is not waited for long.
pub(super) fn header_timeout(limits: &ClientLimits, admission: Admission) -> Duration {
    match admission {
        Admission::Admitted => limits.header_timeout,
        Admission::TurnedAway => limits.header_timeout.min(Duration::from_secs(1)),
    }
}

pub(super) struct Watchdog {
    site: Rc<Site>,
    seat: Seat,
    /// The tick at whose end the roster will wake this connection.
    booked: Option<Tick>,
    /// Made at the first review, which a short connection never has.
    seen: Option<Box<Seen>>,
}

struct Seen {
    /// The number of requests begun, and whether one is being answered.
    activity: Since<(u64, bool)>,
    head: Since<Option<u64>>,
    /// The number of bytes written, and whether more are waiting.
    output: Since<(u64, bool)>,
    fin_at: Option<Instant>,
    alarm: Alarm,
    /// A GOAWAY has been sent.
    leaving: bool,
}

/// A value, and when it was first seen.
struct Since<T>(Option<T>, Instant);

impl<T: PartialEq> Since<T> {
    /// True if the value is new.
    fn observe(&mut self, value: T, now: Instant) -> bool {
        let changed = self.0.as_ref() != Some(&value);
        if changed {
            *self = Self(Some(value), now);
        }
        changed
    }
}

impl Watchdog {
    pub fn new(site: Rc<Site>, cx: &Context<'_>) -> Self {
        let seat = site.roster.enrol(cx.waker());
        Self { booked: Some(site.roster.book(seat)), seat, site, seen: None }
    }

    /// True if nothing happened in the whole of the last tick.
    pub fn is_resting(&self) -> bool {
        self.booked.is_none()
    }

    /// From now on the connection is idle for only a moment before it expires.
    pub fn allow_farewell(&mut self) {
        let now = Instant::now();
        let seen = self.seen.get_or_insert_with(|| Seen::new(now));
        (seen.leaving, seen.activity.1) = (true, now);
    }

    /// Must be polled last, every time the connection's task is.
    #[inline]
    pub fn poll(&mut self, client: &Client, cx: &mut Context<'_>) -> Poll<Expiry> {
        if self.booked == Some(self.site.roster.tick()) {
            Poll::Pending
        } else {
            self.review(client, cx)
        }
    }

    #[inline(never)]
    fn review(&mut self, client: &Client, cx: &mut Context<'_>) -> Poll<Expiry> {
        let (now, peer) = (Instant::now(), &client.peer);
        let seen = self.seen.get_or_insert_with(|| Seen::new(now));
        let output @ (_, blocked) = client.output();
        let busy = peer.open.get() > 0 || blocked;
        let is_new = seen.activity.observe((peer.begun.get(), busy), now);
        let mut moving =
            is_new | seen.head.observe(client.head.get(), now) | seen.output.observe(output, now);

        if peer.open.get() > 0 && !is_new && client.speaks_http1() {
            match client.with_socket(|socket| socket.hangup(cx)) {
                Hangup::None => {}
                Hangup::Unwatched => moving = true,
                Hangup::Reset => return Poll::Ready(Expiry::Gone),
                Hangup::Fin => {
                    moving = true;
                    if client.fin.get() == Fin::Unseen {
                        client.fin.set(Fin::Seen);
                    }
                    let waited = now - *seen.fin_at.get_or_insert(now);
                    if client.fin.get() == Fin::Seen && waited >= FIN_GRACE {
                        return Poll::Ready(Expiry::Gone);
                    }
                }
            }
        }

        self.booked = moving.then(|| self.site.roster.book(self.seat));
        peer.when_idle.set((!moving && peer.open.get() > 0).then(|| cx.waker().clone()));
        match seen.deadline(client, busy, blocked) {
            Some((deadline, expiry)) if deadline <= now => Poll::Ready(expiry),
            Some((deadline, expiry)) if !moving => {
                seen.alarm.poll_until(deadline, cx).map(|()| expiry)
            }
            _ => Poll::Pending,
        }
    }
}

impl Seen {
    fn new(now: Instant) -> Box<Self> {
        Box::new(Self {
            activity: Since(None, now),
            head: Since(None, now),
            output: Since(None, now),
            fin_at: None,
            leaving: false,
            alarm: Alarm::default(),
        })
    }

    fn deadline(&self, client: &Client, busy: bool, blocked: bool) -> Option<(Instant, Expiry)> {
        let peer = &client.peer;
        let mut limits = peer.worker.snapshot().process.client;
        limits.header_timeout = header_timeout(&limits, peer.admission);
        if peer.admission == Admission::TurnedAway {
            limits.idle_timeout = limits.header_timeout;
        }
        // HTTP/2 clients connect ahead of need, so a finished preface is as good as a request.
        let is_new = if client.speaks_http1() {
            peer.begun.get() == 0
        } else {
            client.read.get() < PREFACE.len() as u64
        };

        let unread = blocked.then(|| {
            (self.output.1 + limits.idle_timeout.min(peer.idle_limit.get()), Expiry::NotReading)
        });
        let head = client.head.get().map(|_| {
            // The first request's time runs from the moment of connecting.
            let since = if is_new { self.activity.1 } else { self.head.1 };
            (since + limits.header_timeout, Expiry::SlowHead)
        });
        let idle = (!busy && head.is_none()).then(|| {
            let limit = if is_new { limits.header_timeout } else { limits.idle_timeout };
            let stopping = self.leaving || peer.worker.live.is_in(Phase::Stopping);
            (self.activity.1 + if stopping { limit.min(STOP_GRACE) } else { limit }, Expiry::Idle)
        });
        [unread, head, idle].into_iter().flatten().min()
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.site.roster.leave(self.seat);
    }
}
