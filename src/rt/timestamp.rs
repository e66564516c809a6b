//! The time of day.

use std::fmt::Display;
use std::time::{SystemTime, UNIX_EPOCH};

/// As the logs and the API write it: RFC 3339 in UTC, to the millisecond.
pub(crate) fn timestamp(time: SystemTime) -> impl Display {
    // humantime panics at a time before 1970.
    humantime::format_rfc3339_millis(time.max(UNIX_EPOCH))
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
