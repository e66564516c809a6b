//! Opening a connection as a request would, only to see that it works.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};

use super::endpoint::Endpoint;
use super::failure::{Cause, Delivery, Failure};
use super::http2::Session;
use crate::config::Protocol;
use crate::rt::Stream;

/// Beyond the time that the handshake took.
const REFUSAL_WAIT: Duration = Duration::from_millis(100);

pub(crate) async fn check_connection(endpoint: &Endpoint, limit: Duration) -> Result<(), Failure> {
    let (tls, was_asked) = endpoint.tls.as_ref().map(|tls| tls.noting_request()).unzip();
    let (endpoint, began) =
        (Endpoint { tls: tls.map(Arc::new), ..endpoint.clone() }, Instant::now());
    let deadline = began + limit;
    let stream = endpoint.connect(endpoint.protocol, deadline).await?;
    if endpoint.protocol == Protocol::Http2 {
        let late = |_| Failure::new(Cause::ConnectTimeout, Delivery::Unsent);
        timeout_at(deadline, Box::pin(Session::start(stream))).await.map_err(late)??;
    } else if was_asked.is_some_and(|was_asked| was_asked.load(Relaxed)) {
        await_refusal(stream, Instant::now() + began.elapsed() + REFUSAL_WAIT, deadline).await?;
    }
    Ok(())
}

/// Under TLS 1.3 a refusal of our certificate comes after our handshake has ended.
async fn await_refusal(
    mut stream: Stream,
    soon: Instant,
    deadline: Instant,
) -> Result<(), Failure> {
    let alert = |error: std::io::Error| {
        Some(Failure::new(Cause::Closed, Delivery::Unsent).because(&error))
            .filter(|it| it.cause == Cause::Tls)
    };
    match timeout_at(soon.min(deadline), stream.read(&mut [0])).await {
        Ok(Ok(1..)) => return Ok(()),
        // Node sends no alert, and only closes.
        Ok(ended) => {
            return Err(ended.err().and_then(alert).unwrap_or_else(Failure::after_handshake));
        }
        Err(_) => {}
    }
    // A slow upstream's alert still comes before it sees us close.
    let _ = stream.shutdown().await;
    match timeout_at(deadline, stream.read(&mut [0])).await {
        Ok(Err(error)) => alert(error).map_or(Ok(()), Err),
        _ => Ok(()),
    }
}
