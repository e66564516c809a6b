//! A failed exchange: what happened, whose fault it was, and how far the request got.

use std::error::Error;
use std::{fmt, io};

use crate::metrics::FailureReason;
use crate::rt::is_shortage;
use crate::tls;

/// A certificate's names are the upstream's to choose.
const MAX_DETAIL_CHARS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Refused,
    Unreachable,
    ConnectTimeout,
    Tls,
    Certificate,
    Closed,
    Timeout,
    Protocol,
    /// The application gave up on one HTTP/2 stream, as gRPC servers do at a deadline.
    Cancelled,
    /// This machine is out of descriptors, ports or memory.
    Shortage,
    ClientLeft,
    /// The client's body was malformed.
    ClientBody,
    ClientStalled,
    BodyTooLarge,
}

impl Cause {
    /// `None` if the upstream is not to blame.
    pub fn upstream_fault(self) -> Option<FailureReason> {
        match self {
            Self::Refused | Self::Unreachable | Self::ConnectTimeout => {
                Some(FailureReason::Connect)
            }
            Self::Tls | Self::Certificate => Some(FailureReason::Tls),
            Self::Closed => Some(FailureReason::Closed),
            Self::Timeout => Some(FailureReason::Timeout),
            Self::Protocol => Some(FailureReason::Protocol),
            Self::Cancelled
            | Self::Shortage
            | Self::ClientLeft
            | Self::ClientBody
            | Self::ClientStalled
            | Self::BodyTooLarge => None,
        }
    }

    /// Safe to show a client: it names no address.
    pub fn summary(self) -> &'static str {
        match self {
            Self::Refused => "the upstream refused the connection",
            Self::Unreachable => "the upstream could not be reached",
            Self::ConnectTimeout => "connecting to the upstream timed out",
            Self::Tls => "the TLS handshake with the upstream failed",
            Self::Certificate => "the upstream's certificate was not accepted",
            Self::Closed => "the upstream closed the connection",
            Self::Cancelled => "the upstream cancelled the request",
            Self::Timeout => "the upstream did not respond in time",
            Self::Protocol => "the upstream's response was not valid HTTP",
            Self::Shortage => "the proxy is short of descriptors, ports, memory or disk",
            Self::ClientBody => "the request body was malformed",
            Self::ClientLeft => "the request body broke off",
            Self::ClientStalled => "the request body arrived too slowly",
            Self::BodyTooLarge => "the request body is larger than max_body_bytes",
        }
    }
}

/// How far the request got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// The upstream cannot have acted on it.
    Unsent,
    Sent,
    /// Some of a response came back.
    Responded,
}

/// How far a failure that could be the upstream's is held against it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Blame {
    None,
    /// In the metrics, but no ground for ejection: the request may have brought it about.
    Counted,
    Full,
}

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub cause: Cause,
    pub delivery: Delivery,
    /// The connection was an old one that the upstream was within its rights to close.
    pub stale: bool,
    pub blame: Blame,
    /// For the operator only.
    detail: Option<Box<str>>,
}

impl Failure {
    pub fn new(cause: Cause, delivery: Delivery) -> Self {
        Self { cause, delivery, stale: false, blame: Blame::Full, detail: None }
    }

    /// Keeps the words of the innermost error, which are the most specific.
    pub fn because(mut self, error: &(dyn Error + 'static)) -> Self {
        let chain = || std::iter::successors(Some(error), |&error| error.source());
        let tls = chain().find_map(tls_error);
        // Under TLS 1.3 this comes after the handshake has ended, in place of a response.
        if tls.is_some_and(tls::refuses_identity) && self.delivery != Delivery::Responded {
            (self.cause, self.delivery) = (Cause::Tls, Delivery::Unsent);
        }
        let detail = tls.map(tls::explain).or_else(|| chain().last().map(ToString::to_string));
        self.detail = detail.map(|detail| detail.chars().take(MAX_DETAIL_CHARS).collect());
        self
    }

    /// Lowers the blame to at most `blame`.
    pub fn blamed(mut self, blame: Blame) -> Self {
        self.blame = self.blame.min(blame);
        self
    }

    pub fn saying(mut self, detail: &str) -> Self {
        self.detail = Some(detail.into());
        self
    }

    /// An HTTP/2 stream or its connection ended before the response did.
    pub fn of_stream(error: &h2::Error, delivery: Delivery) -> Self {
        let closed = |cause| Self::new(cause, delivery).because(error);
        match error.reason().filter(|_| error.is_reset()) {
            Some(h2::Reason::CANCEL) => closed(Cause::Cancelled),
            // A reset of one stream shows that the server is alive. Some reset what they do not serve.
            Some(_) => closed(Cause::Closed).blamed(Blame::Counted),
            None => closed(Cause::Closed),
        }
    }

    pub fn of_client_body(error: &io::Error) -> Self {
        let malformed = error.kind() == io::ErrorKind::InvalidData;
        Self::new(if malformed { Cause::ClientBody } else { Cause::ClientLeft }, Delivery::Sent)
            .because(error)
    }

    pub fn of_handshake(error: &io::Error) -> Self {
        let cause = match tls_error(error) {
            Some(rustls::Error::InvalidCertificate(_)) => Cause::Certificate,
            _ => Cause::Tls,
        };
        Self::new(cause, Delivery::Unsent).because(error)
    }

    /// A connection that had ended, or was ending, before the request could be acted on.
    pub fn unprocessed() -> Self {
        Self { stale: true, ..Self::new(Cause::Closed, Delivery::Unsent) }
    }

    pub fn after_handshake() -> Self {
        let why = format!("it closed straight after, and may want {}", tls::WANTS_IDENTITY);
        Self::new(Cause::Tls, Delivery::Unsent).saying(&why)
    }

    pub fn of_connect(error: &io::Error) -> Self {
        let cause = match error.kind() {
            _ if is_shortage(error) => Cause::Shortage,
            io::ErrorKind::ConnectionRefused => return Self::new(Cause::Refused, Delivery::Unsent),
            // A server that has stopped may have removed its Unix socket.
            io::ErrorKind::NotFound => Cause::Refused,
            io::ErrorKind::ConnectionReset => Cause::Closed,
            io::ErrorKind::TimedOut => Cause::ConnectTimeout,
            _ => Cause::Unreachable,
        };
        Self::new(cause, Delivery::Unsent).because(error)
    }
}

fn tls_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref()
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause.summary())?;
        match &self.detail {
            Some(detail) => write!(f, ": {detail}"),
            None => Ok(()),
        }
    }
}

impl Error for Failure {}
