//! Serving HTTP/2.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::TryFutureExt;
use hyper::body::{Body, Frame, SizeHint};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::client::{Client, Speech};
use super::close::Outcome;
use super::frames::Frames;
use super::queued::{Entrance, Queue, Queued};
use super::watchdog::{Expiry, Watchdog};
use crate::pool::Phase;
use crate::proxy::{self, Admission, Answer};
use crate::rt::Alarm;

const MAX_STREAMS: u32 = 256;
/// The most of one upload that is held for a slow upstream.
const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream's window, so that stalled uploads cannot block the others.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * MAX_STREAMS;
/// The most of one answer that is queued for a slow client.
const SEND_BUFFER: usize = 128 << 10;

pub(super) async fn serve(client: &Client, watchdog: &mut Watchdog) -> Outcome {
    let limits = client.peer.worker.snapshot().process.client;
    let (spawner, queue) = (Spawner::default(), Queue::default());
    let entrance = Rc::new(queue.entrance());
    client.speak(Speech::Http2(Box::new((Frames::new(), queue))));
    let service = service_fn(|request| {
        let flow = Rc::new(Cell::new(Flow::Moving));
        spawner.0.set(Some(flow.clone()));
        let (peer, entrance) = (client.peer.clone(), entrance.clone());
        proxy::handle(&client.peer, request).map_ok(move |response| {
            let limit = limits.idle_timeout.min(peer.idle_limit.get());
            response.map(|answer| Watched { answer, flow, limit, entrance })
        })
    });
    let mut connection = pin!(
        Builder::new(spawner.clone())
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(SEND_BUFFER)
            .max_header_list_size(limits.max_header_bytes as u32)
            .serve_connection(TokioIo::new(client.clone()), service)
    );
    let (peer, live) = (&client.peer, &client.peer.worker.live);
    // One that connects while the proxy is leaving would only come straight back.
    let came_in_time = live.is_in(Phase::Serving);
    let should_leave = || {
        live.is_in(Phase::Stopping)
            || (came_in_time && live.is_in(Phase::Leaving))
            || (peer.admission == Admission::TurnedAway && peer.begun.get() > 0)
    };
    let mut leaving = false;
    poll_fn(|cx| {
        loop {
            if let Poll::Ready(result) = connection.as_mut().poll(cx) {
                return Poll::Ready(if result.is_ok() { Outcome::Done } else { Outcome::Failed });
            }
            match watchdog.poll(client, cx) {
                Poll::Ready(Expiry::Idle) if !leaving => {}
                Poll::Ready(expiry) => return Poll::Ready(Outcome::Expired(expiry)),
                Poll::Pending if !leaving && should_leave() => {}
                Poll::Pending => return Poll::Pending,
            }
            // GOAWAY, which still serves any request that crosses it.
            leaving = true;
            connection.as_mut().graceful_shutdown();
            watchdog.allow_farewell();
        }
    })
    .await
}

/// Whether a stream's answer is getting through. A client can refuse it by keeping the stream's
/// window shut, and hyper then waits for ever without polling the body.
#[derive(Clone, Copy)]
enum Flow {
    Moving,
    /// hyper has a frame and has not asked for the next.
    Handed(Duration),
    StuckUntil(Instant),
}

/// Spawns each stream with the [`Flow`] that the service made for it just before.
#[derive(Clone, Default)]
struct Spawner(Rc<Cell<Option<Rc<Cell<Flow>>>>>);

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, stream: F) {
        let flow = self.0.take().unwrap_or_else(|| Rc::new(Cell::new(Flow::Moving)));
        let (mut stream, mut alarm) = (Box::pin(stream), Alarm::default());
        tokio::task::spawn_local(poll_fn(move |cx| {
            if stream.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            let deadline = match flow.get() {
                Flow::Moving => return Poll::Pending,
                Flow::Handed(limit) => Instant::now() + limit,
                Flow::StuckUntil(deadline) => deadline,
            };
            flow.set(Flow::StuckUntil(deadline));
            // Dropping the stream resets it.
            alarm.poll_until(deadline, cx)
        }));
    }
}

struct Watched {
    answer: Answer,
    flow: Rc<Cell<Flow>>,
    limit: Duration,
    entrance: Rc<Entrance>,
}

impl Body for Watched {
    type Data = Queued;
    type Error = <Answer as Body>::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Self::Error>>> {
        let frame = Pin::new(&mut self.answer).poll_frame(cx);
        self.flow.set(if frame.is_ready() { Flow::Handed(self.limit) } else { Flow::Moving });
        frame.map_ok(|frame| frame.map_data(|data| self.entrance.add(data)))
    }

    fn is_end_stream(&self) -> bool {
        self.answer.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.answer.size_hint()
    }
}
