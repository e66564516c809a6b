//! Relaying bytes after an upgrade.

use std::future::poll_fn;
use std::io;

use std::task::Poll;

use tokio::io::{AsyncWriteExt, copy_bidirectional_with_sizes};
use tokio::time::Instant;

use super::client::{Client, Speech};
use crate::proxy::Tunnel;
use crate::rt::Alarm;

/// For each direction: one TLS record.
const BUFFER_BYTES: usize = 16 << 10;

/// Runs until both sides have closed, either fails, or both are silent for too long.
pub(super) async fn relay(client: &Client, mut tunnel: Box<Tunnel>) {
    client.speak(Speech::Tunnel);
    let (idle, upstream, mut near) = (tunnel.upstream.idle, &mut tunnel.upstream, client.clone());
    let (read_before, written_before) = (client.read.get(), client.written.get());
    let mut copy = Box::pin(async {
        near.write_all(&std::mem::take(&mut upstream.leftover)).await?;
        near.flush().await?;
        copy_bidirectional_with_sizes(&mut near, &mut upstream.stream, BUFFER_BYTES, BUFFER_BYTES)
            .await
    });
    let (mut moved, mut since, mut alarm) = (0, Instant::now(), Alarm::default());
    let _: io::Result<_> = poll_fn(|cx| {
        if let Poll::Ready(outcome) = copy.as_mut().poll(cx) {
            return Poll::Ready(outcome);
        }
        let Some(idle) = idle else { return Poll::Pending };
        let total = client.read.get() + client.written.get();
        if std::mem::replace(&mut moved, total) != total {
            since = Instant::now();
        }
        alarm.poll_until(since + idle, cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    })
    .await;
    drop(copy);
    tunnel.close(client.read.get() - read_before, client.written.get() - written_before);
}
