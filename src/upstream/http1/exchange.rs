//! Sending a request over HTTP/1, up to the head of its response.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, Connection};
use hyper_util::rt::TokioIo;
use tokio::sync::Notify;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use super::body::{Http1Body, Keep};
use super::idle::{IdleConnections, PooledConnection};
use super::transport::{Reading, Transport, Writing};
use crate::config::HeaderCase;
use crate::headers::{HopByHop, Persistence};
use crate::rt::Task;
use crate::transfer::{Framing, Source};
use crate::upstream::attempt::{Attempt, ResponseDeadline};
use crate::upstream::failure::{Cause, Delivery, Failure};
use crate::upstream::request::{Upload, UploadReader};
use crate::upstream::response_head::{self, Content};

/// The most of an upload that is queued, and the largest head of a response.
const BUFFER_BYTES: usize = 256 << 10;
/// hyper's own limit of 100 is within reach of a response that sets many cookies.
const MAX_HEADERS: usize = 1000;
/// Taken off an announced keep-alive timeout, for the time that a request takes to get there.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

type Codec = Connection<TokioIo<Transport>, Outgoing>;

/// A response's body, its length if that is known, and the task of an upload that is still going.
type Started = (Http1Body, Option<u64>, Option<Task>);

pub(in crate::upstream) async fn exchange(
    mut connection: PooledConnection,
    idle: &Rc<IdleConnections>,
    deadline: ResponseDeadline<'_>,
) -> Result<Response<Started>, Failure> {
    let attempt = deadline.attempt;
    let (response, codec) = send(&connection, &deadline).await?;
    let (mut head, unused_body) = response.into_parts();
    let found = HopByHop::find(&head.headers);
    let mut framing = match unused_body.size_hint().exact() {
        _ if head.status == StatusCode::SWITCHING_PROTOCOLS => Framing::UntilClose,
        Some(length) => Framing::Length(length),
        None if found.transfer_encoding => Framing::Chunked,
        None => Framing::UntilClose,
    };

    let is_sent = attempt.body.unfinished().is_none()
        && connection.transport.state().writing == Writing::Flushed;
    let mut uploading = None;
    match (codec, attempt.body.upload()) {
        (Some(codec), Some(upload)) if !is_sent => {
            let transport = connection.transport.clone();
            uploading =
                Some(Task::spawn(upload_rest(codec, unused_body, transport, upload.clone())));
        }
        done => drop(done),
    }

    let persists = found.persistence(&head.headers, head.version) == Persistence::KeepAlive;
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
    Ok(Response::from_parts(head, (Http1Body::new(connection, framing, keep), length, uploading)))
}

/// Polls hyper inside the request's own task. Also gives hyper's half, unless that has ended.
async fn send(
    connection: &PooledConnection,
    deadline: &ResponseDeadline<'_>,
) -> Result<(Response<Incoming>, Option<Codec>), Failure> {
    let (attempt, transport) = (deadline.attempt, &connection.transport);
    let (mut sender, codec) = Builder::new()
        .max_buf_size(BUFFER_BYTES)
        .max_headers(MAX_HEADERS)
        .preserve_header_case(attempt.endpoint.header_case == HeaderCase::Preserved)
        // RFC 9112 §5.1 and §5.2 have a proxy mend these two rather than fail.
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .handshake(TokioIo::new(transport.clone()))
        .await
        .map_err(|error| Failure::new(Cause::Closed, Delivery::Unsent).because(&error))?;
    // Only a poll of the codec can complete it, so it needs no waker, and must not give up its turn.
    let mut response = pin!(unconstrained(sender.try_send_request(request(attempt))));
    drop(sender);
    let (mut codec, mut unparsed): (Option<Codec>, _) = (Some(codec), Bytes::new());
    transport.state().reading = Reading::LineStart;
    let outcome = poll_fn(|cx| {
        loop {
            // An error goes to the request that it concerns.
            if let Some(ended) = codec.take_if(|codec| Pin::new(codec).poll(cx).is_ready()) {
                unparsed = ended.into_parts().read_buf;
            }
            let polled = response.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            if polled.is_ready() {
                return polled.map(Ok);
            }
            let state = &mut *transport.state();
            if state.reading != Reading::Paused {
                return deadline.poll(&mut state.alarm, cx).map(Err);
            }
            // That was an interim response.
            state.reading = Reading::LineStart;
        }
    });
    match outcome.await? {
        Ok(response) => Ok((response, codec)),
        Err(error) => Err(attempt.explain(classify(&error, &unparsed, connection))),
    }
}

fn request(attempt: &Attempt<'_>) -> Request<Outgoing> {
    let mut request = Request::from_parts(attempt.head.clone(), Outgoing(None));
    if let Some(upload) = attempt.body.upload() {
        let continued = upload.awaits_continue().then(Arc::<Notify>::default);
        if let Some(continued) = continued.clone() {
            hyper::ext::on_informational(&mut request, move |interim| {
                if interim.status() == StatusCode::CONTINUE {
                    continued.notify_one();
                }
            });
        }
        request.body_mut().0 = Some(upload.reader(continued));
    }
    request
}

#[cold]
fn classify(
    error: &TrySendError<Request<Outgoing>>,
    unparsed: &[u8],
    connection: &PooledConnection,
) -> Failure {
    let (cause, delivery) = if error.message().is_some() {
        (Cause::Closed, Delivery::Unsent)
    } else if error.error().is_parse() {
        (Cause::Protocol, Delivery::Responded)
    } else if unparsed.is_empty() {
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
async fn upload_rest(mut codec: Codec, _body: Incoming, transport: Transport, upload: Upload) {
    poll_fn(|cx| match (Pin::new(&mut codec).poll(cx), transport.state().writing) {
        (Poll::Ready(_), _) | (_, Writing::Failed) => Poll::Ready(()),
        (_, Writing::Flushed) if upload.is_complete() => Poll::Ready(()),
        _ => Poll::Pending,
    })
    .await;
}

/// What hyper sends.
struct Outgoing(Option<UploadReader>);

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        self.0.as_mut().map_or(Poll::Ready(None), |reader| reader.poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(UploadReader::is_at_end)
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.0.as_ref().map_or(Some(0), UploadReader::length_left);
        left.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
