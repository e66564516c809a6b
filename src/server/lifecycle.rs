//! The life of one client connection: the handshake, its protocol, and the close.

use std::future::poll_fn;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use rustls::ServerConfig;
use tokio::task::spawn_local;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::close::{Ending, close};
use super::connection::Connection;
use super::http2::PREFACE;
use super::thread_state::ThreadState;
use super::{http1, http2, proxy_protocol, watchdog};
use crate::config::ListenerConfig;
use crate::heads;
use crate::listen::ListenerState;
use crate::metrics::Label;
use crate::proxy::{Admission, Client, Scheme};
use crate::rt::{Socket, Stream};
use crate::tls::ALPN_HTTP2;

pub(super) struct Accepted {
    pub socket: OwnedFd,
    pub ip: IpAddr,
    pub listener: Arc<ListenerState>,
    pub config: Arc<ListenerConfig>,
}

/// Takes the connection off its worker's count, however its task ends.
struct Counted(Rc<ThreadState>, Admission);

impl Drop for Counted {
    fn drop(&mut self) {
        match self.1 {
            Admission::Admitted => {
                _ = self.0.worker.counts().open_connections.fetch_sub(1, Relaxed)
            }
            Admission::TurnedAway => self.0.turned_away.update(|count| count - 1),
        }
    }
}

pub(super) fn spawn(thread: &Rc<ThreadState>, accepted: Accepted, admission: Admission) {
    match admission {
        Admission::Admitted => thread.worker.counts().connections.add(1),
        Admission::TurnedAway => thread.turned_away.update(|count| count + 1),
    }
    let counted = Counted(thread.clone(), admission);
    let Accepted { socket, ip, listener, config } = accepted;
    let socket = match Socket::adopt(socket, listener.family()) {
        Ok(socket) => socket,
        Err(error) => return tracing::warn!(%error, "cannot watch a new connection"),
    };
    let scheme = if config.tls.is_some() { Scheme::Https } else { Scheme::Http };
    let client = Client::new(thread.worker.clone(), listener, ip, scheme, admission);
    if config.proxy_protocol {
        spawn_local(learn_client(counted, client, socket, config));
    } else {
        secure(counted, client, socket, &config);
    }
}

/// Reads the PROXY header, which comes before any TLS.
async fn learn_client(
    counted: Counted,
    client: Client,
    mut socket: Socket,
    config: Arc<ListenerConfig>,
) {
    let limit = watchdog::limits(&client).header_timeout;
    let header = tokio::select! {
        biased;
        header = proxy_protocol::read(&mut socket, client.trust(), limit) => header,
        () = watchdog::stopping(&client) => return,
    };
    match header {
        Ok(Some(ip)) => secure(counted, client.on_behalf_of(ip), socket, &config),
        Ok(None) => secure(counted, client, socket, &config),
        // As a balancer's TCP probe does.
        Err(proxy_protocol::Error::NothingSent) => {}
        Err(error) => {
            let reason = error.reason();
            client.worker.counts().bad_proxy_headers[reason as usize].add(1);
            if let Some(count) = counted.0.proxy_header_log.admit() {
                let (from, reason) = (client.ip, reason.text());
                tracing::warn!(%from, reason, %error, count, "a PROXY connection was refused");
            }
        }
    }
}

fn secure(counted: Counted, client: Client, socket: Socket, config: &ListenerConfig) {
    match config.tls.clone() {
        None => start(counted, Rc::new(client), Stream::plain(socket)),
        Some(tls) => drop(spawn_local(shake_hands(counted, Rc::new(client), socket, tls))),
    }
}

/// The handshake's state is large, so the connection goes on in a task of its own.
async fn shake_hands(counted: Counted, client: Rc<Client>, socket: Socket, tls: Arc<ServerConfig>) {
    let limit = watchdog::limits(&client).header_timeout;
    match timeout(limit, TlsAcceptor::from(tls).accept(socket)).await {
        Ok(Ok(stream)) => start(counted, client, Stream::tls(stream)),
        Ok(Err(error)) => tracing::debug!(client = %client.ip, %error, "TLS handshake failed"),
        Err(_) => tracing::debug!(client = %client.ip, "TLS handshake timed out"),
    }
}

/// Each stage that needs much state is boxed, so that a quiet connection's task is small.
fn start(counted: Counted, client: Rc<Client>, stream: Stream) {
    let stream = Rc::new(stream.into());
    spawn_local(async move {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let connection = &mut Connection::new(counted.0.clone(), client, stream, waker);
        let ending = match speaks_http2(connection).await {
            Ok(false) => http1::serve(connection).await,
            Ok(true) => Box::pin(http2::serve(connection)).await,
            Err(ending) => ending,
        };
        close(connection, ending).await;
    });
}

/// By ALPN, or else by reading until the first bytes are or cannot be HTTP/2's preface.
async fn speaks_http2(connection: &mut Connection) -> Result<bool, Ending> {
    let thread = connection.thread.clone();
    let sniffed = connection.watch_stream(move |cx, stream| {
        if let Some(agreed) = stream.alpn() {
            return Poll::Ready(Ok(agreed == ALPN_HTTP2));
        }
        while stream.unread.len() < PREFACE.len() && PREFACE.starts_with(&stream.unread) {
            if !matches!(ready!(stream.poll_fill(cx, heads::READ_BYTES)), Ok(1..)) {
                return Poll::Ready(Err(Ending::Orderly));
            }
        }
        if proxy_protocol::is_header(&stream.unread)
            && let Some(count) = thread.proxy_header_log.admit()
        {
            tracing::warn!(count, "a PROXY header came to a listener without `proxy_protocol`");
        }
        Poll::Ready(Ok(stream.unread.starts_with(PREFACE)))
    });
    sniffed.await?
}
