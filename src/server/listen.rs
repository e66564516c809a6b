//! Binding listeners.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::config::ListenAddress;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// Finds clients that vanished in the middle of a tunnel or a stream.
const KEEPALIVE: Duration = Duration::from_secs(60);

pub(crate) struct Listener {
    pub socket: TcpListener,
    /// Its index among the config's listeners.
    pub index: usize,
}

/// Binds without `SO_REUSEPORT`, so that a second copy fails rather than share the traffic.
/// `[::]` also takes IPv4, unless one of `others` does so on the same port.
pub(crate) fn bind(address: ListenAddress, others: &[ListenAddress]) -> io::Result<TcpListener> {
    match address {
        ListenAddress::At(at) => {
            let takes_ipv4 = |other: &ListenAddress| matches!(other, ListenAddress::At(other) if other.is_ipv4() && other.port() == at.port());
            bind_to(at, others.iter().any(takes_ipv4))
        }
        ListenAddress::Everywhere(port) => {
            match bind_to((Ipv6Addr::UNSPECIFIED, port).into(), false) {
                // This machine may have no IPv6.
                Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                    bind_to((Ipv4Addr::UNSPECIFIED, port).into(), false)
                }
                bound => bound,
            }
        }
    }
}

fn bind_to(address: SocketAddr, only_v6: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these two.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
