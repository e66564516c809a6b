//! How slowly a client may send a body. Only time spent waiting for the client counts, so an
//! upstream that reads slowly is not held against it.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::ClientLimits;

#[derive(Default)]
pub(super) struct Pace {
    pub limits: Option<ClientLimits>,
    /// The reader wants more and the client has not sent it.
    waiting_since: Option<Instant>,
    waited: Duration,
}

impl Pace {
    pub fn is_waiting(&self) -> bool {
        self.waiting_since.is_some()
    }

    /// True if an upstream could have run out of patience with the client.
    pub fn has_paused(&self) -> bool {
        self.waiting_since.is_some_and(|since| since.elapsed() >= Duration::from_millis(250))
    }

    pub fn begin_wait(&mut self) {
        self.waiting_since.get_or_insert_with(Instant::now);
    }

    pub fn end_wait(&mut self, now: Instant) {
        self.waited += self.waiting_since.take().map_or(Duration::ZERO, |since| now - since);
    }

    /// When the present wait will have been too long.
    pub fn deadline(&self, received: u64) -> Option<Instant> {
        let (since, limits) = (self.waiting_since?, self.limits?);
        let earned = |rate| Duration::from_millis(received.saturating_mul(1000) / rate);
        let left = limits
            .min_body_rate
            .map(|rate| (limits.body_grace + earned(rate)).saturating_sub(self.waited));
        Some(since + left.map_or(limits.idle_timeout, |left| left.min(limits.idle_timeout)))
    }
}
