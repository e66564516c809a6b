//! One listening socket.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::socket_file::{self, SocketFile};
use crate::config::{Mode, SocketAddress};
use crate::rt::Family;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// Finds clients that vanished in the middle of a tunnel or a stream.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// More than any listen queue holds.
const MAX_QUEUED: usize = BACKLOG as usize + 1;

pub(crate) struct Listener {
    /// Before the socket, so that the file never outlasts it.
    pub(super) source: Source,
    pub(super) socket: Socket,
    /// With the real port.
    pub address: SocketAddress,
    pub state: Arc<ListenerState>,
}

pub(super) enum Source {
    Bound,
    BoundTo(SocketFile),
    /// Whoever passed it in keeps it open.
    Inherited,
}

/// What connections know of their listener, without keeping it open.
pub(crate) struct ListenerState {
    /// `None` on a Unix socket.
    pub port: Option<u16>,
    is_closed: AtomicBool,
}

impl ListenerState {
    pub fn family(&self) -> Family {
        if self.port.is_some() { Family::Tcp } else { Family::Unix }
    }

    /// True if a reload has removed it.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    pub fn set_closed(&self, is_closed: bool) {
        self.is_closed.store(is_closed, Relaxed);
    }
}

impl Listener {
    /// Not yet listening. `prepare` sets what has to be set before binding.
    pub(super) fn bind_tcp(
        address: SocketAddr,
        prepare: impl FnOnce(&Socket) -> io::Result<()>,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        prepare(&socket)?;
        socket.bind(&address.into())?;
        Self::new(socket, Source::Bound)
    }

    /// Not yet listening, so nobody can connect before it has its permissions.
    pub(super) fn bind_unix(path: &Path, mode: Option<Mode>) -> io::Result<Self> {
        socket_file::clear_path(path)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let file = SocketFile::own(path)?;
        file.set_mode(mode)?;
        Self::new(socket, Source::BoundTo(file))
    }

    pub(super) fn new(socket: Socket, source: Source) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let local = socket.local_addr()?;
        let address = match (local.as_socket(), local.as_pathname()) {
            (Some(address), _) => {
                // Accepted sockets inherit these two.
                socket.set_tcp_nodelay(true)?;
                socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                SocketAddress::Tcp(address)
            }
            (None, Some(path)) => SocketAddress::Unix(path.to_owned()),
            (None, None) => return Err(io::Error::other("it has neither a port nor a path")),
        };
        let port = address.tcp().map(|address| address.port());
        let state = Arc::new(ListenerState { port, is_closed: AtomicBool::new(false) });
        Ok(Self { source, socket, address, state })
    }

    pub(super) fn listen(&self) -> io::Result<()> {
        self.socket.listen(BACKLOG)
    }

    pub(super) fn is_inherited(&self) -> bool {
        matches!(self.source, Source::Inherited)
    }

    /// A connection that does not block, and its client. One on a Unix socket counts as loopback.
    pub fn accept(&self) -> io::Result<(OwnedFd, IpAddr)> {
        #[cfg(target_os = "linux")]
        let (socket, from) = {
            use rustix::net::SocketFlags;
            self.socket.accept4((SocketFlags::NONBLOCK | SocketFlags::CLOEXEC).bits() as i32)?
        };
        #[cfg(not(target_os = "linux"))]
        let (socket, from) = {
            let accepted = self.socket.accept()?;
            accepted.0.set_nonblocking(true)?;
            accepted
        };
        Ok((socket.into(), from.as_socket().map_or(Ipv4Addr::LOCALHOST.into(), |from| from.ip())))
    }

    /// How many connections to take before letting it go. Closing it would reset those that the
    /// kernel has queued, but on an inherited socket they wait for the next process.
    pub fn last_batch(&self) -> usize {
        if self.is_inherited() { 0 } else { MAX_QUEUED }
    }
}

/// Waits for a listener's connections. tokio's own listener would tie each to this thread.
pub(crate) struct Readiness<'a> {
    listener: &'a Listener,
    /// Registered with this thread's runtime, and never read.
    copy: Option<TcpStream>,
}

impl<'a> Readiness<'a> {
    pub fn of(listener: &'a Listener) -> Self {
        Self { listener, copy: None }
    }

    /// Calls `accept` whenever there may be a connection, until it does not say `WouldBlock`.
    pub async fn then<T>(&mut self, accept: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let copy = match self.copy.take() {
            Some(copy) => copy,
            None => TcpStream::from_std(self.listener.socket.try_clone()?.into())?,
        };
        self.copy.insert(copy).async_io(Interest::READABLE, accept).await
    }
}
