//! hyper's part in one HTTP/1 request: it parses the head, decodes the body, and writes the head of
//! the response into memory. Its buffers take some 19 KiB, so it lasts no longer than that.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use http::{Request, Response, response};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::server::conn::http1::{Builder, Connection};
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::config::{HeaderCase, ProcessConfig};
use crate::server::connection::SharedStream;
use crate::target::{self, Unescaped};

/// Holds most requests whole.
pub(in crate::server) const HEAD_READ_BYTES: usize = 8 << 10;
/// hyper's own limit of 100 is within reach of real requests that have passed other proxies.
const MAX_HEADERS: usize = 1000;
/// The most of an upload that is read ahead of a slow upstream.
const BUFFER_BYTES: usize = 256 << 10;

pub(super) struct Codec {
    /// `None` once hyper has ended.
    hyper: Option<Connection<TokioIo<Port>, Port>>,
    port: Port,
    line: RequestLine,
}

/// hyper gets none of it until its target has been looked at.
enum RequestLine {
    Arriving { scanned: usize, limit: usize },
    Passed(Option<Box<Unescaped>>),
}

/// hyper's stream, its service and that service's future, all of which only hand things over.
#[derive(Clone)]
struct Port(Rc<Slots>);

struct Slots {
    stream: SharedStream,
    request: Cell<Option<Request<Incoming>>>,
    response: Cell<Option<Response<Announced>>>,
    output: RefCell<BytesMut>,
}

/// A body that never comes. hyper chooses the framing headers by its length.
struct Announced(Option<u64>);

impl Codec {
    pub fn new(stream: SharedStream, process: &ProcessConfig) -> Box<Self> {
        let (request, response, output) = Default::default();
        let port = Port(Rc::new(Slots { stream, request, response, output }));
        let hyper = Builder::new()
            // The watchdog does both of these jobs.
            .header_read_timeout(None)
            .half_close(true)
            .preserve_header_case(process.header_case == HeaderCase::Preserved)
            .max_headers(MAX_HEADERS)
            .max_header_size(process.client.max_header_bytes)
            .max_buf_size(BUFFER_BYTES.max(process.client.max_header_bytes))
            .serve_connection(TokioIo::new(port.clone()), port.clone());
        let line = RequestLine::Arriving { scanned: 0, limit: process.client.max_header_bytes };
        Box::new(Self { hyper: Some(hyper), port, line })
    }

    /// Lets hyper read. A request's body gets its frames, or its error, only through this.
    pub fn drive(&mut self, cx: &mut Context<'_>) {
        if self.hyper.as_mut().is_some_and(|hyper| hyper.poll_without_shutdown(cx).is_ready()) {
            self.stop();
        }
    }

    /// `None` if the client sent no valid head. The output may then say so.
    pub fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Option<Request<Incoming>>> {
        ready!(self.poll_line(cx));
        self.drive(cx);
        let Some(mut request) = self.port.0.request.take() else {
            return if self.hyper.is_some() { Poll::Pending } else { Poll::Ready(None) };
        };
        if let RequestLine::Passed(Some(unescaped)) = &self.line {
            request.extensions_mut().insert(Unescaped::clone(unescaped));
        }
        Poll::Ready(Some(request))
    }

    /// A line that is too long, cut short or not text is left for hyper to refuse.
    fn poll_line(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let stream = &mut *self.port.0.stream.borrow_mut();
        while let RequestLine::Arriving { scanned, limit } = self.line {
            if let Some(end) = stream.unread[scanned..].iter().position(u8::is_ascii_control) {
                let unescaped = target::escape_line(&mut stream.unread, scanned + end);
                self.line = RequestLine::Passed(unescaped.map(Box::new));
                break;
            }
            self.line = RequestLine::Arriving { scanned: stream.unread.len(), limit };
            if stream.unread.len() > limit
                || !matches!(ready!(stream.poll_fill(cx, HEAD_READ_BYTES)), Ok(1..))
            {
                self.line = RequestLine::Passed(None);
            }
        }
        Poll::Ready(())
    }

    /// Adds `head` to the output, for a body of `length`. False if hyper has given up.
    pub fn write_head(&mut self, head: response::Parts, length: Option<u64>) -> bool {
        self.port.0.response.set(Some(Response::from_parts(head, Announced(length))));
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.port.0.response.take().is_none()
    }

    /// Keeps hyper from going on to the next request, once an upload ends after its response.
    pub fn end_after_upload(&mut self) {
        if let Some(hyper) = &mut self.hyper {
            Pin::new(hyper).graceful_shutdown();
        }
    }

    /// What hyper has written: 100 Continue, a head, or its own response to a malformed request.
    pub fn output(&self) -> std::cell::RefMut<'_, BytesMut> {
        self.port.0.output.borrow_mut()
    }

    /// Gives back what hyper has read past the request.
    pub fn stop(&mut self) {
        if let Some(hyper) = self.hyper.take() {
            let unused = hyper.into_parts().read_buf;
            self.port.0.stream.borrow_mut().put_back(&unused);
        }
    }
}

impl Service<Request<Incoming>> for Port {
    type Response = Response<Announced>;
    type Error = Infallible;
    type Future = Self;

    fn call(&self, request: Request<Incoming>) -> Self {
        self.0.request.set(Some(request));
        self.clone()
    }
}

impl Future for Port {
    type Output = Result<Response<Announced>, Infallible>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
    }
}

impl AsyncRead for Port {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.stream.borrow_mut()).poll_read(cx, buf)
    }
}

impl AsyncWrite for Port {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        match &mut *self.0.output.borrow_mut() {
            output if output.is_empty() => *output = data.into(),
            output => output.extend_from_slice(data),
        }
        Poll::Ready(Ok(data.len()))
    }

    /// After a flush, hyper would take a response with no body as sent, and parse the next request.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Body for Announced {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.0 == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
