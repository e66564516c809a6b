//! Writing the head of a response.

use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TRAILER, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderValue, StatusCode, Version};
use hyper::ext::ReasonPhrase;

use crate::config::HeaderCase;
use crate::headers::{self, Persistence};
use crate::heads::HeadWriter;
use crate::transfer::Framing;

/// What the head of a response takes from its request.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    pub version: Version,
    pub is_head: bool,
    pub case: HeaderCase,
}

pub(super) fn write(
    head: &Parts,
    framing: Framing,
    persistence: Persistence,
    asked: Asked,
) -> Vec<u8> {
    let (status, is_old) = (head.status, asked.version == Version::HTTP_10);
    let version = if is_old { b"HTTP/1.0 " } else { b"HTTP/1.1 " };
    let reason = match head.extensions.get::<ReasonPhrase>() {
        Some(reason) => reason.as_bytes(),
        None => status.canonical_reason().unwrap_or("<none>").as_bytes(),
    };
    let line = [version, status.as_str().as_bytes(), b" ", reason];
    let mut writer = HeadWriter::new(&line, asked.case, &head.extensions);

    let has_body = !asked.is_head && !matches!(status.as_u16(), 101 | 204 | 304);
    let (mut given_length, mut has_date) = (None, false);
    for (name, value) in &head.headers {
        match *name {
            CONTENT_LENGTH => given_length = Some(value),
            TRAILER if is_old || !has_body => {}
            _ => writer.field(name, value),
        }
        has_date |= name == DATE;
    }
    match (framing, given_length) {
        (_, Some(length)) if asked.is_head => writer.field(&CONTENT_LENGTH, length),
        _ if !has_body => {}
        (Framing::Length(1..), Some(length)) => writer.field(&CONTENT_LENGTH, length),
        (Framing::Length(length), _) => writer.field(&CONTENT_LENGTH, &length.into()),
        (Framing::Chunked, _) => {
            writer.field(&TRANSFER_ENCODING, &HeaderValue::from_static("chunked"))
        }
        (Framing::UntilClose, _) => {}
    }
    match persistence {
        _ if status == StatusCode::SWITCHING_PROTOCOLS => {}
        Persistence::Close => writer.field(&CONNECTION, &HeaderValue::from_static("close")),
        Persistence::KeepAlive if is_old => {
            writer.field(&CONNECTION, &HeaderValue::from_static("keep-alive"))
        }
        Persistence::KeepAlive => {}
    }
    // RFC 9110 §6.6.1.
    if !has_date && let Some(now) = headers::date() {
        writer.field(&DATE, &now);
    }
    writer.finish()
}
