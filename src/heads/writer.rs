//! Writing a head. hyper would need it moved or copied, and a connection kept for it.

use std::task::Poll;

use bytes::BytesMut;
use http::header::TRANSFER_ENCODING;
use http::{Extensions, HeaderName, HeaderValue, Request};

use super::port::NoBody;
use super::response_parser::Client;
use crate::config::HeaderCase;

/// Holds most heads.
const HEAD_BYTES: usize = 1024;

pub(crate) struct HeadWriter {
    text: Vec<u8>,
    /// Gathers the fields if their spelling is preserved. Only hyper can read its record of that.
    spelled: Option<Box<Request<NoBody>>>,
}

impl HeadWriter {
    /// `extensions` are those of the message as it was parsed.
    #[inline]
    pub fn new(first_line: &[&[u8]], case: HeaderCase, extensions: &Extensions) -> Self {
        let mut text = Vec::with_capacity(HEAD_BYTES);
        for piece in first_line {
            text.extend_from_slice(piece);
        }
        text.extend_from_slice(b"\r\n");
        let spelled = (case == HeaderCase::Preserved).then(|| {
            let mut request = Box::new(Request::new(NoBody::Empty));
            request.extensions_mut().clone_from(extensions);
            request
        });
        Self { text, spelled }
    }

    #[inline(always)]
    pub fn field(&mut self, name: &HeaderName, value: &HeaderValue) {
        match &mut self.spelled {
            None => write_field(&mut self.text, name, value),
            Some(request) => gather(request, name, value),
        }
    }

    #[inline]
    pub fn finish(mut self) -> Vec<u8> {
        match self.spelled {
            None => self.text.extend_from_slice(b"\r\n"),
            Some(request) => self.text.extend(spelled_fields(*request)),
        }
        self.text
    }
}

#[cold]
fn gather(request: &mut Request<NoBody>, name: &HeaderName, value: &HeaderValue) {
    request.headers_mut().append(name, value.clone());
}

#[inline(always)]
fn write_field(text: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    let (name, value) = (name.as_str().as_bytes(), value.as_bytes());
    text.extend_from_slice(name);
    text.extend_from_slice(b": ");
    text.extend_from_slice(value);
    text.extend_from_slice(b"\r\n");
}

/// All that hyper writes of `request` after its first line.
#[cold]
fn spelled_fields(mut request: Request<NoBody>) -> Vec<u8> {
    // Or hyper would take that header out.
    if request.headers().contains_key(TRANSFER_ENCODING) {
        *request.body_mut() = NoBody::Awaited;
    }
    let Poll::Ready(Ok(mut client)) = Client::new(HeaderCase::Preserved) else {
        unreachable!("hyper's HTTP/1 handshake does no I/O")
    };
    let _ = client.exchange(request, &mut BytesMut::new(), 0);
    let mut head = client.port.take_output();
    head.split_off(memchr::memchr(b'\n', &head).map_or(0, |end| end + 1))
}
