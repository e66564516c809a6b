//! Sending a request over HTTP/1, up to the head of its response.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Buf;
use http::response::Parts;
use http::{Method, Response, StatusCode, Version};
use tokio::time::Instant;

use super::body::{Http1Body, Keep};
use super::idle::{IdleConnections, PooledConnection, SharedTransport};
use super::sender::Sender;
use crate::headers::{HopByHop, Persistence};
use crate::heads::{self, Arrived, HeadReader, ResponseParser};
use crate::rt::{Stream, Task};
use crate::transfer::{BodyReader, Broken, Framing};
use crate::upstream::attempt::{ResponseDeadline, Reuse};
use crate::upstream::failure::{Blame, Cause, Delivery, Failure};
use crate::upstream::interim::Interim;
use crate::upstream::response_head::{self, Content};

/// Taken off an announced keep-alive timeout, for the time that a request takes to get there.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);

enum Sending {
    UnderWay(Sender),
    Done,
    /// The upstream may have responded before it closed, so that is still read.
    Failed,
}

struct Exchange<'a> {
    deadline: &'a ResponseDeadline<'a>,
    parser: &'a ResponseParser,
    interim: Interim<'a>,
    sending: Sending,
    reader: HeadReader,
}

/// `wrap` gets the body, its length if that is known, and the task of an upload that is still going.
pub(in crate::upstream) async fn exchange<B>(
    mut connection: PooledConnection,
    idle: &Rc<IdleConnections>,
    parser: &ResponseParser,
    deadline: &ResponseDeadline<'_>,
    wrap: impl FnOnce(Http1Body, Option<u64>, Option<Task>) -> B,
) -> Result<Response<B>, Failure> {
    let (attempt, transport) = (deadline.attempt, &connection.transport);
    if connection.is_reused && !connection.is_quiet() {
        return Err(Failure::unprocessed());
    }
    let offset = transport.borrow_mut().stream.socket().written();
    if !attempt.head.method.is_idempotent() {
        transport.borrow_mut().stream.socket().guard_next_write();
    }
    let interim = Interim::new(attempt);
    // The pool has checked an idle one.
    let is_unchecked = attempt.reuse != Reuse::Any && !connection.is_reused;
    let sending = match attempt.body.upload() {
        Some(_) if is_unchecked && !connection.is_surely_open() => Sending::Failed,
        _ => Sending::UnderWay(Sender::new(attempt, interim.upload_reader())),
    };
    // What comes with the head is copied, which beats a second read but not a splice.
    let reader =
        HeadReader::new(if connection.had_long_body { heads::READ_BYTES } else { usize::MAX });
    let mut exchange = Exchange { deadline, parser, interim, sending, reader };
    let mut head = match poll_fn(|cx| exchange.poll(cx, transport)).await {
        Ok(head) => head,
        Err(failure) => return Err(attempt.explain(judge(failure, &connection, offset))),
    };

    let cx = &Context::from_waker(Waker::noop());
    let is_sent = matches!(exchange.sending, Sending::Done)
        && matches!(transport.borrow_mut().stream.socket().poll_settled(cx), Poll::Ready(Ok(())));
    let uploading = match exchange.sending {
        _ if is_sent || attempt.body.upload().is_none() => None,
        sending => Some(Task::spawn(upload_rest(sending, transport.clone()))),
    };

    let found = HopByHop::find(&head.headers);
    let mut framing = framing(&mut head, found, &attempt.head.method)
        .ok_or_else(|| Failure::new(Cause::Protocol, Delivery::Responded))?;
    let persists = found.persistence(head.version) == Persistence::KeepAlive;
    // The upstream's clock may start as soon as this, if the rest of the body fits its buffers.
    let at_most_until = found
        .keep_alive_timeout(&head.headers)
        .map(|timeout| Instant::now() + timeout - KEEP_ALIVE_MARGIN.min(timeout / 2));
    let content = response_head::mend(&mut head, found, attempt.head)?;
    let is_clean = content == Content::Allowed
        || (content == Content::Forbidden && framing == Framing::Length(0));
    if content != Content::Allowed && head.status != StatusCode::SWITCHING_PROTOCOLS {
        framing = Framing::Length(0);
    }
    if attempt.caller.signs_in || found.signs_in {
        connection.owner = Some(attempt.caller.connection.clone());
    }
    let unused_for = attempt.timeouts.keepalive;
    let keep = (is_sent && persists && is_clean && !unused_for.is_zero()).then(|| Keep {
        idle: idle.clone(),
        unused_for,
        at_most_until,
    });
    let length = if let Framing::Length(length) = framing { Some(length) } else { None };
    connection.had_long_body = length.is_some_and(|length| length > BodyReader::SPLICE_BYTES);
    Ok(Response::from_parts(
        head,
        wrap(Http1Body::new(connection, framing, keep), length, uploading),
    ))
}

impl Exchange<'_> {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        transport: &SharedTransport,
    ) -> Poll<Result<Parts, Failure>> {
        let transport = &mut *transport.borrow_mut();
        if let Poll::Ready(Err(failure)) = self.sending.poll(cx, &mut transport.stream) {
            return Poll::Ready(Err(failure));
        }
        match self.poll_head(cx, &mut transport.stream) {
            Poll::Pending => self.deadline.poll(&mut transport.alarm, cx).map(Err),
            head => head,
        }
    }

    #[inline]
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
    ) -> Poll<Result<Parts, Failure>> {
        let case = self.deadline.attempt.endpoint.header_case;
        loop {
            let arrived = ready!(self.reader.poll(cx, stream, ResponseParser::MAX_HEAD_BYTES))
                .map_err(|error| closed(&error, stream))?;
            if arrived.is_longer_than(ResponseParser::MAX_HEAD_BYTES) {
                // One URL can do this to a healthy upstream.
                let failure = Failure::new(Cause::Protocol, Delivery::Responded);
                return Poll::Ready(Err(failure
                    .saying("its head is over 256 KiB")
                    .blamed(Blame::Counted)));
            }
            match self.parser.parse(&mut stream.unread, arrived.len(), case) {
                Poll::Ready(Ok(response)) => {
                    stream.unread.advance(arrived.len());
                    return Poll::Ready(Ok(response.into_parts().0));
                }
                Poll::Ready(Err(error)) => {
                    let failure = Failure::new(Cause::Protocol, Delivery::Responded);
                    return Poll::Ready(Err(failure.because(&error)));
                }
                Poll::Pending => {
                    if let Arrived::Head(length) = arrived {
                        self.interim.take_text(&stream.unread.split_to(length));
                    }
                }
            }
        }
    }
}

impl Sending {
    /// An error is the client's.
    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> Poll<Result<(), Failure>> {
        if let Self::UnderWay(sender) = self {
            *self = match ready!(sender.poll(cx, stream)) {
                Ok(()) => Self::Done,
                Err(Broken::Sink) => Self::Failed,
                Err(Broken::Source(failure)) => return Poll::Ready(Err(failure)),
            };
        }
        Poll::Ready(Ok(()))
    }
}

#[cold]
fn closed(error: &io::Error, stream: &Stream) -> Failure {
    let delivery = if stream.unread.is_empty() { Delivery::Sent } else { Delivery::Responded };
    let failure = Failure::new(Cause::Closed, delivery);
    if error.kind() == io::ErrorKind::UnexpectedEof { failure } else { failure.because(error) }
}

/// Works out how far a failed request got, which began at `offset` in the socket's output.
#[cold]
fn judge(mut failure: Failure, connection: &PooledConnection, offset: u64) -> Failure {
    if matches!(failure.cause, Cause::Closed | Cause::Tls)
        && failure.delivery != Delivery::Responded
    {
        failure.stale = connection.is_reused;
        if connection.transport.borrow_mut().stream.socket().abandon_output() <= offset {
            failure.delivery = Delivery::Unsent;
        }
    }
    failure
}

/// RFC 9112 §6.3. `None` if the head is ambiguous.
fn framing(head: &mut Parts, found: HopByHop, method: &Method) -> Option<Framing> {
    Some(match head.status.as_u16() {
        101 => Framing::UntilClose,
        204 | 304 => Framing::Length(0),
        _ if method == Method::HEAD => Framing::Length(0),
        _ if found.transfer_encoding && head.version == Version::HTTP_10 => return None,
        _ if found.transfer_encoding => Framing::Chunked,
        _ if !found.content_length => Framing::UntilClose,
        _ => Framing::Length(found.length(&mut head.headers)?),
    })
}

/// Goes on whether or not the response is read. Its failures show in the upload or the response.
fn upload_rest(mut sending: Sending, transport: SharedTransport) -> impl Future<Output = ()> {
    poll_fn(move |cx| {
        let stream = &mut transport.borrow_mut().stream;
        match ready!(sending.poll(cx, stream)) {
            Ok(()) => stream.socket().poll_settled(cx).map(drop),
            Err(_) => Poll::Ready(()),
        }
    })
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpListener, TcpStream};
    use std::sync::Arc;

    use super::*;
    use crate::config::{Address, HeaderCase, Protocol, Timeouts};
    use crate::rt::{self, Family, Socket};
    use crate::upstream::{Attempt, Caller, ClientId, Endpoint, RequestBody};

    /// Sends a POST over an idle connection, whose far end closes after the reactor last looked.
    async fn post_after(close: impl FnOnce(TcpStream) -> Option<TcpStream>) -> Failure {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        near.set_nonblocking(true).unwrap();
        let stream = Stream::plain(Socket::adopt(near.into(), Family::Tcp).unwrap());
        let mut connection = PooledConnection::new(stream);
        connection.is_reused = true;
        let _batcher = Task::spawn(rt::batch_writes());
        tokio::time::sleep(Duration::from_millis(1)).await;
        let far = close(listener.accept().unwrap().0);

        let endpoint = &Arc::new(Endpoint {
            address: Address::parse_tcp("127.0.0.1:1").unwrap(),
            sockets: Vec::new(),
            protocol: Protocol::Http1,
            tls: None,
            header_case: HeaderCase::Lower,
        });
        let head = &http::Request::post("/").body(()).unwrap().into_parts().0;
        let (body, timeouts) = (&RequestBody::whole("x".into()), &Timeouts::default());
        body.upload().unwrap().keep_for_replay(Protocol::Http1);
        let caller = &Caller::new(&ClientId::default());
        let (reuse, now) = (Reuse::Any, Instant::now());
        let attempt =
            &Attempt { endpoint, caller, head, body, timeouts, reuse, early_hints: None, now };
        let deadline = ResponseDeadline { attempt, sent_at: now, limit: timeouts.response };
        let (idle, parser) = Default::default();
        let failure = exchange(connection, &idle, &parser, &deadline, |_, _, _| ()).await;
        tokio::task::yield_now().await;
        if let Some(mut far) = far {
            assert_eq!(far.read(&mut [0]).unwrap(), 0);
        }
        failure.unwrap_err()
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_post_is_not_written_to_a_connection_that_has_just_been_closed() {
        let closed = |_| None;
        let reset = |far: TcpStream| {
            socket2::SockRef::from(&far).set_linger(Some(Duration::ZERO)).unwrap();
            None
        };
        let still_reading = |far: TcpStream| far.shutdown(Shutdown::Write).ok().map(|()| far);
        let cut_short = |mut far: TcpStream| far.write_all(b"HTTP/1.1 2").ok().and(None);
        let cases: [(fn(_) -> _, _); 4] = [
            (closed, Delivery::Unsent),
            (reset, Delivery::Unsent),
            (still_reading, Delivery::Unsent),
            (cut_short, Delivery::Responded),
        ];
        for (close, delivery) in cases {
            let failure = rt::runtime().unwrap().block_on(post_after(close));
            assert_eq!(
                (failure.delivery, failure.stale),
                (delivery, delivery != Delivery::Responded)
            );
        }
    }
}
