//! Where an upstream is and how to connect to it.

use std::net::SocketAddr;
use std::time::Duration;

use http::HeaderValue;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::{Cause, Delivery, Failure};
use crate::config::Address;
use crate::rt::Socket;

/// Below the time after which NAT gateways and cloud load balancers forget a quiet connection.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Workers keep idle connections for as long as this very allocation is in use, so an upstream
/// keeps its `Arc<Endpoint>` until something in it changes.
#[derive(Debug, PartialEq)]
pub(crate) struct Endpoint {
    pub address: Address,
    /// Tried in turn. Empty while a host name is unresolved.
    pub sockets: Vec<SocketAddr>,
}

impl Endpoint {
    /// The `Host` that a client talking to it directly would send.
    pub fn host_header(&self) -> HeaderValue {
        // An address is checked to be a host and a port, which any header can hold.
        self.address.authority.parse().unwrap_or(HeaderValue::from_static(""))
    }
    pub(super) async fn connect(&self, deadline: Instant) -> Result<Socket, Failure> {
        let mut failure = Failure::new(Cause::Unreachable, Delivery::Unsent);
        for (index, address) in self.sockets.iter().enumerate() {
            // An address that drops packets must leave time for the next.
            let now = Instant::now();
            let last = index + 1 == self.sockets.len();
            let limit = if last { deadline } else { now + (deadline - now) / 2 };
            match timeout_at(limit, connect_to(*address)).await {
                Ok(Ok(stream)) => return Ok(Socket::connected(stream)),
                Ok(Err(error)) => failure = Failure::of_connect(&error),
                Err(_) => failure = Failure::new(Cause::ConnectTimeout, Delivery::Unsent),
            }
        }
        Err(failure)
    }

    /// Opens a connection as a request would, and closes it.
    pub async fn check(&self, timeout: Duration) -> Result<(), Failure> {
        self.connect(Instant::now() + timeout).await.map(drop)
    }
}

async fn connect_to(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    // With nothing listening on a local port, TCP can connect a socket to itself.
    if stream.local_addr()? == address {
        return Err(std::io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(stream)
}
