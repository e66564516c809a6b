//! Starting HTTP/2 on a stream, and the task that then does its I/O.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use h2::client::{Builder, SendRequest};
use tokio::sync::oneshot;

use crate::rt::Stream;
use crate::tls::{ALPN_HTTP2, WANTS_IDENTITY};
use crate::transfer::DataFrame;
use crate::upstream::failure::{Cause, Delivery, Failure};

/// Past this, or the upstream's own limit, another connection is opened.
pub(super) const MAX_STREAMS: usize = 128;
/// The most of one response that waits for a slow client, besides what is on its way to it.
const STREAM_WINDOW: u32 = 512 << 10;
/// Room for every stream's window, so that stalled streams cannot block the others.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * MAX_STREAMS as u32;
const MAX_HEADER_BYTES: u32 = 256 << 10;
/// How long a connection that nothing uses has to close by itself.
const CLOSE_WAIT: Duration = Duration::from_secs(10);

pub(in crate::upstream) struct Session {
    pub sender: SendRequest<DataFrame>,
    /// Dropping this gives the connection's task only a little longer.
    _in_use: oneshot::Sender<()>,
}

impl Session {
    /// Returns once the upstream's settings have come, which proves that it speaks HTTP/2.
    pub async fn start(stream: Stream) -> Result<Self, Failure> {
        let has_agreed = stream.alpn() == Some(ALPN_HTTP2);
        let (sender, mut connection) = Builder::new()
            .initial_max_send_streams(0)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEADER_BYTES)
            .enable_push(false)
            // Past these two h2 ends every stream, and clients that stall or leave would get it
            // there. `Http2Receiver` bounds the memory that the first one is for.
            .data_frame_budget(usize::MAX)
            .max_local_error_reset_streams(None)
            .handshake(stream)
            .await
            .map_err(|error| explain(Some(&error), has_agreed))?;

        let ((settled, settings), (in_use, unused)) = (oneshot::channel(), oneshot::channel());
        let mut settled = Some(settled);
        let io = poll_fn(move |cx| {
            let polled = Pin::new(&mut connection).poll(cx);
            if let Poll::Ready(Err(error)) = &polled
                && let Some(settled) = settled.take()
            {
                let _ = settled.send(Err(explain(Some(error), has_agreed)));
            }
            if let Some(settled) = settled.take_if(|_| connection.max_concurrent_send_streams() > 0)
            {
                let _ = settled.send(Ok(()));
            }
            polled
        });
        tokio::task::spawn_local(async move {
            tokio::select! {
                biased;
                _ = io => {}
                () = unused.then(|_| tokio::time::sleep(CLOSE_WAIT)) => {}
            }
        });
        settings.await.map_err(|_| explain(None, has_agreed))??;
        Ok(Self { sender, _in_use: in_use })
    }
}

/// Why no settings came. h2 keeps only the kind and the words of an error from TLS.
fn explain(error: Option<&h2::Error>, has_agreed: bool) -> Failure {
    match error.and_then(h2::Error::get_io).filter(|error| error.kind() == ErrorKind::InvalidData) {
        Some(error) => Failure::new(Cause::Tls, Delivery::Unsent)
            .saying(&format!("{error}; it may want {WANTS_IDENTITY}")),
        None if has_agreed && error.is_none_or(h2::Error::is_io) => Failure::after_handshake(),
        None => Failure::new(Cause::Protocol, Delivery::Unsent).saying("it does not speak HTTP/2"),
    }
}
