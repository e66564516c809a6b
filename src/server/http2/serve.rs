//! An HTTP/2 connection: accepting its streams, and ending it without cutting them.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use h2::server::Builder;
use tokio::task::JoinSet;

use super::header_blocks::HeaderBlocks;
use super::stream::{self, Context};
use super::transport::{Input, Transport};
use crate::pool::Phase as ProcessPhase;
use crate::proxy::{Admission, LogLine};
use crate::server::close::Ending;
use crate::server::connection::Connection;
use crate::server::watchdog::{self, Expiry, Phase};
use crate::transfer::DataFrame;

const MAX_STREAMS: u32 = 256;
/// The most of one upload that waits for a slow upstream, besides what is on its way there.
const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream's window, so that stalled uploads cannot block the others.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * MAX_STREAMS;

type Session<'a> = h2::server::Connection<Transport<'a>, DataFrame>;

struct Streams {
    context: Rc<Context>,
    tasks: JoinSet<Option<LogLine>>,
    /// Of responses whose end h2 may not have written yet.
    lines: Vec<LogLine>,
    has_had_any: bool,
}

pub(in crate::server) async fn serve(connection: &mut Connection) -> Ending {
    let input = Cell::new(Input::Open);
    let transport =
        Transport { stream: connection.stream.clone(), blocks: HeaderBlocks::new(), input: &input };
    let mut handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(watchdog::limits(&connection.client).max_header_bytes as u32)
        .handshake(transport);
    let handshake = poll_fn(|cx| match pin!(&mut handshake).poll(cx) {
        Poll::Pending if input.get() == Input::Closed => Poll::Ready(None),
        polled => polled.map(Result::ok),
    });
    let session = match connection.watch(handshake).await {
        Ok(Some(session)) => session,
        Ok(None) => return Ending::Lingering,
        Err(expiry) => return expiry.into(),
    };

    let (client, caught_up_at, uploads) =
        (connection.client.clone(), Cell::new(None), Rc::default());
    let context = Rc::new(Context { client, caught_up_at, uploads });
    let mut streams =
        Streams { context, tasks: JoinSet::new(), lines: Vec::new(), has_had_any: false };
    let ending = multiplex(connection, session, &input, &mut streams).await;
    // With h2 gone, a stream either has all been written or is about to fail.
    while let Some(ended) = streams.tasks.join_next().await {
        streams.lines.extend(ended.ok().flatten());
    }
    streams.log_written(connection);
    ending
}

async fn multiplex(
    connection: &mut Connection,
    mut session: Session<'_>,
    input: &Cell<Input>,
    streams: &mut Streams,
) -> Ending {
    let client = connection.client.clone();
    let live = &client.worker.live;
    // One that connects while the proxy is leaving would only come straight back.
    let came_in_time = live.is_in(ProcessPhase::Serving);
    let (mut is_leaving, mut was_closed) = (false, false);
    poll_fn(|cx| {
        loop {
            while let Poll::Ready(Some(ended)) = streams.tasks.poll_join_next(cx) {
                streams.lines.extend(ended.ok().flatten());
            }
            while let Poll::Ready(accepted) = pin!(session.accept()).poll(cx) {
                let Some(Ok((request, respond))) = accepted else {
                    return Poll::Ready(Ending::Lingering);
                };
                streams.tasks.spawn_local(stream::serve(streams.context.clone(), request, respond));
                streams.has_had_any = true;
                // So that the end of the new task wakes this one.
                if let Poll::Ready(Some(ended)) = streams.tasks.poll_join_next(cx) {
                    streams.lines.extend(ended.ok().flatten());
                }
            }
            let is_written = streams.log_written(connection);
            let is_closed = input.get() == Input::Closed;
            // By its second poll after a FIN, every upload has seen the frames that came before.
            let cuts_upload = was_closed && Rc::strong_count(&streams.context.uploads) > 1;
            if is_closed && (cuts_upload || (streams.tasks.is_empty() && is_written)) {
                return Poll::Ready(Ending::Lingering);
            }
            if is_closed && !std::mem::replace(&mut was_closed, true) {
                connection.watchdog.note_fin(&mut connection.stream.borrow_mut());
                cx.waker().wake_by_ref();
            }

            connection.watchdog.enter(match input.get() {
                Input::InHead(number) => Phase::ReadingHead(number),
                _ if !streams.tasks.is_empty() => Phase::Multiplexing,
                _ if is_leaving => Phase::Leaving,
                _ => Phase::Idle,
            });
            let expiry = connection.poll_expiry(cx);
            streams.context.caught_up_at.set(connection.watchdog.delivery.caught_up_at());
            // After a FIN, GOAWAY is also what makes a client that has left reset the connection.
            let should_leave = is_closed
                || live.is_in(ProcessPhase::Stopping)
                || (came_in_time && live.is_in(ProcessPhase::Leaving))
                || (client.admission == Admission::TurnedAway && streams.has_had_any);
            match expiry {
                Poll::Ready(Expiry::TimedOut) if connection.watchdog.phase() == Phase::Idle => {}
                Poll::Ready(expiry) => return Poll::Ready(expiry.into()),
                Poll::Pending if should_leave && !is_leaving => {}
                Poll::Pending => return Poll::Pending,
            }
            // GOAWAY, which still serves any request that crosses it.
            is_leaving = true;
            session.graceful_shutdown();
        }
    })
    .await
}

impl Streams {
    /// For just after h2 has been polled. True if it has written all that it can.
    fn log_written(&mut self, connection: &mut Connection) -> bool {
        let is_written = !connection.stream().socket().is_blocked();
        if is_written {
            for line in self.lines.drain(..) {
                connection.log_on_delivery(Some(line));
            }
        }
        is_written
    }
}
