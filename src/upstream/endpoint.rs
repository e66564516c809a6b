//! Where an upstream is and how to connect to it.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_rustls::TlsConnector;

use super::failure::{Cause, Delivery, Failure};
use crate::config::{Address, HeaderCase, Host, Location, Protocol, SocketAddress};
use crate::rt::{Family, Socket, Stream};
use crate::tls::{ALPN_HTTP1, ALPN_HTTP2, ClientTls};

/// Below the time after which NAT gateways and cloud load balancers forget a quiet connection.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// The longest between two tries at a Unix socket whose listen queue is full.
const MAX_FULL_PAUSE: Duration = Duration::from_millis(50);

/// Workers keep idle connections for as long as this very allocation is in use, so an upstream
/// keeps its `Arc<Endpoint>` until something in it changes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Endpoint {
    pub address: Address,
    /// Tried in turn. Empty while a host name is unresolved.
    pub sockets: Vec<SocketAddress>,
    pub protocol: Protocol,
    pub tls: Option<Arc<ClientTls>>,
    pub header_case: HeaderCase,
}

impl Endpoint {
    /// The `Host` that a client talking to it directly would send.
    pub fn host_header(&self) -> HeaderValue {
        if self.address.is_unix_socket() {
            return HeaderValue::from_static("localhost");
        }
        // An address is checked to be a host and a port, which any header can hold.
        self.address.authority.parse().unwrap_or(HeaderValue::from_static(""))
    }

    pub(super) async fn connect(
        &self,
        protocol: Protocol,
        deadline: Instant,
    ) -> Result<Stream, Failure> {
        let socket = self.connect_socket(deadline).await?;
        let (Some(tls), Location::Tcp(host, _)) = (&self.tls, &self.address.location) else {
            return Ok(Stream::plain(socket));
        };
        let name = match (&tls.settings.server_name, host) {
            (Some(name), _) => name.clone(),
            (None, Host::Ip(ip)) => ServerName::from(*ip),
            (None, Host::Name(name)) => ServerName::try_from(name.trim_end_matches('.').to_owned())
                .map_err(|error| Failure::new(Cause::Tls, Delivery::Unsent).because(&error))?,
        };
        let alpn = if protocol == Protocol::Http2 { ALPN_HTTP2 } else { ALPN_HTTP1 };
        let handshake = TlsConnector::from(tls.config.clone())
            .with_alpn(vec![alpn.to_vec()])
            .connect(name, socket);
        match timeout_at(deadline, Box::pin(handshake)).await {
            Ok(stream) => stream.map(Stream::tls).map_err(|error| Failure::of_handshake(&error)),
            Err(_) => Err(Failure::new(Cause::ConnectTimeout, Delivery::Unsent)),
        }
    }

    async fn connect_socket(&self, deadline: Instant) -> Result<Socket, Failure> {
        let mut failure = Failure::new(Cause::Unreachable, Delivery::Unsent);
        for (index, address) in self.sockets.iter().enumerate() {
            // An address that drops packets must leave time for the next.
            let now = Instant::now();
            let last = index + 1 == self.sockets.len();
            let limit = if last { deadline } else { now + (deadline - now) / 2 };
            let connected = match address {
                SocketAddress::Tcp(address) => timeout_at(limit, connect_tcp(*address)).await,
                SocketAddress::Unix(path) => timeout_at(limit, connect_unix(path)).await,
            };
            match connected {
                Ok(Ok(socket)) => return Ok(socket),
                Ok(Err(error)) => failure = Failure::of_connect(&error),
                Err(_) => failure = Failure::new(Cause::ConnectTimeout, Delivery::Unsent),
            }
        }
        Err(failure)
    }
}

async fn connect_tcp(address: SocketAddr) -> io::Result<Socket> {
    let stream = TcpStream::connect(address).await?;
    // With nothing listening on a local port, TCP can connect a socket to itself.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(Socket::tcp(stream))
}

/// Where TCP would wait for room in the listen queue, a Unix socket fails at once.
async fn connect_unix(path: &Path) -> io::Result<Socket> {
    let mut pause = Duration::from_millis(1);
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => sleep(pause).await,
            connected => return Socket::adopt(connected?.into_std()?.into(), Family::Unix),
        }
        pause = (pause * 2).min(MAX_FULL_PAUSE);
    }
}
