//! Times as the logs and the API write them.

use std::fmt::Display;
use std::time::{SystemTime, UNIX_EPOCH};

/// RFC 3339 in UTC, to the millisecond.
pub(crate) fn timestamp(time: SystemTime) -> impl Display {
    // humantime panics at a time before 1970.
    humantime::format_rfc3339_millis(time.max(UNIX_EPOCH))
}
