//! Keeps a repeating event from flooding the log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::task::lock;

const QUIET: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(crate) struct Throttle(Mutex<(Option<Instant>, u64)>);

impl Throttle {
    /// If this event should be logged, how many times it happened since the last that was.
    pub fn admit(&self) -> Option<u64> {
        let (last, count) = &mut *lock(&self.0);
        *count += 1;
        if last.is_some_and(|last| last.elapsed() < QUIET) {
            return None;
        }
        *last = Some(Instant::now());
        Some(std::mem::take(count))
    }
}
