//! Parsing the head of a request, with a hyper server that lasts for that one head.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::{Pending, pending};
use std::task::{Context, Waker};

use bytes::BytesMut;
use http::request::Parts;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;

use super::port::{MAX_HEADERS, NoBody, Port};
use super::reader::READ_BYTES;
use crate::config::{HeaderCase, ProcessConfig};
use crate::target;

pub(crate) enum ParsedRequest {
    /// With the length of its body, unless that is chunked. Boxed, since a head is moved often.
    Whole(Box<Parts>, Option<u64>),
    Unfinished,
    /// With hyper's response, if it has one.
    Refused(Vec<u8>),
}

/// Of the first `length` bytes of `input`, which is left as it is.
#[inline]
pub(crate) fn parse_request(
    input: &mut BytesMut,
    length: usize,
    process: &ProcessConfig,
) -> ParsedRequest {
    let Some((mut escaped, unescaped)) = target::escape_head(&input[..length]) else {
        return parse(input, length, process);
    };
    let length = escaped.len();
    let mut parsed = parse(&mut escaped, length, process);
    if let ParsedRequest::Whole(head, _) = &mut parsed {
        head.extensions.insert(unescaped);
    }
    parsed
}

fn parse(input: &mut BytesMut, length: usize, process: &ProcessConfig) -> ParsedRequest {
    let (port, request, limit) =
        (Port::default(), Cell::new(None), process.client.max_header_bytes);
    let keep =
        service_fn(|parsed: Request<Incoming>| -> Pending<Result<Response<NoBody>, Infallible>> {
            let (head, body) = parsed.into_parts();
            request.set(Some((Box::new(head), body.size_hint().exact())));
            pending()
        });
    let mut hyper = Builder::new()
        .header_read_timeout(None)
        .half_close(true)
        .preserve_header_case(process.header_case == HeaderCase::Preserved)
        .max_headers(MAX_HEADERS)
        .max_header_size(limit)
        .max_buf_size(READ_BYTES.max(limit))
        .serve_connection(port.clone(), keep);
    let cx = &mut Context::from_waker(Waker::noop());
    let has_ended = port.lend(input, length, || hyper.poll_without_shutdown(cx).is_ready());
    match request.take() {
        Some((head, length)) => ParsedRequest::Whole(head, length),
        None if has_ended => ParsedRequest::Refused(port.take_output()),
        None => ParsedRequest::Unfinished,
    }
}
