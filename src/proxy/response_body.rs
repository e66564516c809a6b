//! The body that the client gets, and the accounting of how it ends.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::Frame;

use super::grpc;
use super::header_edits::HeaderEdits;
use super::record::{LogLine, Record};
use super::refusal::Refusal;
use crate::headers;
use crate::metrics::StreamKind;
use crate::rt::{Pipe, Stream};
use crate::transfer::{Cutoff, Polled, Source};
use crate::upstream::{Blame, Cause, Delivery, Failure, Upload, UpstreamBody};

/// Dropping it before [`Self::finish`] means that the client left.
pub(crate) struct ResponseBody {
    content: Content,
    trailers: Trailers,
    /// For the trailers.
    edits: Option<Box<HeaderEdits>>,
    /// An HTTP/2 upload that this response refuses.
    unwanted: Option<Upload>,
    cutoff: Option<Box<Cutoff>>,
    record: Record,
}

pub(super) enum Content {
    Own(Bytes),
    Upstream(Box<UpstreamBody>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trailers {
    Dropped,
    Passed,
    /// They also tell of a break.
    Grpc,
}

/// The upstream failed in the middle of the body. That has been counted and logged.
pub(crate) struct Cut;

impl ResponseBody {
    pub(super) fn new(
        content: Content,
        trailers: Trailers,
        mut edits: Option<Box<HeaderEdits>>,
        unwanted: Option<Upload>,
        cutoff: Option<Box<Cutoff>>,
        record: Record,
    ) -> Self {
        edits.take_if(|_| trailers == Trailers::Dropped);
        let mut body = Self { content, trailers, edits, unwanted, cutoff, record };
        if body.is_at_end() {
            body.complete();
        }
        body
    }

    pub fn is_logged(&self) -> bool {
        self.record.line.is_some()
    }

    /// What is left of it. `None` if that is not known.
    pub fn length(&self) -> Option<u64> {
        match &self.content {
            Content::Own(text) => Some(text.len() as u64),
            Content::Upstream(body) => body.length,
        }
    }

    /// The pool's `timeouts.idle`, which also bounds a client that does not read.
    pub fn idle_timeout(&self) -> Duration {
        match &self.content {
            Content::Own(_) => Duration::MAX,
            Content::Upstream(body) => body.idle_timeout,
        }
    }

    /// Comes before the head is sent. At the head of a refusal some releases of curl end their
    /// HTTP/2 upload short of its length, and h2 then resets the stream with the body unsent.
    pub async fn gather_refusal(&mut self) {
        if let (Some(_), Content::Upstream(body)) = (&self.unwanted, &mut self.content)
            && !body.is_at_end()
        {
            Box::pin(body.gather()).await;
        }
    }

    /// After a 101: the upstream's connection, and how long both sides may be silent.
    pub fn take_tunnel(&mut self) -> Option<(Stream, Option<Duration>)> {
        let Content::Upstream(body) = &mut self.content else { return None };
        // Now, so that the histogram gets the handshake and not the tunnel's whole life.
        self.record.count();
        self.record.attempts.in_flight.as_ref()?.upstream.succeeded();
        Some((body.take_stream()?, body.tunnel_timeout))
    }

    /// For the tunnel to apply.
    pub fn take_cutoff(&mut self) -> Option<Box<Cutoff>> {
        self.cutoff.take()
    }

    pub fn note_tunnel_moved(&mut self) {
        self.record.note_moved(StreamKind::WebSocket);
    }

    /// Notes the bytes that have come from the client through the tunnel, and gone to it.
    pub fn note_tunnelled(&mut self, bytes_in: u64, bytes_out: u64) {
        if let Some(entry) = self.record.entry() {
            (entry.bytes_in, entry.bytes_out) = (bytes_in, bytes_out);
        }
    }

    pub fn note_tunnel_broke(&mut self, error: &io::Error) {
        // Servers also drop a WebSocket's connection on purpose.
        self.fail(
            &Failure::new(Cause::Closed, Delivery::Responded).because(error).blamed(Blame::Counted),
        );
    }

    pub fn note_tunnel_expired(&mut self) {
        self.fail(&Failure::new(Cause::Timeout, Delivery::Responded).blamed(Blame::None));
    }

    /// For a body that has been written: waits for what is left of the upload, and gives the line
    /// to confirm once the client has it all.
    pub async fn finish(&mut self) -> Option<LogLine> {
        if let Content::Upstream(body) = &mut self.content
            && body.is_uploading()
            && self.record.status.is_success()
        {
            poll_fn(|cx| body.poll_upload(cx)).await;
        }
        self.record.close();
        self.content = Content::Own(Bytes::new());
        if let Some(upload) = self.unwanted.take() {
            Box::pin(upload.discard()).await;
        }
        self.record.line.take()
    }

    /// The whole body has arrived. It is counted now, so that a client never sees it first.
    fn complete(&mut self) {
        if let Content::Upstream(body) = &self.content {
            if let Some(in_flight) = &self.record.attempts.in_flight {
                in_flight.upstream.succeeded();
            }
            if body.is_uploading() {
                return;
            }
        }
        self.record.close();
    }

    fn note_data(&mut self, bytes: usize) {
        if let Some(entry) = self.record.entry() {
            entry.bytes_out += bytes as u64;
        }
        if self.is_at_end() {
            self.complete();
        }
    }

    #[cold]
    fn fail(&mut self, failure: &Failure) {
        let attempts = &mut self.record.attempts;
        if let Some(upstream) = attempts.in_flight.as_ref().map(|each| each.upstream.clone()) {
            attempts.failed(&upstream, failure);
        }
        if let Some(entry) = self.record.entry() {
            entry.error = Some(Refusal::Failed(failure.cause).classify().1);
        }
        self.record.close();
        self.content = Content::Own(Bytes::new());
    }
}

impl Source for ResponseBody {
    type Error = Cut;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Cut> {
        let is_at_end = self.is_at_end();
        let frame = match &mut self.content {
            _ if is_at_end => None,
            Content::Own(text) => Some(Ok(Frame::data(std::mem::take(text)))),
            Content::Upstream(body) => match &mut self.cutoff {
                None => ready!(body.poll_frame(cx)),
                Some(cutoff) => ready!(cutoff.poll_frame(cx, &mut **body)),
            },
        };
        if self.cutoff.take_if(|cutoff| cutoff.is_over()).is_some() {
            let is_grpc = self.trailers == Trailers::Grpc;
            self.record.note_moved(if is_grpc { StreamKind::Grpc } else { StreamKind::Events });
            self.content = Content::Own(Bytes::new());
        }
        Poll::Ready(match frame.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => {
                self.note_data(data.len());
                Some(Ok(Frame::data(data)))
            }
            Some(Ok(Err(mut frame))) if self.trailers != Trailers::Dropped => {
                if let Some(trailers) = frame.trailers_mut() {
                    headers::clean_trailers(trailers);
                    if let Some(edits) = &self.edits {
                        edits.remove_from(trailers);
                    }
                }
                self.complete();
                Some(Ok(frame))
            }
            Some(Ok(Err(_))) | None => {
                self.complete();
                None
            }
            Some(Err(failure)) => {
                self.fail(&failure);
                let status = || Frame::trailers(grpc::status(Refusal::Failed(failure.cause)));
                Some((self.trailers == Trailers::Grpc).then(status).ok_or(Cut))
            }
        })
    }

    fn is_at_end(&self) -> bool {
        match &self.content {
            Content::Own(text) => text.is_empty(),
            // HTTP/2 may mark the end long after the last byte.
            Content::Upstream(body) => {
                body.is_at_end() || (self.trailers == Trailers::Dropped && body.length == Some(0))
            }
        }
    }

    #[inline]
    fn splice(&mut self) -> Option<Pipe> {
        let Content::Upstream(body) = &mut self.content else { return None };
        body.splice().inspect(|pipe| self.note_data(pipe.len()))
    }
}
