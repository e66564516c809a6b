//! One HTTP/1 request after another. Between them, and while a response is quiet, the connection
//! holds no buffer.

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, TRANSFER_ENCODING};
use http::{HeaderValue, Request, StatusCode, Version};
use hyper::body::Incoming;
use tokio::io::AsyncWrite;

use super::codec::{Codec, HEAD_READ_BYTES};
use super::tunnel;
use crate::headers::Persistence;
use crate::proxy::{self, Cut, Response, ResponseBody};
use crate::rt::{Hangup, OnClose, Packet, Stream, boxed};
use crate::server::close::Ending;
use crate::server::connection::Connection;
use crate::server::watchdog::{Expiry, Phase};
use crate::transfer::{Broken, Framing, Pump};
use crate::upstream::{RequestBody, Upload};

const SLOW_HEAD: &[u8] = b"HTTP/1.1 408 Request Timeout\r\n\
    content-type: text/plain; charset=utf-8\r\n\
    proxy-status: ringway; error=http_request_error\r\n\
    content-length: 52\r\n\
    connection: close\r\n\r\n\
    408 Request Timeout: the headers arrived too slowly\n";

/// A response whose head has been encoded.
struct Outgoing {
    status: StatusCode,
    head: Bytes,
    body: ResponseBody,
    framing: Framing,
    persistence: Persistence,
    /// An upload that is still arriving, and hyper to decode it.
    upload: Option<(Upload, Box<Codec>)>,
}

pub(in crate::server) async fn serve(connection: &mut Connection) -> Ending {
    loop {
        if let Err(ending) = serve_request(connection).await {
            return ending;
        }
        connection.watchdog.enter(Phase::Idle);
    }
}

/// `Ok` if the connection can take another.
async fn serve_request(connection: &mut Connection) -> Result<(), Ending> {
    connection.watch_stream(poll_first_byte).await??;
    connection.thread.admission.admit().await;
    let mut outgoing = boxed(|| exchange(connection)).await?;
    if outgoing.status == StatusCode::SWITCHING_PROTOCOLS {
        let head = Bytes::copy_from_slice(&std::mem::take(&mut outgoing.head));
        return Err(Box::pin(tunnel::serve(connection, head, &mut outgoing.body)).await);
    }
    boxed(|| send(connection, &mut outgoing)).await
}

fn poll_first_byte(cx: &mut Context<'_>, stream: &mut Stream) -> Poll<Result<(), Ending>> {
    loop {
        // Some clients end a body with a spare line break, which begins no request.
        let breaks = stream.unread.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        stream.unread.advance(breaks);
        if !stream.unread.is_empty() {
            return Poll::Ready(Ok(()));
        }
        if !matches!(ready!(stream.poll_fill(cx, HEAD_READ_BYTES)), Ok(1..)) {
            return Poll::Ready(Err(Ending::Orderly));
        }
    }
}

/// From the first byte of a request to the head of its response.
async fn exchange(connection: &mut Connection) -> Result<Box<Outgoing>, Ending> {
    let (client, stream) = (connection.client.clone(), connection.stream.clone());
    let mut codec = Codec::new(stream.clone(), &client.worker.snapshot().process);
    // In a block, so that no copy of the head is kept while the request waits.
    let (version, upload, is_chunked);
    let mut handled = pin!({
        let (head, body) = read_head(connection, &mut codec).await?.into_parts();
        let body = RequestBody::http1(body);
        (version, upload) = (head.version, body.upload().cloned());
        is_chunked = upload.is_some() && head.headers.contains_key(TRANSFER_ENCODING);
        proxy::handle(&client, head, body, None)
    });
    connection.watchdog.enter(Phase::Serving);
    let handled = poll_fn(|cx| {
        if upload.is_some() {
            codec.drive(cx);
            // A failure to write 100 Continue shows again when the response is written.
            let _ = poll_write(cx, &mut codec.output(), &mut stream.borrow_mut());
        }
        handled.as_mut().poll(cx)
    });
    let Response { mut head, body, mut persistence } = connection.watch(handled).await?;

    let framing = match body.length() {
        Some(length) => Framing::Length(length),
        None if version == Version::HTTP_11 => Framing::Chunked,
        None => Framing::UntilClose,
    };
    let status = head.status;
    head.version = Version::HTTP_11;
    if status != StatusCode::SWITCHING_PROTOCOLS
        && (persistence == Persistence::Close || framing == Framing::UntilClose)
    {
        (persistence, head.version) = (Persistence::Close, version);
        head.headers.append(CONNECTION, HeaderValue::from_static("close"));
    }
    let length = if status == StatusCode::SWITCHING_PROTOCOLS { Some(0) } else { body.length() };
    if !codec.write_head(head, length) {
        return Err(Ending::Lingering);
    }
    let head = std::mem::take(&mut *codec.output()).freeze();
    if is_chunked && says_close(&head) {
        persistence = Persistence::Close;
    }
    let upload = upload.filter(|upload| !upload.is_complete());
    match (&upload, persistence) {
        (None, _) => codec.stop(),
        (Some(_), Persistence::KeepAlive) => codec.end_after_upload(),
        (Some(_), Persistence::Close) => {}
    }
    let upload = upload.map(|upload| (upload, codec));
    Ok(Box::new(Outgoing { status, head, body, framing, persistence, upload }))
}

async fn read_head(
    connection: &mut Connection,
    codec: &mut Codec,
) -> Result<Request<Incoming>, Ending> {
    connection.watchdog.enter(Phase::ReadingHead(0));
    let (mut farewell, ending) = match connection.watch(poll_fn(|cx| codec.poll_request(cx))).await
    {
        Ok(Some(request)) => return Ok(request),
        Ok(None) => (codec.output().split(), Ending::Lingering),
        Err(Expiry::TimedOut) => (SLOW_HEAD.into(), Ending::Orderly),
        Err(Expiry::Unreachable) => return Err(Ending::Abandoned),
    };
    connection.watchdog.enter(Phase::Idle);
    connection.watch_stream(|cx, stream| poll_write(cx, &mut farewell, stream)).await??;
    Err(ending)
}

/// hyper closes after a request that had both a length and chunks (RFC 9112 §6.1). It removes the
/// length, so only the head that it wrote tells.
fn says_close(head: &[u8]) -> bool {
    head.split(|&byte| byte == b'\n').any(|line| line.eq_ignore_ascii_case(b"connection: close\r"))
}

fn poll_write(
    cx: &mut Context<'_>,
    bytes: &mut BytesMut,
    stream: &mut Stream,
) -> Poll<Result<(), Ending>> {
    while !bytes.is_empty() {
        let written = ready!(stream.poll_send(cx, &[IoSlice::new(bytes)], Packet::Complete));
        bytes.advance(written.map_err(|_| Ending::Abandoned)?);
    }
    Pin::new(stream).poll_flush(cx).map_err(|_| Ending::Abandoned)
}

/// Sends the response, and sees out an upload that outlasts it.
async fn send(connection: &mut Connection, outgoing: &mut Outgoing) -> Result<(), Ending> {
    let Outgoing { head, body, framing, persistence, upload, .. } = outgoing;
    let stream = connection.stream.clone();
    connection.watchdog.pool_idle_timeout = body.idle_timeout();
    if *framing == Framing::UntilClose {
        stream.borrow_mut().socket().on_close(OnClose::Reset);
    }
    let mut decode = |cx: &mut Context<'_>| {
        if let Some((_, codec)) = upload {
            codec.drive(cx);
        }
    };

    let mut pump = Pump::new(std::mem::take(head), *framing);
    let written_before = stream.borrow_mut().socket().written();
    let mut sending = poll_fn(|cx| {
        decode(cx);
        pump.poll(cx, body, &mut stream.borrow_mut())
    });
    let sent = match poll_fn(|cx| Poll::Ready(Pin::new(&mut sending).poll(cx))).await {
        Poll::Ready(sent) => sent,
        Poll::Pending => {
            // A client that has only half-closed proves that it is there by taking the head.
            if stream.borrow_mut().socket().hangup() == Hangup::Fin {
                connection.watchdog.note_fin(written_before);
            }
            connection.watch(sending).await?
        }
    };
    match sent {
        Ok(()) if *framing == Framing::UntilClose => {
            stream.borrow_mut().socket().on_close(OnClose::Fin)
        }
        Ok(()) => {}
        Err(Broken::Sink) => return Err(Ending::Abandoned),
        Err(Broken::Source(Cut)) if *framing == Framing::UntilClose => return Err(Ending::Reset),
        Err(Broken::Source(Cut)) => return Err(Ending::Lingering),
    }
    connection.watchdog.enter(Phase::SelfTimed);
    let mut finished = pin!(body.finish());
    let line = connection.watch(poll_fn(|cx| {
        decode(cx);
        finished.as_mut().poll(cx)
    }));
    let line = line.await?;
    connection.log_on_delivery(line);

    match upload {
        Some((upload, _)) if !upload.is_complete() => return Err(Ending::Lingering),
        Some((_, codec)) => codec.stop(),
        None => {}
    }
    if *persistence == Persistence::Close { Err(Ending::Orderly) } else { Ok(()) }
}
