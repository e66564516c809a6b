//! Which phase a connection is in, and when a client has been idle or slow for too long, or has gone.
//!
//! A connection that does anything is reviewed at the next shared tick, and sets a timer only when
//! nothing moves. A request therefore costs no clock reading and no timer here.

use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::delivery::Delivery;
use crate::config::ClientLimits;
use crate::pool::Phase as ProcessPhase;
use crate::proxy::{Admission, Client};
use crate::rt::{Alarm, Hangup, Stream};

/// How long after its FIN a client may still be waiting for a response.
const FIN_GRACE: Duration = Duration::from_millis(800);
/// At shutdown, a connection used this recently may have a request on its way.
const STOP_GRACE: Duration = Duration::from_millis(500);
/// A client that has everything and has sent nothing for this long has no more to send.
pub(super) const LINGER_QUIET: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// No byte of a request has come yet.
    Connected,
    /// The number tells one HTTP/2 header block from the next.
    ReadingHead(u64),
    /// An HTTP/1 request is with an upstream, or its response is being sent.
    Serving,
    /// What is under way times itself: HTTP/2 streams, or an upload that outlasts its response.
    SelfTimed,
    /// With how long both sides may be silent.
    Tunnel(Option<Duration>),
    Idle,
    /// Idle, after a GOAWAY.
    Leaving,
    /// With the longest that input is read once the client has everything.
    Closing(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expiry {
    /// The phase has lasted as long as it may.
    TimedOut,
    /// It has left, or takes nothing of what is on its way.
    Unreachable,
}

/// A client that has left and one that has only finished sending both send a FIN. Only a write
/// tells them apart: the first responds to it with a reset.
#[derive(Clone, Copy)]
struct Fin {
    at: Instant,
    delivered: u64,
}

pub(super) struct Watchdog {
    phase: Phase,
    /// From the first review in this phase.
    since: Option<Instant>,
    /// The latest response's `timeouts.idle`, which also bounds a client that does not read.
    pub pool_idle_timeout: Duration,
    pub delivery: Delivery,
    /// When output was last on its way.
    sent_at: Option<Instant>,
    /// The bytes sent and received so far, and when that was first seen.
    traffic: Option<(u64, Instant)>,
    fin: Option<Fin>,
    alarm: Alarm,
}

/// What a review came to.
pub(super) enum Verdict {
    Expired(Expiry),
    /// Nothing would wake the connection at a change, so it must be looked at again.
    Unsettled,
    Resting,
}

/// A client that is only to be turned away is not waited for long.
pub(super) fn limits(client: &Client) -> ClientLimits {
    let mut limits = client.worker.snapshot().process.client;
    if client.admission == Admission::TurnedAway {
        limits.header_timeout = limits.header_timeout.min(Duration::from_secs(1));
        limits.idle_timeout = limits.header_timeout;
    }
    limits
}

/// For a connection that has no watchdog yet. Ready once a stop has given it time to speak.
pub(super) async fn stopping(client: &Client) {
    loop {
        let is_stopping = client.is_in(ProcessPhase::Stopping);
        tokio::time::sleep(STOP_GRACE).await;
        if is_stopping {
            return;
        }
    }
}

impl Watchdog {
    pub fn new() -> Self {
        Self {
            phase: Phase::Connected,
            since: None,
            pool_idle_timeout: Duration::MAX,
            delivery: Delivery::default(),
            sent_at: None,
            traffic: None,
            fin: None,
            alarm: Alarm::default(),
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    #[inline]
    pub fn enter(&mut self, phase: Phase) {
        match (std::mem::replace(&mut self.phase, phase), phase) {
            // The first request's time runs from the moment of connecting.
            (Phase::Connected, Phase::ReadingHead(_)) => {}
            (old, new) if old == new => {}
            _ => self.since = None,
        }
    }

    /// The client had sent its FIN by the time that so many bytes were `delivered`.
    pub fn note_fin(&mut self, delivered: u64) {
        self.fin.get_or_insert_with(|| Fin { at: Instant::now(), delivered });
    }

    pub fn review(
        &mut self,
        client: &Client,
        stream: &mut Stream,
        cx: &mut Context<'_>,
    ) -> Verdict {
        let (now, limits) = (Instant::now(), limits(client));
        let stalled_since = self.delivery.review(stream.socket(), now);
        let hangup = match self.phase {
            Phase::Serving => stream.socket().poll_hangup(cx),
            _ if stalled_since.is_some() || self.fin.is_some() => stream.socket().hangup(),
            _ => Hangup::None,
        };
        if hangup == Hangup::Fin && self.phase == Phase::Serving {
            self.note_fin(stream.socket().delivered());
        }
        let patience = match self.phase {
            Phase::Tunnel(idle) => idle.unwrap_or(Duration::MAX),
            _ => limits.idle_timeout.min(self.pool_idle_timeout),
        };
        let has_left =
            |fin: Fin| now - fin.at >= FIN_GRACE && stream.socket().delivered() == fin.delivered;
        let is_unreachable = match stalled_since {
            Some(since) => now - since >= patience,
            None => self.phase == Phase::Serving && self.fin.is_some_and(has_left),
        };
        if is_unreachable || hangup == Hangup::Reset {
            return Verdict::Expired(Expiry::Unreachable);
        }

        let deadline = self.deadline(client, stream, &limits, now, stalled_since.is_some());
        match deadline {
            Some(deadline) if deadline <= now => Verdict::Expired(Expiry::TimedOut),
            _ if stalled_since.is_some() || hangup != Hangup::None => Verdict::Unsettled,
            Some(deadline) if self.alarm.poll_until(deadline, cx) == Poll::Ready(()) => {
                Verdict::Unsettled
            }
            _ => Verdict::Resting,
        }
    }

    /// When the phase will have lasted too long. A client is not idle while it is being sent to.
    fn deadline(
        &mut self,
        client: &Client,
        stream: &Stream,
        limits: &ClientLimits,
        now: Instant,
        is_sending: bool,
    ) -> Option<Instant> {
        let since = *self.since.get_or_insert(now);
        let bytes = stream.received() + stream.sent();
        let (_, moved_at) = *self
            .traffic
            .insert(self.traffic.filter(|(seen, _)| *seen == bytes).unwrap_or((bytes, now)));
        if is_sending {
            self.sent_at = Some(now);
        }
        let quiet_since = self.sent_at.map_or(since, |sent_at| sent_at.max(since));
        let is_stopping = client.is_in(ProcessPhase::Stopping);
        let idle = |limit: Duration| if is_stopping { limit.min(STOP_GRACE) } else { limit };
        Some(match self.phase {
            Phase::ReadingHead(_) => since + limits.header_timeout,
            _ if is_sending => return None,
            Phase::Serving | Phase::SelfTimed => return None,
            Phase::Connected => since + idle(limits.header_timeout),
            Phase::Idle => quiet_since + idle(limits.idle_timeout),
            Phase::Leaving => quiet_since + limits.idle_timeout.min(STOP_GRACE),
            Phase::Tunnel(idle) => quiet_since.max(moved_at) + idle?,
            Phase::Closing(linger) => {
                (quiet_since + linger).min(quiet_since.max(moved_at) + LINGER_QUIET)
            }
        })
    }
}
