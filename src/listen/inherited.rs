//! Socket activation, as in sd_listen_fds(3).

use std::io;

use listenfd::ListenFd;
use socket2::Socket;

use super::listener::{Listener, Source};

const FIRST_DESCRIPTOR: usize = 3;

/// The sockets that were passed in. This changes the environment, so it must come before any thread.
pub(crate) fn inherited() -> io::Result<Vec<Listener>> {
    let mut passed = ListenFd::from_env();
    let count = passed.len();
    let take = |index| {
        take(&mut passed, index).map_err(|error| {
            let number = FIRST_DESCRIPTOR + index;
            io::Error::other(format!("cannot use descriptor {number} of LISTEN_FDS: {error}"))
        })
    };
    (0..count).map(take).collect()
}

fn take(passed: &mut ListenFd, index: usize) -> io::Result<Listener> {
    let socket = match passed.take_tcp_listener(index) {
        Ok(tcp) => tcp.map(Socket::from),
        Err(_) => passed.take_unix_listener(index).ok().flatten().map(Socket::from),
    };
    let socket = socket
        .ok_or_else(|| io::Error::other("it is not a stream socket; use ListenStream= for each"))?;
    if !rustix::net::sockopt::socket_acceptconn(&socket)? {
        return Err(io::Error::other("it is not listening; the socket unit needs Accept=no"));
    }
    Listener::new(socket, Source::Inherited)
}
