//! HTTP/2 connections, each carrying many requests.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use futures_util::future::{FutureExt, LocalBoxFuture};
use http::header::HOST;
use http::uri::{Authority, Scheme};
use http::{Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::sync::oneshot;

use super::payload::{OutBody, Patience};
use super::{Cause, Delivery, Endpoint, Failure, Upload};
use crate::rt::{Alarm, Stream};

/// Past this, or the upstream's own limit, another connection is opened.
const MAX_STREAMS: usize = 128;
/// The most of one answer that is held for a slow client.
const STREAM_WINDOW: u32 = 512 << 10;
/// Room for every stream's window, so that stalled streams cannot block the others.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * MAX_STREAMS as u32;
const MAX_HEADER_BYTES: u32 = 256 << 10;
/// How long a connection that nothing uses has to close by itself.
const CLOSE_WAIT: std::time::Duration = std::time::Duration::from_secs(10);

pub(super) struct Http2 {
    sender: RefCell<SendRequest<OutBody>>,
    /// The upstream's limit on streams; 0 once the connection takes no more.
    limit: Rc<Cell<usize>>,
    /// It is suspect, and takes no more streams.
    retired: Cell<bool>,
    /// Dropping this gives the connection's task only a little longer.
    _in_use: oneshot::Sender<()>,
    streams: Cell<usize>,
    /// It has answered something, so a close now may be no more than old age.
    proven: Cell<bool>,
    pub idle_sweeps: Cell<u32>,
}

/// One stream's place on a connection.
pub(super) struct Slot {
    connection: Rc<Http2>,
    /// An upload that was still going when the answer began.
    pub upload: Option<Upload>,
}

/// Spawns hyper's tasks, but for the first, which does the connection's I/O. That one is polled
/// beside the dispatcher, so that a new stream limit or a GOAWAY is seen as soon as it is read.
#[derive(Clone, Default)]
struct Spawner(Rc<RefCell<First>>);

#[derive(Default)]
enum First {
    #[default]
    Awaited,
    Held(LocalBoxFuture<'static, ()>),
    Taken,
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, future: F) {
        match &mut *self.0.borrow_mut() {
            first @ First::Awaited => *first = First::Held(future.boxed_local()),
            _ => drop(tokio::task::spawn_local(future)),
        }
    }
}

impl Http2 {
    /// Returns once the upstream's settings have come, which proves that it speaks HTTP/2.
    pub async fn handshake(stream: Stream) -> Result<Rc<Self>, Failure> {
        let not_http2 =
            || Failure::new(Cause::Protocol, Delivery::Unsent).saying("it does not speak HTTP/2");
        let spawner = Spawner::default();
        let (sender, mut dispatcher) = Builder::new(spawner.clone())
            .initial_max_send_streams(0)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| not_http2().because(&error))?;
        let First::Held(mut io) = spawner.0.replace(First::Taken) else { return Err(not_http2()) };

        let limit = Rc::new(Cell::new(0));
        let (settled, settings) = oneshot::channel();
        let (published, mut settled) = (limit.clone(), Some(settled));
        let drive = async move {
            let mut io_ended = false;
            poll_fn(|cx| {
                io_ended = io_ended || io.as_mut().poll(cx).is_ready();
                if Pin::new(&mut dispatcher).poll(cx).is_ready() || io_ended {
                    return Poll::Ready(());
                }
                published.set(dispatcher.current_max_send_streams());
                settled.take_if(|_| published.get() > 0).map(|settled| settled.send(()));
                Poll::Pending
            })
            .await;
            published.set(0);
            drop((dispatcher, settled));
            // Streams from before a GOAWAY are still being answered.
            if !io_ended {
                io.await;
            }
        };
        let (in_use, unused) = oneshot::channel();
        tokio::task::spawn_local(async move {
            tokio::select! {
                biased;
                () = drive => {}
                () = unused.then(|_| tokio::time::sleep(CLOSE_WAIT)) => {}
            }
        });
        settings.await.map_err(|_| not_http2())?;
        Ok(Rc::new(Self {
            sender: RefCell::new(sender),
            limit,
            retired: Cell::new(false),
            _in_use: in_use,
            streams: Cell::new(0),
            proven: Cell::new(false),
            idle_sweeps: Cell::new(0),
        }))
    }

    pub fn is_open(&self) -> bool {
        self.limit.get() > 0 && !self.retired.get()
    }

    pub fn is_idle(&self) -> bool {
        self.streams.get() == 0
    }

    pub fn has_room(&self) -> bool {
        self.is_open() && self.streams.get() < self.limit.get().min(MAX_STREAMS)
    }

    pub fn is_proven(&self) -> bool {
        self.proven.get()
    }

    pub fn slot(self: &Rc<Self>) -> Slot {
        self.streams.update(|count| count + 1);
        self.idle_sweeps.set(0);
        Slot { connection: self.clone(), upload: None }
    }
}

impl Slot {
    /// Sends a request and waits for the head of the answer.
    pub async fn exchange(
        &self,
        request: Request<OutBody>,
        patience: &Patience<'_>,
        alarm: &mut Alarm,
    ) -> Result<Response<Incoming>, Failure> {
        let reused = self.connection.is_proven();
        let answer = self.connection.sender.borrow_mut().try_send_request(request);
        let mut answer = pin!(answer);
        let outcome = poll_fn(|cx| match answer.as_mut().poll(cx) {
            Poll::Ready(answer) => Poll::Ready(Ok(answer)),
            Poll::Pending => patience.poll_for_head(alarm, cx).map(Err),
        });
        let response = outcome.await.inspect_err(|failure| {
            // The whole connection may be dead, and nothing else would ever show it.
            if failure.cause == Cause::Timeout {
                self.connection.retired.set(true);
            }
        })?;
        self.connection.proven.set(self.connection.is_proven() || response.is_ok());
        response.map_err(|error| patience.blame(classify(&error, reused)))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.connection.streams.update(|count| count - 1);
        // hyper cannot be made to reset a stream that is waiting for window, so that stream ends
        // only with its connection.
        if self.upload.as_ref().is_some_and(Upload::is_blocked) {
            self.connection.retired.set(true);
        }
    }
}

fn classify(error: &TrySendError<Request<OutBody>>, reused: bool) -> Failure {
    let inner = error.error().source().and_then(|source| source.downcast_ref::<h2::Error>());
    // RFC 9113 §8.7: these two promise that the request was not processed.
    let refused = inner.is_some_and(|inner| match inner.reason() {
        Some(h2::Reason::REFUSED_STREAM) => inner.is_reset(),
        Some(h2::Reason::NO_ERROR) => inner.is_go_away() && inner.is_remote(),
        _ => false,
    });
    let (cause, delivery, stale) = match inner {
        _ if refused || error.message().is_some() || error.error().is_canceled() => {
            (Cause::Closed, Delivery::Unsent, true)
        }
        Some(inner) if inner.is_library() => (Cause::Protocol, Delivery::Answered, false),
        Some(inner) if inner.is_reset() => return Failure::of_cut(error.error(), Delivery::Sent),
        _ => (Cause::Closed, Delivery::Sent, reused),
    };
    let mut failure = Failure::new(cause, delivery).because(error.error());
    failure.stale = stale;
    failure
}

/// Moves `Host` into the target, so that there is one authority.
pub(super) fn convert(request: &mut Request<OutBody>, endpoint: &Endpoint) {
    let authority = |host: http::HeaderValue| Authority::try_from(host.as_bytes()).ok();
    let mut parts = request.uri().clone().into_parts();
    let given = request.headers_mut().remove(HOST).and_then(authority);
    parts.authority = given.or_else(|| authority(endpoint.host_header()));
    parts.scheme = Some(if endpoint.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
    if let Ok(uri) = Uri::from_parts(parts) {
        *request.uri_mut() = uri;
    }
    *request.version_mut() = Version::HTTP_2;
}
