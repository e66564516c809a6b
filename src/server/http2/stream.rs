//! One request on an HTTP/2 connection, in a task of its own.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::{CONNECTION, DATE, UPGRADE};
use http::{HeaderMap, Request, StatusCode};
use tokio::sync::SetOnce;
use tokio::time::Instant;

use crate::headers;
use crate::proxy::{self, Client, LogLine, Response};
use crate::rt::Alarm;
use crate::server::watchdog;
use crate::transfer::{DataFrame, DoneWhen, Http2Receiver, Http2Sender, Source};
use crate::upstream::RequestBody;

/// For one request. h2 queues them without limit for a client that does not read.
const MAX_EARLY_HINTS: usize = 8;

/// What a connection's streams need to know of it.
pub(super) struct Context {
    pub client: Rc<Client>,
    /// When the client was last seen to be reading over a link that is full.
    pub caught_up_at: Cell<Option<Instant>>,
    /// Set at the client's FIN.
    pub input_ended: SetOnce<()>,
}

fn begin<'a>(
    context: &'a Rc<Context>,
    request: Request<RecvStream>,
    hint: &'a dyn Fn(HeaderMap),
) -> impl Future<Output = Response> {
    let (head, body) = request.into_parts();
    let body = if body.is_end_stream() {
        RequestBody::Empty
    } else {
        let length = headers::content_length(&head.headers);
        let context = context.clone();
        let cut = async move { *context.input_ended.wait().await };
        RequestBody::http2(Http2Receiver::new(body, cut), length)
    };
    proxy::handle(&context.client, Box::new(head), body, Some(hint))
}

/// Gives the access log's line, if h2 has written the whole response.
pub(super) async fn serve(
    context: Rc<Context>,
    request: Request<RecvStream>,
    mut respond: SendResponse<DataFrame>,
) -> Option<LogLine> {
    let Response { mut head, mut body, .. } = {
        let (respond, hints) = (RefCell::new(&mut respond), Cell::new(0));
        let hint = |fields| {
            let mut early = http::Response::new(());
            (*early.status_mut(), *early.headers_mut()) = (StatusCode::EARLY_HINTS, fields);
            if hints.replace(hints.get() + 1) < MAX_EARLY_HINTS {
                let _ = respond.borrow_mut().send_informational(early);
            }
        };
        let mut handled = pin!(begin(&context, request, &hint));
        poll_fn(|cx| match handled.as_mut().poll(cx) {
            Poll::Pending => respond.borrow_mut().poll_reset(cx).map(|_| None),
            response => response.map(Some),
        })
        .await?
    };

    body.gather_refusal().await;
    // RFC 9113 §8.2.2.
    if head.status == StatusCode::UPGRADE_REQUIRED {
        head.headers.remove(UPGRADE);
        head.headers.remove(CONNECTION);
    }
    if !head.headers.contains_key(DATE) {
        head.headers.extend(headers::date().map(|now| (DATE, now)));
    }
    let stream =
        respond.send_response(http::Response::from_parts(head, ()), body.is_at_end()).ok()?;
    if !body.is_at_end() {
        let patience = watchdog::limits(&context.client).idle_timeout.min(body.idle_timeout());
        let done_when = if body.is_logged() { DoneWhen::Written } else { DoneWhen::Unhindered };
        let mut sender = Http2Sender::new(stream, Reason::INTERNAL_ERROR, done_when);
        let mut alarm = Alarm::default();
        let sent = poll_fn(|cx| {
            if let Poll::Ready(sent) = sender.poll(cx, &mut body) {
                return Poll::Ready(sent.ok());
            }
            // A client can refuse a response by keeping its window shut.
            let Some(since) = sender.waiting_since() else { return Poll::Pending };
            let since = context.caught_up_at.get().map_or(since, |at| at.max(since));
            alarm.poll_until(since + patience, cx).map(|()| sender.cancel()).map(|()| None)
        });
        sent.await?;
    }
    body.finish().await
}
