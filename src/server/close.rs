//! Closing a client's connection without losing what was sent to it.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::client::Client;
use super::watchdog::Expiry;
use crate::proxy::{Ending, Scheme};

/// Time for a client that sends its whole body before it reads to get to the answer.
const LINGER_TOTAL: Duration = Duration::from_secs(30);
const LINGER_QUIET: Duration = Duration::from_secs(2);

const SLOW_HEAD: &[u8] = b"HTTP/1.1 408 Request Timeout\r\n\
    content-type: text/plain; charset=utf-8\r\n\
    proxy-status: ringway; error=http_request_error\r\n\
    content-length: 52\r\n\
    connection: close\r\n\r\n\
    408 Request Timeout: the headers arrived too slowly\n";

/// Why serving stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    Failed,
    Expired(Expiry),
}

/// What has to happen before the stream is dropped. Usually nothing does.
pub(super) fn prepare(client: &Client, outcome: Outcome) -> Option<LocalBoxFuture<'static, ()>> {
    let (farewell, limit) = match (outcome, client.peer.ending.get()) {
        // A reset also frees the unsent data that the kernel would go on holding.
        (Outcome::Expired(Expiry::NotReading), _) | (_, Ending::Reset) => {
            client.with_socket(|socket| socket.reset_on_close());
            return None;
        }
        (Outcome::Expired(Expiry::Gone), _) => return None,
        (Outcome::Expired(Expiry::Idle), _) if client.speaks_http1() => return say_goodbye(client),
        (Outcome::Expired(Expiry::SlowHead), _) if !client.speaks_http1() => return None,
        (Outcome::Expired(Expiry::SlowHead), _) => (SLOW_HEAD, Duration::from_millis(250)),
        (Outcome::Done, Ending::Plain)
            if client.speaks_http1() && client.peer.body_is_read() && !client.has_unread() =>
        {
            return say_goodbye(client);
        }
        (Outcome::Done | Outcome::Failed | Outcome::Expired(Expiry::Idle), _) => {
            (&[][..], LINGER_TOTAL)
        }
    };
    let lingering = timeout(limit, linger(client.clone(), farewell));
    Some(Box::pin(async move { drop(lingering.await) }))
}

/// TLS has its own word for the end, without which a client cannot tell that it has everything.
fn say_goodbye(client: &Client) -> Option<LocalBoxFuture<'static, ()>> {
    let client = (client.peer.scheme == Scheme::Https).then(|| client.clone())?;
    Some(Box::pin(async move { drop(timeout(LINGER_QUIET, shut_down(&client)).await) }))
}

async fn shut_down(client: &Client) -> std::io::Result<()> {
    poll_fn(|cx| client.with_stream(|stream| Pin::new(stream).poll_shutdown(cx))).await
}

/// Says that nothing more will come, then discards what the client sends until it closes too.
async fn linger(mut client: Client, farewell: &[u8]) -> std::io::Result<()> {
    client.write_all(farewell).await?;
    shut_down(&client).await?;
    let mut discarded = Vec::with_capacity(16 << 10);
    while timeout(LINGER_QUIET, client.read_buf(&mut discarded)).await?? > 0 {
        discarded.clear();
    }
    Ok(())
}
