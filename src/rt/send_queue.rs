//! How much of what was written to a socket the kernel still holds.
//!
//! A send buffer takes megabytes, and the socket turns writable only once a third of it is free.
//! Without this, a steady slow reader looks stalled, and a response that is wholly in the buffer
//! looks delivered.

use std::os::fd::BorrowedFd;

#[derive(Clone, Copy)]
pub(super) enum Part {
    Unacknowledged,
    Unsent,
}

/// A FIN counts as one byte. Neither rustix nor socket2 has a safe form of these two calls.
#[cfg(target_os = "linux")]
#[expect(unsafe_code)]
pub(super) fn length(socket: BorrowedFd<'_>, part: Part) -> u64 {
    use std::os::fd::AsRawFd;

    let request = match part {
        Part::Unacknowledged => libc::TIOCOUTQ,
        Part::Unsent => libc::SIOCOUTQNSD as libc::Ioctl,
    };
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open for as long as it is borrowed, and each of the two requests
    // writes one `int` through the pointer and does nothing else. A failure leaves it at 0.
    unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// Elsewhere, whatever the kernel has taken counts as delivered.
#[cfg(not(target_os = "linux"))]
pub(super) fn length(_: BorrowedFd<'_>, _: Part) -> u64 {
    0
}
