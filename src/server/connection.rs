//! The life of one client connection.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use bytes::Bytes;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::accept::Accepted;
use super::client::Client;
use super::close::Outcome;
use super::frames::PREFACE;
use super::watchdog::{self, Watchdog};
use super::workers::Site;
use super::{close, http1, http2, tunnel};
use crate::proxy::{Admission, Peer, Scheme};
use crate::rt::{Socket, Stream};
use crate::tls::ALPN_HTTP2;

/// Holds most first requests whole.
const FIRST_READ_BYTES: usize = 2048;

/// Takes the connection off its worker's count, however its task ends.
struct Counted(Rc<Site>, Admission);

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

pub(super) fn spawn(site: &Rc<Site>, accepted: Accepted, admission: Admission) {
    match admission {
        Admission::Admitted => site.worker.counts().connections.add(1),
        Admission::TurnedAway => site.turned_away.update(|count| count + 1),
    }
    let (counted, socket) = (Counted(site.clone(), admission), Socket::accepted(accepted.stream));
    let snapshot = site.worker.snapshot();
    let peer = |scheme| Peer::new(site.worker.clone(), accepted.ip, scheme, admission);
    match snapshot
        .process
        .listeners
        .get(accepted.listener)
        .and_then(|listener| listener.tls.clone())
    {
        None => {
            let client = Client::new(peer(Scheme::Http), Stream::Plain(socket));
            tokio::task::spawn_local(serve(counted, client));
        }
        Some(tls) => {
            let limit = watchdog::header_timeout(&snapshot.process.client, admission);
            tokio::task::spawn_local(shake_hands(counted, peer(Scheme::Https), socket, tls, limit));
        }
    }
}

/// The handshake's state is large, so the connection goes on in a task of its own.
async fn shake_hands(
    counted: Counted,
    peer: Peer,
    socket: Socket,
    tls: Arc<ServerConfig>,
    limit: std::time::Duration,
) {
    match timeout(limit, TlsAcceptor::from(tls).accept(socket)).await {
        Ok(Ok(stream)) => {
            _ = tokio::task::spawn_local(serve(counted, Client::new(peer, Stream::tls(stream))))
        }
        Ok(Err(error)) => tracing::debug!(client = %peer.ip, %error, "TLS handshake failed"),
        Err(_) => tracing::debug!(client = %peer.ip, "TLS handshake timed out"),
    }
}

/// Each stage that needs much state is boxed, so that a parked connection's task is small.
async fn serve(counted: Counted, client: Client) {
    let mut watchdog = poll_fn(|cx| Poll::Ready(Watchdog::new(counted.0.clone(), cx))).await;
    let outcome = match speaks_http2(&client, &mut watchdog).await {
        Ok(false) => http1::serve(&client, &mut watchdog, &counted.0.turnstile).await,
        Ok(true) => Box::pin(http2::serve(&client, &mut watchdog)).await,
        Err(outcome) => outcome,
    };
    drop(watchdog);
    match client.peer.tunnel.take() {
        Some(tunnel) if outcome == Outcome::Done => Box::pin(tunnel::relay(&client, tunnel)).await,
        _ => {
            if let Some(closing) = close::prepare(&client, outcome) {
                closing.await;
            }
        }
    }
}

/// By ALPN, or else by reading until the first bytes are or cannot be HTTP/2's preface.
fn speaks_http2<'a>(
    client: &'a Client,
    watchdog: &'a mut Watchdog,
) -> impl Future<Output = Result<bool, Outcome>> {
    let mut matched = 0;
    poll_fn(move |cx| {
        if let Some(agreed) =
            client.with_stream(|stream| stream.alpn().map(|name| name == ALPN_HTTP2))
        {
            return Poll::Ready(Ok(agreed));
        }
        let mut space = [0; FIRST_READ_BYTES];
        let mut buf = ReadBuf::new(&mut space);
        buf.put_slice(&PREFACE[..matched]);
        while matched < PREFACE.len() && PREFACE.starts_with(buf.filled()) {
            match Pin::new(&mut client.clone()).poll_read(cx, &mut buf) {
                Poll::Ready(Ok(())) if buf.filled().len() > matched => matched = buf.filled().len(),
                Poll::Ready(_) => return Poll::Ready(Err(Outcome::Done)),
                Poll::Pending => {
                    return Poll::Ready(Err(Outcome::Expired(ready!(watchdog.poll(client, cx)))));
                }
            }
        }
        client.put_back(Bytes::copy_from_slice(buf.filled()));
        Poll::Ready(Ok(buf.filled().starts_with(PREFACE)))
    })
}
