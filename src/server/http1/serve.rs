//! One HTTP/1 request after another. Between them, and while a response is quiet, the connection
//! holds no buffer.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use http::{Method, StatusCode, Version};

use super::request_head::{self, RequestHead};
use super::response_head::{self, Asked};
use super::tunnel;
use crate::config::HeaderCase;
use crate::headers::Persistence;
use crate::heads::{self, HeadReader};
use crate::proxy::{self, Cut, Response, ResponseBody};
use crate::rt::{Hangup, OnClose, Stream, boxed};
use crate::server::close::Ending;
use crate::server::connection::Connection;
use crate::server::watchdog::{Expiry, Phase};
use crate::transfer::{Broken, Framing, Http1Receiver, Pump};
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
    head: Vec<u8>,
    body: ResponseBody,
    framing: Framing,
    persistence: Persistence,
    /// An upload that is still arriving.
    upload: Option<(Upload, Http1Receiver)>,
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
        let head = std::mem::take(&mut outgoing.head);
        return Err(Box::pin(tunnel::serve(connection, head, &mut outgoing.body)).await);
    }
    boxed(|| send(connection, &mut outgoing)).await
}

fn poll_first_byte(cx: &mut Context<'_>, stream: &mut Stream) -> Poll<Result<(), Ending>> {
    loop {
        HeadReader::skip_line_breaks(stream);
        if !stream.unread.is_empty() {
            return Poll::Ready(Ok(()));
        }
        if !matches!(ready!(stream.poll_fill(cx, heads::READ_BYTES)), Ok(1..)) {
            return Poll::Ready(Err(Ending::Orderly));
        }
    }
}

/// From the first byte of a request to the head of its response.
async fn exchange(connection: &mut Connection) -> Result<Box<Outgoing>, Ending> {
    let client = connection.client.clone();
    // In a block, so that no copy of the head is kept while the request waits.
    let (asked, upload, is_last);
    let mut handled = pin!({
        let (RequestHead { head, body, length, is_ambiguous }, case) =
            read_head(connection).await?;
        asked = Asked { version: head.version, is_head: head.method == Method::HEAD, case };
        let streamed = body.clone().map_or(RequestBody::Empty, |it| RequestBody::http1(it, length));
        (upload, is_last) = (streamed.upload().cloned().zip(body), is_ambiguous);
        proxy::handle(&client, head, streamed, None)
    });
    connection.watchdog.enter(Phase::Serving);
    let handled = poll_fn(|cx| {
        if let Some((_, receiver)) = &upload {
            receiver.wake_reader();
        }
        handled.as_mut().poll(cx)
    });
    let Response { head, body, mut persistence } = connection.watch(handled).await?;

    let framing = match body.length() {
        Some(length) => Framing::Length(length),
        None if asked.version == Version::HTTP_11 => Framing::Chunked,
        None => Framing::UntilClose,
    };
    if is_last || framing == Framing::UntilClose {
        persistence = Persistence::Close;
    }
    let (status, mut head) =
        (head.status, response_head::write(&head, framing, persistence, asked));
    if let Some((_, receiver)) = &upload
        && let interim @ [_, ..] = receiver.withdraw_continue()
    {
        head = [interim, &head].concat();
    }
    let upload = upload.filter(|(upload, _)| !upload.is_complete());
    Ok(Box::new(Outgoing { status, head, body, framing, persistence, upload }))
}

async fn read_head(connection: &mut Connection) -> Result<(RequestHead, HeaderCase), Ending> {
    connection.watchdog.enter(Phase::ReadingHead(0));
    let (snapshot, stream) = (connection.client.worker.snapshot(), connection.stream.clone());
    let (process, mut reader) = (&snapshot.process, HeadReader::new(heads::READ_BYTES));
    let head = poll_fn(|cx| request_head::poll(cx, &mut reader, &stream, process));
    let (farewell, ending) = match connection.watch(head).await {
        Ok(Ok(head)) => return Ok((head, process.header_case)),
        Ok(Err(refusal)) => (refusal, Ending::Lingering),
        Err(Expiry::TimedOut) => (SLOW_HEAD.into(), Ending::Orderly),
        Err(Expiry::Unreachable) => return Err(Ending::Abandoned),
    };
    connection.watchdog.enter(Phase::Idle);
    let mut unsent = &farewell[..];
    let sent = connection.watch_stream(|cx, stream| stream.poll_send_all(cx, &mut unsent)).await?;
    Err(sent.map_or(Ending::Abandoned, |()| ending))
}

/// Sends the response, and sees out an upload that outlasts it.
async fn send(connection: &mut Connection, outgoing: &mut Outgoing) -> Result<(), Ending> {
    let Outgoing { head, body, framing, persistence, upload, .. } = outgoing;
    let stream = connection.stream.clone();
    connection.watchdog.pool_idle_timeout = body.idle_timeout();
    if *framing == Framing::UntilClose {
        stream.borrow_mut().socket().on_close(OnClose::Reset);
    }
    let wake_upload = || {
        if let Some((_, receiver)) = &*upload {
            receiver.wake_reader();
        }
    };

    let mut pump = Pump::new(std::mem::take(head), *framing);
    let written_before = stream.borrow_mut().socket().written();
    let mut sending = poll_fn(|cx| {
        wake_upload();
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
        wake_upload();
        finished.as_mut().poll(cx)
    }));
    let line = line.await?;
    connection.log_on_delivery(line);

    if upload.as_ref().is_some_and(|(upload, _)| !upload.is_complete()) {
        return Err(Ending::Lingering);
    }
    if *persistence == Persistence::Close { Err(Ending::Orderly) } else { Ok(()) }
}
