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
use crate::rt::boxed;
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

type Streams = JoinSet<Option<LogLine>>;

pub(in crate::server) async fn serve(connection: &mut Connection) -> Ending {
    let input = Cell::new(Input::Open);
    let transport =
        Transport { stream: connection.stream.clone(), blocks: HeaderBlocks::new(), input: &input };
    let mut handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        // h2 would close the connection if a client cancelled more than 20 new streams at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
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

    let (caught_up_at, input_ended) = Default::default();
    let context = Rc::new(Context { client: connection.client.clone(), caught_up_at, input_ended });
    let mut streams = Streams::new();
    let ending = multiplex(connection, session, &input, &context, &mut streams).await;
    // With h2 gone, a stream either has all been written or is about to fail.
    while let Some(ended) = streams.join_next().await {
        connection.log_on_delivery(ended.ok().flatten());
    }
    ending
}

async fn multiplex(
    connection: &mut Connection,
    mut session: Session<'_>,
    input: &Cell<Input>,
    context: &Rc<Context>,
    streams: &mut Streams,
) -> Ending {
    let client = &context.client;
    // One that connects while the proxy is leaving would only come straight back.
    let came_in_time = client.is_in(ProcessPhase::Serving);
    let (mut is_leaving, mut has_had_request) = (false, false);
    poll_fn(|cx| {
        loop {
            while let Poll::Ready(accepted) = pin!(session.accept()).poll(cx) {
                let Some(Ok((request, respond))) = accepted else {
                    return Poll::Ready(Ending::Lingering);
                };
                // Boxed, since tokio copies a task's future several times.
                streams.spawn_local(boxed(|| stream::serve(context.clone(), request, respond)));
                has_had_request = true;
            }
            while let Poll::Ready(Some(ended)) = streams.poll_join_next(cx) {
                connection.log_on_delivery(ended.ok().flatten());
            }
            let is_flushed = !connection.stream().socket().is_blocked;
            if is_flushed {
                connection.watchdog.delivery.note_flushed(connection.stream.borrow_mut().socket());
            }
            let is_closed = input.get() == Input::Closed;
            if is_closed && streams.is_empty() && is_flushed {
                return Poll::Ready(Ending::Lingering);
            }
            if is_closed && context.input_ended.set(()).is_ok() {
                connection.watchdog.note_fin(0);
            }

            connection.watchdog.enter(match input.get() {
                Input::InHead(number) => Phase::ReadingHead(number),
                _ if !streams.is_empty() => Phase::SelfTimed,
                _ if is_leaving => Phase::Leaving,
                _ => Phase::Idle,
            });
            let expiry = connection.poll_expiry(cx);
            context.caught_up_at.set(connection.watchdog.delivery.caught_up_at());
            // After a FIN, GOAWAY is also what makes a client that has left reset the connection.
            let should_leave = is_closed
                || client.is_in(ProcessPhase::Stopping)
                || (came_in_time && client.is_in(ProcessPhase::Leaving))
                || (client.admission == Admission::TurnedAway && has_had_request);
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
