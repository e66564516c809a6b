//! Reading the head of a request, and setting up its body.

use std::task::{Context, Poll, ready};

use bytes::Buf;
use http::Version;
use http::header::EXPECT;
use http::request::Parts;

use crate::config::ProcessConfig;
use crate::heads::{HeadReader, ParsedRequest, parse_request};
use crate::server::connection::SharedStream;
use crate::transfer::{BodyReader, Framing, Http1Receiver};

pub(super) struct RequestHead {
    pub head: Box<Parts>,
    pub body: Option<Http1Receiver>,
    pub length: Option<u64>,
    /// It had both a length and chunks, so no request may follow it (RFC 9112 §6.1).
    pub is_ambiguous: bool,
}

/// An error is what to tell a client that sent no valid head, if anything.
#[inline]
pub(super) fn poll(
    cx: &mut Context<'_>,
    reader: &mut HeadReader,
    shared: &SharedStream,
    process: &ProcessConfig,
) -> Poll<Result<RequestHead, Vec<u8>>> {
    let (stream, limit) = (&mut *shared.borrow_mut(), process.client.max_header_bytes);
    let (head, length, head_length) = loop {
        let arrived = ready!(reader.poll(cx, stream, limit)).map_err(|_| Vec::new())?;
        match parse_request(&mut stream.unread, arrived.len(), process) {
            ParsedRequest::Whole(head, length) => break (head, length, arrived.len()),
            ParsedRequest::Refused(response) => return Poll::Ready(Err(response)),
            ParsedRequest::Unfinished => {}
        }
    };
    let is_ambiguous = length.is_none() && gives_length(&stream.unread[..head_length]);
    stream.unread.advance(head_length);
    let body = (length != Some(0)).then(|| {
        let framing = length.map_or(Framing::Chunked, Framing::Length);
        let body = BodyReader::with_trailers_up_to(limit, framing);
        let body = Http1Receiver::new(shared.clone(), body, cx.waker().clone());
        if expects_continue(&head) {
            body.offer_continue();
        }
        body
    });
    Poll::Ready(Ok(RequestHead { head, body, length, is_ambiguous }))
}

/// hyper drops the length of a chunked request, so only the text tells.
fn gives_length(head: &[u8]) -> bool {
    const NAME: &[u8] = b"content-length:";
    let mut lines = head.split(|&byte| byte == b'\n');
    lines.any(|line| line.get(..NAME.len()).is_some_and(|name| name.eq_ignore_ascii_case(NAME)))
}

fn expects_continue(head: &Parts) -> bool {
    let expectation = head.headers.get_all(EXPECT).iter().next_back();
    head.version == Version::HTTP_11 && expectation.is_some_and(crate::headers::is_continue)
}
