//! Small pieces over tokio that the other modules share. Nothing here knows HTTP.

mod alarm;
mod outbox;
mod pipe;
mod socket;
mod stream;
mod task;
mod throttle;

pub(crate) use self::alarm::Alarm;
pub(crate) use self::outbox::batch_writes;
pub(crate) use self::pipe::Pipe;
pub(crate) use self::socket::{Hangup, Socket, is_shortage};
pub(crate) use self::stream::Stream;
pub(crate) use self::task::{Task, lock, run_blocking, runtime, spawn_thread};
pub(crate) use self::throttle::Throttle;

/// RFC 3339 in UTC, to the millisecond.
pub(crate) fn timestamp(time: std::time::SystemTime) -> impl std::fmt::Display {
    // humantime panics at a time before 1970.
    humantime::format_rfc3339_millis(time.max(std::time::UNIX_EPOCH))
}
