//! Sending the rest of a large body straight from the upstream's socket.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use super::client::Client;
use super::close::Outcome;
use super::watchdog::{Expiry, Watchdog};
use crate::proxy::{Ending, Transfer, TransferEnd};
use crate::upstream::Conduit;

/// `None` if the connection can take another request.
pub(super) async fn send(
    client: &Client,
    watchdog: &mut Watchdog,
    mut transfer: Box<Transfer>,
) -> Option<Outcome> {
    let (before, mut expiry) = (client.written.get(), Expiry::Gone);
    let end = poll_fn(|cx| match pump(client, &mut transfer.conduit, cx) {
        Poll::Pending => {
            client.with_socket(|socket| socket.push());
            expiry = ready!(watchdog.poll(client, cx));
            Poll::Ready(TransferEnd::ClientLeft)
        }
        end => end,
    })
    .await;
    client.with_socket(|socket| socket.push());
    let client_left = matches!(end, TransferEnd::ClientLeft);
    transfer.close(end, client.written.get() - before).await;
    if client_left {
        return Some(Outcome::Expired(expiry));
    }
    (client.peer.ending.get() != Ending::Plain).then_some(Outcome::Done)
}

fn pump(client: &Client, conduit: &mut Conduit, cx: &mut Context<'_>) -> Poll<TransferEnd> {
    loop {
        match ready!(conduit.poll_more(cx)) {
            Ok(true) => {}
            Ok(false) => return Poll::Ready(TransferEnd::Whole),
            Err(failure) => return Poll::Ready(TransferEnd::UpstreamFailed(failure)),
        }
        let written = client.with_socket(|socket| conduit.pipe.poll_drain(cx, socket));
        if ready!(client.note_write(written)).is_err() {
            return Poll::Ready(TransferEnd::ClientLeft);
        }
    }
}
