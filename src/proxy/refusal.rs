//! The responses that ringway makes itself.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderName, Response, StatusCode};

use crate::headers::{PLAIN_TEXT, X_RINGWAY_COPIES};
use crate::metrics::QueueExit;
use crate::upstream::{Cause, Failure};

/// nginx's code for a client that left before its response began.
pub(super) const CLIENT_LEFT: StatusCode = match StatusCode::from_u16(499) {
    Ok(code) => code,
    Err(_) => unreachable!(),
};
const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    BadRequest(&'static str),
    Unsupported(&'static str),
    /// An OPTIONS request that may not be forwarded any further.
    LastHop,
    NoRoute,
    NoUpstream,
    /// That of a durable session, with the status that makes its client try again.
    IssuerAway(StatusCode),
    /// So many upstreams hold the write, which is fewer than `min_copies`.
    TooFewCopies(usize),
    /// Whoever can be asked may have an older value than the last.
    NoFreshCopy,
    /// The record of stale copies could not be saved.
    Unrecorded,
    TooManyConnections,
    /// Its upstream is at `max_in_flight`, and its turn did not come.
    NoTurn(QueueExit),
    Failed(Cause),
}

/// A response that is no upstream's.
pub(super) enum OwnResponse {
    Refusal(Refusal),
    /// A route's `redirect` or `respond`.
    Configured(Box<Response<Bytes>>),
}

impl From<Refusal> for OwnResponse {
    fn from(refusal: Refusal) -> Self {
        Self::Refusal(refusal)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure.cause)
    }
}

impl Refusal {
    /// The status, and the error type from RFC 9209 §2.3.
    pub fn classify(self) -> (StatusCode, &'static str) {
        use StatusCode as S;
        match self {
            Self::BadRequest(_) => (S::BAD_REQUEST, "http_request_error"),
            Self::Unsupported(_) => (S::NOT_IMPLEMENTED, "http_request_denied"),
            Self::LastHop => (S::OK, "proxy_internal_response"),
            Self::TooManyConnections | Self::NoTurn(_) => {
                (S::SERVICE_UNAVAILABLE, "connection_limit_reached")
            }
            Self::Unrecorded => (S::SERVICE_UNAVAILABLE, "proxy_internal_error"),
            Self::IssuerAway(status) => (status, "destination_unavailable"),
            Self::NoRoute => (S::NOT_FOUND, "destination_not_found"),
            Self::NoUpstream | Self::TooFewCopies(_) | Self::NoFreshCopy => {
                (S::SERVICE_UNAVAILABLE, "destination_unavailable")
            }
            Self::Failed(cause) => match cause {
                Cause::Refused => (S::BAD_GATEWAY, "connection_refused"),
                Cause::Unreachable => (S::BAD_GATEWAY, "destination_ip_unroutable"),
                Cause::ConnectTimeout => (S::GATEWAY_TIMEOUT, "connection_timeout"),
                Cause::Tls => (S::BAD_GATEWAY, "tls_protocol_error"),
                Cause::Certificate => (S::BAD_GATEWAY, "tls_certificate_error"),
                Cause::Closed | Cause::Cancelled => (S::BAD_GATEWAY, "connection_terminated"),
                Cause::Timeout => (S::GATEWAY_TIMEOUT, "http_response_timeout"),
                Cause::Protocol => (S::BAD_GATEWAY, "http_protocol_error"),
                Cause::Shortage => (S::SERVICE_UNAVAILABLE, "proxy_internal_error"),
                Cause::ClientLeft => (CLIENT_LEFT, "http_request_error"),
                Cause::ClientBody => (S::BAD_REQUEST, "http_request_error"),
                Cause::BodyTooLarge => (S::PAYLOAD_TOO_LARGE, "http_request_error"),
                Cause::ClientStalled => (S::REQUEST_TIMEOUT, "http_request_error"),
            },
        }
    }

    pub fn summary(self) -> &'static str {
        match self {
            Self::BadRequest(why) | Self::Unsupported(why) => why,
            Self::LastHop => "Max-Forwards is 0, so the proxy responded",
            Self::TooManyConnections => "the proxy has reached max_connections",
            Self::NoTurn(QueueExit::Full) => {
                "the upstream is at max_in_flight, and its queue is full"
            }
            Self::NoTurn(QueueExit::Moved) => "the upstream left while the request was queued",
            Self::NoTurn(_) => "the upstream stayed at max_in_flight for all of queue.timeout",
            Self::NoRoute => "no route matches this host and path",
            Self::TooFewCopies(_) => "the write was stored, but on fewer upstreams than min_copies",
            Self::NoFreshCopy => "no upstream that is sure to have the last write is available",
            Self::Unrecorded => "the proxy cannot save which upstreams have the write",
            Self::NoUpstream => "no upstream is available",
            Self::IssuerAway(_) => "the session's upstream is not available just now",
            Self::Failed(cause) => cause.summary(),
        }
    }

    pub fn is_for_want_of_upstream(self) -> bool {
        match self {
            Self::Failed(cause) => cause.upstream_fault().is_some(),
            _ => matches!(self, Self::NoTurn(_)),
        }
    }

    #[cold]
    pub fn response(self) -> Response<Bytes> {
        let (status, error) = self.classify();
        // 499 is for the records. A client that closed only its sending half gets a real status.
        let status = if status == CLIENT_LEFT { StatusCode::BAD_REQUEST } else { status };
        let text = format!("{status}: {}\n", self.summary());
        let length = text.len().into();
        let mut response = Response::new(text.into());
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, PLAIN_TEXT);
        headers.insert(CONTENT_LENGTH, length);
        if let Self::TooFewCopies(copies) = self {
            headers.insert(&X_RINGWAY_COPIES, copies.into());
        }
        if let Ok(value) = format!("ringway; error={error}").try_into() {
            headers.insert(PROXY_STATUS, value);
        }
        response
    }
}
