//! Deciding when a draining upstream can be removed without ending anyone's session.

use std::time::{Duration, SystemTime};

use crate::config::PoolConfig;
use crate::metrics::Tie;
use crate::pool::{DrainStatus, Upstream};
use crate::rt::timestamp;

/// How long any draining upstream must have had no request to be called quiet.
const QUIET: Duration = Duration::from_secs(3);
const REPORT_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Drain {
    since: SystemTime,
    /// Its count of requests, and when that was last seen to move or one to be in flight.
    requests: u64,
    active_at: SystemTime,
    was_quiet: bool,
    report_at: SystemTime,
}

impl Drain {
    pub fn begin(upstream: &Upstream, now: SystemTime) -> Self {
        tracing::info!(
            pool = &*upstream.pool.name,
            upstream = &*upstream.name,
            "upstream is draining"
        );
        Self { since: now, requests: 0, active_at: now, was_quiet: false, report_at: now + QUIET }
    }

    /// Publishes the upstream's status, and logs it when that is due.
    pub fn review(&mut self, upstream: &Upstream, pool: &PoolConfig, now: SystemTime) {
        let (requests, in_flight) = (upstream.requests(), upstream.in_flight());
        if std::mem::replace(&mut self.requests, requests) != requests || in_flight > 0 {
            self.active_at = now;
        }
        let status = self.status(upstream, pool, now);
        upstream.ties.set_drain(Some(status));
        let was_quiet = std::mem::replace(&mut self.was_quiet, status.is_quiet);
        if status.is_quiet != was_quiet || (!status.is_quiet && now >= self.report_at) {
            self.report_at = now + REPORT_INTERVAL;
            report(upstream, status);
        }
    }

    fn status(&self, upstream: &Upstream, pool: &PoolConfig, now: SystemTime) -> DrainStatus {
        let (ties, cookie) = (&upstream.ties, pool.sticky_cookie.as_ref());
        // Another replica, or this one before a restart, may have renewed a pin just as it began.
        let renewed = cookie
            .and_then(|cookie| cookie.ttl)
            .map(|ttl| self.since + ttl + Duration::from_secs(1));
        let pins_expire = cookie.and(renewed.max(ties.last_expiry()));
        let has_endless_pins =
            cookie.is_some_and(|cookie| cookie.ttl.is_none() || ties.has_endless_pins());
        let held = pool.hold_keys.filter(|_| ties.held_keys() > 0);

        let unused_for = [
            (has_endless_pins || pool.session.is_some()).then_some(pool.drain_quiet),
            held.map(|held| held.idle),
        ];
        let unused_at =
            self.active_at + unused_for.into_iter().flatten().fold(QUIET, Duration::max);
        let quiet_at = pins_expire.map_or(unused_at, |expiry| expiry.max(unused_at));
        DrainStatus {
            since: self.since,
            pins_expire: pins_expire.filter(|_| !has_endless_pins),
            quiet_at,
            is_quiet: now >= quiet_at && held.is_none(),
        }
    }
}

fn report(upstream: &Upstream, status: DrainStatus) {
    let (pool, name, ties) = (&*upstream.pool.name, &*upstream.name, &upstream.ties);
    if status.is_quiet {
        return tracing::info!(pool, upstream = name, "draining upstream is quiet");
    }
    let text = |time: Option<SystemTime>| time.map(|time| timestamp(time).to_string());
    tracing::info!(
        pool,
        upstream = name,
        in_flight = upstream.in_flight(),
        held_keys = ties.held_keys(),
        last_pinned = text(ties.last_used(Tie::Pin)),
        last_tagged = text(ties.last_used(Tie::Tag)),
        last_held = text(ties.last_used(Tie::Hold)),
        pins_expire = text(status.pins_expire),
        quiet_at = text(Some(status.quiet_at)),
        "draining upstream may still have sessions"
    );
}
