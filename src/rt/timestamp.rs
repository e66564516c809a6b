//! The time of day.

use std::fmt::Display;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// As the logs and the API write it: RFC 3339 in UTC, to the millisecond.
pub(crate) fn timestamp(time: SystemTime) -> impl Display {
    // humantime fails outside the years 1970 to 9999.
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.clamp(UNIX_EPOCH, last))
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
