//! Socket activation, as in sd_listen_fds(3).

use std::io;

use listenfd::ListenFd;
use socket2::Socket;

use super::listener::{Listener, Source};

const FIRST_DESCRIPTOR: usize = 3;

/// The sockets that were passed in. This changes the environment, so it must come before any thread.
pub(crate) fn inherited() -> io::Result<Vec<Listener>> {
    // Not every supervisor names the process, but a variable that does not may be a leftover.
    let is_certain = std::env::var_os("LISTEN_PID").is_some();
    let (mut passed, mut listeners) = (ListenFd::from_env(), Vec::new());
    for index in 0..passed.len() {
        match take(&mut passed, index) {
            Ok(listener) => listeners.push(listener),
            Err(error) => {
                let number = FIRST_DESCRIPTOR + index;
                let message = format!("cannot use descriptor {number} of LISTEN_FDS: {error}");
                if is_certain {
                    return Err(io::Error::other(message));
                }
                tracing::warn!("{message}");
                break;
            }
        }
    }
    Ok(listeners)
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
