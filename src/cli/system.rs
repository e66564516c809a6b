//! What a serving process asks of the system, and tells it.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;

/// Linux's usual ceiling, for systems whose hard limit is "unlimited".
const MOST_DESCRIPTORS: u64 = 1 << 20;

/// The usual soft limit of 1,024 exists for programs that use `select`.
pub(super) fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(MOST_DESCRIPTORS);
    if limit.current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit })
    {
        tracing::warn!(%error, limit = limit.current, "cannot raise the limit on descriptors");
    }
}

/// Does nothing unless systemd is listening.
pub(super) fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
