//! A limit on repeating requests that an upstream has already been sent, so that retries cannot
//! multiply the load on a struggling pool.

use tokio::time::Instant;

/// Retries allowed for each recent request.
const RATIO: f64 = 0.2;
/// Retries allowed on top of that, so that a quiet pool can still retry.
const RESERVE: f64 = 100.0;
/// The time constant of "recent", in seconds.
const WINDOW: f64 = 10.0;

/// Brought up to date only when a retry is wanted, so other requests pay nothing.
#[derive(Debug)]
pub(super) struct Budget {
    recent_requests: f64,
    recent_retries: f64,
    requests: u64,
    updated: Instant,
}

impl Budget {
    pub fn new(now: Instant) -> Self {
        Self { recent_requests: 0.0, recent_retries: 0.0, requests: 0, updated: now }
    }

    /// `requests` is the pool's total so far.
    pub fn spend(&mut self, requests: u64, now: Instant) -> bool {
        let age = ((now - self.updated).as_secs_f64() / WINDOW).max(1e-9);
        let kept = (-age).exp();
        // The new requests are taken to have come evenly since the last update.
        let fresh = requests.saturating_sub(self.requests) as f64 * (1.0 - kept) / age;
        self.recent_requests = self.recent_requests * kept + fresh;
        self.recent_retries *= kept;
        (self.requests, self.updated) = (requests.max(self.requests), now);
        let allowed = self.recent_retries + 1.0 <= RESERVE + RATIO * self.recent_requests;
        self.recent_retries += f64::from(allowed);
        allowed
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_pool_that_fails_everything_gets_about_a_fifth_more() {
        let start = Instant::now();
        let mut budget = Budget::new(start);
        // A minute at 1,000 requests a second: a fifth, 10 a second, and the reserve at the start.
        let granted = (1..=60_000).filter(|&n| budget.spend(n, start + Duration::from_millis(n)));
        assert!((12_600..12_800).contains(&granted.count()));
    }

    #[test]
    fn old_traffic_buys_no_burst() {
        let later = Instant::now() + Duration::from_secs(3600);
        let mut budget = Budget::new(later - Duration::from_secs(3600));
        let granted = (0..100_000).filter(|_| budget.spend(360_000, later)).count();
        assert!((290..=300).contains(&granted), "{granted}");
    }
}
