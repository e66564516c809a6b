//! What a serving process asks of the system, and tells it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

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

#[derive(Clone, Copy)]
pub(super) enum ServiceState {
    Ready,
    Stopping,
}

/// As sd_notify(3), whose crate takes only a path. Does nothing unless systemd is listening.
pub(super) fn notify(state: ServiceState) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    let message: &[u8] = match state {
        ServiceState::Ready => b"READY=1\n",
        ServiceState::Stopping => b"STOPPING=1\n",
    };
    if let Err(error) =
        address(&name).and_then(|to| UnixDatagram::unbound()?.send_to_addr(message, &to))
    {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    match name.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)
        }
        _ => SocketAddr::from_pathname(name),
    }
}
