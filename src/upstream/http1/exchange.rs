//! Sending a request over HTTP/1, up to the head of its response.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::{Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::body::{Http1Body, Keep};
use super::codec::{Codec, SendError, SpareCodecs};
use super::idle::{IdleConnections, PooledConnection};
use super::request_head;
use super::transport::{Reading, Transport, Writing};
use crate::headers::{HopByHop, Persistence};
use crate::rt::Task;
use crate::transfer::Framing;
use crate::upstream::attempt::ResponseDeadline;
use crate::upstream::failure::{Cause, Delivery, Failure};
use crate::upstream::interim::Interim;
use crate::upstream::request::Upload;
use crate::upstream::response_head::{self, Content};

/// Taken off an announced keep-alive timeout, for the time that a request takes to get there.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

/// `wrap` gets the body, its length if that is known, and the task of an upload that is still going.
pub(in crate::upstream) async fn exchange<B>(
    mut connection: PooledConnection,
    idle: &Rc<IdleConnections>,
    codecs: &SpareCodecs,
    deadline: ResponseDeadline<'_>,
    wrap: impl FnOnce(Http1Body, Option<u64>, Option<Task>) -> B,
) -> Result<Response<B>, Failure> {
    let attempt = deadline.attempt;
    connection.transport.state().head_start = Some(request_head::own_part(attempt));
    let reading = if request_head::goes_alone(attempt) {
        send_alone(&connection, &deadline).await?;
        Reading::Ahead
    } else {
        Reading::First
    };
    connection.transport.state().reading = reading;
    let mut codec = codecs.attach(&connection.transport, attempt.endpoint.header_case).await?;
    let (mut head, unused_body) = send(&mut codec, &connection, &deadline).await?.into_parts();
    let found = HopByHop::find(&head.headers);
    let mut framing = match unused_body.size_hint().exact() {
        _ if head.status == StatusCode::SWITCHING_PROTOCOLS => Framing::UntilClose,
        Some(length) => Framing::Length(length),
        None if found.transfer_encoding => Framing::Chunked,
        None => Framing::UntilClose,
    };

    let is_sent = attempt.body.unfinished().is_none()
        && connection.transport.state().head_start.is_none()
        && connection.transport.is_flushed(&Context::from_waker(Waker::noop()))
        && connection.transport.state().writing != Writing::Failed;
    let (mut uploading, unread) = (None, connection.transport.state().stream.unread.len() as u64);
    match attempt.body.upload() {
        Some(upload) if !is_sent => {
            let transport = connection.transport.clone();
            uploading =
                Some(Task::spawn(upload_rest(codec, unused_body, transport, upload.clone())));
        }
        // It must hold no byte past the response. After HTTP/1.0, it would send that next.
        _ if framing == Framing::Length(unread) && head.version == Version::HTTP_11 && is_sent => {
            codecs.keep(codec)
        }
        _ => drop(codec),
    }

    let persists = found.persistence(head.version) == Persistence::KeepAlive;
    // The upstream's clock may start as soon as this, if the rest of the body fits its buffers.
    let at_most_until = found
        .keep_alive_timeout(&head.headers)
        .map(|timeout| Instant::now() + timeout - KEEP_ALIVE_MARGIN.min(timeout / 2));
    let content = response_head::mend(&mut head, found, attempt.head)?;
    let is_clean = content == Content::Allowed
        || (content == Content::Forbidden && framing == Framing::Length(0));
    if content != Content::Allowed && head.status != StatusCode::SWITCHING_PROTOCOLS {
        framing = Framing::Length(0);
    }
    if attempt.caller.signs_in || found.signs_in {
        connection.owner = Some(attempt.caller.connection.clone());
    }
    let unused_for = attempt.timeouts.keepalive;
    let keep = (is_sent && persists && is_clean && !unused_for.is_zero()).then(|| Keep {
        idle: idle.clone(),
        unused_for,
        at_most_until,
    });
    let length = if let Framing::Length(length) = framing { Some(length) } else { None };
    Ok(Response::from_parts(
        head,
        wrap(Http1Body::new(connection, framing, keep), length, uploading),
    ))
}

/// Returns once there is something for hyper to parse, if only the connection's end.
async fn send_alone(
    connection: &PooledConnection,
    deadline: &ResponseDeadline<'_>,
) -> Result<(), Failure> {
    if connection.is_reused && !connection.is_quiet() {
        return Err(Failure::unprocessed());
    }
    poll_fn(|cx| {
        let state = &mut *connection.transport.state();
        match state.poll_send_alone(cx) {
            Poll::Ready(read) => Poll::Ready(read.map_err(|error| {
                let mut failure = Failure::new(Cause::Closed, Delivery::Sent).because(&error);
                failure.stale = connection.is_reused;
                failure
            })),
            Poll::Pending => deadline.poll(&mut state.alarm, cx).map(Err),
        }
    })
    .await
}

async fn send(
    codec: &mut Codec,
    connection: &PooledConnection,
    deadline: &ResponseDeadline<'_>,
) -> Result<Response<Incoming>, Failure> {
    let (attempt, transport) = (deadline.attempt, &connection.transport);
    let interim = Interim::new(attempt);
    // It is given no waker, so it must not give up its turn.
    let mut response = pin!(unconstrained(
        codec.send(request_head::hypers_part(attempt), interim.upload_reader())
    ));
    let outcome = poll_fn(|cx| {
        transport.state().task.clone_from(cx.waker());
        // With no upload only the socket is waited for, and hyper's own wake-ups are for nothing.
        let waker = if attempt.body.upload().is_some() { cx.waker() } else { Waker::noop() };
        loop {
            let was_ahead = transport.state().reading == Reading::Ahead;
            let _ = codec.poll(&mut Context::from_waker(waker));
            let polled = response.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            let state = &mut *transport.state();
            if polled.is_ready() {
                state.interim = Vec::new();
                return polled.map(Ok);
            }
            match state.reading {
                Reading::Paused => {
                    interim.take_text(&std::mem::take(&mut state.interim));
                    state.reading = Reading::LineStart;
                }
                Reading::First if was_ahead => {}
                // The task had used up its turn, and hyper has no waker to say so.
                Reading::Ahead => {
                    cx.waker().wake_by_ref();
                    return deadline.poll(&mut state.alarm, cx).map(Err);
                }
                _ => return deadline.poll(&mut state.alarm, cx).map(Err),
            }
        }
    });
    outcome.await?.map_err(|error| attempt.explain(classify(&error, codec, connection)))
}

#[cold]
fn classify(error: &SendError, codec: &Codec, connection: &PooledConnection) -> Failure {
    let is_unwritten = connection.transport.state().head_start.is_some();
    let (cause, delivery) = if error.message().is_some() && is_unwritten {
        (Cause::Closed, Delivery::Unsent)
    } else if error.error().is_parse() {
        (Cause::Protocol, Delivery::Responded)
    } else if !codec.has_partial_head {
        (Cause::Closed, Delivery::Sent)
    } else {
        (Cause::Closed, Delivery::Responded)
    };
    let mut failure = Failure::new(cause, delivery).because(error.error());
    failure.stale = connection.is_reused && delivery != Delivery::Responded;
    failure
}

/// Goes on whether or not the response is read. hyper would stop if its idea of the response's
/// body were dropped.
async fn upload_rest(mut codec: Box<Codec>, _body: Incoming, transport: Transport, upload: Upload) {
    poll_fn(|cx| {
        transport.state().task.clone_from(cx.waker());
        let is_over = codec.poll(cx).is_ready()
            || transport.state().writing == Writing::Failed
            || (upload.is_complete() && transport.is_flushed(cx));
        if is_over { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
