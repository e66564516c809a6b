//! Accepting connections and assigning them to workers.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::Interest;
use tokio::sync::mpsc::UnboundedSender;

use super::lifecycle::{self, Accepted};
use super::listen::Listener;
use super::thread_state::ThreadState;
use crate::metrics::WorkerId;
use crate::proxy::Admission;
use crate::rt::{Throttle, is_shortage};

/// Long enough not to spin, short enough that a freed descriptor is soon used.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(50);
/// Connections taken in a row before those already open get a turn.
const BATCH: usize = 64;
/// While this many connections past the limit are being told so, further ones are just closed.
const MAX_TURNED_AWAY: usize = 128;
/// Descriptors kept for probes, the admin listener, files, and those turned away.
const RESERVE: u64 = 1024;

/// Lives on the first worker. Dropping it tells the others that no more connections will come.
pub(super) struct Acceptor {
    thread: Rc<ThreadState>,
    /// For each worker but the first. Bounded by the limit on open connections.
    inboxes: Vec<UnboundedSender<Accepted>>,
    last: Cell<usize>,
    /// What `max_connections: auto` comes to.
    affordable: usize,
    log: Throttle,
}

impl Acceptor {
    pub fn new(thread: Rc<ThreadState>, inboxes: Vec<UnboundedSender<Accepted>>) -> Self {
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile)
            .current
            .unwrap_or(u64::MAX);
        // Each client may need an upstream connection too.
        let affordable = ((descriptors - RESERVE.min(descriptors / 4)) / 2) as usize;
        Self { thread, inboxes, affordable, last: Cell::new(0), log: Throttle::default() }
    }

    /// To the worker with the fewest connections, taking turns among equals.
    fn assign(&self, accepted: Accepted) {
        let live = &self.thread.worker.live;
        let limit =
            self.thread.worker.snapshot().process.client.max_connections.unwrap_or(self.affordable);
        if live.open_connections() >= limit {
            return self.turn_away(accepted, limit);
        }
        let open = |worker: usize| &live.counts.of(WorkerId(worker)).open_connections;
        let in_turn = (1..=live.workers).map(|step| (self.last.get() + step) % live.workers);
        let worker = in_turn.min_by_key(|&worker| open(worker).load(Relaxed)).unwrap_or(0);
        self.last.set(worker);
        open(worker).fetch_add(1, Relaxed);
        match worker.checked_sub(1) {
            None => lifecycle::spawn(&self.thread, accepted, Admission::Admitted),
            Some(other) => _ = self.inboxes[other].send(accepted),
        }
    }

    #[cold]
    fn turn_away(&self, accepted: Accepted, limit: usize) {
        self.thread.worker.counts().turned_away.add(1);
        if let Some(count) = self.log.admit() {
            tracing::warn!(limit, count, "at max_connections; turning clients away");
        }
        if self.thread.turned_away.get() < MAX_TURNED_AWAY {
            lifecycle::spawn(&self.thread, accepted, Admission::TurnedAway);
        }
    }

    /// Takes up to `most` waiting connections. `WouldBlock` means that there are no more.
    pub fn take_waiting(&self, listener: &Listener, most: usize) -> io::Result<()> {
        for _ in 0..most {
            match accept(&listener.socket) {
                Ok((stream, ip)) => self.assign(Accepted { stream, ip, listener: listener.index }),
                // Only that one connection was lost.
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub async fn serve(&self, listener: &Listener) -> io::Result<()> {
        // Only its readiness is used. tokio's own listener would tie each socket to this thread.
        let copy = TcpStream::from(OwnedFd::from(listener.socket.try_clone()?));
        let readiness = tokio::net::TcpStream::from_std(copy)?;
        loop {
            readiness.readable().await?;
            match readiness.try_io(Interest::READABLE, || self.take_waiting(listener, BATCH)) {
                Ok(()) => tokio::task::yield_now().await,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => {
                    if let Some(count) = self.log.admit() {
                        tracing::warn!(%error, count, "cannot accept connections for now");
                    }
                    if !(is_shortage(&error) && self.thread.worker.connections.shed()) {
                        tokio::time::sleep(SHORTAGE_PAUSE).await;
                    }
                }
            }
        }
    }
}

fn accept(listener: &TcpListener) -> io::Result<(TcpStream, IpAddr)> {
    let listener = socket2::SockRef::from(listener);
    #[cfg(target_os = "linux")]
    let (socket, from) = {
        use rustix::net::SocketFlags;
        listener.accept4((SocketFlags::NONBLOCK | SocketFlags::CLOEXEC).bits() as i32)?
    };
    #[cfg(not(target_os = "linux"))]
    let (socket, from) = {
        let accepted = listener.accept()?;
        accepted.0.set_nonblocking(true)?;
        accepted
    };
    Ok((socket.into(), from.as_socket().map_or(Ipv4Addr::UNSPECIFIED.into(), |from| from.ip())))
}
