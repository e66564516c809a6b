//! The body that the client gets back.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Version};
use hyper::body::{Body, Frame, SizeHint};

use super::hops;
use super::peer::Ending;
use super::record::Kind;
use super::{Record, Refusal, Transfer, Tunnel, grpc};
use crate::upstream::{Conduit, Failure, Payload, Reply, Upload};

/// The body of an answer. The request is over when this is dropped.
pub(crate) struct Answer {
    content: Content,
    /// `None` once it has passed to whatever outlives the answer.
    record: Option<Record>,
    /// An HTTP/2 upload that this answer refuses.
    refused: Option<Upload>,
    completed: bool,
}

impl Drop for Answer {
    fn drop(&mut self) {
        if let (Content::Upstream(_) | Content::Unsized(_), Some(record)) =
            (&self.content, &mut self.record)
            && !self.completed
        {
            record.log(|entry| entry.error = Some(Record::LEFT));
            if record.version == Version::HTTP_10 {
                record.peer.ending.set(Ending::Reset);
            }
        }
        if let Some(upload) = self.refused.take() {
            tokio::task::spawn_local(upload.discard());
        }
    }
}

pub(super) enum Content {
    Own(Bytes),
    Upstream(Reply),
    /// From HTTP/2 with trailers, to an HTTP/1 client: chunked even if its length is known.
    Unsized(Reply),
    /// hyper sends these first bytes, and the connection takes the rest from the conduit.
    Diverted(Bytes, Option<Box<Conduit>>),
    /// The upstream failed, and the client is told at the next poll.
    Broken(Failure),
}

impl Answer {
    pub(super) fn new(content: Content, payload: &Payload, record: Record) -> Self {
        let refuses = record.version == Version::HTTP_2 && !record.status.is_success();
        let refused = payload.unfinished().filter(|_| refuses).cloned();
        let mut answer = Self { content, record: Some(record), refused, completed: false };
        if answer.is_end_stream() {
            answer.complete();
        }
        answer
    }

    /// On HTTP/1, hyper then asks no further, though an HTTP/2 upstream has yet to mark the end.
    fn has_sent_its_length(&self) -> bool {
        let is_http1 = self.record.as_ref().is_some_and(|record| record.version != Version::HTTP_2);
        is_http1 && self.size_hint().exact() == Some(0)
    }

    /// The upstream's answer has arrived whole. A tunnel or the rest of an upload may follow it.
    fn complete(&mut self) {
        let (Content::Upstream(reply) | Content::Unsized(reply)) = &mut self.content else {
            return;
        };
        let Some(record) = &self.record else { return };
        self.completed = true;
        record.trail.claim.iter().for_each(|claim| claim.upstream.succeeded());
        if record.kind == Kind::Upgrade
            && let Some(upstream) = reply.take_switched()
            && let Some(mut record) = self.record.take()
        {
            // Now, so that the histogram gets the handshake and not the tunnel's whole life.
            record.count();
            let peer = record.peer.clone();
            peer.tunnel.set(Some(Box::new(Tunnel { upstream, record })));
        } else if self.record.as_ref().is_some_and(|record| record.status.is_success())
            && let Some(rest) = reply.rest_of_upload()
        {
            let record = self.record.take();
            tokio::task::spawn_local(async move {
                rest.await;
                drop(record);
            });
        }
    }

    /// Gives the trailers that tell a gRPC client why. Any other sees a broken transfer.
    #[cold]
    fn break_off(&mut self, failure: Failure) -> Option<HeaderMap> {
        let cause = failure.cause;
        self.content = Content::Broken(failure.clone());
        let record = self.record.as_mut()?;
        record.trail.answer_failed(&failure);
        record.log(|entry| entry.error = Some(Refusal::Failed(cause).classify().1));
        match record.version {
            Version::HTTP_2 if record.kind == Kind::Grpc => {
                self.content = Content::Own(Bytes::new());
                return Some(grpc::status(Refusal::Failed(cause)));
            }
            Version::HTTP_2 => {}
            Version::HTTP_10 => record.peer.ending.set(Ending::Reset),
            _ => record.peer.ending.set(Ending::Linger),
        }
        None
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
        let polled = match &mut this.content {
            Content::Own(text) => (!text.is_empty()).then(|| Ok(Frame::data(std::mem::take(text)))),
            Content::Diverted(first, _) if !first.is_empty() => {
                Some(Ok(Frame::data(std::mem::take(first))))
            }
            Content::Diverted(_, conduit) => {
                if let Some((conduit, record)) = conduit.take().zip(this.record.take()) {
                    record
                        .peer
                        .clone()
                        .transfer
                        .replace(Some(Box::new(Transfer { conduit, record })));
                }
                return Poll::Pending;
            }
            Content::Broken(failure) => return Poll::Ready(Some(Err(failure.clone()))),
            Content::Upstream(reply) | Content::Unsized(reply) => {
                ready!(Pin::new(reply).poll_frame(cx))
            }
        };
        let mut frame = match polled.transpose() {
            Ok(frame) => frame,
            Err(failure) => {
                if let Some(trailers) = this.break_off(failure) {
                    return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
                }
                // hyper discards what it has buffered at an error, so let it flush first.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        };
        frame.iter_mut().filter_map(Frame::trailers_mut).for_each(hops::clean_trailers);
        if let (Some(data), Some(record)) =
            (frame.as_ref().and_then(Frame::data_ref), &mut this.record)
        {
            record.log(|entry| entry.bytes_out += data.len() as u64);
        }
        if frame.as_ref().is_none_or(Frame::is_trailers)
            || this.is_end_stream()
            || this.has_sent_its_length()
        {
            this.complete();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Own(text) => text.is_empty(),
            Content::Upstream(reply) | Content::Unsized(reply) => reply.is_end_stream(),
            Content::Diverted(..) | Content::Broken(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Own(text) => SizeHint::with_exact(text.len() as u64),
            Content::Upstream(reply) => reply.size_hint(),
            Content::Unsized(_) | Content::Diverted(..) | Content::Broken(_) => SizeHint::default(),
        }
    }
}
