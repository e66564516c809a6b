//! Writing one request, head and body.

use std::task::{Context, Poll};

use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE,
    MAX_FORWARDS, SET_COOKIE, TRAILER, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::headers;
use crate::heads::HeadWriter;
use crate::rt::{Pipe, Stream};
use crate::target;
use crate::transfer::{Broken, Framing, Polled, Pump, Source};
use crate::upstream::attempt::Attempt;
use crate::upstream::failure::Failure;
use crate::upstream::request::UploadReader;

/// RFC 9110 §6.5.1, besides those that no trailers keep.
static NEVER_TRAILERS: [HeaderName; 7] = [
    AUTHORIZATION,
    CACHE_CONTROL,
    CONTENT_ENCODING,
    CONTENT_RANGE,
    CONTENT_TYPE,
    MAX_FORWARDS,
    SET_COOKIE,
];

pub(super) struct Sender {
    pump: Pump<Failure>,
    body: Body,
}

struct Body {
    upload: Option<UploadReader>,
    /// The only trailers that are passed on.
    announced: Vec<HeaderName>,
}

impl Sender {
    #[inline]
    pub fn new(attempt: &Attempt<'_>, upload: Option<UploadReader>) -> Self {
        let (head, framing) = head(attempt, upload.as_ref());
        let announced = match framing {
            Framing::Chunked => announced_trailers(&attempt.head.headers),
            _ => Vec::new(),
        };
        Self { pump: Pump::new(head, framing), body: Body { upload, announced } }
    }

    #[inline]
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut Stream,
    ) -> Poll<Result<(), Broken<Failure>>> {
        self.pump.poll(cx, &mut self.body, to)
    }
}

/// A body is framed as its headers say. If they do not, one is added.
fn head(attempt: &Attempt<'_>, upload: Option<&UploadReader>) -> (Vec<u8>, Framing) {
    let (head, case) = (attempt.head, attempt.endpoint.header_case);
    let (method, target) = (head.method.as_str().as_bytes(), target::as_sent(head));
    let space: &[u8] = if target.starts_with(b"?") { b" /" } else { b" " };
    let mut writer =
        HeadWriter::new(&[method, space, target, b" HTTP/1.1"], case, &head.extensions);
    let (mut given_length, mut is_chunked) = (None, false);
    for (name, value) in &head.headers {
        match *name {
            TRANSFER_ENCODING => is_chunked = upload.is_some(),
            CONTENT_LENGTH => given_length = Some(value),
            _ => writer.field(name, value),
        }
    }
    for (name, value) in attempt.caller.forwarded.iter().flatten() {
        writer.field(name, value);
    }
    let framing = match upload.map_or(Some(0), UploadReader::length_left) {
        Some(length) if !is_chunked => Framing::Length(length),
        _ => Framing::Chunked,
    };
    match (framing, given_length) {
        (Framing::Length(_), Some(length)) => writer.field(&CONTENT_LENGTH, length),
        (Framing::Length(0), None) => {}
        (Framing::Length(length), None) => writer.field(&CONTENT_LENGTH, &length.into()),
        _ => writer.field(&TRANSFER_ENCODING, &HeaderValue::from_static("chunked")),
    }
    (writer.finish(), framing)
}

fn announced_trailers(headers: &HeaderMap) -> Vec<HeaderName> {
    let names = headers.get_all(TRAILER).iter().flat_map(headers::tokens);
    let names = names.filter_map(|name| HeaderName::from_bytes(name).ok());
    names.filter(|name| !NEVER_TRAILERS.contains(name)).collect()
}

impl Source for Body {
    type Error = Failure;

    #[inline]
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        let Some(upload) = &mut self.upload else { return Poll::Ready(None) };
        upload.poll_frame(cx).map_ok(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                let given = std::mem::take(trailers);
                for (name, value) in given.iter().filter(|(name, _)| self.announced.contains(name))
                {
                    trailers.append(name, value.clone());
                }
            }
            frame
        })
    }

    fn is_at_end(&self) -> bool {
        self.upload.as_ref().is_none_or(UploadReader::is_at_end)
    }

    fn splice(&mut self) -> Option<Pipe> {
        self.upload.as_mut()?.splice()
    }
}
