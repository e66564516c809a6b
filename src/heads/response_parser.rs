//! Parsing the heads of responses, with one hyper client for any number of connections.
//!
//! It is told that every request is a HEAD, so it expects no body and is at once ready again.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use bytes::BytesMut;
use futures_util::FutureExt;
use http::{Method, Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use tokio::task::coop::unconstrained;

use super::port::{MAX_HEADERS, NoBody, Port};
use crate::config::HeaderCase;

#[derive(Default)]
pub(crate) struct ResponseParser(Cell<Option<Box<Client>>>);

pub(super) struct Client {
    sender: SendRequest<NoBody>,
    connection: Connection<Port, NoBody>,
    case: HeaderCase,
    pub port: Port,
}

impl ResponseParser {
    pub const MAX_HEAD_BYTES: usize = 256 << 10;

    /// Of the first `length` bytes of `input`, which is left as it is. `Pending`, with no wake-up
    /// to follow, means that the head is unfinished or an interim one.
    #[inline]
    pub fn parse(
        &self,
        input: &mut BytesMut,
        length: usize,
        case: HeaderCase,
    ) -> Poll<hyper::Result<Response<Incoming>>> {
        let mut client = match self.0.take() {
            Some(client) if client.case == case => client,
            _ => ready!(Client::new(case))?,
        };
        let mut request = Request::new(NoBody::Empty);
        *request.method_mut() = Method::HEAD;
        let parsed = client.exchange(request, input, length);
        if matches!(parsed, Poll::Ready(Ok(_))) && client.sender.is_ready() {
            client.port.discard_output();
            self.0.set(Some(client));
        }
        parsed
    }
}

impl Client {
    /// Always ready, since HTTP/1 has no handshake.
    pub fn new(case: HeaderCase) -> Poll<hyper::Result<Box<Self>>> {
        let port = Port::default();
        let handshake = Builder::new()
            .max_buf_size(ResponseParser::MAX_HEAD_BYTES)
            .max_headers(MAX_HEADERS)
            .preserve_header_case(case == HeaderCase::Preserved)
            // RFC 9112 §5.1 and §5.2 have a proxy mend these two rather than fail.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(port.clone());
        let made = pin!(handshake).poll(&mut Context::from_waker(Waker::noop()));
        made.map_ok(|(sender, connection)| Box::new(Self { sender, connection, case, port }))
    }

    /// Writes `request` to the port, and then reads the first `length` bytes of `input`.
    #[inline]
    pub fn exchange(
        &mut self,
        request: Request<NoBody>,
        input: &mut BytesMut,
        length: usize,
    ) -> Poll<hyper::Result<Response<Incoming>>> {
        // hyper's channels are tokio's, which would otherwise give way to other tasks.
        let cx = &mut Context::from_waker(Waker::noop());
        let response = pin!(unconstrained(self.sender.send_request(request)));
        let mut connection = unconstrained(Pin::new(&mut self.connection));
        if connection.poll_unpin(cx).is_pending() {
            let _ = self.port.lend(input, length, || connection.poll_unpin(cx));
        }
        response.poll(cx)
    }
}
