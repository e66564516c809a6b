//! hyper's part in an exchange with an HTTP/1 upstream: it sends any body and parses the head of the
//! response. It has no task, and belongs to a connection only while a request polls it.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;

use super::transport::{Port, Transport};
use crate::config::HeaderCase;
use crate::transfer::Source;
use crate::upstream::failure::{Cause, Delivery, Failure};
use crate::upstream::request::UploadReader;

/// The most of an upload that is queued, and the largest head of a response.
const BUFFER_BYTES: usize = 256 << 10;
/// hyper's own limit of 100 is within reach of a response that sets many cookies.
const MAX_HEADERS: usize = 1000;

pub(super) type SendError = TrySendError<Request<Outgoing>>;

pub(super) struct Codec {
    sender: SendRequest<Outgoing>,
    /// `None` once it has ended.
    hyper: Option<Connection<TokioIo<Port>, Outgoing>>,
    port: Port,
    case: HeaderCase,
    /// It ended in the middle of a head.
    pub has_partial_head: bool,
}

/// The one used last is used next, since its buffers are still in the CPU's cache.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a codec is large, and is moved in and out for each request")]
pub(in crate::upstream) struct SpareCodecs(RefCell<Vec<Box<Codec>>>);

impl SpareCodecs {
    pub(super) async fn attach(
        &self,
        transport: &Transport,
        case: HeaderCase,
    ) -> Result<Box<Codec>, Failure> {
        let spare = self.0.borrow_mut().pop().filter(|codec| codec.case == case);
        let codec = match spare {
            Some(codec) => codec,
            None => Box::pin(Codec::new(case)).await?,
        };
        codec.port.attach(Some(transport.clone()));
        Ok(codec)
    }

    /// For one that has been given a whole response and nothing more.
    pub(super) fn keep(&self, codec: Box<Codec>) {
        if codec.sender.is_ready() {
            codec.port.attach(None);
            self.0.borrow_mut().push(codec);
        }
    }

    pub fn clear(&self) {
        self.0.take();
    }
}

impl Codec {
    async fn new(case: HeaderCase) -> Result<Box<Self>, Failure> {
        let port = Port::default();
        let (sender, hyper) = Builder::new()
            .max_buf_size(BUFFER_BYTES)
            .max_headers(MAX_HEADERS)
            .preserve_header_case(case == HeaderCase::Preserved)
            // RFC 9112 §5.1 and §5.2 have a proxy mend these two rather than fail.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(port.clone()))
            .await
            .map_err(|error| Failure::new(Cause::Closed, Delivery::Unsent).because(&error))?;
        Ok(Box::new(Self { sender, hyper: Some(hyper), port, case, has_partial_head: false }))
    }

    /// Only [`Self::poll`] can complete what this gives.
    pub(super) fn send(
        &mut self,
        head: Parts,
        body: Option<UploadReader>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<> {
        self.sender.try_send_request(Request::from_parts(head, Outgoing(body)))
    }

    /// Ready once hyper has ended. An error goes to the request that it concerns.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(ended) = self.hyper.take_if(|hyper| Pin::new(hyper).poll(cx).is_ready()) {
            self.has_partial_head = !ended.into_parts().read_buf.is_empty();
        }
        if self.hyper.is_none() { Poll::Ready(()) } else { Poll::Pending }
    }
}

/// What hyper sends.
pub(super) struct Outgoing(Option<UploadReader>);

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
