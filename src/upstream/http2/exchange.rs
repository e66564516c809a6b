//! Sending a request over HTTP/2, and reading its response.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use h2::{Reason, SendStream};
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::uri::{Authority, Scheme};
use http::{Method, Request, Response, Uri, Version};
use tokio::time::Instant;

use super::connection::{SharedConnections, Slot};
use crate::headers::{self, HopByHop};
use crate::rt::{Alarm, Stream, Task};
use crate::transfer::{DataFrame, DoneWhen, Http2Receiver, Http2Sender, Polled, Source};
use crate::upstream::attempt::{Attempt, ResponseDeadline, Reuse};
use crate::upstream::failure::{Blame, Cause, Delivery, Failure};
use crate::upstream::interim::Interim;
use crate::upstream::request::{Upload, UploadReader};
use crate::upstream::response_head::{self, Content};

/// A response's body, its length if that is known, and the task of an upload that is still going.
type Started = (Http2Body, Option<u64>, Option<Task>);

/// Dropping it before its end cancels the stream.
pub(in crate::upstream) struct Http2Body {
    slot: Slot,
    stage: Stage,
}

enum Stage {
    AwaitingHead,
    Receiving(Http2Receiver),
    Over,
}

pub(in crate::upstream) async fn exchange(
    connections: &SharedConnections,
    attempt: &Attempt<'_>,
    connect: impl AsyncFn(Instant) -> Result<Stream, Failure>,
) -> Result<Response<Started>, Failure> {
    let slot = connections.slot(attempt, connect).await?;
    let (was_proven, upload) = (slot.is_proven(), attempt.body.upload());
    let sent = slot
        .sender()
        .ok_or_else(Failure::unprocessed)?
        .send_request(request(attempt), upload.is_none());
    let (mut response, stream) = sent.map_err(|error| {
        // With neither, the request is what h2 objects to.
        if error.reason().is_none() && !error.is_io() {
            return Failure::new(Cause::Protocol, Delivery::Unsent)
                .because(&error)
                .blamed(Blame::None);
        }
        Failure::unprocessed().because(&error)
    })?;
    let mut body = Http2Body { slot, stage: Stage::AwaitingHead };
    let interim = Interim::new(attempt);
    let uploading = interim.upload_reader().map(|reader| start_upload(stream, reader));

    // gRPC servers send the head with the first message, which may rightly take long.
    let is_grpc = attempt.head.headers.get(CONTENT_TYPE).is_some_and(headers::is_grpc);
    let limit = if is_grpc { attempt.timeouts.idle } else { attempt.timeouts.response };
    let (deadline, mut alarm) =
        (ResponseDeadline { attempt, sent_at: Instant::now(), limit }, Alarm::default());
    let outcome = poll_fn(|cx| {
        while let Poll::Ready(Some(Ok(early))) = response.poll_informational(cx) {
            interim.take(early.status(), early.into_parts().0.headers);
        }
        match Pin::new(&mut response).poll(cx) {
            Poll::Ready(response) => Poll::Ready(Ok(response)),
            Poll::Pending => deadline.poll(&mut alarm, cx).map(Err),
        }
    });
    let (mut head, stream) = match outcome.await {
        Ok(Ok(response)) => response.into_parts(),
        Ok(Err(error)) => {
            // One refusal may be for the number of streams. Another would be met here again.
            if is_refusal(&error) && attempt.reuse == Reuse::Never {
                body.slot.retire_connection();
            }
            return Err(attempt.explain(classify(&error, was_proven)));
        }
        Err(failure) => {
            // The whole connection may be dead, and nothing else would ever show it.
            if failure.cause == Cause::Timeout {
                body.slot.retire_connection();
            }
            return Err(if is_grpc { failure.blamed(Blame::None) } else { failure });
        }
    };
    body.slot.note_response();
    let found = HopByHop::find(&head.headers);
    let length;
    (body.stage, length) = match response_head::mend(&mut head, found, attempt.head)? {
        Content::Allowed if !stream.is_end_stream() => (
            Stage::Receiving(Http2Receiver::new(stream, pending())),
            headers::content_length(&head.headers),
        ),
        _ => (Stage::Over, Some(0)),
    };
    Ok(Response::from_parts(head, (body, length, uploading.filter(|task| !task.is_finished()))))
}

/// Moves `Host` into the target, so that there is one authority.
fn request(attempt: &Attempt<'_>) -> Request<()> {
    let mut head = attempt.head.clone();
    let authority = |host: http::HeaderValue| Authority::try_from(host.as_bytes()).ok();
    let mut parts = head.uri.clone().into_parts();
    let given = head.headers.remove(HOST).and_then(authority);
    parts.authority = given.or_else(|| authority(attempt.endpoint.host_header()));
    parts.scheme = Some(if attempt.endpoint.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
    if let Ok(uri) = Uri::from_parts(parts) {
        head.uri = uri;
    }
    head.version = Version::HTTP_2;
    head.headers.remove(CONNECTION);
    attempt.caller.add_forwarded(&mut head.headers);
    // RFC 9110 §8.6.
    let expects_content = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    let length = attempt.body.upload().map_or(expects_content.then_some(0), Upload::length);
    if let Some(length) = length {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    Request::from_parts(head, ())
}

fn start_upload(stream: SendStream<DataFrame>, mut reader: UploadReader) -> Task {
    let mut sender = Http2Sender::new(stream, Reason::CANCEL, DoneWhen::Written);
    // Its failures show in the upload or the response.
    let mut send = move |cx: &mut Context<'_>| sender.poll(cx, &mut reader).map(drop);
    // Now, so that what is there goes in one write with the head.
    let is_over = send(&mut Context::from_waker(Waker::noop())).is_ready();
    Task::spawn(poll_fn(move |cx| if is_over { Poll::Ready(()) } else { send(cx) }))
}

fn is_refusal(error: &h2::Error) -> bool {
    error.is_reset() && error.reason() == Some(Reason::REFUSED_STREAM)
}

fn classify(error: &h2::Error, was_proven: bool) -> Failure {
    // h2 gives a GOAWAY only to the streams after its last, and RFC 9113 §8.7 promises that neither
    // those nor a refused one were processed.
    let is_left_out = error.is_go_away() && error.is_remote();
    match error.reason() {
        Some(Reason::NO_ERROR) if is_left_out => Failure::unprocessed().because(error),
        _ if is_left_out || is_refusal(error) => {
            Failure::unprocessed().because(error).blamed(Blame::Counted)
        }
        _ if error.is_library() => {
            Failure::new(Cause::Protocol, Delivery::Responded).because(error)
        }
        _ => {
            let mut failure = Failure::of_stream(error, Delivery::Sent);
            failure.stale = was_proven && !error.is_reset();
            failure
        }
    }
}

impl Source for Http2Body {
    type Error = Failure;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        let Stage::Receiving(receiver) = &mut self.stage else { return Poll::Ready(None) };
        receiver.poll_frame(cx).map_err(|error| Failure::of_stream(&error, Delivery::Responded))
    }

    fn is_at_end(&self) -> bool {
        !matches!(&self.stage, Stage::Receiving(receiver) if !receiver.is_at_end())
    }
}

impl Drop for Http2Body {
    fn drop(&mut self) {
        match &self.stage {
            Stage::Over => {}
            Stage::Receiving(receiver) if receiver.whole_length().is_some() => {}
            _ => self.slot.note_cancelled(),
        }
    }
}
