//! ringway's own failures in the form that gRPC clients understand.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::refusal::Refusal;
use crate::upstream::Cause;

/// An HTTP/1 client expects trailers to be announced, and gRPC servers announce none.
pub(super) const TRAILERS: HeaderValue =
    HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");

const UNAVAILABLE: u16 = 14;

pub(super) fn status(refusal: Refusal) -> HeaderMap {
    let code: u16 = match refusal.classify().0 {
        _ if refusal == Refusal::Failed(Cause::Cancelled) => 1, // CANCELLED
        StatusCode::GATEWAY_TIMEOUT | StatusCode::REQUEST_TIMEOUT => 4, // DEADLINE_EXCEEDED
        StatusCode::PAYLOAD_TOO_LARGE => 8,                     // RESOURCE_EXHAUSTED
        StatusCode::NOT_FOUND | StatusCode::NOT_IMPLEMENTED => 12, // UNIMPLEMENTED
        StatusCode::BAD_REQUEST => 13,                          // INTERNAL
        _ => UNAVAILABLE,
    };
    fields(code, refusal.summary())
}

pub(super) fn unavailable(message: &'static str) -> HeaderMap {
    fields(UNAVAILABLE, message)
}

fn fields(code: u16, message: &'static str) -> HeaderMap {
    let mut fields = HeaderMap::new();
    fields.insert("grpc-status", code.into());
    fields.insert("grpc-message", HeaderValue::from_static(message));
    fields
}

/// A trailers-only response: one HEADERS frame that also ends the stream.
#[cold]
pub(super) fn response(refusal: Refusal) -> Response<Bytes> {
    let mut response = refusal.response().map(|_| Bytes::new());
    *response.status_mut() = StatusCode::OK;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response.headers_mut().remove(CONTENT_LENGTH);
    response.headers_mut().extend(status(refusal));
    response
}
