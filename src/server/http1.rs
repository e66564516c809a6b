//! Serving HTTP/1, and parking a connection between requests.
//!
//! hyper holds about 19 KiB for a connection. A parked one has handed all that back and is only a
//! socket waiting to be readable.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use bytes::Buf;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::client::Client;
use super::close::Outcome;
use super::transfer;
use super::turnstile::Turnstile;
use super::watchdog::Watchdog;
use crate::config::HeaderCase;
use crate::proxy;

/// hyper's own limit of 100 is within reach of real requests that have passed other proxies.
const MAX_HEADERS: usize = 1000;
/// The most of a body that is held for a slow peer.
const BUFFER_BYTES: usize = 256 << 10;

/// After so many of others' requests, a connection's state has left the processor's caches, and
/// building it again is cheaper than fetching it.
const COLD_GAP: u32 = 200;

/// When to park a connection that has nothing to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Parking {
    /// It is new or slow, so most likely it will stay quiet.
    AtOnce,
    /// It came straight back last time.
    AfterATick,
}

pub(super) async fn serve(
    client: &Client,
    watchdog: &mut Watchdog,
    turnstile: &Turnstile,
) -> Outcome {
    let mut parking = Parking::AtOnce;
    loop {
        if let Some(outcome) = Box::pin(run(client, watchdog, parking, turnstile)).await {
            return outcome;
        }
        parking = Parking::AfterATick;
        if let Some(rest) = client.peer.transfer.take()
            && let Some(outcome) = Box::pin(transfer::send(client, watchdog, rest)).await
        {
            return outcome;
        }
        let woken = poll_fn(|cx| {
            if client.has_unread()
                || client.with_socket(|socket| socket.poll_readable(cx)).is_ready()
            {
                return Poll::Ready(Ok(()));
            }
            let expiry = watchdog.poll(client, cx);
            if watchdog.is_resting() {
                parking = Parking::AtOnce;
            }
            expiry.map(Err)
        });
        if let Err(expiry) = woken.await {
            return Outcome::Expired(expiry);
        }
        turnstile.pass().await;
    }
}

/// Serves requests until the connection ends, or hyper is not needed for now, which gives `None`.
async fn run(
    client: &Client,
    watchdog: &mut Watchdog,
    parking: Parking,
    turnstile: &Turnstile,
) -> Option<Outcome> {
    let service = service_fn(|request| {
        client.head.set(None);
        proxy::handle(&client.peer, request)
    });
    let mut connection = builder(client).serve_connection(TokioIo::new(client.clone()), service);
    let outcome = poll_fn(|cx| {
        if let Poll::Ready(result) = Pin::new(&mut connection).poll(cx) {
            return Poll::Ready(Some(if result.is_ok() { Outcome::Done } else { Outcome::Failed }));
        }
        if let Poll::Ready(expiry) = watchdog.poll(client, cx) {
            return Poll::Ready(Some(Outcome::Expired(expiry)));
        }
        // While others queue, staying unparked would be jumping that queue.
        let is_crowded = client.peer.gap.get() > COLD_GAP || turnstile.has_queue();
        let due = parking == Parking::AtOnce || watchdog.is_resting() || is_crowded;
        if (due && is_between_requests(client)) || has_handed_over(client) {
            Poll::Ready(None)
        } else {
            Poll::Pending
        }
    })
    .await;
    let mut leftover = connection.into_parts().read_buf;
    // Some clients end a body with a spare line break, which begins no request. If one is still
    // open, what follows belongs to its tunnel.
    if client.peer.open.get() == 0 {
        leftover.advance(leftover.iter().take_while(|byte| b"\r\n".contains(byte)).count());
    }
    if !leftover.is_empty() {
        client.put_back(leftover);
    }
    outcome
}

fn builder(client: &Client) -> Builder {
    let snapshot = client.peer.worker.snapshot();
    let limits = &snapshot.process.client;
    let mut builder = Builder::new();
    builder
        // The watchdog does both of these jobs. With `half_close`, hyper reads only when it wants
        // a head or a body, which is what makes `is_between_requests` sound.
        .header_read_timeout(None)
        .half_close(true)
        .preserve_header_case(snapshot.process.header_case == HeaderCase::Preserved)
        .max_headers(MAX_HEADERS)
        .max_header_size(limits.max_header_bytes)
        .max_buf_size(BUFFER_BYTES.max(limits.max_header_bytes));
    builder
}

/// True if hyper has nothing left to write and is waiting for the first byte of a request.
fn is_between_requests(client: &Client) -> bool {
    client.peer.open.get() == 0
        && client.read_blocked.get()
        && !client.write_blocked.get()
        && client.head.get().is_none()
        && client.peer.body_is_read()
}

/// True if the rest of the answer is in a transfer, and hyper has written its own part.
fn has_handed_over(client: &Client) -> bool {
    client.peer.has_transfer() && !client.write_blocked.get()
}
