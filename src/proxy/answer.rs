//! What the client gets back.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Response, StatusCode, Version};
use hyper::body::{Body, Frame, SizeHint};

use super::hops::{self, Hops};
use super::peer::Ending;
use super::{Record, Refusal};
use crate::pool::Phase;
use crate::upstream::{Cause, Failure, Payload, Reply};

/// The body of an answer. The request is over when this is dropped.
pub(crate) struct Answer {
    content: Content,
    /// `None` once it has passed to whatever outlives the answer.
    record: Option<Record>,
}

enum Content {
    Own(Bytes),
    Upstream(Reply),
    /// The upstream failed, and the client is told at the next poll.
    Broken(Failure),
}

pub(super) fn compose(
    outcome: Result<Response<Reply>, Refusal>,
    payload: &Payload,
    mut record: Record,
) -> Response<Answer> {
    let (mut head, content) = match outcome.and_then(end_to_end) {
        Ok(response) => response.map(Content::Upstream).into_parts(),
        Err(refusal) => refusal.response().map(Content::Own).into_parts(),
    };
    record.status = head.status;
    head.version = Version::HTTP_11;

    // An upload goes on past an early answer only if that answer is a success.
    let cuts_upload = payload.unfinished().is_some() && !head.status.is_success();
    if cuts_upload || !record.peer.worker.live.is_in(Phase::Serving) {
        head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
        record.peer.ending.set(Ending::Linger);
    }
    let mut answer = Answer { content, record: Some(record) };
    if answer.is_end_stream() {
        answer.complete();
    }
    Response::from_parts(head, answer)
}

fn end_to_end(mut response: Response<Reply>) -> Result<Response<Reply>, Refusal> {
    let hops = Hops::find(response.headers());
    if response.status() == StatusCode::SWITCHING_PROTOCOLS
        || (hops.transfer_encoding && hops::has_foreign_coding(response.headers()))
    {
        return Err(Refusal::Failed(Cause::Protocol));
    }
    hops.remove(response.headers_mut());
    Ok(response)
}

impl Answer {
    /// The upstream's answer has arrived whole.
    fn complete(&mut self) {
        if let Content::Upstream(reply) = &mut self.content
            && self.record.as_ref().is_some_and(|record| record.status.is_success())
            && let Some(rest) = reply.rest_of_upload()
        {
            let record = self.record.take();
            tokio::task::spawn_local(async move {
                rest.await;
                drop(record);
            });
        }
    }

    #[cold]
    fn break_off(&mut self, failure: Failure) {
        if let Some(record) = &self.record {
            record.claim.iter().for_each(|claim| claim.upstream.failed(&failure));
            let framed = record.version != Version::HTTP_10;
            record.peer.ending.set(if framed { Ending::Linger } else { Ending::Reset });
        }
        self.content = Content::Broken(failure);
    }
}

impl Body for Answer {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        let frame = match &mut this.content {
            Content::Own(text) => (!text.is_empty()).then(|| Frame::data(std::mem::take(text))),
            Content::Broken(failure) => return Poll::Ready(Some(Err(failure.clone()))),
            Content::Upstream(reply) => match ready!(Pin::new(reply).poll_frame(cx)).transpose() {
                Ok(frame) => frame,
                Err(failure) => {
                    this.break_off(failure);
                    // hyper discards what it has buffered at an error, so let it flush first.
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
            },
        };
        if frame.as_ref().is_none_or(Frame::is_trailers) || this.is_end_stream() {
            this.complete();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Own(text) => text.is_empty(),
            Content::Upstream(reply) => reply.is_end_stream(),
            Content::Broken(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(text) => SizeHint::with_exact(text.len() as u64),
            Content::Upstream(reply) => reply.size_hint(),
            Content::Broken(_) => SizeHint::default(),
        }
    }
}
